"""How far each independent unit moves the estimates: they less those of the fit without it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meenvelope._arguments import check_flag
from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.estimation.linalg import independent_columns, psd_inverse_roots
from meenvelope.fitting.analysis import Analysis
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.problem import Problem
from meenvelope.fitting.relaxed import Relaxed
from meenvelope.fitting.separate.fits import AnyFit, SeparateFits
from meenvelope.fitting.separate.solvers.one_factor import has_one_factor
from meenvelope.fitting.separate.solvers.protocol import Block
from meenvelope.inference.errors.information import Information
from meenvelope.inference.errors.robust import first_order_influence
from meenvelope.inference.estimability import Estimability
from meenvelope.inference.resampling.draws import without_each
from meenvelope.inference.resampling.refit import LOST_LEVEL, is_identified
from meenvelope.inference.separate.deletion import held_changes
from meenvelope.post import frames
from meenvelope.post.names import Names, response_positions

# Unasked, the model is fitted again without each unit only where that takes seconds.
_MOST_REFITS = 1000  # of the joint model, or of one response by its engine
_MOST_KERNEL_CELLS = 50_000_000  # rows x responses x units
_MOST_VALUES = 50_000_000  # units x coefficients, which take 400 MB


@dataclass(frozen=True, eq=False)
class Deletions:
    fitted: AnyFit
    responses: Array  # (B,) positions
    changes: Array  # (n, B, K); NaN for what the rest cannot estimate
    is_exact: bool

    @property
    def index(self) -> pd.Index:
        design = self.fitted.design
        return (design.levels[-1].index if design.has_subjects else design.index).copy()

    @property
    def names(self) -> list[str]:
        return [self.fitted.design.response_names[j] for j in self.responses]

    def frame(self, values: Array) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([self.names, self.fitted.design.x_names], names=["response", "term"])
        return pd.DataFrame(values.reshape(len(values), -1), self.index, columns, copy=True)

    def in_errors(self) -> Array:
        return frames.ratio(self.changes, self.fitted.coefficients.table.std_err.T[self.responses])

    def largest(self) -> pd.DataFrame:
        scaled, units = self.in_errors(), np.arange(len(self.changes))
        sizes = np.nan_to_num(np.abs(scaled), nan=-1).reshape(len(units), -1)
        response, term = np.unravel_index(sizes.argmax(axis=1), scaled.shape[1:])
        columns = {
            "response": np.array(self.names, dtype=object)[response],
            "term": np.array(self.fitted.design.x_names, dtype=object)[term],
            "dfbeta": self.changes[units, response, term],
            "dfbetas": scaled[units, response, term],
            "cooks_distance": self.cooks_distance().to_numpy()[units, response],
        }
        # A unit without which nothing can be fitted comes first.
        ranks = np.where(np.isnan(self.changes).all(axis=(1, 2)), np.inf, sizes.max(axis=1))
        return pd.DataFrame(columns, self.index).iloc[np.argsort(-ranks, kind="stable")]

    def cooks_distance(self) -> pd.DataFrame:
        fitted, k = self.fitted, len(self.fitted.design.x_names)
        if isinstance(fitted, SeparateFits):
            covariances = fitted.covariances(np.eye(k))[self.responses]
        else:
            roots = (fitted.coefficients.root(np.kron(one, np.eye(k))) for one in np.eye(fitted.r)[self.responses])
            covariances = np.array([root @ root.T for root in roots])
        is_known = np.isfinite(self.changes)
        usual = np.count_nonzero(is_known, axis=0) > 0
        distances = _distances(self.changes, covariances, usual)
        for unit in np.flatnonzero((is_known != usual).any(axis=(1, 2))):
            distances[unit] = _distances(self.changes[unit], covariances, is_known[unit])
        return pd.DataFrame(distances, self.index, self.names)


def _distances(changes: Array, covariances: Array, is_known: Array) -> Array:
    """(..., B): Cook's, over the (B, K) known coefficients of (..., B, K) changes."""
    whiteners = psd_inverse_roots(np.where(is_known[:, None] & is_known[..., None], covariances, 0))
    white = np.where(is_known, changes, 0)[..., None, :] @ whiteners
    return frames.ratio(np.sum(white**2, axis=(-2, -1)), np.count_nonzero(whiteners.any(axis=1), axis=1))


def _independent(x: Array) -> Array:
    return independent_columns(np.asarray(np.linalg.qr(x[None], mode="r")))[0]


def _without_lone_unit(fitted: Fitted, unit: int) -> Array:
    """(K, r): the estimates without a unit that alone holds a level, and so without that level's column."""
    design, options = fitted.design, replace(fitted.options, u=fitted.u)
    design = design.take(np.flatnonzero(fitted.problem.working.units.group != unit))
    is_kept, n_free = _independent(design.x @ np.hstack([design.free, design.constrained])), design.free.shape[1]
    design = replace(design, free=design.free[:, is_kept[:n_free]], constrained=design.constrained[:, is_kept[n_free:]])
    if not is_identified((problem := Problem(design, fitted.problem.standardize)).pooled):
        return fitted.estimate.params * np.nan
    estimate = Analysis.search(problem, options).estimate(fitted.u)
    params = np.where(estimate.optimizer.converged, estimate.params, np.nan)
    return Estimability.of(design.x, _independent(design.x)).mark_coefficients(params)


def _of_joint(fitted: Fitted, refit: bool) -> Array:
    """(n, K, r), by the units' codes in the working rows."""
    if isinstance(fitted, Relaxed):
        weight = fitted.relaxation
        return (1 - weight) * _of_joint(fitted.plain, refit) + weight * _of_joint(fitted.standard, refit)
    analysis, estimate = fitted.analysis, fitted.estimate
    if refit:
        fits = without_each(analysis.refitter(analysis.default_plan(fitted.u)), fitted.options.n_jobs)
        params = np.array([estimate.params * np.nan if isinstance(one, str) else one.params for one in fits])
        for unit in (unit for unit, one in enumerate(fits) if isinstance(one, str) and one == LOST_LEVEL):
            with suppress(ValueError):  # too little is left to fit
                params[unit] = _without_lone_unit(fitted, unit)
        return estimate.params - params
    units, basis = analysis.units(estimate), fitted.problem.coordinates.x_basis
    with single_threaded():
        pulls = first_order_influence(units, Information(analysis.evaluation(estimate), hold_rank=True))
    return basis @ pulls[np.argsort(units.order)].reshape(len(pulls), -1, fitted.r) @ estimate.root.T


def _with_variances_held(block: Block, units: Array) -> Array:
    """(n, B, K). `units` are those of the design's rows."""
    response, place = np.nonzero(~np.isnan(block.slab.y))
    own = units[block.slab.rows[response % len(block.slab.rows), place]]
    return held_changes(block, np.bincount(response * (units.max() + 1) + own).max())


def _refitted(block: Block, units: Array) -> Array:
    """The same with everything estimated again."""
    slab, whole, found = block.slab, block.solution, _with_variances_held(block, units)
    for unit, held in enumerate(found):
        left = block.solver.solve(replace(slab, y=np.where(units[slab.rows] == unit, np.nan, slab.y)))
        found[unit] = np.where(np.isnan(held), np.nan, whole.params - left.params)
    return found


def deletions(fitted: AnyFit, responses: Names, refit: bool | None) -> Deletions:
    design, chosen = fitted.design, response_positions(fitted.design, responses)
    design.require_units("get_influence()", "Use outliers().")
    n, k = len(design.levels[-1].labels), len(design.x_names)
    if n * k * len(chosen) > _MOST_VALUES:
        raise ValueError(f"The influence on {len(chosen):,} responses is too large a table. Choose some in responses=.")
    refit = None if refit is None else check_flag("refit", refit)
    if not isinstance(fitted, SeparateFits):
        refit = n <= _MOST_REFITS if refit is None else refit
        changes = fitted.problem.estimability.mark_coefficients(_of_joint(fitted, refit))
        codes = np.arange(n) if design.has_subjects else fitted.problem.working.group
        return Deletions(fitted, chosen, changes[codes][..., chosen].swapaxes(1, 2), refit)
    if refit is None:
        refit = n * len(chosen) <= (
            _MOST_KERNEL_CELLS / fitted.data.cells.n_places if has_one_factor(design) else _MOST_REFITS
        )
    changes, blocks, places = np.full((n, len(chosen), k), np.nan), fitted.plan_for(chosen), pd.Index(chosen)
    parts = fitted.each_block(_refitted if refit else _with_variances_held, lambda _: design.levels[-1].group, blocks)
    for block, part in zip(blocks, parts):
        changes[:, places.get_indexer(block)] = part
    return Deletions(fitted, chosen, np.where(fitted.lacks(np.eye(k))[chosen], np.nan, changes), refit)
