"""Finding operands, such as I(x - x.mean()), whose value for a row depends on the rows that come with it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.cleaning import clean_column
from meenvelope.data.labels import factorize, sort_order
from meenvelope.data.sampling import spread_sample
from meenvelope.formula.operands import Frame, Operand, UnseenLevel

_TOLERANCE = 1e-9  # of the operand's range: far above rounding, far below any effect on a prediction


def depends_on_other_rows(operand: Operand, columns: Mapping[str, pd.Series], kept: Array, fitted: Array) -> bool:
    """Whether some of the `kept` rows, passed alone, fail to get their `fitted` values, (N,) or (N, width)."""
    if operand.expression.is_column:
        return False
    inputs = {name: columns[name][kept] for name in operand.expression.columns.values()}
    margin = _TOLERANCE * (np.nanmax(fitted) - np.nanmin(fitted))
    for rows in _probes(inputs, len(fitted)):
        some = {name: clean_column(column.iloc[rows]) for name, column in inputs.items()}
        try:
            alone = operand.apply(Frame(some, pd.RangeIndex(len(rows))))
        except UnseenLevel:
            return True
        except ValueError:
            continue  # a function may need several rows without depending on them
        if not np.allclose(alone, fitted[rows], rtol=0, atol=margin, equal_nan=True):
            return True
    return False


def _probes(inputs: Mapping[str, pd.Series], n_rows: int) -> Iterator[Array]:
    """Yield sets of rows whose means, quantiles and neighbours are as unlike those of all rows as can be."""
    yield from np.array([[0], [n_rows // 2], [n_rows - 1]])
    for column in inputs.values():
        if column.dtype.kind in "iuf":
            order = np.argsort(column.to_numpy())[: column.count()]
        else:
            codes, labels = factorize(column)
            present = np.flatnonzero(codes >= 0)
            order = present[np.argsort(np.argsort(sort_order(labels))[codes[present]], kind="stable")]
        gaps = np.flatnonzero(column.isna())[:1]
        for half in np.array_split(order, 2):
            for rows in (half[:1], half[-1:], half[spread_sample(len(half))]):
                if len(rows):
                    yield np.append(rows, gaps)
