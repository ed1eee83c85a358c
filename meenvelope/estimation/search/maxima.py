"""The search for the global maximum at each u.

Candidates for Γ come from the surrogate. The exact likelihood then climbs from the best of them, and
from the fits at u - 1 and u + 1 with one axis added or dropped, until nothing improves. Adding an axis
cannot lower the likelihood, so the maxima rise with u.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation, try_evaluation
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.search.costs import climb_cost
from meenvelope.estimation.search.criteria import Criterion
from meenvelope.estimation.search.grassmann import distances, unpacked
from meenvelope.estimation.search.newton import ABANDONED, MAX_STEPS, Maximum, maximize
from meenvelope.estimation.search.starts import EnvelopeStarts, off_boundary, standard_starts
from meenvelope.estimation.search.surrogate import SAME_SUBSPACE, ScaledSurrogate, Surrogate

RIVAL_GAP = 30.0  # in deviance: local maxima this close are kept, because they can win in a resample
_SCREENING_TOLERANCE = 1e-4  # in deviance: enough to rank maxima; only the best is polished
_POLISHED = 2e-5  # the gradient norm at which the final tolerance is already met
_SAME_DEVIANCE = 2e-3  # two screened climbs that end this close found one maximum
_RANDOM_STARTS = 20  # on the surrogate, for each u
_DOUBT = 0.3  # the relative error allowed for in the surrogate, beyond what has been seen
_CLIMB_BUDGET = 1e7  # microseconds for the exact climbs from the candidates at one u
_FEWEST_CLIMBS, _MOST_CLIMBS = 4, 10  # large data gets fewer: each is dear, and the surrogate is sharper there
_SCALED_CLIMBS = 2  # times as many: each way for the scales to run off is a maximum, and the surrogate ranks them ill
_CLIMBS_PER_SWEPT = 5  # a sweep climbs from one neighbour, and from one more for each five candidates allowed
_SWEPT_GAP, _SWEPT_ERRORS = 2.0, 4  # a maximum that the surrogate lacks can win only within its errors of its best
_BASIN = 0.3  # a distance, about 17 degrees: from this near a known maximum, climbs return to it
_MOST_SWEEPS = 10  # they settle in two or three
_GAIN_DOUBT = 10  # a climb is hopeless if even this multiple of its predicted gain leaves it no rival
_NEARLY_THERE = 0.5  # a predicted gain small enough to tell which known maximum a climb is heading for


class Search:
    """Holds the local maxima found so far for each u, best first."""

    def __init__(self, data: PooledRows, max_steps: int = MAX_STEPS) -> None:
        self.data, self.max_steps = data, max_steps
        self.maxima: dict[int, list[Maximum]] = {}
        self._starts: dict[int, int] = {}
        self._errors: dict[int, float] = {}  # for each u, the surrogate's largest at the maxima found
        # Until a sweep finds a maximum that it lacks. It cannot see that R gives one subspace several.
        self._trusts_surrogate = data.structure.serial is None and not data.structure.is_variant
        first, *others = standard_starts(data)
        self._record(maximize(data, first, max_steps=max_steps))
        for start in others:
            self._climb(start)
        self.maxima |= {u: self.maxima[data.r] for u in range(data.r) if data.is_standard(u)}
        self._swept: dict[tuple[int, int], float] = {}
        self._climbs = int(np.clip(_CLIMB_BUDGET / climb_cost(data), _FEWEST_CLIMBS, _MOST_CLIMBS))

    @cached_property
    def _guides(self) -> tuple[Surrogate, EnvelopeStarts]:
        standard = Evaluation(self.data, self.best(self.data.r).covariances)
        return (ScaledSurrogate if self.data.structure.is_scaled else Surrogate)(standard), EnvelopeStarts(standard)

    def best(self, u: int) -> Maximum:
        return replace(self.maxima[u][0], starts=self._starts[self.maxima[u][0].u])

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
                wider = below.covariances.with_envelope(np.arange(self.maxima[u][0].u))
                self._record(maximize(self.data, wider, max_steps=self.max_steps))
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
        candidates, top, error = surrogate.minima[u], self.maxima[self.data.r][0].deviance, 0.0
        most = self._climbs * (_SCALED_CLIMBS if self.data.structure.is_scaled else 1)
        for rank, candidate in enumerate(candidates[:most]):
            if rank:
                found = self.maxima[u][0].deviance - top
                if candidate.value - candidates[0].value > RIVAL_GAP + 2 * error + _DOUBT * found:
                    break
            n_known = len(self.maxima.get(u, ()))
            fit = self._climb(make_start(candidate.basis, u))
            if fit.converged and len(self.maxima[u]) > n_known:
                error = max(error, abs(fit.deviance - top - candidate.value))
        self._errors[u] = error

    def _sweep(self, source: int, target: int) -> None:
        """Climb from the best fit at `source`, with an axis added or dropped."""
        data, covariances = self.data, self.maxima[source][0].covariances
        if data.is_standard(target) or data.is_standard(source):
            return
        lifted, known = off_boundary(covariances, data), [fit.deviance for fit in self.maxima[target]]
        bases, n_climbs = self._swept_bases(self._guides[0].basis_of(lifted), source, target)
        if n_climbs <= 0 or not len(bases):
            return
        starts = [lifted.with_residual(target, basis, lifted.root, scales) for basis, scales in map(unpacked, bases)]
        evaluations = (try_evaluation(data, start) for start in starts)
        deviances = [np.inf if evaluation is None else evaluation.deviance for evaluation in evaluations]
        worst = known[0] + RIVAL_GAP + _DOUBT * (known[0] - self.maxima[data.r][0].deviance)
        for i in np.argsort(deviances, kind="stable")[:n_climbs]:
            if target or deviances[i] < worst or not self._trusts_surrogate:
                fit = self._climb(starts[i], _BASIN if target and self._trusts_surrogate else 0.0)
                is_new = all(abs(fit.deviance - other) > _SAME_DEVIANCE for other in known)
                if self._trusts_surrogate and is_new and fit.converged and fit.deviance < known[0] + RIVAL_GAP:
                    self._trusts_surrogate = False
                    self._swept.clear()

    def _swept_bases(self, axes: Array, source: int, target: int) -> tuple[Array, int]:
        """The neighbouring subspaces that could lead to a new maximum, and how many of them to climb from."""
        surrogate, n_climbs = self._guides[0], 1 + self._climbs // _CLIMBS_PER_SWEPT
        bases = surrogate.neighbours(axes, source, target)
        if not target:
            return bases[: self._climbs], n_climbs
        values = surrogate.values(bases, target)
        order = np.argsort(values, kind="stable")[: self._climbs]
        if not self._trusts_surrogate:
            return bases[order], n_climbs
        worst = surrogate.minima[target][0].value + _SWEPT_GAP + _SWEPT_ERRORS * self._errors[target]
        deviances = {u: fits[0].deviance for u, fits in self.maxima.items()}
        if target == Criterion("bic").choose(self.data, deviances):  # its rivals will be needed too
            worst += RIVAL_GAP + _DOUBT * (deviances[target] - deviances[self.data.r])
            return bases[order[values[order] < worst]], n_climbs
        bases = bases[order[values[order] < worst]]
        nearest = np.min([distances(bases, fit.covariances.axes, target) for fit in self.maxima[target]], axis=0)
        return bases[nearest > _BASIN], n_climbs - int(np.sum(nearest <= _BASIN))

    def _climb(self, start: Covariances, basin: float = 0.0) -> Maximum:
        """It is given up if it comes within `basin` of a known maximum that is higher."""
        u, known = start.u, self.maxima.get(start.u, [])
        axes, heights = np.array([fit.covariances.basis for fit in known]), np.array([fit.deviance for fit in known])

        def hopeless(evaluation: Evaluation, gain: float) -> bool:
            if evaluation.deviance - _GAIN_DOUBT * gain > known[0].deviance + RIVAL_GAP:
                return True
            away, above = distances(axes, evaluation.covariances.basis, u), evaluation.deviance - gain - heights
            is_same = (away < SAME_SUBSPACE) & (np.abs(above) < gain + _SAME_DEVIANCE / 2) & (gain < _NEARLY_THERE)
            return bool(np.any(is_same | (away < basin) & (above > -gain)))

        fit = maximize(
            self.data,
            start,
            tolerance=_SCREENING_TOLERANCE,
            max_steps=self.max_steps,
            abandon=hopeless if known else None,
        )
        self._record(fit)
        return fit

    def _record(self, fit: Maximum) -> None:
        self._starts[fit.u] = self._starts.get(fit.u, 0) + 1
        known = self.maxima.setdefault(fit.u, [])
        if known and fit.message == ABANDONED:
            return
        same = [other for other in known if abs(other.deviance - fit.deviance) < _SAME_DEVIANCE]
        if all(fit.deviance < other.deviance for other in same):
            known[:] = [other for other in known if not any(other is twin for twin in same)]
            known.append(fit)
            known.sort(key=lambda other: other.deviance)
