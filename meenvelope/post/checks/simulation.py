"""New responses drawn from a fit, for new subjects and clusters."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import as_seed
from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.design import Design, NewRows
from meenvelope.design.separate.cells import WideCells
from meenvelope.estimation.rows.working import LevelRows, Rows, WorkingRows
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.separate.fits import AnyFit, SeparateFits
from meenvelope.fitting.separate.solution import level_spans
from meenvelope.inference.resampling.draws import draw_responses
from meenvelope.post import frames
from meenvelope.post.names import chosen_names, response_positions
from meenvelope.post.random.request import Request, as_rows, fitted_rows, lacking
from meenvelope.post.separate.prediction import one_at_a_time


class _NoRows(ValueError):
    """Among many responses, it leaves one NaN."""


def _params(fitted: AnyFit, given: Any) -> Array:
    """(K, r): the estimates, with those that are given in their place."""
    design = fitted.design
    params = (fitted.solution.params.T if isinstance(fitted, SeparateFits) else fitted.estimate.params).copy()
    if isinstance(given, pd.DataFrame):
        given = {term: row.dropna() for term, row in given.iterrows()}
    if not isinstance(given, Mapping | None):
        raise TypeError(f"params must be a DataFrame like res.params, or a dict by term; got {show(given)}.")
    for term, values in (given or {}).items():
        row = params[design.x_names.index(chosen_names([term], design.x_names, "coefficient")[0])]
        places: Any = slice(None)
        if isinstance(values, Mapping | pd.Series):
            own = dict(values)
            places, values = response_positions(design, list(own)) if own else [], list(own.values())
        try:
            row[places] = values
            is_usable = values is not None and not np.isinf(row).any()
        except (TypeError, ValueError):
            is_usable = False
        if not is_usable:
            raise ValueError(
                f"params needs for {term!r} one finite number, one for each of the {fitted.r:,} responses, or a dict "
                f"of numbers by response; got {show(values)}."
            )
    return params


def _rows(design: Design, request: Request) -> tuple[Rows, Array, pd.Index]:
    """The complete rows, with codes for their own clusters; a mark of those; and the labels of all."""
    new: NewRows = fitted_rows(design)
    if request.exog is not None:
        new = design.encode(request.exog, need_groups=True, groups=request.groups, exog_re=request.exog_re)
        new = design.add_residuals(new, request.exog)
        if absent := lacking(design, new):
            raise ValueError(f"The new rows need a column for the model's {absent[0]}=.")
    rows = as_rows(design, new)
    codes = [level.group if level.labels is None else level.labels.factorize()[0] for level in new.levels]
    codes = codes if design.has_subjects else [np.arange(len(rows.x))]
    columns = [rows.x, *(level.z for level in rows.levels), *([rows.visits.time] if rows.visits else [])]
    columns += [] if rows.weights is None else [rows.weights]
    usable = np.isfinite(np.column_stack(columns)).all(axis=1) & np.all(np.array(codes) >= 0, axis=0)
    if not usable.any():
        raise _NoRows("No new row has its ids and all its predictors.")
    levels = tuple(LevelRows(one.z[usable], own[usable], own.max() + 1) for one, own in zip(rows.levels, codes))
    visits = rows.visits and replace(rows.visits, time=rows.visits.time[usable], variant=rows.visits.variant[usable])
    is_serial = design.residual is not None and design.residual.kind is not None
    if visits and is_serial and pd.MultiIndex.from_arrays([levels[0].group, visits.time]).has_duplicates:
        raise ValueError("The new rows repeat a subject and time, which the residual structure rules out.")
    weights = None if rows.weights is None else rows.weights[usable]
    return Rows(rows.x[usable], rows.y[usable], levels, visits, weights), usable, new.index


def _of_joint(fitted: Fitted, request: Request, params: Array, rng: np.random.Generator) -> tuple[Array, pd.Index]:
    (rows, usable, index), estimate = _rows(fitted.design, request), fitted.estimate
    working = WorkingRows.of(rows, fitted.problem.coordinates)
    mean = working.x @ working.coordinates.working_coefficients(estimate.params)
    noise, values = (
        working.unweighted(draw_responses(working, estimate, rng) - mean),
        np.full((len(usable), fitted.r), np.nan),
    )
    values[usable] = fitted.problem.estimability.mark(rows.x, rows.x @ params + noise)
    return values, index


def _of_wide(fits: SeparateFits, request: Request, params: Array, rng: np.random.Generator) -> pd.DataFrame:
    """For independent residuals, with weights that the responses share."""
    (rows, usable, index), solution = _rows(fits.data.rows, request), fits.solution
    y = rows.x @ params + rows.unweighted(rng.standard_normal((len(rows.x), fits.r)) * solution.spread)
    for level, span in zip(rows.levels, level_spans(fits.design)):
        effects = solution.roots[:, span, span] @ rng.standard_normal((fits.r, level.z.shape[1], level.count))
        for z, own in zip(level.z.T, effects.swapaxes(0, 1)):
            y += z[:, None] * own.T[level.group]
    y[:, ~solution.is_fitted] = np.nan
    for j, own in fits.estimability.items():
        y[own.lacks(rows.x), j] = np.nan
    values = np.full((len(usable), fits.r), np.nan)
    values[usable] = y
    if request.exog is None:
        values[np.isnan(fits.data.slab(np.arange(fits.r)).y.T)] = np.nan
    return frames.by_row(fits.design, values, index)


def simulate(fitted: AnyFit, request: Request, given: Any, rng: Any) -> pd.DataFrame:
    generator, params = np.random.default_rng(as_seed(rng)), _params(fitted, given)
    if not isinstance(fitted, SeparateFits):
        return frames.by_row(fitted.design, *_of_joint(fitted, request, params, generator))
    cells = fitted.data.cells
    if isinstance(cells, WideCells) and cells.weights is fitted.design.residual is None and not cells.has_own_columns:
        return _of_wide(fitted, request, params, generator)
    layout, each = one_at_a_time(fitted, request, np.arange(fitted.r))
    values, places_of = layout.blank(), {name: j for j, name in enumerate(cells.names)}
    for places, alone, own in each:
        with suppress(_NoRows):
            own_params = params[:, [places_of[alone.design.response_names[0]]]]
            values[places] = _of_joint(alone, own, own_params, generator)[0][:, 0]
    if np.isnan(values).all():
        raise ValueError("No new row has its ids and all its predictors, at a mean that can be estimated.")
    return layout.frame(values)
