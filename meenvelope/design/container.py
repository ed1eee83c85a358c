"""The checked matrices of a model, with their labels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.matrix import new_matrix, shared_index
from meenvelope.data.subjects import find_subjects, read_group_values, read_groups
from meenvelope.data.table import Table
from meenvelope.design.array_encoder import ArrayEncoder
from meenvelope.design.new_rows import NewRows
from meenvelope.formula.encoder import FormulaEncoder


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The data of a model: N rows, r responses, k fixed and q random columns. Its arrays are read-only."""

    y: Array  # (N, r), NaN where a cell is missing
    x: Array  # (N, k)
    z: Array  # (N, q); q = 0 in the classic model
    group: Array  # (N,) codes into group_labels
    group_labels: pd.Index  # sorted by value, whatever the order of the rows and the dtype of the ids
    index: pd.Index  # the user's labels for the kept rows
    time: pd.Series | None
    response_names: tuple[str, ...]
    x_names: tuple[str, ...]
    z_names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]  # each term's columns of x
    free: Array  # (k, k0): x @ free spans the unconstrained part of the mean
    constrained: Array  # (k, k - k0) unit columns, with |det [free, constrained]| = 1
    envelope_terms: tuple[str, ...]  # a term that is only partly constrained is listed by those columns
    formula: str | None
    re_formula: str | None
    missing: str
    imputed: Array | None  # (N, r), the cells filled under missing="mean"
    notes: tuple[str, ...]
    suspect_responses: tuple[str, ...] = field(default=(), kw_only=True)  # seem to hold a missing-value code
    encoder: FormulaEncoder | ArrayEncoder = field(kw_only=True)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"<Design: {len(self.y)} rows, y {self.response_names}, x {self.x_names}, z {self.z_names}>"

    def encode(
        self,
        data: Any,
        *,
        need_groups: bool = False,
        need_responses: bool = False,
        groups: Any = None,
        exog_re: Any = None,
        endog: Any = None,
    ) -> NewRows:
        """Clean and encode new rows as the fitted ones were. For a design from arrays, `data` is exog."""
        if groups is not None and not self.z_names:
            raise ValueError("The model has no random effects, so it takes no groups.")
        if isinstance(self.encoder, FormulaEncoder):
            if exog_re is not None or endog is not None:
                raise ValueError("A model from a formula reads everything from data: omit exog_re and endog.")
            table, column = Table(data), self.encoder.group_column
            if groups is None and column is not None and (need_groups or column in table):
                groups = column
            index, ids = table.index, None if groups is None else read_groups(groups, table)
            y, x, z = self.encoder.encode(table, ids is not None, need_responses)
        else:
            if need_responses and endog is None:
                raise ValueError("The responses of the new rows are needed: pass endog=.")
            index, y, x, z = self._read_arrays(self.encoder, data, exog_re, endog if need_responses else None, groups)
            ids = None if groups is None else read_group_values(groups, index)
        if ids is not None:
            return NewRows(x, z, y, *find_subjects(ids, self.group_labels), index)
        if need_groups and self.z_names:
            raise ValueError("The subject of each new row is needed: pass groups=.")
        return NewRows(x, z, y, None, np.full(len(index), -1), index)

    def columns_of(self, term: str) -> list[str]:
        """The names of a term's columns. A column's name stands for itself."""
        return [self.x_names[j] for j in self.terms[term]] if term in self.terms else [term]

    @property
    def constrained_names(self) -> list[str]:
        """The names of the columns that the envelope constrains."""
        return [self.x_names[j] for j in self.constrained.argmax(axis=0)]

    @property
    def lacks_group_column(self) -> bool:
        """Whether the subjects of a formula's rows came from outside the data, so that new rows cannot name them."""
        return isinstance(self.encoder, FormulaEncoder) and bool(self.z_names) and self.encoder.group_column is None

    def _read_arrays(
        self, encoder: ArrayEncoder, exog: Any, exog_re: Any, endog: Any, groups: Any
    ) -> tuple[pd.Index, Array | None, Array, Array | None]:
        names = {"exog": self.x_names, "exog_re": self.z_names, "endog": self.response_names}
        given = {"exog": exog} | {k: v for k, v in (("exog_re", exog_re), ("endog", endog)) if v is not None}
        matrices = [new_matrix(values, argument, len(names[argument])) for argument, values in given.items()]
        index = shared_index(matrices, groups)
        read = {matrix.argument: encoder.read(matrix, index, names[matrix.argument]) for matrix in matrices}
        z = read.get("exog_re")
        if z is None and encoder.default_z:
            z = np.ones((len(index), len(self.z_names)))
        if z is None and groups is not None:
            raise ValueError("The model was fitted with exog_re, so predicting for subjects needs exog_re= too.")
        return index, read.get("endog"), read["exog"], z
