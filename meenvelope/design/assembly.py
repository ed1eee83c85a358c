"""The steps that formulas and arrays share once their rows are chosen: subjects, checks, notes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._warnings import DataWarning, warn
from meenvelope._wording import count, listing, show
from meenvelope.data.cleaning import is_text, refuse_infinite, take
from meenvelope.data.dropping import RowFilter, fill_with_means
from meenvelope.data.labels import factorize, sort_subjects
from meenvelope.data.subjects import clean_time
from meenvelope.data.text import doubts_about_ids
from meenvelope.design.checks import Checks, Columns
from meenvelope.design.container import Design
from meenvelope.design.partition import Terms, partition


class SubjectIds:
    """The subject of each row, before any is dropped. `ids` is None in the classic model."""

    def __init__(self, ids: pd.Series | None) -> None:
        self.name = None if ids is None else ids.name
        self._coded = None if ids is None else factorize(ids)

    @property
    def missing(self) -> dict[str, Array]:
        return {} if self._coded is None else {str(self.name): self._coded[0] < 0}

    def of(self, rows: Array) -> tuple[Array, pd.Index]:
        """Return the codes and the sorted labels for the kept rows."""
        if self._coded is None:
            return np.arange(len(rows)), pd.RangeIndex(len(rows))
        codes, labels = sort_subjects(self._coded[0][rows], self._coded[1])
        if len(labels) == 1:
            raise ValueError(
                f"There is only one subject: {self.name!r} is {show(labels[0])} in every row that is used. "
                "Check groups=, or use ResponseEnvelope for a model without random effects."
            )
        if len(labels) == len(codes):
            raise ValueError(
                f"There is only one row for every subject in {self.name!r}, so random effects cannot be told "
                "from residuals. Check groups=, bring the data to one row a visit, or use ResponseEnvelope."
            )
        return codes, labels.rename(self.name)


def assemble(
    y: Columns,
    x: Columns,
    z: Columns,
    *,
    terms: Terms,
    variables: Mapping[str, list[str]],
    envelope: Any,
    subjects: SubjectIds,
    time: pd.Series | None,
    rows: RowFilter,
    doubts: list[str],
    **described: Any,
) -> Design:
    """Check the matrices of the kept rows and make the design. `described` are further fields of it."""
    index = rows.index.copy(deep=True)
    group, labels = subjects.of(rows.rows)
    for part in (y, x, z):
        for name, column in zip(part.names, part.values.T):
            refuse_infinite(name, column, index)
    free, constrained, envelope_terms = partition(x, terms, variables, envelope)
    absent = np.isnan(y.values)
    imputed = absent if rows.missing == "mean" else None
    for name, column in zip(y.names, absent.T):
        if column.all():
            raise ValueError(f"No rows are left for the response {name!r}. {' '.join(rows.notes)} Remove it.")
    if imputed is not None:
        fill_with_means(y.values)
    Checks(y, x, z, group).run()
    times = None if time is None else clean_time(take(time, rows.rows), index)
    if is_text(labels):
        doubts = doubts + doubts_about_ids(labels.name, labels)
    notes = rows.notes + _cell_notes(absent, y.names, rows.missing) + _subject_notes(z, group)
    if times is not None and times.hasnans:
        notes.append(f"{times.name!r} is missing in {count(times.isna().sum(), 'row')}, kept and ordered last.")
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
        imputed=imputed,
        notes=(*notes, *doubts),
        **described,
    )


def _cell_notes(absent: Array, names: tuple[str, ...], missing: str) -> list[str]:
    counts = absent.sum(axis=0)
    if not counts.any():
        return []
    worst = int(np.argmax(counts))
    handling = (
        "They are filled with their response's mean, which understates the errors."
        if missing == "mean"
        else "The fit uses every observed cell, and takes the others to be missing at random."
    )
    return [
        f"{counts.sum():,} of {absent.size:,} response cells {'is' if counts.sum() == 1 else 'are'} missing, "
        f"most in {names[worst]!r} ({counts[worst]:,} of {len(absent):,}). {handling}"
    ]


def _subject_notes(z: Columns, group: Array) -> list[str]:
    if not z.names:
        return []
    visits, notes = np.bincount(group), []
    if single := np.count_nonzero(visits == 1):
        notes.append(f"{single:,} of {len(visits):,} subjects {'has' if single == 1 else 'have'} only one visit.")
    a_row = np.empty(len(visits), dtype=np.intp)
    a_row[group] = np.arange(len(group))
    static = [name for name, column in zip(z.names, z.values.T) if (column[a_row][group] == column).all()]
    if len(static) > 1:
        notes.append(
            f"The random terms {listing(static)} are all constant within subjects, so their variances and "
            "covariances may not be separately identified."
        )
    return notes
