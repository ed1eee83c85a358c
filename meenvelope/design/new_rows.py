"""New rows, encoded for prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._warnings import DataWarning, warn
from meenvelope._wording import show
from meenvelope.data.cleaning import is_text
from meenvelope.data.labels import same_values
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
    index: pd.Index
    visit: Array | None = None  # as `Residual.visit`; NaN where the time is missing
    variant: Array | None = None  # -1 where missing
    weights: Array | None = None
    fault: str | None = None  # why those three could not be read, where only a new observation needs them


@dataclass(frozen=True)
class Sources:
    """Where new data have "time", "residual_by", "heteroscedastic" and "weights"."""

    columns: dict[str, str] = field(default_factory=dict)
    unchecked: tuple[str, ...] = ()  # the arguments whose values could not be held against a column of that name

    @classmethod
    def of(cls, given: Mapping[str, pd.Series], table: Table) -> "Sources":
        """A Series keeps its name through arithmetic, so the name counts only if the values are that column's."""
        columns, unchecked = {}, []
        for key, values in given.items():
            if values.name is None:
                continue
            name = str(values.name)
            if name not in table or not same_values(values, table[name]):
                if name in table and not (is_text(table[name]) and values.dtype.kind in "iufmM"):
                    continue
                unchecked.append(key)
            columns[key] = name
        return cls(columns, tuple(unchecked))

    def label(self, key: str, values: pd.Series) -> str | None:
        """What messages and tables call an argument."""
        return self.columns.get(key, None if values.name is None else f"{key} (from {values.name})")

    def read(self, table: Table) -> dict[str, pd.Series]:
        found = {key: table[name].rename(name) for key, name in self.columns.items() if name in table}
        for key in found.keys() & self.unchecked:
            warn(
                f"The new rows' {key}= is read from their column {self.columns[key]!r}, but the model's came from a "
                "Series that only has that name. If it was computed, compute the column in the same way.",
                DataWarning,
            )
        return found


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
    for level, own in zip(levels, ids):
        labels, group = level.find(own) if own else (None, np.full(len(index), -1))
        for inner, known in reversed([pair for pair in zip(levels, found) if pair[0].lies_in(level)]):
            around = np.append(inner.parents(level), -1)[known.group]
            if labels is not None and len(moved := np.flatnonzero((around >= 0) & (around != group) & labels.notna())):
                row = moved[0]
                raise ValueError(
                    f"{inner.name} {show(inner.labels[known.group[row]])} was fitted in {level.name} "
                    f"{show(level.labels[around[row]])}, but row {show(index[row])} has it in {show(labels[row])}. "
                    "Correct that, or give it a new id."
                )
            group = np.where(around >= 0, around, group)
        found.append(NewLevel(None if z is None else z[:, level.span], labels, group))
    return tuple(found)


def with_residuals(rows: NewRows, residual: Residual | None, sources: Sources, table: Table) -> NewRows:
    """Add the times, variants and weights that the table has."""
    columns = sources.read(table)
    if residual is not None and residual.kind is not None and "time" in columns:
        rows = replace(rows, visit=residual.read_visits(columns["time"]))
    if residual is not None and residual.argument in columns:
        rows = replace(rows, variant=residual.read_variants(columns[residual.argument]))
    return replace(rows, weights=read_weights(columns["weights"], rows.index)) if "weights" in columns else rows
