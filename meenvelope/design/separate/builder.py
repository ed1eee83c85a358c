"""The rows of a `SeparateDesign`, from responses and weights that have been read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import distinct_texts, unique_names
from meenvelope.data.labels import factorize, match_labels, sort_order
from meenvelope.data.table import DerivedTable, Table
from meenvelope.design.container import Design
from meenvelope.design.from_formula import design_and_rows
from meenvelope.design.separate import matrix
from meenvelope.design.separate.baseline import BASELINE, baselines, rows_at
from meenvelope.design.separate.cells import StackedCells, WideCells
from meenvelope.design.separate.container import SeparateDesign
from meenvelope.design.separate.screening import digest_rows
from meenvelope.design.structure.from_bars import read_grouping, subject_terms
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.formula.namespace import Scope
from meenvelope.formula.syntax import parse

MOST_BASELINE_CELLS = 10_000_000  # rows x responses: each becomes a row of the design


@dataclass(frozen=True)
class Builder:
    formula: str
    right: str
    table: Table  # the user's
    selected: Array
    baseline: Any
    options: dict[str, Any]  # for `design_and_rows`

    def new_name(self, name: str) -> str:
        return unique_names([*dict.fromkeys(self.table.names), name])[-1]

    def rows(self, left: str, table: Table, by: str | None, positions: Array, **changes: Any) -> tuple[Design, Array]:
        """The design of a derived table, and which of its `positions` it kept."""
        design, kept = design_and_rows(
            f"{left} ~ {self.right}", table, subset=None, separate=True, response_by=by, **self.options | changes
        )
        return design, positions[kept]

    def subjects(self) -> Array:
        """A code for the subject of each selected row."""
        groups, re_formula = self.options["groups"], self.options["re_formula"]
        terms = subject_terms(parse(f"y ~ {self.right}", re_formula, True), groups, re_formula, None, False, self.table)
        return read_grouping(parse(f"y ~ {self.right}", terms, True), groups, self.table, self.selected).innermost

    def with_baselines(self, y: Array, owner: Array, source: Array) -> tuple[Array, dict[str, Array]]:
        """Which values stay in the fit, and their further column. Each comes from the selected row `source`."""
        if self.baseline is None:
            return np.arange(len(y)), {}
        if self.options["time"] is None:
            raise ValueError('baseline= names a time, so it needs time=, such as time="visit".')
        if BASELINE in self.table:
            raise ValueError(f"baseline= makes the column {BASELINE!r}, which the data already have. Rename theirs.")
        is_first = rows_at(self.table.lookup(self.options["time"], "time").iloc[self.selected], self.baseline)[source]
        subjects = self.subjects()[source]
        series = np.where((subjects < 0) | (owner < 0), -1, owner * (subjects.max() + 1) + subjects)
        values, later = (
            baselines(y, series, is_first, self.table.index[self.selected[source]]),
            np.flatnonzero(~is_first),
        )
        return later, {BASELINE: values[later]}

    def stacked(self, code: str, by: str) -> SeparateDesign:
        column = self.table[by].iloc[self.selected]
        owner, labels = factorize(column)
        is_listed = isinstance(column.dtype, pd.CategoricalDtype)
        labels = labels[np.argsort(match_labels(labels, column.cat.categories)) if is_listed else sort_order(labels)]
        y = np.zeros(len(owner))
        if self.baseline is not None:
            y = matrix.evaluate([code], Scope(self.table, self.options["variables"], by), self.selected)[0].values[:, 0]
        later, extra = self.with_baselines(y, owner, np.arange(len(owner)))
        rows, kept = self.rows(code, DerivedTable(self.table, self.selected[later], extra), by, later)
        if len(rows.response_names) > 1:
            raise ValueError(f"With response_by=, the left of ~ is one column, but {code!r} gives several.")
        names = tuple(distinct_texts(labels))
        cells = StackedCells(names, match_labels(factorize(column)[1], labels)[owner[kept]])
        is_column = isinstance(rows.encoder, FormulaEncoder) and rows.encoder.training.responses[0].expression.is_column
        return SeparateDesign(rows, cells, self.formula, {} if is_column else dict.fromkeys(names, code), self.baseline)

    def wide(self, y: matrix.WideMatrix, weights: matrix.WideMatrix | None, codes: dict[str, str]) -> SeparateDesign:
        """`weights` are those of each cell. One column of weights for all responses is among the `options`."""
        index, name = self.table.index[self.selected], self.new_name("response")
        digest = digest_rows(y, weights, index, needs_all=self.options["missing"] != "available")
        if self.baseline is not None:
            return self._stacked_wide(y, weights, np.isnan(digest), codes)
        table = DerivedTable(self.table, self.selected, {name: digest})
        rows, kept = self.rows(f"Q({name!r})", table, None, np.arange(len(index)))
        return SeparateDesign(rows, WideCells.of(y.take(kept), weights and weights.take(kept)), self.formula, codes)

    def _stacked_wide(
        self, y: matrix.WideMatrix, weights: matrix.WideMatrix | None, lacking: Array, codes: dict[str, str]
    ) -> SeparateDesign:
        """Each response has a column of its own among the predictors, so each of its values becomes a row."""
        r, count = len(y.names), len(self.selected)
        if r * count > MOST_BASELINE_CELLS:
            raise ValueError(
                f"baseline= takes up to {MOST_BASELINE_CELLS:,} cells, and these are {count:,} rows of {r:,} "
                "responses. Fit the responses in parts."
            )
        values = np.where(lacking, np.nan, y.read(np.arange(r))).ravel()
        owner, source = np.divmod(np.arange(r * count), count)
        later, extra = self.with_baselines(values, owner, source)
        name, by, weight = map(self.new_name, ("response", "response's name", "response's weight"))
        extra |= {name: values[later], by: pd.Categorical.from_codes(owner[later], y.names)}
        extra |= {} if weights is None else {weight: weights.read(np.arange(r)).ravel()[later]}
        table = DerivedTable(self.table, self.selected[source[later]], extra)
        rows, kept = self.rows(f"Q({name!r})", table, by, later, **{} if weights is None else {"weights": weight})
        distinct, places = np.unique(source[kept], return_inverse=True)
        cells = StackedCells(y.names, owner[kept], places, self.table.index[self.selected[distinct]])
        notes = [note.replace(" rows:", " values:", 1) if note.startswith("Dropped") else note for note in rows.notes]
        return SeparateDesign(replace(rows, notes=tuple(notes)), cells, self.formula, codes, self.baseline)
