"""Newton's method for all the responses of a batch together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.batched.moments import take
from meenvelope.estimation.batched.profile import Pattern, Profile
from meenvelope.estimation.linalg import transposed

_TOLERANCE = 1e-8  # on the deviance still to be gained; the last step, which is taken too, squares it
_NEGLIGIBLE_GAIN = 1e-4  # a response that is stuck this close to its maximum has converged
_MOST_STEPS, _BACKTRACKS = 100, 12
_REACH = 0.5  # of the size of L: a longer step leaves the range in which the deviance is near its parabola
_FLAT = 1e-7  # a curvature below this is rounding
_NEAR = 0.3  # a relative change of covariance within which no second maximum lies


@dataclass(frozen=True)
class Objective:
    kind: Callable[[Any, Array, Pattern, bool], Profile]
    data: Any  # what that kind reads: it has a length and `take`
    pattern: Pattern
    reml: bool

    def __call__(self, points: Array) -> Profile:
        return self.kind(self.data, points, self.pattern, self.reml)

    def take(self, chosen: Array) -> "Objective":
        """For sorted positions."""
        return self if len(chosen) == len(self.data) else replace(self, data=self.data.take(chosen))


@dataclass(frozen=True)
class Minima:
    points: Array
    deviance: Array
    converged: Array


class Chart:
    """Local coordinates: for R its own, scaled; and Δ as in `LevelChart`, with L = U (Λ + Δ) and U Λ² U' the centre."""

    def __init__(self, points: Array, pattern: Pattern) -> None:
        self._pattern, (self._serial, roots), n = pattern, pattern.split(points), pattern.n_serial
        axes, sizes = np.zeros(roots.shape), np.zeros(roots.shape[:2])
        for block in pattern.blocks:
            own = roots[:, block[:, None], block]
            vectors, values = (1.0, np.abs(own[:, 0])) if len(block) == 1 else np.linalg.svd(own)[:2]
            axes[:, block[:, None], block], sizes[:, block] = vectors, values
        self._centre, self._strides = axes * sizes[:, None], 1 + np.abs(self._serial)
        strides = 1 + sizes[:, pattern.rows] + sizes[:, pattern.columns] * (pattern.rows != pattern.columns)
        # (B, entries, q, q): what each coordinate does to L
        self._moves = np.einsum(
            "bia,aj->baij", axes[:, :, pattern.rows] * strides[:, None], np.eye(pattern.q)[pattern.columns]
        )
        changes = np.einsum("baij,bkj->baik", self._moves, self._centre)
        self.jacobian = np.zeros((len(points), pattern.size, pattern.size))
        self.jacobian[:, range(n), range(n)] = self._strides
        self.jacobian[:, n:, n:] = (changes + transposed(changes))[:, :, pattern.rows, pattern.columns]

    def points(self, step: Array) -> Array:
        n = self._pattern.n_serial
        roots = self._centre + np.einsum("ba,baij->bij", step[:, n:], self._moves)
        return self._pattern.join(self._serial + self._strides * step[:, :n], roots)

    def derivatives(self, profile: Profile) -> tuple[Array, Array]:
        """The (B, P) gradient and the (B, P, P) Hessian."""
        gradient, directions, n = profile.gradient, self._pattern.directions, self._pattern.n_serial
        by_matrix = np.tensordot(gradient[:, n:] / directions.sum(axis=(1, 2)), directions, 1)
        hessian = self.jacobian @ profile.hessian @ transposed(self.jacobian)
        hessian[:, n:, n:] += 2 * np.einsum("baij,bcij->bac", self._moves, by_matrix[:, None] @ self._moves)
        return np.einsum("bac,bc->ba", self.jacobian, gradient), hessian


def _step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Newton's step, or where the deviance curves downwards a full one that way; and the gain that it promises."""
    is_finite = np.isfinite(hessian.sum(axis=(1, 2)))
    values, vectors = np.linalg.eigh(np.where(is_finite[:, None, None], hessian, 0))
    slopes = np.einsum("bac,ba->bc", vectors, gradient)
    along = -slopes / np.maximum(values, _FLAT)
    along = np.where(values < -_FLAT, np.where(slopes > 0, -_REACH, _REACH), np.clip(along, -_REACH, _REACH))
    gain = -np.sum(along * (slopes + values * along / 2), axis=1)
    return np.einsum("bac,bc->ba", vectors, along), np.where(is_finite, gain, np.nan)


def _is_near(pattern: Pattern, points: Array, others: Array) -> Array:
    """(B,): whether two points give a typical subject much the same covariance."""
    own, other = (np.eye(pattern.q) + one @ transposed(one) for _, one in map(pattern.split, (points, others)))
    by_terms = np.abs(np.linalg.solve(other, own) - np.eye(pattern.q)).max(axis=(1, 2), initial=0)
    return np.maximum(by_terms, 2 * np.abs(pattern.split(points - others)[0]).max(axis=1, initial=0)) < _NEAR


def _descend(objective: Objective, points: Array, known: Minima | None) -> Minima:
    """From starts to the nearest minima. A descent that heads for a `known` one is given up."""
    points, active, pattern = points.copy(), np.arange(len(points)), objective.pattern
    deviance, converged = np.full(len(points), np.nan), np.zeros(len(points), dtype=bool)
    profile = objective(points)
    for _ in range(_MOST_STEPS):
        chart = Chart(points[active], pattern)
        step, gain = _step(*chart.derivatives(profile))
        before, is_last, ahead = profile.deviance, gain < _TOLERANCE, chart.points(step)
        deviance[active], converged[active] = before, gain < _NEGLIGIBLE_GAIN
        points[active[is_last]] = ahead[is_last]
        is_moving = gain >= _TOLERANCE
        if known is not None:
            is_moving &= ~(_is_near(pattern, ahead, known.points[active]) & (before > known.deviance[active]))
        if not len(moving := np.flatnonzero(is_moving)):
            break
        objective = objective.take(moving)
        profile = objective(ahead[moving])
        worse = np.flatnonzero(~(profile.deviance < before[moving]))
        is_cut = bool(len(worse))
        for _ in range(_BACKTRACKS):
            if not len(worse):
                break
            step[moving[worse]] /= 3
            trial = objective.take(worse)(chart.points(step)[moving[worse]])
            worse = worse[~(trial.deviance < before[moving[worse]])]
        if len(worse):  # no step helps, so they stay where they are
            objective, moving = objective.take(np.delete(np.arange(len(moving)), worse)), np.delete(moving, worse)
            if not len(moving):
                break
        active = active[moving]
        points[active] = chart.points(step)[moving]
        if is_cut:
            profile = objective(points[active])
    return Minima(points, deviance, converged)


class Search:
    """Keeps the `best` minimum so far of each response that is wanted."""

    def __init__(self, objective: Objective, is_wanted: Array | bool = True) -> None:
        count, pattern = len(objective.data), objective.pattern
        self._objective, self._is_wanted = objective, np.broadcast_to(is_wanted, count)
        points = np.zeros((count, pattern.n_serial + pattern.q**2))
        self.best = Minima(points, np.full(count, np.inf), self._is_wanted & (not pattern.size))

    def deviance_at(self, points: Array) -> Array:
        """(B,), at one point or at one for each response."""
        return np.nan_to_num(self._objective(np.broadcast_to(points, self.best.points.shape)).deviance, nan=np.inf)

    def descend_from(self, points: Array, is_tried: Array | bool = True) -> None:
        best = self.best
        if best.points.size and len(tried := np.flatnonzero(is_tried & self._is_wanted)):
            known = take(best, tried) if np.isfinite(best.deviance[tried]).any() else None
            found = _descend(self._objective.take(tried), np.broadcast_to(points, best.points.shape)[tried], known)
            wins = found.deviance < best.deviance[tried] - _NEGLIGIBLE_GAIN
            for name, values in vars(found).items():
                vars(best)[name][tried[wins]] = values[wins]

    def descend_from_dips(self, grid: Array) -> Array:
        """From the lowest point of a grid, and others below their neighbours. Gives the (points, B) deviances."""
        trials = np.array([self.deviance_at(point) for point in grid])
        lowest, padded = trials.argmin(axis=0), np.pad(trials, [(1, 1), (0, 0)], constant_values=np.inf)
        self.descend_from(grid[lowest])
        for i, point in enumerate(grid):
            self.descend_from(point, (trials[i] < np.minimum(padded[i], padded[i + 2])) & (lowest != i))
        return trials
