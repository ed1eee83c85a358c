"""The search for the global maximum at each u.

Candidates for Γ come from the surrogate. The exact likelihood then climbs from the best of them, and
from the fits at u - 1 and u + 1 with one axis added or dropped, until nothing improves. Adding an axis
cannot lower the likelihood, so the maxima rise with u.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation, try_evaluation
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.search.costs import climb_cost
from meenvelope.estimation.search.grassmann import distances
from meenvelope.estimation.search.newton import ABANDONED, MAX_STEPS, Fit, maximize
from meenvelope.estimation.search.starts import EnvelopeStarts, off_boundary, standard_starts
from meenvelope.estimation.search.surrogate import SAME_SUBSPACE, Surrogate

RIVAL_GAP = 30.0  # in deviance: local maxima this close are kept, because they can win in a resample
_SCREENING_TOLERANCE = 1e-4  # in deviance: enough to rank maxima; only the best is polished
_POLISHED = 2e-5  # the gradient norm at which the final tolerance is already met
_SAME_DEVIANCE = 2e-3  # two screened climbs that end this close found one maximum
_RANDOM_STARTS = 20  # on the surrogate, for each u
_DOUBT = 0.3  # the relative error allowed for in the surrogate, beyond what has been seen
_CLIMB_BUDGET = 1e7  # microseconds for the exact climbs from the candidates at one u
_FEWEST_CLIMBS, _MOST_CLIMBS = 4, 10  # large data gets fewer: each is dear, and the surrogate is sharper there
_CLIMBS_PER_SWEPT = 5  # a sweep climbs from one neighbour, and from one more for each five candidates allowed
_MOST_SWEEPS = 10  # they settle in two or three
_GAIN_DOUBT = 10  # a climb is hopeless if even this multiple of its predicted gain leaves it no rival
_NEARLY_THERE = 0.5  # a predicted gain small enough to tell which known maximum a climb is heading for


class Search:
    """Holds the local maxima found so far for each u, best first."""

    def __init__(self, data: PooledRows, max_steps: int = MAX_STEPS) -> None:
        self.data, self.max_steps = data, max_steps
        self.maxima: dict[int, list[Fit]] = {}
        self._starts: dict[int, int] = {}
        first, *others = standard_starts(data)
        self._record(maximize(data, first, max_steps=max_steps))
        for start in others:
            self._climb(start)
        self._swept: dict[tuple[int, int], float] = {}
        self._climbs = int(np.clip(_CLIMB_BUDGET / climb_cost(data), _FEWEST_CLIMBS, _MOST_CLIMBS))

    @cached_property
    def _guides(self) -> tuple[Surrogate, EnvelopeStarts]:
        standard = Evaluation(self.data, self.best(self.data.r).covariances)
        return Surrogate(standard), EnvelopeStarts(standard)

    def best(self, u: int) -> Fit:
        return replace(self.maxima[u][0], starts=self._starts[u])

    def add(self, dimensions: Iterable[int]) -> None:
        """Search these u from the surrogate's candidates."""
        new = [u for u in dimensions if u not in self.maxima]
        if not new:
            return
        surrogate, _ = self._guides
        inner = [u for u in new if u > 0]
        for u in inner:
            surrogate.search(u, _RANDOM_STARTS)
        for u in reversed(inner[:-1]):
            surrogate.borrow(u, u + 1)
        for u in new:
            self._climb_candidates(u)

    def finish(self) -> None:
        """Sweep between neighbouring u until no fit improves, then polish the best ones."""
        pairs = [(u, u + 1) for u in sorted(self.maxima) if u + 1 in self.maxima]
        pairs += [(high, low) for low, high in reversed(pairs)]
        for _ in range(_MOST_SWEEPS):
            waiting = False
            for source, target in pairs:
                if self.maxima[source][0].deviance < self._swept.get((source, target), np.inf) - _SAME_DEVIANCE:
                    self._swept[source, target], waiting = self.maxima[source][0].deviance, True
                    self._sweep(source, target)
            if not waiting:
                break
        below = None
        for u in sorted(self.maxima):
            self._polish(u)
            if below is not None and below.deviance < self.maxima[u][0].deviance:
                self._record(
                    maximize(self.data, below.covariances.with_envelope(np.arange(u)), max_steps=self.max_steps)
                )
            below = self.maxima[u][0]

    def _polish(self, u: int) -> None:
        rough = self.maxima[u][0]
        if rough.gradient_norm > _POLISHED and rough.converged:
            fit = maximize(self.data, rough.covariances, max_steps=self.max_steps)
            self.maxima[u][0] = replace(fit, steps=rough.steps + fit.steps)

    def _climb_candidates(self, u: int) -> None:
        surrogate, make_start = self._guides
        if u == 0:
            self._climb(make_start(np.eye(self.data.r), 0))
            return
        candidates = surrogate.minima[u]
        top = self.maxima[self.data.r][0].deviance
        error = 0.0
        for rank, candidate in enumerate(candidates[: self._climbs]):
            if rank:
                found = self.maxima[u][0].deviance - top
                if candidate.value - candidates[0].value > RIVAL_GAP + 2 * error + _DOUBT * found:
                    break
            fit = self._climb(make_start(candidate.basis, u))
            if fit.converged:
                error = max(error, abs(fit.deviance - top - candidate.value))

    def _sweep(self, source: int, target: int) -> None:
        data, covariances = self.data, self.maxima[source][0].covariances
        if target == data.r or source == data.r:
            return
        surrogate, make_start = self._guides
        bases = surrogate.neighbours(covariances.axes, source, target)
        if target:
            bases = bases[np.argsort(surrogate.objective(bases, target), kind="stable")]
        lifted = off_boundary(covariances, data)
        starts = [lifted.with_residual(target, basis, covariances.root) for basis in bases[: self._climbs]]
        evaluations = (try_evaluation(data, start) for start in starts)
        deviances = [np.inf if evaluation is None else evaluation.deviance for evaluation in evaluations]
        for i in np.argsort(deviances, kind="stable")[: 1 + self._climbs // _CLIMBS_PER_SWEPT]:
            self._climb(starts[i])

    def _climb(self, start: Covariances) -> Fit:
        u, known = start.u, self.maxima.get(start.u, [])
        axes = np.array([fit.covariances.axes for fit in known])

        def hopeless(evaluation: Evaluation, gain: float) -> bool:
            if evaluation.deviance - _GAIN_DOUBT * gain > known[0].deviance + RIVAL_GAP:
                return True
            near = distances(axes, evaluation.covariances.axes, u) < SAME_SUBSPACE
            floor = evaluation.deviance - gain
            gaps = (abs(floor - known[i].deviance) for i in np.flatnonzero(near))
            return gain < _NEARLY_THERE and any(gap < gain + _SAME_DEVIANCE / 2 for gap in gaps)

        fit = maximize(
            self.data,
            start,
            tolerance=_SCREENING_TOLERANCE,
            max_steps=self.max_steps,
            abandon=hopeless if known else None,
        )
        self._record(fit)
        return fit

    def _record(self, fit: Fit) -> None:
        self._starts[fit.u] = self._starts.get(fit.u, 0) + 1
        known = self.maxima.setdefault(fit.u, [])
        if known and fit.message == ABANDONED:
            return
        same = [other for other in known if abs(other.deviance - fit.deviance) < _SAME_DEVIANCE]
        if all(fit.deviance < other.deviance for other in same):
            known[:] = [other for other in known if not any(other is twin for twin in same)]
            known.append(fit)
            known.sort(key=lambda other: other.deviance)
