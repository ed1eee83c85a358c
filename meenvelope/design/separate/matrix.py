"""Reading a matrix with a column for each response, in any of the forms that users have it."""

import fnmatch
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from meenvelope._typing import Array
from meenvelope._wording import count, listing, show, suggest, unique_names
from meenvelope.data.cleaning import clean_column, parse_numbers, refuse_infinite, require_numbers
from meenvelope.data.readers import XPORT_ZERO
from meenvelope.data.table import Table, is_polars, row_order
from meenvelope.formula.namespace import Scope
from meenvelope.formula.operands import Frame, Operand
from meenvelope.formula.row_dependence import depends_on_other_rows

_READ_CELLS = 2**21  # at a time, in a pass over all the columns: 16 MB


@dataclass(frozen=True, eq=False)
class WideMatrix:
    """`rows` of `values`. A memmap stays on disk and a sparse matrix sparse: only what is read is made dense."""

    values: Any  # (any, r)
    rows: Array  # (N,)
    names: tuple[str, ...]

    def take(self, rows: Array) -> "WideMatrix":
        return replace(self, rows=self.rows[rows])

    def read(self, columns: Array) -> Array:
        """(columns, N) floats, for sorted positions."""
        is_run = columns[-1] - columns[0] == len(columns) - 1
        part = self.values[:, slice(columns[0], columns[-1] + 1) if is_run else columns]
        part = part.toarray() if sparse.issparse(part) else np.asarray(part)
        return np.ascontiguousarray(part[self.rows].T, dtype=float)

    def pieces(self) -> Iterator[tuple[Array, Array]]:
        """Positions of columns, and their values."""
        for start in range(0, len(self.names), step := max(1, _READ_CELLS // max(len(self.rows), 1))):
            columns = np.arange(start, min(start + step, len(self.names)))
            yield columns, self.read(columns)


def _numbers(frame: pd.DataFrame, names: Sequence[str], role: str, rows: Array | slice = slice(None)) -> Array:
    """A copy of the frame's `rows` as floats. The others are NaN, so that what they hold does not matter."""
    is_plain = {dtype: isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(frame.dtypes)}
    if all(is_plain.values()):
        values = frame.to_numpy(dtype=float, copy=True)
        values[values == XPORT_ZERO] = 0
        return values
    values, frame = np.full(frame.shape, np.nan, order="F"), frame.iloc[rows]
    for j, (_, column) in enumerate(frame.items()):
        values[rows, j] = require_numbers(names[j], clean_column(column), role, frame.index)
    return values


def _refuse_mismatch(shape: tuple[int, ...], n_rows: int, argument: str) -> None:
    if shape[0] != n_rows:
        advice = "Give it a row for each of theirs, in the same order."
        if shape[1] == n_rows:
            advice = f"It looks transposed, with a column for each of theirs: pass {argument}.T."
        raise ValueError(f"{argument} has {count(shape[0], 'row')}, but the data have {n_rows:,}. {advice}")


def _frame_rows(frame: pd.DataFrame, table: Table, argument: str) -> Array:
    """The frame's row for each of the table's. It may have more, unless both are merely numbered."""
    is_numbered = [index.equals(pd.RangeIndex(len(index))) for index in (frame.index, table.index)]
    if all(is_numbered):
        _refuse_mismatch(frame.shape, len(table), argument)
    if not table.index.isin(frame.index).all():
        for name, labels in (
            ("index", table.index),
            *((name, table.column_at(i)) for i, name in enumerate(table.names)),
        ):
            if labels.dtype.kind == "f" or not labels.is_unique:
                continue
            if labels.isin(frame.columns).all() and (name == "index" or labels.dtype.kind == "O"):
                raise ValueError(f"{argument} looks transposed: its columns are the data's {name}. Pass {argument}.T.")
            if labels.isin(frame.index).all() and labels.dtype.kind == "O":
                raise ValueError(
                    f"The rows of {argument} are matched by index, and its index holds the data's column {name!r}. "
                    f"Pass data.set_index({name!r})."
                )
        if frame.shape[1] == len(table) != len(frame):
            _refuse_mismatch(frame.shape, len(table), argument)
    return np.arange(len(frame))[row_order(frame.index, table.index, argument)]


def read_matrix(given: Any, table: Table, selected: Array, argument: str) -> tuple[WideMatrix, bool]:
    """The `selected` rows of a frame, array, memmap or sparse matrix; and whether its columns have names."""
    role = "A response" if argument == "responses" else "A weight"
    given = given.to_frame() if isinstance(given, pd.Series) else given
    if isinstance(given, pd.DataFrame) or is_polars(given, "DataFrame"):
        own, width = Table(given), given.shape[1]
        if not width:
            raise ValueError(f"{argument} has no columns.")
        if isinstance(given, pd.DataFrame):
            rows = _frame_rows(given, table, argument)[selected]
        else:
            _refuse_mismatch(given.shape, len(table), argument)
            rows = selected
        names, has_names = unique_names(own.names[:width]), list(given.columns) != list(range(width))
        values = _numbers(
            given if isinstance(given, pd.DataFrame) else own.columns_at(list(range(width))), names, role, rows
        )
        return WideMatrix(values, rows, names if has_names else _numbered(width)), has_names
    if sparse.issparse(given):
        values = sparse.csc_array(given, copy=True)
    elif isinstance(given, np.ma.MaskedArray):
        values = np.ma.filled(given.astype(float), np.nan)
    else:
        values = given if isinstance(given, np.memmap) else np.array(given)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"{argument} must be a matrix with a column for each response, not {show(given)}.")
    _refuse_mismatch(values.shape, len(table), argument)
    names = _numbered(values.shape[1])
    if values.dtype.kind not in "iuf":
        if sparse.issparse(values):
            raise ValueError(f"{role} must be numeric, but {argument} holds {values.dtype}. Use .astype(float).")
        values = _numbers(pd.DataFrame(values, table.index), names, role, selected)
    return WideMatrix(values, selected, names), False


def _numbered(width: int) -> tuple[str, ...]:
    return tuple(f"y{j + 1}" for j in range(width))


def names_columns(given: Any) -> bool:
    """Whether `responses` is a pattern or a list of names."""
    if isinstance(given, (str, re.Pattern)):
        return True
    return isinstance(given, (list, tuple, pd.Index)) and all(pd.api.types.is_scalar(one) for one in given)


def read_columns(given: Any, table: Table, selected: Array) -> WideMatrix:
    """The columns of the data that a pattern or a list names."""
    if isinstance(given, re.Pattern) or (isinstance(given, str) and given not in table):
        matches = given.search if isinstance(given, re.Pattern) else re.compile(fnmatch.translate(given)).match
        if not (names := [name for name in table.names if matches(name)]):
            text = str(getattr(given, "pattern", given))
            raise ValueError(
                f"No column matches responses={text!r}. In a pattern, * stands for any text, as in 'y_*'; for a "
                f"regular expression pass re.compile(). {suggest(text, table.names, 'columns')}"
            )
    elif not (names := [given] if isinstance(given, str) else [str(name) for name in given]):
        raise ValueError("responses lists no column.")
    positions = [table.position(name) for name in names]
    if len(set(names)) < len(names):
        raise ValueError(
            f"responses lists {listing(pd.Index(names)[pd.Index(names).duplicated()], 1)} twice. Remove one."
        )
    return WideMatrix(_numbers(table.columns_at(positions), names, "A response", selected), selected, tuple(names))


def evaluate(
    codes: Sequence[str], scope: Scope, selected: Array, are_new: bool = False
) -> tuple[WideMatrix, dict[str, Operand]]:
    """The responses on the left of a formula, and the operand behind each."""
    index, blocks, operands = scope.table.index[selected], [], []
    for code in codes:
        operand = Operand(scope.compile(code), is_response=True)
        columns = {
            name: parse_numbers(clean_column(scope.column(name).iloc[selected]))
            for name in operand.expression.columns.values()
        }
        for name, column in columns.items():
            if column.dtype.kind == "f":
                refuse_infinite(name, column.to_numpy(), index)
        blocks.append(operand.learn(Frame(columns, index), np.ones(len(index), dtype=bool)))
        every = np.ones(len(index), dtype=bool)
        if are_new and (operand.is_stateful or depends_on_other_rows(operand, columns, every, blocks[-1])):
            raise ValueError(
                f"{operand.name!r} depends on the fitted rows, so new rows cannot give it. Make it a column."
            )
        operands += [(operand.name + f"[{i}]" * (operand.width > 1), operand) for i in range(operand.width)]
    names = unique_names(name for name, _ in operands)
    return WideMatrix(np.hstack(blocks), np.arange(len(index)), names), dict(zip(names, (one for _, one in operands)))


def has_weight_for_each_cell(given: Any) -> bool:
    return isinstance(given, Mapping) or (np.ndim(given) == 2 and np.shape(given)[1] > 1)


def read_weights(given: Any, responses: WideMatrix, table: Table, selected: Array) -> WideMatrix:
    """A column for each response: by name if both have names, else by position."""
    if isinstance(given, Mapping):
        given = pd.DataFrame(
            {name: table.lookup(one, "weights").to_numpy() for name, one in given.items()}, table.index
        )
    weights, has_names = read_matrix(given, table, selected, "weights")
    if has_names and (places := pd.Index(weights.names).get_indexer(responses.names)).max() >= 0:
        if places.min() < 0:
            raise ValueError(f"weights has no column for the response {responses.names[places.argmin()]!r}.")
        return WideMatrix(weights.values[:, places], weights.rows, responses.names)
    if len(weights.names) != len(responses.names):
        raise ValueError(
            f"weights has {count(len(weights.names), 'column')}, for {count(len(responses.names), 'response')}."
        )
    return weights
