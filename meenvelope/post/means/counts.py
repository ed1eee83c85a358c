"""How many subjects were observed, for each response and each cell of a table."""

from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.design.by_response.cells import indicators
from meenvelope.fitting.protocol import Fit
from meenvelope.post.means.estimates import MOST_VISITS, Estimates
from meenvelope.post.means.variables import Variable, Variables


def _subjects(fitted: Fit, cell: Array, n_cells: int) -> Array:
    """(r, cells). A row whose cell is -1 does not count."""
    n = len(fitted.design.group_labels)
    pairs, codes = np.unique(np.where(cell < 0, -1, cell * n + fitted.design.group), return_inverse=True)
    seen = (fitted.totals(indicators(codes, len(pairs))) > 0).astype(float)
    return (seen @ indicators(np.where(pairs < 0, -1, pairs // n), n_cells)).toarray().astype(int)


def totals(fitted: Fit) -> tuple[Array, Array]:
    """(r,) rows, and (r,) subjects."""
    cell = np.zeros(len(fitted.design.x), dtype=np.intp)
    return fitted.totals(indicators(cell, 1)).toarray()[:, 0], _subjects(fitted, cell, 1)[:, 0]


def _codes(variable: Variable, levels: list[Any]) -> Array | None:
    """(N,): each row's place among the levels, or -1. None for a covariate whose rows are not at those values."""
    codes = pd.Index(levels).get_indexer(variable.column)
    if variable.codes is None and (variable.column.nunique() > MOST_VISITS or len(set(codes) - {-1}) < len(levels)):
        return None
    return codes


def in_cells(means: Estimates) -> tuple[Array, list[str]]:
    """(r, cells); and the covariates that are disregarded, since the rows are not at the table's values of them."""
    variables, shape = Variables(means.fitted.design), [len(axis.levels) for axis in means.axes]
    cell, disregarded = np.zeros(len(variables.design.x), dtype=np.intp), []
    for i, axis in enumerate(means.axes):
        if (codes := _codes(variables.all[axis.name], axis.levels)) is None:
            disregarded.append(axis.name)
            shape[i] = 1
        else:
            cell = np.where((cell < 0) | (codes < 0), -1, cell * shape[i] + codes)
    variables.set_values(means.at)
    for name, variable in variables.all.items():
        if not variable.is_given or name in (axis.name for axis in means.axes):
            continue
        if (codes := _codes(variable, variable.values.tolist())) is not None:
            cell = np.where(codes < 0, -1, cell)
        elif variable.column.groupby(variables.design.group).nunique().max() > 1:  # a time, not an age to adjust to
            disregarded.append(name)
    found = _subjects(means.fitted, cell, int(np.prod(shape))).reshape(-1, *shape)
    return np.broadcast_to(found, (len(found), *(len(axis.levels) for axis in means.axes))).reshape(
        len(found), -1
    ), disregarded
