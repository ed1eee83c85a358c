"""Fit a resample, starting from the fit to the study."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.chart import Chart
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood.evaluation import Evaluation, try_evaluation
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.source import RowSource
from meenvelope.estimation.search.criteria import NEGLIGIBLE, Criterion, bic_weights
from meenvelope.estimation.search.em import expectation_maximization
from meenvelope.estimation.search.maxima import Search
from meenvelope.estimation.search.metric import Solver
from meenvelope.estimation.search.newton import Fit, make_guide, maximize
from meenvelope.estimation.search.path import Method, restricted_fit
from meenvelope.estimation.search.starts import off_boundary

LOST_LEVEL = "lost a factor level or other variation in a predictor"
NOT_CONVERGED = "did not converge"

_TOLERANCE = 5e-3  # in deviance: about 0.01 standard errors in each of 50 parameters
_CONTENDER_TOLERANCE = 0.2  # enough to rank criteria whose penalties step by 2 or more
_MAX_STEPS = 400  # a warm start that needs more is heading for no maximum
_RIVAL_MARGIN = 20.0  # in deviance at the start: a local maximum further behind hardly ever overtakes the best
_LOST = 1e-11  # an eigenvalue of X'X, which is the identity in the study


@dataclass(frozen=True)
class Replicate:
    u: int
    params: Array
    cov_resid: Array
    cov_re: tuple[Array, ...]  # for each level
    serial: Array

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _whole(self) -> PooledRows:
        return self.source.pooled()

    @cached_property
    def _guides(self) -> dict[tuple[int, int], tuple[Chart, Solver]]:
        return {}

    def _guide(self, u: int, rank: int) -> tuple[Chart, Solver]:
        if (u, rank) not in self._guides:
            start = off_boundary(self.starts[u][rank], self._whole)
            self._guides[u, rank] = make_guide(Evaluation(self._whole, start))
        return self._guides[u, rank]

    def fit(self, data: PooledRows, u: int, reml: bool = False, tolerance: float = _TOLERANCE) -> Fit:
        if self.method.name == "em":
            return expectation_maximization(data, u, self.method.em_tolerance, self.method.max_steps)
        if self.search:
            return self._searched(data, u, reml)
        guides = [self._guide(u, rank) for rank in range(len(self.starts[u]) if u == self.u else 1)]
        starts = [try_evaluation(data, chart.centre, reml) or chart.centre for chart, _ in guides]
        deviances = [start.deviance if isinstance(start, Evaluation) else np.inf for start in starts]
        fits = [
            maximize(data, start, reml=reml, tolerance=tolerance, max_steps=_MAX_STEPS, guide=guide)
            for start, guide, deviance in zip(starts, guides, deviances)
            if deviance <= min(deviances) + _RIVAL_MARGIN  # another local maximum can overtake the best in a resample
        ]
        return min(fits, key=lambda fit: fit.deviance)

    @staticmethod
    def _searched(data: PooledRows, u: int, reml: bool) -> Fit:
        search = Search(data)
        if not search.best(data.r).converged:
            return search.best(data.r)
        search.add([u])
        return restricted_fit(data, [search.best(u).covariances]) if reml else search.best(u)

    def _fit_contenders(self, data: PooledRows, criterion: Criterion) -> dict[int, Fit]:
        margin, tolerance = (NEGLIGIBLE, _TOLERANCE) if self.average else (0.0, _CONTENDER_TOLERANCE)
        fits = {data.r: self.fit(data, data.r, tolerance=tolerance)}
        for u in sorted(set(self.starts) - {data.r}, key=lambda u: abs(u - self.u)):
            deviances = {v: fit.deviance for v, fit in fits.items()}
            if self.method.name == "em" or criterion.could_win(data, u, deviances, margin):
                fits[u] = self.fit(data, u, tolerance=tolerance)
        return fits

    def __call__(self, data: PooledRows) -> Replicate | str:
        """The replicate, or why there is none."""
        if not is_identified(data):
            return LOST_LEVEL
        if self.criterion is None:
            return self._replicate(data, self.fit(data, self.u, self.reml))
        fits = self._fit_contenders(data, self.criterion)
        if not all(fit.converged for fit in fits.values()):
            return NOT_CONVERGED
        deviances = {u: fit.deviance for u, fit in fits.items()}
        u = self.criterion.choose(data, deviances)
        fit = fits[u]
        if self.average:
            weights = bic_weights(data, deviances)
            fit = replace(fit, coefficients=np.sum([weights[v] * fits[v].coefficients for v in fits], axis=0))
        elif self.method.name == "ml":
            fit = maximize(data, fit.covariances, reml=self.reml, tolerance=_TOLERANCE, max_steps=_MAX_STEPS)
        return self._replicate(data, fit)

    @staticmethod
    def _replicate(data: PooledRows, fit: Fit) -> Replicate | str:
        if not fit.converged:
            return NOT_CONVERGED
        return Replicate.of(Estimate.from_fit(fit, data))
