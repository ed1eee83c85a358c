"""Fit a resample, starting from the fit to the study."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.buckets import Reduced
from meenvelope.estimation.chart import Chart
from meenvelope.estimation.criteria import NEGLIGIBLE, Criterion, bic_weights
from meenvelope.estimation.em import expectation_maximization
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood import Evaluation, try_evaluation
from meenvelope.estimation.metric import Solver
from meenvelope.estimation.newton import Fit, make_guide, maximize
from meenvelope.estimation.parameters import Covariances
from meenvelope.estimation.path import Method
from meenvelope.estimation.reduction import Subjects
from meenvelope.estimation.starts import off_boundary

LOST_LEVEL = "lost a factor level or other variation in a predictor"
NOT_CONVERGED = "did not converge"

_TOLERANCE = 5e-3  # in deviance: about 0.01 standard errors in each of 50 parameters
_MAX_STEPS = 400
_RIVAL_MARGIN = 8.0


@dataclass(frozen=True)
class Replicate:
    u: int
    params: Array
    cov_resid: Array
    cov_re: Array


def is_identified(data: Reduced) -> bool:
    """Whether x keeps full rank among the rows where each response is observed."""
    grams = np.zeros((data.r if len(data.patterns) > 2 else 1, data.k, data.k))
    for bucket in data.buckets:
        if bucket.pattern is None:
            rows = bucket.x.reshape(-1, data.k)
            grams += rows.T @ rows
        else:
            for gram, observed in zip(grams, np.moveaxis(data.patterns[bucket.pattern], -1, 0)):
                rows = (bucket.x * observed[:, None, :, None]).reshape(-1, data.k)
                gram += rows.T @ rows
    return bool(np.linalg.eigvalsh(grams).min() > 1e-11)  # x is orthonormal in the study


@dataclass
class Refitter:
    """Repeats an analysis: at `u`, at the u that `criterion` chooses, or averaged over u by BIC weights."""

    subjects: Subjects
    starts: dict[int, list[Covariances]]  # the study's maxima, best first
    u: int
    method: Method
    reml: bool = False
    criterion: Criterion | None = None
    average: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _study(self) -> Reduced:
        return self.subjects.reduced()

    @cached_property
    def _guides(self) -> dict[tuple[int, int], tuple[Chart, Solver]]:
        return {}

    def _guide(self, u: int, rank: int) -> tuple[Chart, Solver]:
        if (u, rank) not in self._guides:
            start = off_boundary(self.starts[u][rank], self._study.n_groups)
            self._guides[u, rank] = make_guide(Evaluation(self._study, start))
        return self._guides[u, rank]

    def fit(self, data: Reduced, u: int, reml: bool = False) -> Fit:
        if self.method.name == "em":
            return expectation_maximization(data, u, self.method.em_tolerance, self.method.max_steps)
        guides = [self._guide(u, rank) for rank in range(len(self.starts[u]) if u == self.u else 1)]
        if len(guides) > 1:
            # Another local maximum can overtake the best one in a resample.
            evaluations = (try_evaluation(data, chart.centre) for chart, _ in guides)
            deviances = [np.inf if evaluation is None else evaluation.deviance for evaluation in evaluations]
            guides = [guide for guide, deviance in zip(guides, deviances) if deviance <= min(deviances) + _RIVAL_MARGIN]
        fits = [
            maximize(data, guide[0].centre, reml=reml, tolerance=_TOLERANCE, max_steps=_MAX_STEPS, guide=guide)
            for guide in guides
        ]
        return min(fits, key=lambda fit: fit.deviance)

    def _fit_contenders(self, data: Reduced, criterion: Criterion, margin: float) -> dict[int, Fit]:
        fits = {data.r: self.fit(data, data.r)}
        for u in sorted(set(self.starts) - {data.r}, key=lambda u: abs(u - self.u)):
            deviances = {v: fit.deviance for v, fit in fits.items()}
            if self.method.name == "em" or criterion.could_win(data, u, deviances, margin):
                fits[u] = self.fit(data, u)
        return fits

    def __call__(self, data: Reduced) -> Replicate | str:
        """The replicate, or why there is none."""
        if not is_identified(data):
            return LOST_LEVEL
        if self.criterion is None:
            return self._replicate(data, self.fit(data, self.u, self.reml))
        fits = self._fit_contenders(data, self.criterion, NEGLIGIBLE if self.average else 0.0)
        if not all(fit.converged for fit in fits.values()):
            return NOT_CONVERGED
        deviances = {u: fit.deviance for u, fit in fits.items()}
        u = self.criterion.choose(data, deviances)
        fit = self.fit(data, u, reml=True) if self.reml else fits[u]
        if self.average:
            weights = bic_weights(data, deviances)
            fit = replace(fit, coefficients=np.sum([weights[v] * fits[v].coefficients for v in fits], axis=0))
        return self._replicate(data, fit)

    @staticmethod
    def _replicate(data: Reduced, fit: Fit) -> Replicate | str:
        if not fit.converged:
            return NOT_CONVERGED
        estimate = Estimate.from_fit(fit, data)
        return Replicate(fit.u, estimate.params, estimate.cov_resid, estimate.cov_re)
