"""Where the searches of a batch begin. Few subjects or an outlier can give several maxima."""

from collections.abc import Iterator

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.batched.profile import Pattern
from meenvelope.estimation.batched.search import Objective, Start

_GRID = (0.15, 0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 300.0)  # sizes of L, in units of a typical subject's own standard error
_LARGE, _ALONE = 5, 2.0  # rival starts: the place in the grid of a large one, and the size of one of rank one
_RIVAL_GAP = 4.0  # in deviance: a point of the grid this near the best may lie beside a higher maximum
_CORRELATIONS = (0.1, 0.5, 0.85, 0.98)  # between successive visits: the grid where there are no random terms
_RIVAL_CORRELATIONS, _NEGATIVE = (0.3, 0.8), -0.5  # as in the joint model's search


def _along(objective: Objective, grid: Array) -> Array:
    """(points, B) deviances."""
    found = [objective(np.tile(point, (len(objective.data), 1))).deviance for point in grid]
    return np.nan_to_num(found, nan=np.inf)


def _dips(grid: Array, trials: Array) -> Iterator[Start]:
    """The lowest point along a grid, and then the others that are below their neighbours."""
    best, padded = trials.argmin(axis=0), np.pad(trials, [(1, 1), (0, 0)], constant_values=np.inf)
    yield grid[best], True
    for i, point in enumerate(grid):
        yield point, (trials[i] < np.minimum(padded[i], padded[i + 2])) & (best != i)


def _of_rank_one(pattern: Pattern) -> Iterator[Array]:
    """(q, q) roots: each term alone, and each sum and difference of two."""
    for a, b in zip(pattern.rows, pattern.columns):
        for sign in (1,) if a == b else (1, -1):
            root = np.zeros((pattern.q, pattern.q))
            root[b, b], root[a, b] = _ALONE, sign * _ALONE
            yield root


def factor_starts(objective: Objective) -> Iterator[Start]:
    grid = np.multiply.outer(_GRID, np.eye(objective.pattern.q).ravel())
    yield from _dips(grid, trials := _along(objective, grid))
    if objective.pattern.q == 1:
        yield np.zeros(1), trials[0] < trials.min(axis=0) + _RIVAL_GAP
        return
    yield grid[_LARGE], trials.argmin(axis=0) < _LARGE
    for root in _of_rank_one(objective.pattern):
        yield root.ravel(), True


def point_at(objective: Objective, correlation: float, root: Array | float) -> Array:
    """With about this correlation between successive visits, and L or its size."""
    serial, root = objective.data.serial, root * np.eye(objective.pattern.q) if np.isscalar(root) else root
    return np.append(serial.start(correlation) if serial else [], root)


def dense_starts(objective: Objective, first: Array | None = None) -> Iterator[Start]:
    """`first` has (B, any) points near the maxima, if such are known."""
    pattern, serial, (low, high) = objective.pattern, objective.data.serial, _RIVAL_CORRELATIONS
    if first is None:
        pairs = [(low, size) for size in _GRID[1::2]] if pattern.q else [(one, 0) for one in _CORRELATIONS]
        grid = np.array([point_at(objective, *pair) for pair in pairs])
        yield from _dips(grid, _along(objective, grid))
    else:
        yield first, True
    if serial and serial.shape.needs_negative_start:
        yield point_at(objective, _NEGATIVE, 1.0), True
    if serial and serial.shape.size > 1 and pattern.q:  # a slow decay can stand in for a random intercept
        yield point_at(objective, high, _GRID[0]), True
    if pattern.q and pattern.size > 1:
        yield point_at(objective, low, _GRID[_LARGE]), True
    for root in _of_rank_one(pattern) if pattern.q > 1 else ():
        yield point_at(objective, low, root), True
