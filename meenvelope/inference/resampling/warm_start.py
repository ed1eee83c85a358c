"""Climb in a resample from each of the study's maxima.

A resample needs two or three digits, so it can take a *shortcut*: the subjects' scores give its first step, it stops
early, and its last step is predicted and not evaluated. Where the envelope can turn far there are shoulders and other
maxima, and such a climb can end standard errors away. So the shortcut is for sharply determined envelopes.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation, try_evaluation
from meenvelope.estimation.linalg import cholesky_solve
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.estimation.search.costs import evaluation_cost
from meenvelope.estimation.search.grassmann import distances
from meenvelope.estimation.search.newton import ABANDONED, CONVERGED, Climb, Guide, Maximum, make_guide, maximize
from meenvelope.estimation.search.starts import off_boundary
from meenvelope.inference.by_subject import chunks_in_frame

MAX_WARM_STEPS = 400  # a warm start that needs more is heading for no maximum
# In radians: the largest standard error of the envelope's direction. Beyond it, stopping early moves errors by 5%.
_SHARP_IN_STUDY, _SHARP_IN_RESAMPLE = 0.1, 0.12
_FARTHEST_TURN = 0.4  # a distance: about halfway to where another maximum usually lies
_GAIN_DOUBT = 2  # a climb cannot win if this multiple of its predicted gain leaves it behind
_RIVAL_MARGIN = 20.0  # in deviance at the start: a local maximum further behind hardly ever overtakes the best
_MOST_INFLUENCE = 0.5  # of a typical resample's gain: beyond this an outlier splits the resamples into kinds
_MOST_SCORES = 2**23  # entries kept for each maximum: 64 MB
_EVALUATIONS_SPARED = 200  # one in each resample of the default bootstrap
_PER_ROW_ENTRY = 0.05  # microseconds for the subjects' scores: for each row, response and random effect


def repays_scores(working: WorkingRows, whole: PooledRows) -> bool:
    """Whether the subjects' scores exist, fit in memory, and cost less than the evaluations that they spare."""
    cost = working.y.size * whole.r * (whole.q + 1) ** 2 * _PER_ROW_ENTRY
    fits_in_memory = working.n_groups * whole.n_parameters(whole.r) < _MOST_SCORES
    return len(working.levels) == 1 and fits_in_memory and cost < _EVALUATIONS_SPARED * evaluation_cost(whole)


class WarmStarts:
    """The study's maxima at one u. A shortcut may leave a gain of `slack` for each parameter."""

    def __init__(self, whole: PooledRows, maxima: list[Covariances], working: WorkingRows | None, slack: float) -> None:
        """Without `working` there are no subjects' scores."""
        self._enough = slack * whole.vector.size
        self.starts = [_Start(Evaluation(whole, off_boundary(maximum, whole))) for maximum in maxima]
        # With more parameters than units, every resample is far from the study in some direction.
        is_large = whole.vector.size < whole.n_clusters[-1]
        self.has_shortcut = is_large and all(_is_sharp(start.guide, _SHARP_IN_STUDY) for start in self.starts)
        if self.has_shortcut and working is not None:
            influence = max(start.score_subjects(working) for start in self.starts)
            self.has_shortcut = influence < _MOST_INFLUENCE * whole.vector.size

    def fit(self, data: PooledRows, weights: Array | None, reml: bool, tolerance: float) -> Maximum:
        """`weights` are those of the subjects in `data`, if it is a weighted sum of the study's on the same scale."""
        openings = [start.open(data, weights if self.has_shortcut else None, reml) for start in self.starts]
        if self.has_shortcut:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                if (fit := _best_shortcut(data, openings, max(tolerance, self._enough))) is not None:
                    return fit
            if openings[0].first_step is not None:
                openings = [start.open(data, None, reml) for start in self.starts]
        climb = partial(maximize, data, reml=reml, tolerance=tolerance, max_steps=MAX_WARM_STEPS)
        fits = (climb(one.evaluation or one.guide.chart.centre, guide=one.guide) for one in _contenders(openings))
        return min(fits, key=lambda fit: fit.deviance)


class _Opening(NamedTuple):
    """A resample at one of the study's maxima: evaluated there, or with its first step predicted."""

    guide: Guide
    deviance: float
    evaluation: Evaluation | None = None
    first_step: Array | None = None


def _contenders(openings: list[_Opening]) -> list[_Opening]:
    """Best first. Another local maximum can overtake the best in a resample."""
    ranked = sorted(openings, key=lambda one: one.deviance)
    return [one for one in ranked if one.deviance <= ranked[0].deviance + _RIVAL_MARGIN]


def _is_sharp(guide: Guide, limit: float) -> bool:
    """Whether the Hessian is positive definite, and leaves the envelope's direction an error below `limit`."""
    chart, tilts = guide.chart, guide.chart.tilts
    if guide.damping or not chart.is_plain or guide.metric.mean_slopes is None:
        return False
    angles = np.zeros((chart.size, len(tilts)))
    angles[tilts, np.arange(len(tilts))] = chart.residual.strides[tilts]
    return bool(np.all(2 * np.linalg.eigvalsh(angles.T @ guide.metric.solve(angles)) < limit**2))


def _shortcut(start: Evaluation, study: Guide, theta: Array, tolerance: float, to_beat: float) -> Maximum | None:
    """Climb from `start`, which is at `theta` in the study's chart. None if the whole climb is needed."""
    climb, before, is_done = Climb(start, tolerance, MAX_WARM_STEPS), np.inf, False
    for _ in climb.proposals(study, theta):
        if climb.current.deviance - _GAIN_DOUBT * climb.gain > to_beat:
            return climb.result(ABANDONED)
        rate, before = climb.gain / before, climb.gain
        is_done = climb.gain < tolerance * (1 - rate)  # all later gains at this rate, which on a shoulder is near 1
        # The resample's own Hessian pays if as many steps as it costs would not be enough.
        if is_done or climb.gain * rate**climb.hessian_worth > tolerance:
            break
    if not is_done:
        own = make_guide(climb.current)
        if not _is_sharp(own, _SHARP_IN_RESAMPLE) or climb.run(own, None) != CONVERGED:
            return None
    fit = climb.one_step_on()
    return fit if distances(fit.covariances.axes, study.chart.centre.axes, fit.u) < _FARTHEST_TURN else None


def _best_shortcut(data: PooledRows, openings: list[_Opening], tolerance: float) -> Maximum | None:
    """None if any of them fails: that resample is too far from the study to trust the others."""
    fits: list[Maximum] = []
    for guide, deviance, start, theta in _contenders(openings):
        if theta is None:
            theta = np.zeros(guide.chart.size)
        else:
            start = try_evaluation(data, guide.chart.point(guide.chart.place(theta)))
        if start is None or start.deviance > deviance:
            return None
        fit = _shortcut(start, guide, theta, tolerance, min((fit.deviance for fit in fits), default=np.inf))
        if fit is None:
            return None
        fits.append(fit)
    return min(fits, key=lambda fit: fit.deviance)


class _Start:
    """One maximum, lifted off the boundary of Σ_b, with the study's Hessian there."""

    def __init__(self, centre: Evaluation) -> None:
        self.guide, self._mean, self._scale = make_guide(centre), centre.mean, centre.data.scale
        self._free, self._free_root = centre.free, centre.free_root
        # (n, 1 + P + F): each subject's deviance, its gradient with B profiled, and its scores for the free B.
        self._scores: Array | None = None

    def score_subjects(self, working: WorkingRows) -> float:
        """Keep the scores, and return the most that one more copy of a subject would let a climb gain."""
        chart, slopes = self.guide.chart, self.guide.metric.mean_slopes
        self._scores = np.empty((working.n_groups, 1 + chart.size + len(self._free)))
        for chunk in chunks_in_frame(working, chart.centre, self._mean, self._scale):
            mean = chunk.mean_scores()
            gradient = chart.by_parameters(*chunk.covariance_scores()) * chart.jacobian() - 2 * mean @ slopes
            self._scores[chunk.owners] = np.column_stack([chunk.deviances(), gradient, mean[:, self._free]])
        gradients = self._scores[:, 1 : 1 + chart.size].T
        return float(np.sum(gradients * self.guide.metric.solve(gradients), axis=0).max() / 2)

    def open(self, data: PooledRows, weights: Array | None, reml: bool) -> _Opening:
        chart, metric, _ = self.guide
        if self._scores is None or weights is None or reml:
            evaluation = try_evaluation(data, chart.centre, reml)
            return _Opening(self.guide, np.inf if evaluation is None else evaluation.deviance, evaluation)
        totals = weights @ self._scores
        gradient, mean = totals[1 : 1 + chart.size], totals[1 + chart.size :]
        deviance = data.constant + totals[0] - mean @ cholesky_solve(self._free_root, mean)
        step = -metric.solve(gradient)
        return _Opening(self.guide, deviance, first_step=step / max(chart.stride(step), 1))
