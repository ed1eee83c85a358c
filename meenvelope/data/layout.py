"""Recognising a table that was misread, or that is not laid out as one row a visit and one column a response."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.data.text import decoded

MERGE_ROWS = (
    "merge the rows that share a subject and a time, as with data.groupby(['id', 'time'], as_index=False).first()"
)
_SEARCHED_ROWS = 100_000  # for a name among the cells: enough to explain an error without a long wait
_HEADER_ROWS = 10  # a title and notes above the header seldom take more


def explain_shift(index: pd.Index, last: pd.Series, in_use: bool) -> str | None:
    """Spot a separator after each data row: pandas then takes the first column as the index, and shifts the rest.

    An empty `last` column that is not `in_use` is common enough, so the index must then be unlike row numbers too.
    """
    if any(name is not None for name in index.names) or last.iloc[:1].notna().any():
        return None
    if index.equals(pd.RangeIndex(len(index))) or last.notna().any():
        return None
    if not in_use and _holds_row_numbers(index):
        return None
    return (
        f"The columns look shifted: the last, {show(last.name)}, is empty, and the index holds values such as "
        f"{show(index[0])}. If each row of the file ends in a separator, read it again with index_col=False."
    )


def _holds_row_numbers(index: pd.Index) -> bool:
    """Whether filtering, sorting or concatenating frames could have made the index."""
    if index.dtype.kind not in "iu":
        return False
    if index.is_unique:
        return not index.equals(pd.RangeIndex(1, len(index) + 1))
    return bool(np.mean(np.diff(index) == 1) > 0.9)


def explain_wide(name: str, columns: Iterable[str]) -> str | None:
    """Spot a variable that is spread over one column a visit, such as y_0, y_1 or y.week2, y.week4."""
    pattern = re.compile(rf"{re.escape(name)}(?:([_. -]+)\w.*|(?<!\d)\d+|[A-Za-z]+\d+)", re.IGNORECASE)
    matches = [match for column in columns if (match := pattern.fullmatch(column))]
    if len(matches) < 2:
        return None
    return (
        f"They have {listing((match[0] for match in matches), 3)}. If those are its visits, the data are wide: make "
        f"one row a visit with pd.wide_to_long(data, [{matches[0][0][: len(name)]!r}, ...], i='id', j='visit', "
        f"sep={matches[0][1] or ''!r}, suffix='.+')."
    )


def explain_name_in_cells(name: str, columns: Iterable[pd.Series]) -> str | None:
    """Spot a variable's name among the cells: often in stacked data, or once under a title."""
    in_top_rows = False
    for column in columns:
        if column.dtype.kind not in "OSU":
            continue
        cells = [cell if isinstance(cell, str) else "" for cell in map(decoded, column.iloc[:_SEARCHED_ROWS].tolist())]
        if sum(cell.strip() == name for cell in cells) > 2:  # twice may be a header that was pasted again
            return (
                f"That is a value in the column {show(column.name)}. If the data are stacked, with one row a "
                f"measurement, make one column of each with data.pivot(index=['id', 'time'], "
                f"columns={show(column.name)}, values=...). If it is a factor's level, name the factor."
            )
        in_top_rows |= any(name in re.split(r"[;\t|]", cell) for cell in cells[:_HEADER_ROWS])
    return (
        "That name is in one of the first rows: read the file again with skiprows= or header=." if in_top_rows else None
    )


def explain_gaps(name: str, values: pd.Series, subject: str, group: Array) -> str | None:
    """Spot a subject's trait that is recorded on only some of its rows. `group` is -1 where the id is missing."""
    known = group >= 0
    by_subject = values[known].groupby(group[known])
    present = by_subject.count()
    if not ((present > 0) & (present < by_subject.size())).mean() > 0.5 or by_subject.nunique().max() > 1:
        return None
    return (
        f"{name!r} is filled in on only some of each subject's rows. If it holds for all of them, copy it with "
        f"data[{name!r}] = data.groupby({subject!r})[{name!r}].transform('first'), once blanks are NaN."
    )
