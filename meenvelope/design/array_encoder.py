"""Reading the matrices of a model from arrays, when fitting and for new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import count, listing, show
from meenvelope.data.cleaning import clean_column, refuse_infinite, require_numbers
from meenvelope.data.table import Table, from_xarray, is_polars, row_order


class Matrix:
    """An argument with one row a visit. Nothing is converted until `read` is called."""

    def __init__(self, values: Any, argument: str) -> None:
        self.argument, values = argument, from_xarray(values)
        self.index = values.index if isinstance(values, (pd.Series, pd.DataFrame)) else None
        if isinstance(values, pd.Series) or is_polars(values, "Series"):
            values = values.to_frame()
        if not isinstance(values, pd.DataFrame) and not is_polars(values, "DataFrame"):
            values = self._frame(values)
        self.table = Table(values)
        self.n_rows, self.width = values.shape
        labels = list(values.columns)
        self.names = None if labels in (list(range(self.width)), [""]) else tuple(self.table.names[: self.width])
        if not self.width:
            advice = "Pass at least one." if argument != "exog" else "There is nothing to put in the envelope."
            raise ValueError(f"{argument} has no columns. {advice}")

    def _frame(self, values: Any) -> pd.DataFrame:
        if not pd.api.types.is_list_like(values) or isinstance(values, (dict, set)):
            advice = " For a formula, use from_formula." if isinstance(values, str) else ""
            raise TypeError(f"{self.argument} must be an array or a DataFrame, not {show(values)}.{advice}")
        names = getattr(getattr(values, "design_info", None), "column_names", None)  # from patsy.dmatrix
        array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
        if array.ndim not in (1, 2):
            raise ValueError(f"{self.argument} must have one or two dimensions, but has shape {array.shape}.")
        return pd.DataFrame(array, columns=names, copy=False)

    def read(self, index: pd.Index, names: tuple[str, ...], by_name: bool = False) -> Array:
        """Return float columns in the order of `index`. `names` labels them or, `by_name`, picks them."""
        if self.n_rows != len(index):
            raise ValueError(
                f"{self.argument} has {count(self.n_rows, 'row')}, but the other inputs have {len(index):,}."
            )
        if not by_name and self.width != len(names):
            raise ValueError(
                f"{self.argument} has {count(self.width, 'column')}, but the model was fitted with "
                f"{len(names)}: {listing(names)}."
            )
        order = slice(None) if self.index is None else row_order(self.index, index, self.argument)
        responses = self.argument == "endog"
        if by_name and responses and not any(name in self.table for name in names):
            raise ValueError(f"endog has none of the responses. Add at least one of {listing(names)}.")
        matrix = np.full((len(index), len(names)), np.nan, order="F")
        for j, name in enumerate(names):
            if by_name and responses and name not in self.table:
                continue
            column = clean_column((self.table[name] if by_name else self.table.column_at(j)).iloc[order])
            if not responses and pd.api.types.infer_dtype(column, skipna=True) == "boolean":
                column = column.astype(float)
            role = "A response" if responses else f"Each column of {self.argument}"
            matrix[:, j] = require_numbers(name, column, role, index)
            refuse_infinite(name, matrix[:, j], index)
        return matrix


def shared_index(matrices: list[Matrix], *vectors: Any) -> pd.Index:
    """Return the index of the first pandas object among the inputs, or a default one."""
    indexes = [matrix.index for matrix in matrices if matrix.index is not None]
    indexes += [vector.index for vector in map(from_xarray, vectors) if isinstance(vector, pd.Series)]
    n_rows = matrices[0].n_rows
    return next((index for index in indexes if len(index) == n_rows), pd.RangeIndex(n_rows))


def new_matrix(values: Any, argument: str, width: int) -> Matrix:
    """Wrap new rows. A vector with one value for each of several columns is one row."""
    if isinstance(values, (list, tuple, np.ndarray)) and width > 1 and np.shape(values) == (width,):
        values = [values]
    return Matrix(values, argument)


@dataclass(frozen=True)
class ArrayEncoder:
    """How the arrays of a fit were given."""

    named: tuple[str, ...]  # the arguments that had column names, by which new frames are then read
    default_z: bool  # whether z is the default random intercept

    def read(self, matrix: Matrix, index: pd.Index, names: tuple[str, ...]) -> Array:
        """Read new rows of an argument. A row in which a predictor is missing is all NaN."""
        values = matrix.read(index, names, by_name=matrix.argument in self.named and matrix.names is not None)
        if matrix.argument != "endog":
            values[np.isnan(values).any(axis=1)] = np.nan
        return values
