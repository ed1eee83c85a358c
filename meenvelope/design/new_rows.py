"""New rows, encoded for prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.data.table import Table
from meenvelope.design.structure.levels import Level
from meenvelope.design.structure.residuals import Residual, read_weights


@dataclass(frozen=True, eq=False)
class NewLevel:
    z: Array | None  # (rows, q), NaN where a predictor is missing; None if the data lack its columns and any id
    labels: pd.Index | None  # the ids, if the data have them
    group: Array  # (rows,) codes into the fitted labels; -1 where the cluster is unseen or its id is missing


@dataclass(frozen=True, eq=False)
class NewRows:
    """One row for every row of the new data, in its order. What the data do not have is None."""

    x: Array  # a row is NaN where a predictor is missing
    y: Array | None  # NaN for missing cells
    levels: tuple[NewLevel, ...]
    subject: int
    index: pd.Index
    visit: Array | None = None  # as `Residual.visit`; NaN where the time is missing
    variant: Array | None = None  # -1 where missing
    weights: Array | None = None

    @property
    def z(self) -> Array | None:
        return self.levels[self.subject].z

    @property
    def labels(self) -> pd.Index | None:
        return self.levels[self.subject].labels

    @property
    def group(self) -> Array:
        return self.levels[self.subject].group


def read_ids(level: Level, table: Table, needed: bool, last: bool = True) -> list[pd.Series]:
    """A level's id columns, or none if the table lacks its own, which is the last."""
    if not level.columns or not (needed or level.columns[-1] in table):
        return []
    return [table[name].rename(name) for name in level.columns[: None if last else -1]]


def new_levels(
    levels: Sequence[Level], ids: Sequence[list[pd.Series]], z: Array | None, index: pd.Index
) -> tuple[NewLevel, ...]:
    """A fitted cluster brings along those around it."""
    found: list[NewLevel] = []
    for i, (level, own) in enumerate(zip(levels, ids)):
        labels, group = level.find(own) if own else (None, np.full(len(index), -1))
        if found:
            inner, parent = levels[i - 1], np.full(len(levels[i - 1].labels) + 1, -1)
            parent[inner.group] = level.group
            around = parent[found[-1].group]
            if labels is not None and len(moved := np.flatnonzero((around >= 0) & (around != group) & labels.notna())):
                row = moved[0]
                raise ValueError(
                    f"{inner.name} {show(inner.labels[found[-1].group[row]])} was fitted in {level.name} "
                    f"{show(level.labels[around[row]])}, but row {show(index[row])} has it in {show(labels[row])}. "
                    "Correct that, or give it a new id."
                )
            group = np.where(around >= 0, around, group)
        found.append(NewLevel(None if z is None else z[:, level.span], labels, group))
    return tuple(found)


def with_residuals(rows: NewRows, residual: Residual | None, sources: Mapping[str, str], table: Table) -> NewRows:
    """Add the times, variants and weights that the table has."""
    columns = {key: table[name].rename(name) for key, name in sources.items() if name in table}
    if residual is not None and residual.kind is not None and "time" in columns:
        rows = replace(rows, visit=residual.read_visits(columns["time"]))
    if residual is not None and "residual_by" in columns:
        rows = replace(rows, variant=residual.read_variants(columns["residual_by"]))
    return replace(rows, weights=read_weights(columns["weights"], rows.index)) if "weights" in columns else rows
