"""Where the searches of a batch begin. Few subjects or an outlier can give several maxima."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.batched.profile import Pattern
from meenvelope.estimation.batched.search import Minima, Objective, Search

_GRID = (0.15, 0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 300.0)  # sizes of L, in units of a typical subject's own standard error
_LARGE, _ALONE = 5, 2.0  # rival starts: the place in the grid of a large one, and the size of one of rank one
_RIVAL_GAP = 4.0  # in deviance: a point of the grid this near the best may lie beside a higher maximum
_SWITCH_GAP = 12.0  # the same with one variance switched on or off, where the others have yet to make up for it
_CORRELATIONS = (0.1, 0.5, 0.85, 0.98)  # between successive visits: the grid where there are no random terms
_LOW, _HIGH, _NEGATIVE, _INDEPENDENT = 0.3, 0.8, -0.8, 1e-9  # each such correlation may have a maximum beside it


def _of_rank_one(pattern: Pattern) -> Iterator[Array]:
    """(q, q) roots: each term alone, and each sum and difference of two."""
    for a, b in zip(pattern.rows, pattern.columns):
        for sign in (1,) if a == b else (1, -1):
            root = np.zeros((pattern.q, pattern.q))
            root[b, b], root[a, b] = _ALONE, sign * _ALONE
            yield root


def maximize_one_factor(objective: Objective) -> Minima:
    search, q = Search(objective), objective.pattern.q
    trials = search.descend_from_dips(grid := np.multiply.outer(_GRID, np.eye(q).ravel())) if q else np.zeros(0)
    if q == 1:
        search.descend_from(np.zeros(1), trials[0] < trials.min(axis=0) + _RIVAL_GAP)
    elif q:
        search.descend_from(grid[_LARGE], trials.argmin(axis=0) < _LARGE)
        for root in _of_rank_one(objective.pattern):
            search.descend_from(root.ravel())
    return search.best


def point_at(objective: Objective, correlation: float, root: Array | float) -> Array:
    """With about this correlation between successive visits, and L or its size."""
    serial, root = objective.data.serial, root if np.ndim(root) else root * np.eye(objective.pattern.q)
    return np.append(serial.start(correlation) if serial else [], root)


def maximize_dense(objective: Objective, is_wanted: Array, first: Array | None = None) -> Minima:
    """`first` has (B, any) points near the maxima, if such are known."""
    search, pattern, serial = Search(objective, is_wanted), objective.pattern, objective.data.serial
    if first is None:
        pairs = [(_LOW, size) for size in _GRID[1::2]] if pattern.q else [(one, 0) for one in _CORRELATIONS]
        search.descend_from_dips(np.array([point_at(objective, *pair) for pair in pairs]))
    else:
        search.descend_from(first)
    with suppress(np.linalg.LinAlgError):  # from a shape that cannot be so negative
        if np.isnan(negative := point_at(objective, _NEGATIVE, 1.0)).any():  # from one that ends at independence
            search.descend_from(point_at(objective, _INDEPENDENT, _GRID[_LARGE]))
        elif serial and serial.shape.size > 1 and (pattern.q or serial.shape.needs_negative_start):
            search.descend_from(negative)
    if serial and serial.shape.needs_negative_start:  # the long way from that one can overshoot to where it is flat
        search.descend_from(point_at(objective, -_LOW, _GRID[0]))
    if pattern.size == pattern.q and not serial:  # only variances, whose maxima differ in which of them are zero
        for term in range(pattern.q):
            points, place = np.abs(search.best.points), term * (pattern.q + 1)
            points[:, place] = np.where(points[:, place] < _GRID[0], np.maximum(points.max(axis=1), _ALONE), 0)
            search.descend_from(points, search.deviance_at(points) < search.best.deviance + _SWITCH_GAP)
    elif pattern.q:
        if serial and serial.shape.size > 1:  # a slow decay can stand in for a random intercept
            search.descend_from(point_at(objective, _HIGH, _GRID[0]))
        for root in (_GRID[_LARGE], *(_of_rank_one(pattern) if pattern.q > 1 else ())):
            search.descend_from(point_at(objective, _LOW, root))
    return search.best
