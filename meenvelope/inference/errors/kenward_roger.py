"""Satterthwaite's and Kenward and Roger's methods as other programs have them, for those who must match their figures.

Both start from the generalised least squares covariance. At u < r that includes the envelope's own uncertainty.
"""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import psd_root
from meenvelope.inference.errors.degrees import Reference, fai_cornelius, match_moments
from meenvelope.inference.errors.information import Information
from meenvelope.inference.errors.small_sample import SmallSample
from meenvelope.inference.uncertainty import df_of_each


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
