"""Fit a resample, starting from the fit to the study."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.source import RowSource
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.estimation.search.criteria import NEGLIGIBLE, Criterion, bic_weights
from meenvelope.estimation.search.em import expectation_maximization
from meenvelope.estimation.search.maxima import Search
from meenvelope.estimation.search.newton import Maximum, maximize
from meenvelope.estimation.search.path import Method, restricted_fit
from meenvelope.inference.resampling.warm_start import MAX_WARM_STEPS, ROUGH, WarmStarts

LOST_LEVEL = "lost a factor level or other variation in a predictor"
NOT_CONVERGED = "did not converge"

_TOLERANCE = 5e-3  # in deviance: about 0.01 standard errors in each of 50 parameters
_CONTENDER_TOLERANCE = 0.2  # enough to rank criteria whose penalties step by 2 or more
# The gain that a shortcut may leave for each parameter. With more, the spread of a weakly determined variance shrinks.
_SLACK = 1e-3
_LOST = 1e-11  # an eigenvalue of X'X, which is the identity in the study


@dataclass(frozen=True)
class Replicate:
    u: int
    params: Array
    cov_resid: Array
    cov_re: tuple[Array, ...]  # for each level
    serial: Array
    is_rough: bool = False  # then only the coefficients can be relied on

    @classmethod
    def of(cls, estimate: Estimate) -> "Replicate":
        cov_re = tuple(estimate.cov_re(level) for level in range(len(estimate.roots)))
        return cls(estimate.u, estimate.params, estimate.cov_resid, cov_re, estimate.serial)


def is_identified(data: PooledRows) -> bool:
    """Whether x keeps full rank among the rows where each response is observed."""
    grams = data.observed_x_grams() if len(data.patterns) > 2 else data.x_gram()
    return bool(np.linalg.eigvalsh(grams).min() > _LOST)


@dataclass
class Refitter:
    """Repeats an analysis: at `u`, at the u that `criterion` chooses, or averaged over u by BIC weights."""

    source: RowSource
    starts: dict[int, list[Covariances]]  # the study's maxima, best first
    u: int
    method: Method
    reml: bool = False
    criterion: Criterion | None = None
    average: bool = False
    search: bool = False  # for the global maximum, instead of climbing from the study's maxima
    working: WorkingRows | None = None  # as for `WarmStarts`
    tolerance: float = _TOLERANCE  # at a given u
    slack: float = _SLACK
    rough: bool = False  # whether a shortcut may be

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _whole(self) -> PooledRows:
        return self.source.pooled()

    @cached_property
    def _warm_starts(self) -> dict[int, WarmStarts]:
        return {}

    def fit(
        self, data: PooledRows, u: int, weights: Array | None = None, reml: bool = False, tolerance: float = _TOLERANCE
    ) -> Maximum:
        if self.method.name == "em":
            return expectation_maximization(data, u, self.method.em_tolerance, self.method.max_steps)
        if self.search:
            return self._searched(data, u, reml)
        if u not in self._warm_starts:
            maxima = self.starts[u][: None if u == self.u else 1]
            self._warm_starts[u] = WarmStarts(self._whole, maxima, self.working, self.slack)
        return self._warm_starts[u].fit(data, None if self.source.standardize else weights, reml, tolerance, self.rough)

    @staticmethod
    def _searched(data: PooledRows, u: int, reml: bool) -> Maximum:
        search = Search(data)
        if not search.best(data.r).converged:
            return search.best(data.r)
        search.add([u])
        return restricted_fit(data, [search.best(u).covariances]) if reml else search.best(u)

    def _fit_contenders(self, data: PooledRows, weights: Array | None, criterion: Criterion) -> dict[int, Maximum]:
        margin, tolerance = (NEGLIGIBLE, _TOLERANCE) if self.average else (0.0, _CONTENDER_TOLERANCE)
        fits = {data.r: self.fit(data, data.r, weights, tolerance=tolerance)}
        for u in sorted(set(self.starts) - {data.r}, key=lambda u: abs(u - self.u)):
            deviances = {v: fit.deviance for v, fit in fits.items()}
            if self.method.name == "em" or criterion.could_win(data, u, deviances, margin):
                fits[u] = self.fit(data, u, weights, tolerance=tolerance)
        return fits

    def __call__(self, data: PooledRows, weights: Array | None = None) -> Replicate | str:
        """The replicate, or why there is none. `weights` are those that gave `data`, if any did."""
        if not is_identified(data):
            return LOST_LEVEL
        if self.criterion is None:
            return self._replicate(data, self.fit(data, self.u, weights, self.reml, self.tolerance), self.u)
        fits = self._fit_contenders(data, weights, self.criterion)
        if not all(fit.converged for fit in fits.values()):
            return NOT_CONVERGED
        deviances = {u: fit.deviance for u, fit in fits.items()}
        u = self.criterion.choose(data, deviances)
        fit = fits[u]
        if self.average:
            shares = bic_weights(data, deviances)
            fit = replace(fit, coefficients=np.sum([shares[v] * fits[v].coefficients for v in fits], axis=0))
        elif self.method.name == "ml":
            fit = maximize(data, fit.covariances, reml=self.reml, tolerance=_TOLERANCE, max_steps=MAX_WARM_STEPS)
        return self._replicate(data, fit, u)

    @staticmethod
    def _replicate(data: PooledRows, fit: Maximum, u: int) -> Replicate | str:
        if not fit.converged:
            return NOT_CONVERGED
        return replace(Replicate.of(Estimate.from_fit(fit, data)), u=u, is_rough=fit.message == ROUGH)
