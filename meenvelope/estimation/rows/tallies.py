"""Sums for each unit, from which those of any resample follow."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.rows.grouping import summation
from meenvelope.estimation.rows.working import WorkingRows


class Tallies:
    def __init__(self, working: WorkingRows, standardize: bool) -> None:
        units, self._r = working.units, working.y.shape[1]
        self._squares = _within_squares(working) if standardize else None
        self._log_weights: Array = np.zeros(units.count)
        if working.weights is not None:
            by_row = np.log(working.weights) * np.sum(~np.isnan(working.y), axis=1)
            self._log_weights = np.bincount(units.group, by_row, units.count)

    def scale(self, counts: Array) -> Array:
        """(r,): what the responses are divided by, with each unit counted so often."""
        if self._squares is None:
            return np.ones(self._r)
        squares, df = self._squares
        return np.sqrt(counts @ squares / (counts @ df))

    def log_weights(self, counts: Array) -> float:
        """Summed over the observed cells."""
        return float(counts @ self._log_weights)


def _within_squares(working: WorkingRows) -> tuple[Array, Array]:
    """(units, r): sums of squares about the subjects' own means, and their degrees of freedom."""
    y = working.unweighted(working.y + working.x @ working.coordinates.offset)
    observed = (~np.isnan(y)).astype(float)
    by_unit, by_subject = (
        summation(working.units.group, working.units.count),
        summation(working.group, working.n_groups),
    )
    if working.n_groups == len(y):  # without subjects, about the overall means
        means, visits = np.nanmean(y, axis=0), observed.sum(axis=0)
    else:
        counts = np.maximum(by_subject @ observed, 1)
        means, visits = (by_subject @ np.nan_to_num(y) / counts)[working.group], counts[working.group]
    return by_unit @ np.nan_to_num(y - means) ** 2, by_unit @ (observed * (1 - 1 / visits))
