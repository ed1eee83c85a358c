"""Building a design from arrays."""

from typing import Any

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.data.alignment import two_orders
from meenvelope.data.dropping import RowFilter
from meenvelope.data.limits import check_size
from meenvelope.data.subjects import read_group_values
from meenvelope.data.table import align, from_xarray, lacks_labels
from meenvelope.design.array_encoder import ArrayEncoder, Matrix, shared_index
from meenvelope.design.assembly import Covariation, Inputs, assemble, check_matrices
from meenvelope.design.checks import Columns
from meenvelope.design.container import Design
from meenvelope.design.new_rows import Sources
from meenvelope.design.structure.grouping import Factor, Grouping
from meenvelope.formula.terms import GroupColumns
from meenvelope.over_time import PLANNED


@single_threaded()
def design_from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any,
    *,
    time: Any,
    envelope: Any,
    missing: str,
    mixed: bool,
    residual: str | None = None,
    residual_by: Any = None,
    weights: Any = None,
    re_structure: str = "unstructured",
    heteroscedastic: Any = None,
) -> Design:
    """Clean and check the arrays. As in statsmodels, no constant is added to `exog`."""
    if not mixed and (groups is not None or exog_re is not None):
        raise ValueError("ResponseEnvelope takes no groups or exog_re. Use MixedEnvelope for repeated measures.")
    if mixed and groups is None:
        raise ValueError("The model needs subjects: pass groups. For independent rows, use ResponseEnvelope.")
    given = [Matrix(endog, "endog"), Matrix(exog, "exog")]
    q = int(mixed and residual not in PLANNED)
    if getattr(exog_re, "shape", ())[1:] == (0,):
        q, exog_re = 0, None
    given += [] if exog_re is None else [Matrix(exog_re, "exog_re")]
    index = shared_index(given, groups, time)
    ids = [read_group_values(groups, index)] if mixed else []
    if (residual_by is not None or weights is not None) and ids[0].dropna().is_unique:
        q = 0
    q = q if exog_re is None else given[2].width
    check_size(len(index), given[0].width, {"exog": given[1].width}, {"exog_re": q})
    grouping = Grouping([Factor(one.name, {one.name: one}, in_data=False) for one in ids])
    rows = RowFilter(index, missing, subjects=grouping.subjects)
    parts = [_read(matrix, index, prefix) for matrix, prefix in zip(given, "yxz")]
    if exog_re is None:
        parts.append(Columns(np.ones((len(index), q)), ("Intercept",) * q))
    sources = {"time": time, "residual_by": residual_by, "weights": weights, "heteroscedastic": heteroscedastic}
    columns = {key: align(values, index, key) for key, values in sources.items() if values is not None}
    doubts = _doubts_about_order({"endog": endog, "exog": exog, "groups": groups, "exog_re": exog_re, **sources}, index)
    predictors = _missing(parts[2])
    for name, mask in _missing(parts[1]).items():
        predictors[name] = mask | predictors.get(name, False)
    if exog_re is None and "Intercept" not in parts[1].names:
        predictors.pop("Intercept", None)  # the default ones are never missing, even in an empty row

    def advise() -> list[str]:
        return grouping.advice_on_gaps({name: pd.Series(column) for name, column in _by_name(parts[1]).items()})

    with rows.blamed_first(advise):
        kept = rows.drop(grouping.missing, predictors, _missing(parts[0]))
        y, x, z = parts if kept.all() else (Columns(part.values[kept], part.names) for part in parts)
        matrices = check_matrices(y, x, z, [GroupColumns(0, z.names, (0,) * q)], grouping, rows)
    observed = Columns(np.where(matrices.absent, np.nan, y.values), y.names) if missing == "mean" else y
    varying = {name: column for name, column in _by_name(x).items() if name != "Intercept"}
    return assemble(
        matrices,
        Inputs(varying | _by_name(observed), {name: (name,) for name in y.names}, varying, doubts=doubts),
        terms={name: (j,) for j, name in enumerate(x.names)},
        variables={},
        envelope=envelope,
        covariation=Covariation(residual, re_structure, **columns),
        rows=rows,
        formula=None,
        sources=Sources(),
        encoder=ArrayEncoder(tuple(matrix.argument for matrix in given if matrix.names), exog_re is None),
    )


def _doubts_about_order(inputs: dict[str, Any], index: pd.Index) -> list[str]:
    """An array follows the first labelled input, which is in doubt if another has the same rows in another order."""
    inputs = {name: from_xarray(one) for name, one in inputs.items()}
    labelled = {name: one.index for name, one in inputs.items() if isinstance(one, (pd.Series, pd.DataFrame))}
    orders = {own.equals(index): name for name, own in reversed(labelled.items()) if len(own) == len(index)}
    plain = [name for name, one in inputs.items() if lacks_labels(one)]
    if not plain or len(orders) < 2:
        return []
    return [f"{two_orders(plain[0], orders[True], orders[False])} They are taken in the order of {orders[True]}."]


def _by_name(part: Columns) -> dict[str, Array]:
    return dict(zip(part.names, part.values.T))


def _missing(part: Columns) -> dict[str, Array]:
    return dict(zip(part.names, np.isnan(part.values.T)))


def _read(matrix: Matrix, index: pd.Index, prefix: str) -> Columns:
    numbered = tuple(f"{prefix}{j + 1}" for j in range(matrix.width))
    names = matrix.names or numbered
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{matrix.argument} has {names.count(repeated)} columns named {repeated!r}. Rename them.")
    values = matrix.read(index, names)
    if matrix.names is None and prefix != "y":
        ones = np.flatnonzero(((values == 1) | np.isnan(values)).all(axis=0) & (values == 1).any(axis=0))
        if len(ones):
            names = (*numbered[: ones[0]], "Intercept", *numbered[ones[0] : -1])
    return Columns(values, names)
