"""The point estimates and fit statistics of a result."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.estimation.criteria import Criterion, bic_weights, lr_pvalue
from meenvelope.estimation.estimate import Estimate, OptimizerRecord
from meenvelope.results import labels
from meenvelope.results.analysis import Analysis, deviances
from meenvelope.results.options import is_integer

if TYPE_CHECKING:
    from meenvelope.model import MixedEnvelope, ResponseEnvelope

Self = TypeVar("Self", bound="Estimates")


class Estimates:
    def __init__(self, analysis: Analysis, u: int, cov_type: str, correction: bool) -> None:
        self._analysis, self._u, self._cov_type, self._correction = analysis, u, cov_type, correction

    @property
    def _design(self) -> Design:
        return self._analysis.study.design

    @property
    def _estimate(self) -> Estimate:
        return self._analysis.estimate(self._u)

    @property
    def _r(self) -> int:
        return len(self._design.response_names)

    @property
    def model(self) -> "MixedEnvelope | ResponseEnvelope":
        """The model that was fitted."""
        from meenvelope.model import model_of

        return model_of(self._analysis.study)

    @property
    def standard(self: Self) -> Self:
        """The results at ``u = r``: the standard model, with the same kind of errors and the same resamples."""
        return self.at(self._r)

    def at(self: Self, u: int) -> Self:
        """Return the results at another dimension, reusing the fits behind `selection`.

        Parameters
        ----------
        u : int

        Returns
        -------
        EnvelopeResults
        """
        analysis = self._analysis
        if not is_integer(u) or not 0 <= u <= self._r:
            raise ValueError(f"u must be an integer from 0 to {self._r}; got {u!r}.")
        if u not in analysis.maxima and u not in analysis.tabulated()[0]:
            raise ValueError(f"u = {u} was not fitted. Call fit(u={u}) on the model.")
        return self if u == self._u else type(self)(analysis, int(u), self._cov_type, self._correction)

    @property
    def u(self) -> int:
        """The dimension of the envelope."""
        return self._u

    @property
    def method(self) -> str:
        """``"ml"`` or ``"em"``."""
        return self._analysis.options.method

    @property
    def reml(self) -> bool:
        """Whether the estimates maximise the restricted likelihood."""
        return self._analysis.options.reml

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood of the observed responses; the restricted one if ``reml``."""
        return -self._estimate.deviance / 2

    @property
    def df_modelwc(self) -> int:
        """The number of parameters, covariances included."""
        return self._analysis.study.reduced.n_parameters(self._u)

    @property
    def aic(self) -> float:
        """Akaike's criterion. NaN under REML, as in MixedLM."""
        return np.nan if self.reml else -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with every parameter and the log of `nobs`. NaN under REML, as in MixedLM."""
        return np.nan if self.reml else -2 * self.llf + float(np.log(self.nobs)) * self.df_modelwc

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design.y)

    @property
    def n_groups(self) -> int:
        """The number of subjects; without random effects, of rows."""
        return len(self._design.group_labels)

    @property
    def converged(self) -> bool:
        """Whether the optimiser met its stopping rule."""
        return self._estimate.optimizer.converged

    @property
    def optimizer(self) -> OptimizerRecord:
        """Steps, starts, gradient size and why the optimiser stopped."""
        return self._estimate.optimizer

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, terms x responses, intercept included."""
        return labels.by_term(self._design, self._estimate.params)

    def _basis(self, columns: slice) -> pd.DataFrame:
        estimate = self._estimate
        basis = estimate.scale[:, None] * estimate.axes[:, columns]
        return pd.DataFrame(basis, index=labels.responses(self._design), columns=self._directions(columns))

    def _directions(self, columns: slice) -> pd.Index:
        return pd.Index([f"env{j + 1}" if j < self._u else f"imm{j + 1 - self._u}" for j in range(self._r)[columns]])

    def _variances(self, columns: slice) -> pd.DataFrame:
        names = self._directions(columns)
        return pd.DataFrame(np.diag(self._estimate.spread[columns] ** 2), index=names, columns=names)

    @property
    def gamma(self) -> pd.DataFrame:
        """Γ, responses x ``u``: the eigenvectors of `cov_resid` that span the envelope.

        Columns run from the largest variance down, and the largest entry of each is positive. With
        ``standardize=True`` they are orthonormal on the standardised scale, and each row is multiplied by
        its response's scale, so that β = Γη and Σ_ε = ΓΩΓ' + Γ0Ω0Γ0' hold in the data's units.
        """
        return self._basis(slice(0, self._u))

    @property
    def gamma0(self) -> pd.DataFrame:
        """Γ0, responses x ``(r - u)``: the immaterial directions, with the conventions of `gamma`."""
        return self._basis(slice(self._u, None))

    @property
    def omega(self) -> pd.DataFrame:
        """Ω, the residual covariance inside the envelope. It is diagonal in the basis `gamma`."""
        return self._variances(slice(0, self._u))

    @property
    def omega0(self) -> pd.DataFrame:
        """Ω0, the residual covariance outside the envelope. It is diagonal in the basis `gamma0`."""
        return self._variances(slice(self._u, None))

    @property
    def eta(self) -> pd.DataFrame:
        """η, ``u`` x constrained terms: ``gamma @ eta`` is their part of ``params.T``."""
        design, estimate = self._design, self._estimate
        slopes = np.linalg.solve(np.hstack([design.free, design.constrained]), estimate.params)[design.free.shape[1] :]
        names = [design.x_names[j] for j in design.constrained.argmax(axis=0)]
        eta = (slopes / estimate.scale @ estimate.axes[:, : self._u]).T
        return pd.DataFrame(eta, index=self._directions(slice(0, self._u)), columns=names)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """Σ_ε, the covariance of the residuals of one visit."""
        names = labels.responses(self._design)
        return pd.DataFrame(self._estimate.cov_resid, index=names, columns=names.copy())

    @property
    def cov_re(self) -> pd.DataFrame:
        """Σ_b, the covariance of the random effects, indexed by (random term, response)."""
        names = labels.random_index(self._design)
        return pd.DataFrame(self._estimate.cov_re, index=names, columns=names.copy())

    @property
    def selection(self) -> pd.DataFrame:
        """The maximum likelihood fits across ``u``, also under REML.

        Columns are ``llf``, ``aic``, ``bic``, ``bicc``, ``lr_pvalue`` (the test against ``u = r``),
        ``weight`` (BIC weights) and, after ``u="cv"``, ``cv`` (the held-out deviance). Large models leave
        a row NaN if that ``u`` cannot win, or if another one was asked for.
        """
        analysis = self._analysis
        data = analysis.study.reduced
        maxima, has_contenders = analysis.tabulated()
        fitted = deviances(maxima)
        columns: dict[str, dict[int, float] | Array] = {
            "llf": {u: -deviance / 2 for u, deviance in fitted.items()},
            "aic": Criterion("aic").scores(data, fitted),
            "bic": Criterion("bic").scores(data, fitted),
            "bicc": analysis.criterion("bicc").scores(data, fitted),
            "lr_pvalue": {u: lr_pvalue(data, u, fitted) for u in fitted},
            "weight": bic_weights(data, fitted) if has_contenders else {},
        }
        if analysis.cv_deviance is not None:
            columns["cv"] = analysis.cv_deviance
        table = pd.DataFrame({name: pd.Series(values, dtype=float) for name, values in columns.items()})
        return table.reindex(pd.RangeIndex(self._r + 1, name="u"))
