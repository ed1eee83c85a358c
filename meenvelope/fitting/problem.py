"""A design together with what estimation derives from it."""

from functools import cached_property
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.rotated import RotatedRows
from meenvelope.estimation.rows.working import Coordinates, WorkingRows, make_working_rows


def _rank_rows(design: Design) -> Array:
    """Number rows by their contents, so that shuffling them leaves the resamples as they were."""
    named = sorted(zip((*design.response_names, *design.x_names), (*design.y.T, *design.x.T)), key=lambda pair: pair[0])
    key = np.zeros(len(design.y))
    for j, (_, column) in enumerate(named):
        shifted = column - np.nanmin(column)
        key += np.nan_to_num(shifted / (np.nanmax(shifted) or 1), nan=-1) * np.sqrt(j + np.pi)
    return np.argsort(np.argsort(key, kind="stable"))


class Problem:
    """What is to be estimated. Each form of the rows is made on first use."""

    def __init__(self, design: Design, standardize: bool) -> None:
        self.design, self.standardize = design, standardize

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.design, self.standardize)

    @property
    def is_mixed(self) -> bool:
        return bool(self.design.z_names)

    @cached_property
    def working(self) -> WorkingRows:
        design = self.design
        group = design.group if self.is_mixed else _rank_rows(design)
        return make_working_rows(design.y, design.x, design.z, group, design.free, design.constrained)

    @property
    def coordinates(self) -> Coordinates:
        return self.working.coordinates

    @cached_property
    def rotated(self) -> RotatedRows:
        return RotatedRows(self.working, self.standardize)

    @cached_property
    def pooled(self) -> PooledRows:
        return self.rotated.pooled()

    def working_rows_of(self, y: Array, x: Array, z: Array, group: Array) -> WorkingRows:
        """Other rows in this study's working coordinates."""
        coordinates = self.coordinates
        x = x @ coordinates.x_basis
        return WorkingRows(
            x, y - x @ coordinates.offset, z @ coordinates.z_basis, group, int(np.max(group)) + 1, coordinates
        )
