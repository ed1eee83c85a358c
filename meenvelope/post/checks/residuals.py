"""Standardised residuals, and the rows and subjects that lie far out.

A conditional residual varies less than the error that it stands for, by the variance that the random effects keep
given the data. Like the random effects' own covariances, that takes the coefficients as known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from meenvelope._arguments import check_choice
from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope._wording import unique_names
from meenvelope.design.separate.cells import Slab
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.working import Visits
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.separate.fits import AnyFit, SeparateFits
from meenvelope.inference.prediction.posterior import posterior_of
from meenvelope.inference.prediction.targets import new_visits
from meenvelope.post import frames
from meenvelope.post.random.fractions import residual_variances
from meenvelope.post.random.lags import whitened
from meenvelope.post.random.prediction import residuals
from meenvelope.post.separate.prediction import Layout

_LEAST_FREE = 1e-8  # of its variance: a residual that keeps less is zero by construction


@dataclass(frozen=True)
class _Cells:
    """Some observed cells. Each array has one entry for each."""

    response: Array
    row: Array  # of the design
    observed: Array
    residual: Array
    noise: Array  # the variance of its error
    absorbed: Array  # the part of that which the random effects take up
    square: Array  # these add up, over a subject's cells of one response, to its squared Mahalanobis distance

    @property
    def pearson(self) -> Array:
        return self.residual / np.sqrt(self.noise)

    @property
    def standardized(self) -> Array:
        left = self.noise - self.absorbed
        return self.residual / np.sqrt(np.where(left > _LEAST_FREE * self.noise, left, np.nan))


def _of_joint(fitted: Fitted) -> _Cells:
    design, working = fitted.design, fitted.problem.working
    is_seen = ~np.isnan(design.y) if design.imputed is None else ~design.imputed
    # Without their times, nothing is foretold of the rows' own residuals.
    timeless = working.visits and Visits(np.full(len(design.y), np.nan), working.visits.variant)
    with single_threaded():
        absorbed = new_visits(posterior_of(working, fitted.estimate), replace(working, visits=timeless)).variance
    squares, inner, group = np.zeros(design.y.shape), residuals(fitted, 1).to_numpy(), design.levels[0].group
    for j, seen in enumerate(is_seen.T):
        means = np.zeros(len(design.levels[0].labels))
        for owners, white in whitened(fitted, j, np.flatnonzero(seen), inner[:, j]):
            means[owners] = np.nansum(white**2, axis=1) / np.maximum(np.isfinite(white).sum(axis=1), 1)
        squares[:, j] = means[group]
    noise, (row, response) = (
        residual_variances(fitted),
        np.nonzero(is_seen),
    )
    return _Cells(
        response, row, *(one[is_seen] for one in (design.y, residuals(fitted).to_numpy(), noise, absorbed, squares))
    )


def _of_slab(fits: SeparateFits, slab: Slab) -> _Cells:
    """For one level and independent residuals."""
    design, solution, (i, place) = fits.design, fits.solution, np.nonzero(~np.isnan(slab.y))
    response, row, level = slab.responses[i], slab.rows[i % len(slab.rows), place], design.levels[0]
    noise = solution.spread[response] ** 2 / (1 if slab.weights is None else slab.weights[i % len(slab.weights), place])
    x, z = (one[i % len(one), place] for one in (slab.x(design), slab.z(design, 0)))
    marginal = slab.y[i, place] - np.sum(x * solution.params[response], axis=1)
    series = pd.factorize(i * len(level.labels) + level.group[row])[0]
    loadings, count, q = z[:, None] @ solution.roots[response], series.max() + 1, z.shape[1]
    precisions, scores = np.tile(np.eye(q), (count, 1, 1)), np.zeros((count, q, 1))
    np.add.at(precisions, series, transposed(loadings) @ loadings / noise[:, None, None])
    np.add.at(scores, series, transposed(loadings) * (marginal / noise)[:, None, None])
    gains = loadings @ np.linalg.inv(precisions)[series]
    residual, absorbed = marginal - (gains @ scores[series])[:, 0, 0], (gains @ transposed(loadings))[:, 0, 0]
    return _Cells(response, row, slab.y[i, place], residual, noise, absorbed, marginal * residual / noise)


def _cells(fitted: AnyFit) -> Iterator[_Cells]:
    if not isinstance(fitted, SeparateFits):
        yield _of_joint(fitted)
    elif len(fitted.design.levels) == 1 and fitted.design.residual is None:
        yield from (_of_slab(fitted, fitted.data.slab(block)) for block in fitted.plan)
    else:
        for j in np.flatnonzero(fitted.solution.is_fitted).tolist():
            own = _of_joint(fitted.alone(j))
            yield replace(own, response=own.response + j, row=fitted.data.rows_of(j)[own.row])


def scaled_residuals(fitted: AnyFit, kind: str) -> pd.DataFrame:
    """`kind` is "pearson" or "standardized"."""
    layout = Layout(fitted, np.arange(fitted.r)) if isinstance(fitted, SeparateFits) else None
    values = np.full(fitted.design.y.shape, np.nan) if layout is None else layout.blank()
    for cells in _cells(fitted):
        values[(cells.row, cells.response) if layout is None else layout.places(cells.response, cells.row)] = getattr(
            cells, kind
        )
    return frames.by_row(fitted.design, values) if layout is None else layout.frame(values)


def _far_rows(cells: _Cells, fitted: AnyFit, threshold: float) -> pd.DataFrame:
    z, counts = cells.standardized, np.bincount(cells.response)
    columns = {"observed": cells.observed, "fitted": cells.observed - cells.residual, "standardized": z}
    found = pd.DataFrame({"row": cells.row, "response": cells.response, **columns})[np.abs(z) >= threshold]
    size = found["standardized"].abs()
    return found.assign(pvalue_adj=np.minimum(2 * special.ndtr(-size) * counts[found["response"]], 1), size=size)


def _far_subjects(cells: _Cells, fitted: AnyFit, threshold: float) -> pd.DataFrame:
    each = pd.DataFrame(
        {
            "subject": fitted.design.levels[0].group[cells.row],
            "response": cells.response,
            "row": cells.row,
            "square": cells.square,
        }
    )
    found = each.groupby(["subject", "response"], as_index=False).agg(
        row=("row", "first"), rows=("row", "size"), chi2=("square", "sum")
    )
    pvalues, counts = special.chdtrc(found["rows"], found["chi2"]), found.groupby("response")["row"].transform("size")
    found = found.assign(
        pvalue=pvalues,
        pvalue_adj=np.minimum(pvalues * counts, 1),
        size=np.sqrt(2 * found["chi2"]) - np.sqrt(2 * found["rows"] - 1),
    )
    return found[pvalues <= 2 * special.ndtr(-threshold)].drop(columns="subject")


def outliers(fitted: AnyFit, kind: str, threshold: float) -> pd.DataFrame:
    if not isinstance(threshold, Real) or not float(threshold) >= 0:
        raise ValueError(f"threshold must be a number of standard deviations, such as 3; got {threshold!r}.")
    design, of_rows = fitted.design, check_choice("kind", kind, ("rows", "subjects")) == "rows"
    found = pd.concat([(_far_rows if of_rows else _far_subjects)(cells, fitted, threshold) for cells in _cells(fitted)])
    found = found.sort_values(["pvalue_adj", "size"], ascending=[True, False], kind="stable").drop(columns="size")
    rows, level = found.pop("row").to_numpy(), design.levels[design.subject if of_rows else 0]
    found["response"] = np.array(design.response_names, dtype=object)[found["response"]]
    if not of_rows and design.has_subjects:
        return found.set_axis(level.index[level.group[rows]])
    where = [(level.name, level.labels[level.group[rows]])] * design.has_subjects
    where += [] if design.time is None else [(str(design.time.name or "time"), design.time.iloc[rows].array)]
    for i, (name, (_, values)) in enumerate(
        zip(unique_names([*found, *(name for name, _ in where)])[found.shape[1] :], where)
    ):
        found.insert(i, name, values)
    return found.set_axis(design.index[rows])
