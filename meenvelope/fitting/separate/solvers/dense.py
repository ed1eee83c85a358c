"""The solver for correlated visits, nested or crossed factors, and many random terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.separate.cells import Slab, StackedCells
from meenvelope.design.separate.container import SeparateDesign
from meenvelope.design.separate.container import _own_residual as own_residual
from meenvelope.estimation.batched.dense import ClusterProfile, DenseProfile, Tables
from meenvelope.estimation.batched.layout import Layout
from meenvelope.estimation.batched.moments import BatchRows, WorkingBatch
from meenvelope.estimation.batched.profile import Pattern
from meenvelope.estimation.batched.search import Objective
from meenvelope.estimation.batched.starts import maximize_dense
from meenvelope.estimation.rows.grouping import distinct_rows, rows_by_group
from meenvelope.estimation.rows.working import LevelRows
from meenvelope.fitting.separate.solution import NOT_CONVERGED, Solution
from meenvelope.fitting.separate.solvers.batch import BatchPart, SlabBatch, reasons
from meenvelope.fitting.separate.solvers.engine import EngineSolver
from meenvelope.fitting.separate.solvers.protocol import Part
from meenvelope.fitting.separate.solvers.screen import has_few_clusters, has_thin_stratum, is_unidentified
from meenvelope.fitting.structures import serial_of
from meenvelope.inference.separate.fits import DenseFits

_MOST_SLOTS, _MOST_EFFECTS = 16, 128  # beyond these the engine's sparse algebra is quicker
_BLOCK_CELLS = 2**20  # of a block's largest arrays together


def _layout(design: Design, owner: Array, rows: Array) -> Layout:
    residual, (*inner, outer) = design.residual, design.levels
    has_clusters = bool(inner) and all(level.lies_in(outer) for level in inner)
    time = residual.visit[rows] if residual and residual.kind else None
    groups = [level.group[rows] for level in design.levels]
    return Layout(owner, groups, groups[-1] * has_clusters, time, bool(residual and residual.form.is_planned))


def _median_gaps(design: Design, slab: Slab, pooled: bool = False) -> Array:
    """(B,): between successive visits. It is 1 where they are planned, and NaN if no subject has two."""
    if design.residual is None or design.residual.form.time not in ("distance", "whole"):
        return np.ones(len(slab.y))
    time = design.residual.visit[slab.rows]
    order = np.lexsort([time, np.broadcast_to(slab.group, time.shape)])
    seen = np.take_along_axis(~np.isnan(slab.y), order, axis=1)
    owner = np.nonzero(seen)[0]
    time, group = (
        np.broadcast_to(one, seen.shape)[seen] for one in (np.take_along_axis(time, order, 1), slab.group[order])
    )
    follows = (np.diff(group) == 0) & (np.diff(owner) == 0)
    return (
        pd.Series(np.diff(time)[follows])
        .groupby(owner[1:][follows] * (not pooled))
        .median()
        .reindex(range(1 if pooled else len(seen)))
        .to_numpy()
    )


def _alike(design: Design, slab: Slab, gaps: Array) -> list[Array]:
    """The positions of responses whose R have the same parameters, and whose visits are about as far apart."""
    marks, seen = [np.nan_to_num(np.round(np.log2(gaps)), nan=np.inf)], ~np.isnan(slab.y)
    if (residual := design.residual) is not None:
        for codes in (residual.variant, residual.visit)[: 1 + residual.form.is_planned]:
            marks += [np.any(seen & (codes[slab.rows] == code), axis=1) for code in np.unique(codes[slab.rows])]
    return rows_by_group(distinct_rows(np.column_stack(marks))[1])


class DenseBatch(SlabBatch):
    """Responses that are `_alike`."""

    def __init__(self, design: Design, slab: Slab, reml: bool, gaps: Array, copies: Array | None = None) -> None:
        """`copies` is (B, subjects)."""
        super().__init__(design, slab)
        seen, residual = ~np.isnan(slab.y), design.residual
        owner, place = np.nonzero(present := seen if len(slab.rows) > 1 else seen.any(axis=0, keepdims=True))
        rows = slab.rows[owner, place]
        layout = _layout(design, owner, rows)
        self._places, shape = layout.table(place, -1), (layout.n, layout.m)
        self.groups = [layout.table(level.group[rows]) for level in design.levels]
        self.y, self.x, *zs = self._placed(slab.y, np.nan), *map(self._placed, (self.x, *self.zs))
        counts = None if copies is None else copies[:, self.groups[0].max(axis=2)[0]]
        by_row = None if counts is None else np.repeat(counts, layout.m, axis=1)
        subjects = np.repeat(np.arange(layout.n), layout.m)
        self.working = WorkingBatch(BatchRows(self.x, zs[0], self.y, self._placed(self.weights), subjects, by_row))
        if slab.weights is not None:
            zs = [z * self.working.row_scales[..., None] for z in zs]
        self.zs = [z.reshape(len(z), *shape, z.shape[2]) for z in zs]
        self.residual, self._serial, visits = (
            residual and own_residual(residual.take(rows)),
            None,
            np.zeros((len(rows), 2)),
        )
        if self.residual is not None:
            self._serial = serial_of(self.residual, owner * layout.n + layout.subject)
            visits = np.column_stack([self.residual.visit, self.residual.variant])
        self.visits = layout.table(visits, np.nan)
        # The batch's R is on the scale of the median of all the gaps.
        self._gaps = gaps / _median_gaps(design, replace(slab, y=np.where(present, 0.0, np.nan)), pooled=True)
        tables = Tables.of(self.working, layout, self.zs, self.visits, self._serial, counts)
        pattern = Pattern(self.blocks, self._serial.size if self._serial else 0)
        self.objective = Objective(ClusterProfile if tables.clusters else DenseProfile, tables, pattern, reml)

    def _placed(self, values: Array, padding: float = 0) -> Array:
        """(B, n m, ...), from (B, M, ...) values in the slab's places."""
        places = self._places.reshape(len(self._places), -1)
        padded = np.concatenate([values, np.full((len(values), 1, *values.shape[2:]), padding)], axis=1)
        return padded.take(places[0], axis=1) if len(places) == 1 else padded[np.arange(len(values))[:, None], places]

    def is_suspect(self) -> Array:
        """(B,)."""
        is_suspect = (reasons(self.working, self.working.moments()) != "") | is_unidentified(self.objective)
        return is_suspect | (has_thin_stratum(self.residual, self.x, self.y, self.visits) if self.residual else False)

    def own_serial(self, serial: Array, inverse: bool = False) -> Array:
        return self._serial.for_gaps(serial, 1 / self._gaps if inverse else self._gaps) if self._serial else serial

    def fits(self, points: Array) -> DenseFits:
        levels = map(LevelRows, self.zs, self.groups, (len(level.labels) for level in self.design.levels))
        return DenseFits(self.working, self.objective, points, list(levels), is_crossed=self.design.is_crossed)


class DenseSolver:
    """A response that the engine might refuse or doubt is left to it, so that the words are the engine's."""

    has_units = True

    def __init__(self, design: Design, reml: bool, block_size: int) -> None:
        self.design, self.reml, self.block_size = design, reml, block_size

    @classmethod
    def taking(cls, design: SeparateDesign, reml: bool) -> "DenseSolver | None":
        rows, cells = design.rows, design.cells
        owner = cells.owner if isinstance(cells, StackedCells) else np.zeros(len(rows.y), dtype=np.intp)
        layout = _layout(rows, owner, np.arange(len(owner)))
        p = len(rows.x_names) + 1
        s = sum((codes.max() + 1) * len(level.z_names) for codes, level in zip(layout.members, rows.levels[1:]))
        size = _BLOCK_CELLS // (layout.n * layout.m * (p + s + layout.m))
        return cls(rows, reml, size) if size and layout.m <= _MOST_SLOTS and s <= _MOST_EFFECTS else None

    def _batches(self, slab: Slab, chosen: Array, gaps: Array) -> Iterator[tuple[Array, DenseBatch]]:
        for own in _alike(self.design, slab.take(chosen), gaps[chosen]) if len(chosen) else ():
            yield chosen[own], DenseBatch(self.design, slab.take(chosen[own]), self.reml, gaps[chosen[own]])

    def solve(self, slab: Slab) -> Solution:
        solution, gaps = Solution.blank(self.design, slab), _median_gaps(self.design, slab)
        left = np.flatnonzero(solution.is_fitted & ~has_few_clusters(self.design, slab))
        solution.reason[solution.is_fitted] = NOT_CONVERGED
        with np.errstate(all="ignore"):
            for places, batch in self._batches(slab, left, gaps):
                batch.record(maximize_dense(batch.objective, ~batch.is_suspect()), solution, places)
        return EngineSolver(self.design, self.reml).finish(slab, solution)

    def parts(self, slab: Slab, solution: Solution) -> list[tuple[Array, Part]]:
        batches = self._batches(slab, np.arange(len(slab.y)), _median_gaps(self.design, slab))
        return [(places, BatchPart(batch, solution.take(places))) for places, batch in batches]

    def refit(self, slab: Slab, solution: Solution, copies: Array) -> Solution:
        """One response's fits with each subject counted as often as a row of (B, subjects) `copies` says.

        The subjects must be the only level. The parameters of R keep the meaning that they have in `solution`, from
        which each search begins. A refit that does not identify them all has not converged.
        """
        if len(self.design.levels) > 1:
            raise ValueError("Subjects can be counted more than once only where they are the only grouping factor.")
        parts, gap, seen = [], _median_gaps(self.design, slab), ~np.isnan(slab.y[0])
        for some in np.array_split(copies, -(-len(copies) // self.block_size)):
            places, counts = np.arange(len(some)), np.bincount(slab.group[seen], minlength=copies.shape[1])
            found = Solution.blank(self.design, own := slab.take(places * 0))
            with np.errstate(all="ignore"):
                batch = DenseBatch(self.design, own, self.reml, gap[places * 0], some)
                minima = maximize_dense(batch.objective, ~is_unidentified(batch.objective), batch.points(solution))
                batch.record(minima, found, places)
            parts.append(replace(found, n_rows=some @ counts, n_subjects=some @ (counts > 0)))
        return Solution.joined(parts, np.arange(len(copies)))
