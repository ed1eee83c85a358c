"""The correlation between a subject's visits that the fitted covariances leave unexplained.

Conditional residuals would not do: they are negatively correlated even when the model is right. So each response's
residuals are whitened in order of time by their fitted covariance, which under the model makes them independent.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.time import in_natural_order
from meenvelope.estimation.linalg import row_blocks
from meenvelope.estimation.rows.grouping import gather_padded, padded_groups
from meenvelope.fitting.joint.prediction import residuals
from meenvelope.fitting.joint.state import JointState

_MOST_VISITS = 100  # of a subject: the cost grows with their cube, and later ones add little
_MOST_LAGS = 10
_FEWEST_PAIRS = 10  # a correlation from fewer says nothing


class Lags(NamedTuple):
    """Both are lags x responses. A lag counts the visits at which the response was seen."""

    correlation: pd.DataFrame
    pairs: pd.DataFrame


def whitened(fitted: JointState, j: int, order: Array, errors: Array) -> Iterator[tuple[Array, Array]]:
    """Subjects, and their (subjects, visits) table for response j, padded with NaN."""
    design, estimate, r = fitted.design, fitted.estimate, fitted.r
    level, serial, visits = design.levels[0], fitted.problem.coordinates.structure.serial, fitted.problem.working.visits
    scale = np.ones(len(errors)) if design.weights is None else np.sqrt(design.weights)
    loadings = scale[:, None] * level.z @ estimate.roots[0][j::r]
    variances = estimate.residual_variances[fitted.problem.working.cohort, j]
    order = order[~np.isnan(errors[order])]
    for owners, table in padded_groups(level.group[order], len(level.labels)):
        table = gather_padded(order, table[:, :_MOST_VISITS], -1)
        for part in row_blocks(len(table), table.shape[1] ** 2):
            rows = table[part]
            over_time = np.eye(rows.shape[1])
            if serial is not None and visits is not None:
                over_time = serial.matrices(estimate.serial, serial.entries(*visits.of(rows)))
            own = gather_padded(loadings, rows)
            root = np.linalg.cholesky(own @ own.swapaxes(1, 2) + variances[rows, None] * over_time)
            white = np.linalg.solve(root, gather_padded(scale * errors, rows)[..., None])[..., 0]
            yield owners[part], np.where(rows < 0, np.nan, white)


def correlation_by_lag(fitted: JointState, responses: Sequence[str]) -> Lags | None:
    """None if too few subjects have several visits. Without `time`, visits are in the order of the rows."""
    design = fitted.design
    errors = residuals(fitted, 1)
    order = np.arange(len(errors))
    if design.time is not None:
        times = in_natural_order(design.time).reset_index(drop=True).dropna()
        order = times.sort_values(kind="stable").index.to_numpy()
    sums = np.zeros((_MOST_LAGS, len(responses), 4))  # pairs, products, and the squares of each side
    for i, name in enumerate(responses):
        for _, white in whitened(fitted, design.response_names.index(name), order, errors[name].to_numpy()):
            for lag in range(1, min(_MOST_LAGS + 1, white.shape[1])):
                both = ~np.isnan(white[:, lag:])
                early, late = white[:, :-lag][both], white[:, lag:][both]
                sums[lag - 1, i] += len(late), early @ late, early @ early, late @ late
    sums[sums[..., 0] < _FEWEST_PAIRS] = np.nan
    values = sums[..., 1] / np.sqrt(sums[..., 2] * sums[..., 3]), sums[..., 0]
    lags = Lags(*(pd.DataFrame(one, range(1, _MOST_LAGS + 1), responses).dropna(how="all") for one in values))
    return lags if len(lags.pairs) else None
