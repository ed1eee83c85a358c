"""Climb to a local maximum of the likelihood.

Each round centres a chart on the current point and builds a metric there. Its first step is Newton's;
further steps reuse the metric with BFGS updates for as long as that is cheaper than a new one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.chart import Chart, Place
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation, try_evaluation
from meenvelope.estimation.linalg import left_singular
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.search.costs import affords_hessian, evaluation_cost, hessian_cost
from meenvelope.estimation.search.metric import FIRST_DAMPING, Metric, newton_metric, structured_metric
from meenvelope.estimation.search.starts import scoring_step

FINAL_TOLERANCE = 1e-10  # on the deviance still to be gained
_SCALED_TOLERANCE = 1e-7  # the same where a scale may run off, which this stops at some thousand times the others
MAX_STEPS = 2000

# When to stop.
_NOISE_PER_CELL, _NOISE_PER_DEVIANCE = 1e-13, 1e-14  # the rounding error of the deviance
_IDLE_ROUNDS = 3  # without progress, before a climb gives up
_NEGLIGIBLE_GAIN = 1e-4  # a climb that is stuck this close to the top has converged,
_NOISE_MULTIPLE = 100  # and so has one whose gain is within this many rounding errors
_DIAGONAL_CAUTION = 30  # without the exact Hessian one small prediction proves little, so it has to be smaller
_DAMPED_CAUTION = 1e-3  # the same for a damped Hessian, which understates the gain
_COLLAPSED = 1e-4  # the least singular value of a root of the residuals' correlation that counts as singular

# How long to keep a metric.
_LEAST_REUSE, _MOST_REUSE = 2, 7  # BFGS steps on one Hessian; past seven a new one always pays
_FINISHING_STEPS, _FINISHING_GAIN = 2, 1e-6  # more steps this near the top, where a new Hessian would only confirm it
_REUSE_PER_COST = 1.5  # further steps for each evaluation that a Hessian costs
_DIAGONAL_REUSE = 25  # BFGS has to learn what a diagonal metric lacks
_NEWTON_REACH, _DIAGONAL_REACH = 0.7, 1.5  # strides from the centre at which the chart is renewed
_LEAST_BEND = 1e-3  # of the slope: a flatter step would make the BFGS update ill-conditioned
_DAMPING_DECAY = 8  # from one round to the next,
_NEAR_TOP = 2.0  # until the gain is this small: then an undamped Hessian is tried, whose prediction can be trusted

# The line search.
_BACKTRACKS = 12
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5  # bounds on the quadratic interpolation

# Leaving the boundary of Σ_b.
_BOUNDARY_GAIN, _BOUNDARY_TOLERANCES = 1e-5, 100  # the least predicted gain worth a step: absolute, and in tolerances
_BOUNDARY_SHRINKS = (1.0, 0.4, 0.1)  # of the scoring step, which overshoots with few subjects

CONVERGED = "the gain left is below the tolerance"
ROUNDING = "the gain left is below rounding error"
STALLED = "no step lowered the deviance"
STEP_LIMIT = "the step limit was reached"
UNBOUNDED = (
    "the residual covariance tends to a singular matrix, so the likelihood may have no maximum; "
    "too few visits may have all the responses"
)
NOT_FINITE = "the likelihood is not finite"
ABANDONED = "the start was abandoned"


@dataclass(frozen=True)
class Maximum:
    """Where a climb ended."""

    covariances: Covariances
    coefficients: Array  # as Evaluation.coefficients
    deviance: float
    steps: int
    gradient_norm: float  # in the inverse metric, so free of units
    message: str
    converged: bool
    starts: int = 1
    trace: tuple[float, ...] = ()

    @property
    def u(self) -> int:
        return self.covariances.u


class Guide(NamedTuple):
    """A chart, with the metric at its centre."""

    chart: Chart
    metric: Metric
    damping: float  # what made the metric positive definite


Secant = tuple[Array, Array, float]  # a step, the change of the gradient over it, and their product
Abandon = Callable[[Evaluation, float], bool]


def maximize(
    data: PooledRows,
    start: Covariances | Evaluation,
    *,
    reml: bool = False,
    tolerance: float = FINAL_TOLERANCE,
    max_steps: int = MAX_STEPS,
    abandon: Abandon | None = None,
    guide: Guide | None = None,
) -> Maximum:
    """Climb from `start`.

    `abandon` sees the current point and the gain predicted there. `guide` is centred on `start` but
    comes from similar data, and spares the first Hessian.
    """
    if isinstance(start, Covariances):
        evaluation = try_evaluation(data, data.structure.conform(start), reml)
        if evaluation is None:
            return Maximum(start, np.full((data.k, data.r), np.nan), np.inf, 0, np.nan, NOT_FINITE, False)
    else:
        evaluation = start
    climb = Climb(evaluation, tolerance, max_steps)
    del evaluation  # on large data each one that is kept alive is hundreds of megabytes
    with np.errstate(all="ignore"):
        try:
            message = climb.run(guide, abandon)
        except np.linalg.LinAlgError:
            message = NOT_FINITE
    if message in (STALLED, STEP_LIMIT) and _is_collapsing(climb.current.covariances):
        message = UNBOUNDED
    return climb.result(message)


def _is_collapsing(covariances: Covariances) -> bool:
    root = covariances.root
    return bool(left_singular(root / np.linalg.norm(root, axis=1, keepdims=True))[1][-1] < _COLLAPSED)


def make_guide(evaluation: Evaluation, damping: float = 0.0) -> Guide:
    chart = Chart(evaluation.covariances, evaluation.data.structure)
    if affords_hessian(evaluation.data):
        return Guide(chart, *newton_metric(chart, evaluation, damping))
    return Guide(chart, structured_metric(chart, evaluation), 0.0)


class Climb:
    def __init__(self, start: Evaluation, tolerance: float, max_steps: int) -> None:
        self.current, self.tolerance, self.max_steps = start, tolerance, max_steps
        self.data = start.data
        if self.data.structure.is_scaled and 0 < start.covariances.u < self.data.r:
            self.tolerance = max(tolerance, _SCALED_TOLERANCE)
        self.steps, self.gain = 0, np.inf
        self.noise = _NOISE_PER_CELL * float(self.data.n_cells.sum()) + _NOISE_PER_DEVIANCE * abs(start.deviance)
        self.exact = affords_hessian(self.data)
        self.hessian_worth = hessian_cost(self.data) / evaluation_cost(self.data)
        reuse = _LEAST_REUSE + _REUSE_PER_COST * self.hessian_worth
        self.reuse = int(min(reuse, _MOST_REUSE)) if self.exact else _DIAGONAL_REUSE

    def result(self, message: str) -> Maximum:
        end, norm = self.current, float(np.sqrt(max(2 * self.gain, 0)))
        converged = message in (CONVERGED, ROUNDING)
        return Maximum(end.covariances, end.coefficients, end.deviance, self.steps, norm, message, converged)

    def one_step_on(self) -> Maximum:
        """The result with the step that was last proposed, which is predicted and not evaluated."""
        fit, ((chart, metric, _), theta, step) = self.result(CONVERGED), self._proposal
        if metric.mean_slopes is None:
            return fit
        covariances, change = chart.point(chart.place(theta)), metric.mean_slopes @ step
        coefficients = fit.coefficients + change.reshape(fit.coefficients.shape) @ chart.centre.root.T
        constrained, inside = coefficients[len(coefficients) - self.data.p :], covariances.axes[:, : fit.u]
        constrained[:] = constrained @ inside @ inside.T
        return replace(fit, covariances=covariances, coefficients=coefficients, deviance=fit.deviance - self.gain)

    def run(self, guide: Guide | None, abandon: Abandon | None) -> str:
        damping, failures = 0.0, 0
        while self.steps < self.max_steps:
            before = self.current.deviance
            if guide is not None:
                finished = self._round(guide._replace(damping=0.0), max(self.reuse, _MOST_REUSE), abandon)
            else:
                is_far = damping > 2 * FIRST_DAMPING and self.gain > _NEAR_TOP
                guide = make_guide(self.current, damping / _DAMPING_DECAY if is_far else 0.0)
                finished, damping = self._round(guide, self.reuse, abandon), guide.damping
            guide = None
            if finished:
                if self.gain >= self.tolerance:
                    return ABANDONED
                if not self.leave_boundary():
                    return CONVERGED
            elif before - self.current.deviance <= self.noise:
                failures += 1
                if failures == _IDLE_ROUNDS:
                    if not self.leave_boundary():
                        return ROUNDING if self.gain < max(_NEGLIGIBLE_GAIN, _NOISE_MULTIPLE * self.noise) else STALLED
                    failures = 0
            else:
                failures = 0
        return STEP_LIMIT

    def _round(self, guide: Guide, length: int, abandon: Abandon | None) -> bool:
        """Step within one chart. True if the climb is over: converged or abandoned."""
        tolerance, trusted = self.tolerance if self.exact else self.tolerance / _DIAGONAL_CAUTION, not guide.damping
        for taken, _ in enumerate(self.proposals(guide, np.zeros(guide.chart.size))):
            if self.gain < tolerance and (trusted or self.gain < _DAMPED_CAUTION * tolerance):
                return True
            if trusted and abandon and self.gain >= self.tolerance and abandon(self.current, self.gain):
                return True
            if taken >= length + _FINISHING_STEPS * (self.gain < _FINISHING_GAIN):
                break
        return False

    def proposals(self, guide: Guide, theta: Array) -> Iterator[Array]:
        """Yields each step before it is taken, and sets its predicted `gain`."""
        chart, history = guide.chart, list[Secant]()
        gradient = chart.gradient(self.current.gradient, self.current.covariances, chart.place(theta))
        while True:
            step = -_bfgs_solve(guide.metric.solve, history, gradient)
            slope = float(gradient @ step)
            self.gain = -slope / 2
            self._proposal = guide, theta + step, step
            yield step
            if self.steps >= self.max_steps or not np.isfinite(slope):
                return
            if (accepted := self._line_search(chart, theta, step, slope)) is None:
                return
            fraction, place = accepted
            step = fraction * step
            theta = theta + step
            if chart.stride(theta) > (_NEWTON_REACH if self.exact else _DIAGONAL_REACH):
                return
            previous, gradient = gradient, chart.gradient(self.current.gradient, self.current.covariances, place)
            change = gradient - previous
            bend = float(step @ change)
            if bend > -_LEAST_BEND * fraction * slope:
                history.append((step, change, bend))
            elif self.exact:
                return

    def _line_search(self, chart: Chart, theta: Array, step: Array, slope: float) -> tuple[float, Place] | None:
        fraction = min(1.0, 1.0 / chart.stride(step))
        for _ in range(_BACKTRACKS):
            place = chart.place(theta + fraction * step)
            trial = try_evaluation(self.data, chart.point(place), self.current.reml)
            change = np.inf if trial is None else trial.deviance - self.current.deviance
            if trial is not None and change <= _SUFFICIENT_DECREASE * fraction * slope + self.noise:
                self.current = trial
                self.steps += 1
                return fraction, place
            del trial
            if -slope * fraction < self.noise:
                break
            fraction *= min(max(-slope * fraction / (2 * (change - slope * fraction)), _SHORTEST_CUT), _LONGEST_CUT)
        return None

    def leave_boundary(self) -> bool:
        """Add variance to Σ_b where its root is zero, and so has no gradient, but the likelihood wants some."""
        current = self.current
        for level, root in enumerate(current.covariances.frame_roots):
            step, gain = scoring_step(current, level)
            if gain < max(_BOUNDARY_TOLERANCES * self.tolerance, _BOUNDARY_GAIN):
                continue
            for shrink in _BOUNDARY_SHRINKS:
                grown = current.covariances.with_frame_root(level, np.hstack([root, shrink * step]))
                trial = try_evaluation(self.data, grown, current.reml)
                if trial is not None and trial.deviance < current.deviance - self.tolerance - self.noise:
                    self.current = trial
                    self.steps += 1
                    return True
        return False


def _bfgs_solve(solve: Callable[[Array], Array], history: list[Secant], gradient: Array) -> Array:
    """The two-loop recursion."""
    weights = []
    for step, change, bend in reversed(history):
        weights.append(step @ gradient / bend)
        gradient = gradient - weights[-1] * change
    direction = solve(gradient)
    for (step, change, bend), weight in zip(history, reversed(weights)):
        direction += (weight - change @ direction / bend) * step
    return direction
