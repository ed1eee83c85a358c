"""A design together with what estimation derives from it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.source import RowSource, row_source
from meenvelope.estimation.rows.working import Coordinates, LevelRows, Rows, Visits, WorkingRows, find_coordinates
from meenvelope.fitting.structures import level_blocks, serial_structure
from meenvelope.inference.contrasts import Coefficients, Estimability
from meenvelope.inference.uncertainty import Uncertainty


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
        return self.design.has_subjects

    @cached_property
    def working(self) -> WorkingRows:
        design = self.design
        levels = [LevelRows(level.z, level.group, len(level.labels)) for level in design.levels]
        if not design.has_subjects:
            levels = [replace(levels[0], group=_rank_rows(design))]
        visits = None if design.residual is None else Visits(design.residual.visit, design.residual.variant)
        rows = Rows(design.x, design.y, tuple(levels), visits, design.weights)
        structure = level_blocks(design), serial_structure(design), design.is_crossed, design.scaled, design.has_cohorts
        with single_threaded():
            return WorkingRows.of(rows, find_coordinates(rows, design.free, design.constrained, *structure))

    @property
    def coordinates(self) -> Coordinates:
        return self.working.coordinates

    @cached_property
    def estimability(self) -> Estimability:
        kept = self.design.kept_columns
        return Estimability.of(np.zeros((0, len(kept))) if kept.all() else self.design.x, kept)

    def coefficients(self, estimate: Estimate, uncertainty: Uncertainty) -> Coefficients:
        return Coefficients(estimate, self.coordinates, uncertainty, self.estimability)

    @cached_property
    def source(self) -> RowSource:
        standardize = self.standardize or self.design.scaled  # so that units cannot steer the search
        with single_threaded():
            return row_source(self.working, standardize)

    @cached_property
    def pooled(self) -> PooledRows:
        with single_threaded():
            return self.source.pooled()
