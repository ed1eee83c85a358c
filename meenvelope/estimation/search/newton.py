"""Climb to a local maximum of the likelihood.

Each round centres a chart on the current point and builds a metric there. Its first step is Newton's;
further steps reuse the metric with BFGS updates for as long as that is cheaper than a new one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.chart import Chart, Place
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation, try_evaluation
from meenvelope.estimation.linalg import left_singular
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.search.costs import affords_hessian, evaluation_cost, hessian_cost
from meenvelope.estimation.search.metric import FIRST_DAMPING, Solver, newton_metric, structured_metric
from meenvelope.estimation.search.starts import scoring_step

FINAL_TOLERANCE = 1e-10  # on the deviance still to be gained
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
_REUSE_PER_COST = 1.5  # further steps for each evaluation that a Hessian costs
_DIAGONAL_REUSE = 25  # BFGS has to learn what a diagonal metric lacks
_NEWTON_REACH, _DIAGONAL_REACH = 0.7, 1.5  # strides from the centre at which the chart is renewed
_LEAST_BEND = 1e-3  # of the slope: a flatter step would make the BFGS update ill-conditioned
_DAMPING_DECAY = 8  # from one round to the next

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
class Fit:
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


Abandon = Callable[[Evaluation, float], bool]


def maximize(
    data: PooledRows,
    start: Covariances | Evaluation,
    *,
    reml: bool = False,
    tolerance: float = FINAL_TOLERANCE,
    max_steps: int = MAX_STEPS,
    abandon: Abandon | None = None,
    guide: tuple[Chart, Solver] | None = None,
) -> Fit:
    """Climb from `start`.

    `abandon` sees the current point and the gain predicted there. `guide` is a chart centred on `start`
    with a metric from similar data, to spare the first Hessian.
    """
    if isinstance(start, Covariances):
        evaluation = try_evaluation(data, data.structure.conform(start), reml)
        if evaluation is None:
            return Fit(start, np.full((data.k, data.r), np.nan), np.inf, 0, np.nan, NOT_FINITE, False)
    else:
        evaluation = start
    climb = _Climb(evaluation, tolerance, max_steps, abandon)
    del evaluation  # on large data each one that is kept alive is hundreds of megabytes
    with np.errstate(all="ignore"):
        try:
            message = climb.run(guide)
        except np.linalg.LinAlgError:
            message = NOT_FINITE
    end = climb.current
    if message in (STALLED, STEP_LIMIT) and _is_collapsing(end.covariances):
        message = UNBOUNDED
    norm = float(np.sqrt(max(2 * climb.gain, 0)))
    return Fit(
        end.covariances,
        end.coefficients,
        end.deviance,
        climb.steps,
        norm,
        message,
        message in (CONVERGED, ROUNDING),
    )


def _is_collapsing(covariances: Covariances) -> bool:
    root = covariances.root
    return bool(left_singular(root / np.linalg.norm(root, axis=1, keepdims=True))[1][-1] < _COLLAPSED)


def make_guide(evaluation: Evaluation) -> tuple[Chart, Solver]:
    chart = Chart(evaluation.covariances, evaluation.data.structure)
    if affords_hessian(evaluation.data):
        return chart, newton_metric(chart, evaluation, 0.0)[0]
    return chart, structured_metric(chart, evaluation)


class _Climb:
    def __init__(self, start: Evaluation, tolerance: float, max_steps: int, abandon: Abandon | None) -> None:
        self.current, self.tolerance, self.max_steps, self.abandon = start, tolerance, max_steps, abandon
        self.data = start.data
        self.steps, self.gain = 0, np.inf
        self.noise = _NOISE_PER_CELL * float(self.data.n_cells.sum()) + _NOISE_PER_DEVIANCE * abs(start.deviance)
        self.exact = affords_hessian(self.data)
        reuse = _LEAST_REUSE + _REUSE_PER_COST * hessian_cost(self.data) / evaluation_cost(self.data)
        self.reuse = int(min(reuse, _MOST_REUSE)) if self.exact else _DIAGONAL_REUSE

    def run(self, guide: tuple[Chart, Solver] | None) -> str:
        damping, failures = 0.0, 0
        while self.steps < self.max_steps:
            before = self.current.deviance
            if guide is not None:
                (chart, solve), guide = guide, None
                finished = self._round(chart, solve, max(self.reuse, _MOST_REUSE), trusted=True)
            else:
                chart = Chart(self.current.covariances, self.data.structure)
                if self.exact:
                    damping = damping / _DAMPING_DECAY if damping > 2 * FIRST_DAMPING else 0.0
                    solve, damping = newton_metric(chart, self.current, damping)
                else:
                    solve = structured_metric(chart, self.current)
                finished = self._round(chart, solve, self.reuse, trusted=damping == 0)
            if finished:
                if self.gain >= self.tolerance:
                    return ABANDONED
                if not self._leave_boundary():
                    return CONVERGED
            elif before - self.current.deviance <= self.noise:
                failures += 1
                if failures == _IDLE_ROUNDS:
                    if not self._leave_boundary():
                        return ROUNDING if self.gain < max(_NEGLIGIBLE_GAIN, _NOISE_MULTIPLE * self.noise) else STALLED
                    failures = 0
            else:
                failures = 0
        return STEP_LIMIT

    def _round(self, chart: Chart, solve: Solver, length: int, trusted: bool) -> bool:
        """Step within one chart. True if the climb is over: converged or abandoned."""
        theta = np.zeros(chart.size)
        gradient = chart.gradient(self.current.gradient, self.current.covariances, chart.place(theta))
        history: list[tuple[Array, Array, float]] = []
        tolerance = self.tolerance if self.exact else self.tolerance / _DIAGONAL_CAUTION
        for taken in range(length + 1):
            step = -_bfgs_solve(solve, history, gradient)
            slope = float(gradient @ step)
            self.gain = -slope / 2
            if self.gain < tolerance and (trusted or self.gain < _DAMPED_CAUTION * tolerance):
                return True
            if trusted and self.abandon and self.gain >= self.tolerance and self.abandon(self.current, self.gain):
                return True
            if taken == length or self.steps >= self.max_steps or not np.isfinite(slope):
                break
            accepted = self._line_search(chart, theta, step, slope)
            if accepted is None:
                break
            fraction, place = accepted
            step *= fraction
            theta = theta + step
            previous, gradient = gradient, chart.gradient(self.current.gradient, self.current.covariances, place)
            change = gradient - previous
            bend = float(step @ change)
            if bend > -_LEAST_BEND * fraction * slope:
                history.append((step, change, bend))
            elif self.exact:
                break
            if chart.stride(theta) > (_NEWTON_REACH if self.exact else _DIAGONAL_REACH):
                break
        return False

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

    def _leave_boundary(self) -> bool:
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


def _bfgs_solve(solve: Solver, history: list[tuple[Array, Array, float]], gradient: Array) -> Array:
    """The two-loop recursion."""
    weights = []
    for step, change, bend in reversed(history):
        weights.append(step @ gradient / bend)
        gradient = gradient - weights[-1] * change
    direction = solve(gradient)
    for (step, change, bend), weight in zip(history, reversed(weights)):
        direction += (weight - change @ direction / bend) * step
    return direction
