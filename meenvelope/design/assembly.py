"""The steps that formulas and arrays share once their rows are chosen: subjects, checks, notes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._warnings import DataWarning, warn
from meenvelope._wording import count, show
from meenvelope.data.cleaning import is_text, refuse_infinite, take
from meenvelope.data.dropping import RowFilter, fill_with_means
from meenvelope.data.labels import factorize, sort_subjects
from meenvelope.data.layout import explain_gaps
from meenvelope.data.missing_codes import note_on_missing_codes
from meenvelope.data.subjects import clean_time
from meenvelope.data.table import Table
from meenvelope.data.text import doubts_about_ids
from meenvelope.design.checks import Checks, Columns
from meenvelope.design.container import Design
from meenvelope.design.notes import cell_notes, note_on_lone_indicator, note_on_lone_levels, subject_notes
from meenvelope.design.partition import Terms, partition
from meenvelope.design.repeats import Rows, note_on_repeated_rows, note_on_repeated_times


@dataclass(frozen=True)
class Inputs:
    """What the matrices were made from, in the N kept rows, for the notes to name."""

    numbers: Mapping[str, Array]  # (N,) each numeric column, before any transform
    responses: Mapping[str, tuple[str, ...]]  # the columns that each response is made from
    predictors: Mapping[str, Array]  # (N,) each numeric predictor of one column
    factors: Mapping[str, tuple[Array, pd.Index]] = field(default_factory=dict)  # (N,) codes, and levels
    table: Table | None = None
    positions: Array | None = None  # (N,) of the kept rows in the table
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # notes that are also raised as a warning


class SubjectIds:
    """The subject of each row, before any is dropped. `ids` is None in the classic model."""

    def __init__(self, ids: pd.Series | None) -> None:
        self.name = None if ids is None else ids.name
        self._coded = None if ids is None else factorize(ids)

    @property
    def missing(self) -> dict[str, Array]:
        return {} if self._coded is None else {str(self.name): self._coded[0] < 0}

    def advice_on_gaps(self, columns: Mapping[str, pd.Series]) -> list[str]:
        """Say how to fill in an id, or clean columns of predictors, recorded on only some of a subject's rows."""
        if self._coded is None:
            return []
        codes, name = self._coded[0], str(self.name)
        if np.count_nonzero(codes >= 0) == len(self._coded[1]) < len(codes) and codes[0] >= 0:
            return [
                f"Each id in {name!r} is on one row only. If the blank rows below it are that subject's, as with "
                f"merged cells, fill them with data[{name!r}].ffill()."
            ]
        gappy = (explain_gaps(column, values, name, codes) for column, values in columns.items() if values.hasnans)
        return [advice for advice in gappy if advice is not None][:1]

    def of(self, rows: Array) -> tuple[Array, pd.Index]:
        """Return the codes and the sorted labels for the kept rows."""
        if self._coded is None:
            return np.arange(len(rows)), pd.RangeIndex(len(rows))
        every_row, found = self._coded
        codes, labels = sort_subjects(every_row if len(rows) == len(every_row) else every_row[rows], found)
        if len(labels) == 1:
            raise ValueError(
                f"There is only one subject: {self.name!r} is {show(labels[0])} in every row that is used. "
                "Check groups=, or use ResponseEnvelope for a model without random effects."
            )
        if len(labels) == len(codes):
            raise ValueError(
                f"There is only one row for every subject in {self.name!r}, so random effects cannot be told "
                "from residuals. Check groups=, bring wide data to one row a visit with pd.wide_to_long, or use "
                "ResponseEnvelope."
            )
        return codes, labels.rename(self.name)


@dataclass(frozen=True)
class Matrices:
    """The checked matrices of the kept rows."""

    y: Columns  # (N, r), filled in under missing="mean"
    x: Columns  # (N, k)
    z: Columns  # (N, q)
    absent: Array  # (N, r), the cells of y that were missing
    group: Array  # (N,) codes into labels
    labels: pd.Index


def check_matrices(y: Columns, x: Columns, z: Columns, subjects: SubjectIds, rows: RowFilter) -> Matrices:
    """Refuse the kept rows if they cannot identify the model."""
    group, labels = subjects.of(rows.rows)
    index = rows.index
    for part in (y, x, z):
        for name, column in zip(part.names, part.values.T):
            refuse_infinite(name, column, index)
    absent = np.isnan(y.values)
    for name, column in zip(y.names, absent.T):
        if column.all():
            raise ValueError(f"No rows are left for the response {name!r}. Remove it.")
    if rows.missing == "mean":
        fill_with_means(y.values)
    if x.names:  # otherwise there is nothing to put in the envelope, which `partition` says
        Checks(y, x, z, group).run()
    return Matrices(y, x, z, absent, group, labels)


def assemble(
    matrices: Matrices,
    inputs: Inputs,
    *,
    terms: Terms,
    variables: Mapping[str, list[str]],
    envelope: Any,
    time: pd.Series | None,
    rows: RowFilter,
    **described: Any,
) -> Design:
    """Make the design, with its notes. `described` are further fields of it."""
    y, x, z, group, labels = matrices.y, matrices.x, matrices.z, matrices.group, matrices.labels
    index = rows.index.copy(deep=True)
    free, constrained, envelope_terms = partition(x, terms, variables, envelope)
    times = None if time is None else clean_time(take(time, rows.rows), index)
    doubts = inputs.doubts + (doubts_about_ids(labels.name, labels) if is_text(labels) else [])
    coded = {
        name: note
        for name, values in inputs.numbers.items()
        if (note := note_on_missing_codes(name, values, group, index))
    }
    notes = [
        *rows.notes,
        *cell_notes(matrices.absent, y.names, rows.missing),
        *subject_notes(z, group),
        *_notes_on_rows(matrices, inputs, times, index),
        *coded.values(),
        *_notes_on_levels(inputs, group),
        *inputs.notes,
    ]
    if doubts:
        warn(" ".join(doubts), DataWarning)
    return Design(
        y=y.values,
        x=x.values,
        z=z.values,
        group=group,
        group_labels=labels,
        index=index,
        time=times,
        response_names=y.names,
        x_names=x.names,
        z_names=z.names,
        terms=dict(terms),
        free=free,
        constrained=constrained,
        envelope_terms=envelope_terms,
        missing=rows.missing,
        imputed=matrices.absent if rows.missing == "mean" else None,
        notes=(*notes, *doubts),
        suspect_responses=tuple(name for name, columns in inputs.responses.items() if coded.keys() & columns),
        **described,
    )


def _notes_on_rows(matrices: Matrices, inputs: Inputs, times: pd.Series | None, index: pd.Index) -> list[str]:
    notes = []
    if times is not None:
        repeats = note_on_repeated_times(matrices.absent, matrices.group, matrices.labels, times)
        if times.hasnans:
            notes.append(f"{times.name!r} is missing in {count(times.isna().sum(), 'row')}, kept and ordered last.")
        elif not repeats:
            return []  # every row has a subject and a time of its own
        notes += repeats
    others = [part.values[:, j] for part in (matrices.x, matrices.z) for j in part.varying]
    others += [matrices.group] if matrices.z.names else []
    others += [] if times is None else [pd.factorize(times)[0]]
    rows = Rows(matrices.y.values, others, inputs.table, inputs.positions)
    return notes + note_on_repeated_rows(rows, matrices.group if matrices.z.names else None, index)


def _notes_on_levels(inputs: Inputs, group: Array) -> list[str]:
    notes = [note for name, factor in inputs.factors.items() for note in note_on_lone_levels(name, *factor, group)]
    return notes + [note for name, x in inputs.predictors.items() for note in note_on_lone_indicator(name, x, group)]
