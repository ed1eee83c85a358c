"""Choosing how to pool a model's rows."""

from meenvelope.estimation.rows.classed import ClassedRows
from meenvelope.estimation.rows.rotated import RotatedRows
from meenvelope.estimation.rows.working import WorkingRows

RowSource = RotatedRows | ClassedRows  # its `pooled` gives the study, or any resample of its units


def row_source(working: WorkingRows, standardize: bool) -> RowSource:
    is_simple = working.visits is None and len(working.levels) == 1
    return RotatedRows(working, standardize) if is_simple else ClassedRows(working, standardize)
