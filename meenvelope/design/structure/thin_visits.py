"""Finding, before the search, a visit or a group that cannot carry a residual variance of its own.

Where a response's mean, and its values at the other visits, fit one visit exactly, the variance of that visit can go
to zero and the likelihood has no maximum.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import count, listing, show
from meenvelope.data.limits import MAX_VISITS
from meenvelope.data.sampling import spread_sample
from meenvelope.design.checks import Columns
from meenvelope.design.rank import PREDICTOR_TOLERANCE, RESPONSE_TOLERANCE
from meenvelope.design.structure.levels import Level
from meenvelope.design.structure.residuals import Residual

FEW = 4  # subjects: a variance from so few is hardly known, whatever the model
_OWN = 1 - 1e-8  # the share of a combination of the columns that lies in some rows, if no others have it


def _strata(residual: Residual, time: pd.Series | None) -> Iterator[tuple[Array, str, bool]]:
    """Rows, where they are, and whether they have a variance of their own."""
    for code in range(residual.n_variants):
        rows = np.flatnonzero(residual.variant == code)
        arm = "" if residual.variants is None else f" where {residual.variants.name} is {show(residual.variants[code])}"
        if arm and not residual.form.by_visit:
            yield rows, arm, True
        visits = () if residual.kind is None else np.unique(residual.visit[rows])
        if time is not None and len(visits) <= MAX_VISITS:
            for visit in visits:
                own = rows[residual.visit[rows] == visit]
                yield own, f" at {time.name} = {show(time.iloc[own[0]])}{arm}", residual.form.by_visit


def _span(columns: Array) -> Array:
    """An orthonormal basis."""
    lengths = np.linalg.norm(columns, axis=0)
    vectors, sizes, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return vectors[:, sizes > PREDICTOR_TOLERANCE]


def _is_fitted_exactly(y: Array, columns: Array, spread: float) -> bool:
    seen = ~np.isnan(y)
    y, basis = y[seen], _span(columns[seen][:, ~np.isnan(columns[seen]).any(axis=0)]) if seen.any() else columns[:0]
    if len(y) <= basis.shape[1] + (FEW if basis.shape[1] > 1 else 1):  # scores tie by chance in a few rows
        return False
    return bool(np.std(y - basis @ (basis.T @ y)) <= RESPONSE_TOLERANCE * spread)


def check_strata(residual: Residual, y: Columns, x: Array, subject: Level, time: pd.Series | None) -> list[str]:
    """Refuse the data, or return doubts about them. `x` is (N, k)."""
    is_free, doubts, spreads = residual.form.holds("unstructured"), [], np.nanstd(y.values, axis=0)
    table = np.full((len(subject.labels), len(residual.places) if is_free else 0), -1)  # each subject's rows
    if is_free:
        table[subject.group, residual.visit.astype(np.intp)] = np.arange(len(x))
    for every, where, has_variance in _strata(residual, time):
        rows = every[spread_sample(len(every))]
        others = table[subject.group[rows]]
        others = others[:, (others >= 0).all(axis=0) & (others[0] != rows[0])]  # the visits that they all have
        if has_variance and len(rows) <= x.shape[1] + others.shape[1] + FEW:
            doubts += _check_count(rows, others.shape[1], y.values, x, where, bool(subject.z_names))
        flat = [
            name
            for name, column, spread in zip(y.names, y.values.T, spreads)
            if _is_fitted_exactly(column[rows], np.hstack([x[rows], column[others]]), spread)
        ]
        if flat:
            fault = (
                f"{listing(flat, 4)} has no variance{where}: it is the same in every row there, or follows exactly "
                "from the predictors or from another visit, as a change from baseline does at baseline. "
            )
            if has_variance and len(flat) == len(y.names):
                raise ValueError(f"{fault}So the likelihood has no maximum. Leave those rows out.")
            doubts.append(f"{fault}That distorts the covariances and the standard errors. Leave those rows out.")
    return doubts[:1]


def check_cohorts(residual: Residual, y: Columns, x: Array, subject: Level) -> None:
    """Each level of `heteroscedastic` needs a whole covariance from its own rows."""
    assert residual.variants is not None
    r, q = len(y.names), len(subject.z_names)
    for code, level in enumerate(residual.variants):
        rows = np.flatnonzero(residual.variant == code)
        where, own = f"where {residual.variants.name} is {show(level)}", y.values[rows]
        by_mean = _span(x[rows[spread_sample(len(rows))]]).shape[1] - (q > 0)
        for name, seen in zip(y.names, ~np.isnan(own.T)):
            effects = np.minimum(np.bincount(subject.group[rows[seen]]), q).sum()
            if seen.sum() - by_mean - effects < r:
                whose = f" with {name}" * (not seen.all())
                besides = f"{count(by_mean, 'coefficient')}" + f" and {count(effects, 'random effect')}" * (q > 0)
                raise ValueError(
                    f"Only {count(seen.sum(), 'row')}{whose} {where}: too few for a covariance of "
                    f"{count(r, 'response')}, which needs {r} besides the {besides}. Merge that level, or drop it."
                )
        complete = rows[~np.isnan(own).any(axis=1)]
        complete = complete[spread_sample(len(complete))]
        for j, name in enumerate(y.names):
            column = y.values[:, j]
            others = np.hstack([x[complete], y.values[complete, :j]])
            if _is_fitted_exactly(column[complete], others, float(np.nanstd(column))):
                raise ValueError(
                    f"{name} is constant {where}, or follows exactly from the predictors and the other responses "
                    "there. So the likelihood has no maximum. Leave out that response or that level."
                )


def _check_count(rows: Array, n_others: int, y: Array, x: Array, where: str, has_effects: bool) -> list[str]:
    counts, shares = np.sum(~np.isnan(y[rows]), axis=0), np.linalg.svd(_span(x)[rows], compute_uv=False)
    fault = f"Only {count(len(rows), 'subject' if n_others else 'row')}{where}"
    needs = "its variance" + f" and its covariances with {count(n_others, 'other visit')}" * bool(n_others)
    advice = "Merge it with another, or drop it" + ', or use residual="toeplitz", "ar1" or "car1"' * bool(n_others)
    if np.maximum(counts - np.sum(shares > _OWN), 0).sum() <= n_others and not has_effects:
        raise ValueError(f"{fault}: too few to estimate its mean, {needs}. {advice}.")
    if len(rows) <= FEW or np.maximum(counts - np.sum(shares > PREDICTOR_TOLERANCE), 0).sum() <= n_others:
        return [f"{fault}: so few can hardly carry {needs}, and the standard errors may be far too small. {advice}."]
    return []
