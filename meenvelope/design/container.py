"""The checked matrices of a model, with their labels."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.subjects import read_group_values, read_groups
from meenvelope.data.table import Table
from meenvelope.design.array_encoder import ArrayEncoder, new_matrix, shared_index
from meenvelope.design.new_rows import NewRows, Sources, new_levels, read_ids, with_residuals
from meenvelope.design.structure.levels import Level, are_crossed
from meenvelope.design.structure.residuals import Residual
from meenvelope.formula.encoder import FormulaEncoder


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The data of a model: N rows, r responses, k fixed columns and its levels. Its arrays are read-only."""

    y: Array  # (N, r), NaN where a cell is missing
    x: Array  # (N, k)
    levels: tuple[Level, ...]  # by falling number of clusters; the classic model has one of single rows, unnamed
    subject: int  # its position among the levels
    re_structure: str
    residual: Residual | None
    weights: Array | None  # (N,)
    sources: Sources
    index: pd.Index  # the user's labels for the kept rows
    time: pd.Series | None
    response_names: tuple[str, ...]
    x_names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]  # each term's columns of x
    free: Array  # (k, k0): x @ free spans the unconstrained part of the mean
    constrained: Array  # (k, p) unit columns; in the rows of `kept_columns`, |det [free, constrained]| = 1
    envelope_terms: tuple[str, ...]  # a term that is only partly constrained is listed by those columns
    formula: str | None
    missing: str
    imputed: Array | None  # (N, r), the cells filled under missing="mean"
    notes: tuple[str, ...]
    suspect_responses: tuple[str, ...] = field(default=(), kw_only=True)  # seem to hold a missing-value code
    scaled: bool = field(default=False, kw_only=True)  # whether the envelope is
    encoder: FormulaEncoder | ArrayEncoder = field(kw_only=True)

    def __post_init__(self) -> None:
        for value in (value for part in (self, *self.levels) for value in vars(part).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"<Design: {len(self.y)} rows, y {self.response_names}, x {self.x_names}, z {self.z_names}>"

    @property
    def z(self) -> Array:
        """(N, q). This and the next three are the subject's."""
        return self.levels[self.subject].z

    @property
    def z_names(self) -> tuple[str, ...]:
        return self.levels[self.subject].z_names

    @property
    def group(self) -> Array:
        return self.levels[self.subject].group

    @property
    def group_labels(self) -> pd.Index:
        return self.levels[self.subject].labels

    @property
    def has_subjects(self) -> bool:
        return self.group_labels.name is not None

    @cached_property
    def is_crossed(self) -> bool:
        return are_crossed(self.levels)

    @property
    def has_cohorts(self) -> bool:
        return self.residual is not None and self.residual.is_material

    @property
    def is_serial(self) -> bool:
        """Whether a subject's residuals are correlated over time."""
        return self.residual is not None and self.residual.kind is not None

    def require_units(self, what: str, instead: str = "") -> None:
        if self.is_crossed:
            reason = "needs independent subjects or clusters, and with crossed factors there are none."
            raise ValueError(f"{what} {reason} {instead}".strip())

    def take(self, rows: Array, copies: Array | None = None) -> "Design":
        """The design of some rows, to be fitted but not to read new ones. Each copy of a cluster is a new one."""
        levels = []
        for level in self.levels:
            keys = level.group[rows] + (0 if copies is None else copies * len(level.labels))
            distinct, codes = np.unique(keys, return_inverse=True)
            labels = pd.RangeIndex(len(distinct), name=level.labels.name)
            levels.append(replace(level, group=codes, labels=labels, z=level.z[rows], columns=()))
        arrays = {key: getattr(self, key) for key in ("y", "x", "index", "weights", "imputed")}
        taken: dict[str, Any] = {key: None if values is None else values[rows] for key, values in arrays.items()}
        residual = None if self.residual is None else self.residual.take(rows)
        time = None if self.time is None else self.time.iloc[rows]
        return replace(self, **taken, levels=tuple(levels), residual=residual, time=time)

    def encode(
        self,
        data: Any,
        *,
        need_groups: bool = False,
        use_groups: bool = True,
        need_responses: bool = False,
        groups: Any = None,
        exog_re: Any = None,
        endog: Any = None,
    ) -> NewRows:
        """Clean and encode new rows as the fitted ones were. For a design from arrays, `data` is exog."""
        if groups is not None and not self.has_subjects:
            raise ValueError("The model has no random effects, so it takes no groups.")
        if isinstance(self.encoder, FormulaEncoder):
            if exog_re is not None or endog is not None:
                raise ValueError("A model from a formula reads everything from data: omit exog_re and endog.")
            table = Table.of(data)
            index = table.index
            ids = [read_ids(level, table, need_groups) if use_groups else [] for level in self.levels]
            if groups is not None and use_groups:
                around = read_ids(self.levels[self.subject], table, True, last=False)
                ids[self.subject] = [*around, read_groups(groups, table)]
            y, x, z = self.encoder.encode(table, any(ids), need_responses)
        else:
            if need_responses and endog is None:
                raise ValueError("The responses of the new rows are needed: pass endog=.")
            index, y, x, z = self._read_arrays(self.encoder, data, exog_re, endog if need_responses else None, groups)
            ids = [[] if groups is None else [read_group_values(groups, index)]]
        if need_groups and self.has_subjects and not ids[self.subject]:
            raise ValueError("The subject of each new row is needed: pass groups=.")
        return NewRows(x, y, new_levels(self.levels, ids, z, index), index)

    def add_residuals(self, rows: NewRows, data: Any) -> NewRows:
        """Give the encoded rows of `data` their times, variants and weights, as far as it has them."""
        if self.formula is None or (self.residual is None and self.weights is None):
            return rows
        return with_residuals(rows, self.residual, self.sources, Table.of(data))

    def columns_of(self, term: str) -> list[str]:
        """The names of a term's columns. A column's name stands for itself."""
        return [self.x_names[j] for j in self.terms[term]] if term in self.terms else [term]

    @property
    def kept_columns(self) -> Array:
        """(k,) marks independent columns of x. The others are aliased: an empty cell makes them follow from these."""
        return np.abs(np.hstack([self.free, self.constrained])).sum(axis=1) > 0

    @property
    def constrained_names(self) -> list[str]:
        """The names of the columns that the envelope constrains."""
        return [self.x_names[j] for j in np.nonzero(self.constrained.T)[1]]

    @property
    def lacks_group_column(self) -> bool:
        """Whether the subjects of a formula's rows came from outside the data, so that new rows cannot name them."""
        return isinstance(self.encoder, FormulaEncoder) and self.has_subjects and not self.levels[self.subject].columns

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
