"""Model-based standard errors, with our correction or with Satterthwaite's or Kenward and Roger's as others have them.

Both start from the generalised least squares covariance. At u < r that includes the envelope's own uncertainty.
"""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.linalg import psd_root
from meenvelope.inference.errors.degrees import Reference, fai_cornelius, hotelling, kept_share, match_moments
from meenvelope.inference.errors.information import Information
from meenvelope.inference.errors.small_sample import SmallSample
from meenvelope.inference.uncertainty import FixedDf, Uncertainty, df_of_each, forms_along, variances


def asymptotic(evaluation: Evaluation, correction: bool | str, at_maximum: bool) -> Uncertainty:
    """Proposition 3 as it stands, or the observed information with a small-sample correction.

    Away from a maximum, as after EM, the observed information means little and the expected one is used.
    """
    information = Information(evaluation, hold_rank=correction is True)
    if not correction or not len(evaluation.free):
        return FixedDf(information.mean_root(information.expected_root))
    if isinstance(correction, str):
        return Satterthwaite(information) if correction == "satterthwaite" else KenwardRoger(information)
    root = information.observed_root if at_maximum else information.expected_root
    return _Corrected(SmallSample(information), information.mean_root(root))


class _Corrected:
    def __init__(self, small: SmallSample, root: Array) -> None:
        self._small = small
        self._loss = small.plug_in_loss + small.ml_loss
        self.root = small.inflated(root, self._loss - small.reml_gain)

    def _kept(self, directions: Array, weights: Array) -> Array:
        return kept_share(variances(directions, weights), forms_along(directions, weights, self._loss))

    def df(self, bases: Array, weights: Array) -> Array:
        directions = bases @ self._small.root
        return np.maximum(self._small.satterthwaite(directions, weights) * self._kept(directions, weights), 1.0)

    def f_reference(self, contrasts: Array) -> Reference:
        """Kenward and Roger's moment matching, which is exact for the F test and for Hotelling's."""
        rank = len(contrasts)
        directions = np.linalg.qr((contrasts @ self._small.root).T)[0].T
        a1, a2 = self._small.variability(directions) / self._kept(directions[None], np.eye(rank)).mean()
        # With very few degrees of freedom the moments do not exist. This rule agrees in both exact cases.
        df = float(np.min(df_of_each(self, contrasts)))
        return match_moments(a1, a2, rank, hotelling(df, 1 + np.clip(a2 * df / rank - 2, 0, rank - 1)))


class Satterthwaite:
    """The errors are left as they are. Like lmerTest and SAS, it uses the observed information."""

    def __init__(self, information: Information, observed: bool = True) -> None:
        self._small = SmallSample(information, information.exact_covariances_root(observed))
        self.root = self._small.root

    def df(self, bases: Array, weights: Array) -> Array:
        return self._small.satterthwaite(bases @ self._small.root, weights)

    def f_reference(self, contrasts: Array) -> Reference:
        """Fai and Cornelius's rule, which depends a little on how the contrasts are written."""
        components = np.linalg.svd(contrasts @ self._small.root, full_matrices=False)[0].T @ contrasts
        return fai_cornelius(df_of_each(self, components))

    @property
    def parts(self) -> tuple[Array, Array]:
        """`SmallSample`'s G and `uncorrelated_slopes`."""
        return self._small.root, self._small.uncorrelated_slopes


class KenwardRoger(Satterthwaite):
    """In the linear form. lmerTest uses the expected information. SAS and mmrm, which fit R, use the observed."""

    def __init__(self, information: Information) -> None:
        super().__init__(information, observed=information.evaluation.data.structure.serial is not None)
        small = self._small
        self.root = small.root @ psd_root(np.eye(small.root.shape[1]) + small.estimation_loss + small.plug_in_loss)

    def f_reference(self, contrasts: Array) -> Reference:
        directions = np.linalg.qr((contrasts @ self._small.root).T)[0].T
        return match_moments(*self._small.variability(directions), len(contrasts), super().f_reference(contrasts))
