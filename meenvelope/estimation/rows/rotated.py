"""Pool the rotated rows of independent subjects. Those with equal Z'Z share a class."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import triangular_root
from meenvelope.estimation.rows.bucket import Bucket
from meenvelope.estimation.rows.cells import Cells, Subjects
from meenvelope.estimation.rows.gaps import gapped_subjects, loose_rows
from meenvelope.estimation.rows.grouping import COMPLETE, SAME_DIGITS, WORTH_A_BUCKET, distinct_rows, drawn_rows
from meenvelope.estimation.rows.pooled import PooledRows, Tallies
from meenvelope.estimation.rows.working import WorkingRows

_FEW_LEFT_OVER = 8  # subjects with a Z of their own: so few join the classes instead of getting a bucket


class _Part(NamedTuple):
    """A bucket with x and y still side by side."""

    z: Array
    data: Array
    weight: Array  # its `count`
    pattern: Array | None = None
    gaps: Array | None = None
    gap_responses: Array | None = None

    def bucket(self, k: int, scale: Array) -> Bucket:
        x, y = self.data[..., :k].copy(), self.data[..., k:] / scale
        return Bucket(self.z, x, y, self.weight, self.pattern, gaps=self.gaps, gap_responses=self.gap_responses)


@dataclass(frozen=True)
class _Classes:
    """Complete subjects that share Z'Z with others, sorted by class."""

    z: Array  # (C, q, q)
    starts: Array  # (C,) each class's first member
    owner: Array  # (n,)
    data: Array  # (n, q (k + r))

    def compressed(self, weights: Array) -> tuple[list[Array], Array]:
        """For each class, few vectors with its members' weighted cross-product, and its count."""
        own = weights[self.owner]
        data = self.data * np.sqrt(own)[:, None]
        bounds = [*self.starts.tolist(), len(data)]
        return [triangular_root(data[a:b]) for a, b in pairwise(bounds)], np.add.reduceat(own, self.starts)


class RotatedRows:
    """Rotated rows that still know their subject, from which any resample is a weighted sum."""

    def __init__(self, working: WorkingRows, standardize: bool = False) -> None:
        self.coordinates, self.n_units, self.standardize = working.coordinates, working.n_groups, standardize
        self._k, self._q = working.x.shape[1], working.z.shape[1]
        self._tallies = Tallies(working, standardize)
        cells = Cells(working)
        self.patterns, self._gapped = cells.patterns, gapped_subjects(cells.partial, cells.patterns)
        self._partial = [] if self._gapped else cells.partial
        self._cell_owner, self._cell_pattern = cells.owner, cells.pattern
        self._cell_size, self._cell_spare = cells.size, cells.spare
        self._store_complete(cells.complete)
        self._remainders = {COMPLETE: (working.group, cells.remainder)}
        if cells.pattern.any():
            spare = np.flatnonzero(cells.has_remainder[cells.row_cell])
            spare = spare[np.argsort(cells.row_pattern[spare], kind="stable")]
            codes, starts = np.unique(cells.row_pattern[spare], return_index=True)
            by_pattern = zip(codes, np.split(spare, starts[1:]))
            self._remainders = {code: (working.group[rows], cells.remainder[rows]) for code, rows in by_pattern}

    def _store_complete(self, block: Subjects) -> None:
        """Split complete subjects into classes with equal Z'Z, and those not worth a class."""
        self._classes: _Classes | None = None
        self._singles = block
        if not block.z.size:
            return
        first, codes = distinct_rows(np.round(block.z.reshape(len(block.z), -1), SAME_DIGITS))
        sizes = np.bincount(codes)
        shared = sizes > 2
        if np.sum(~shared) <= _FEW_LEFT_OVER:
            shared[:] = True
        elif np.sum(sizes[shared] - 2) < WORTH_A_BUCKET:
            return
        order = np.argsort(codes, kind="stable")
        order = order[shared[codes[order]]]
        if len(order):
            starts = np.cumsum(sizes[shared]) - sizes[shared]
            members = block.data[order].reshape(len(order), -1)
            self._classes = _Classes(block.z[first[shared]], starts, block.owner[order], members)
        alone = ~shared[codes]
        self._singles = Subjects(block.owner[alone], block.z[alone], block.data[alone])

    def pooled(self, weights: Array | None = None, scale: Array | None = None) -> PooledRows:
        """The study with subject i counted weights[i] times. `scale` overrides the responses' scale."""
        w = np.ones(self.n_units) if weights is None else weights.astype(float)
        scale = self._tallies.scale(w) if scale is None else scale
        cell_weights = w[self._cell_owner]
        spare = np.bincount(self._cell_pattern, cell_weights * self._cell_spare, len(self.patterns))
        rows = np.bincount(self._cell_pattern, cell_weights * self._cell_size, len(self.patterns))
        pooled = {
            code: triangular_root(data if weights is None else drawn_rows(data, w[owner]))
            for code, (owner, data) in self._remainders.items()
        }
        within = pooled.pop(COMPLETE, np.zeros((0, self._k + len(scale))))
        partial, padding = self._partial_parts(w, pooled, spare)
        parts = [*self._complete_parts(w, within, spare[COMPLETE] - padding), *partial]
        buckets = [chunk for part in parts if len(part.z) for chunk in part.bucket(self._k, scale).chunks()]
        counts = rows.sum(), (w.sum(),), rows @ self.patterns
        return PooledRows(buckets, self.patterns, self.coordinates, scale, *counts, self._tallies.log_weights(w))

    def _partial_parts(self, w: Array, pooled: dict[int, Array], spare: Array) -> tuple[list[_Part], float]:
        """The parts with missing cells, and how many complete rows of zeros they have that the study has not."""
        parts, padding = [], 0.0
        for block in self._partial:
            assert block.pattern is not None
            own = w[block.owner]
            data = drawn_rows(block.data, own)[:, None]
            parts.append(_Part(block.z[own > 0], data, own[own > 0], block.pattern[own > 0]))
        codes, sizes = np.array(list(pooled)), np.array([len(root) for root in pooled.values()], dtype=np.intp)
        is_loose = bool(sizes.any())
        for gapped in self._gapped or ():
            own = w[gapped.owner]
            drawn, padding = np.flatnonzero(own), padding + own @ gapped.padding
            arrays = gapped.z[drawn], drawn_rows(gapped.data, own), gapped.gaps[drawn], gapped.gap_responses[drawn]
            count, (_, t, m) = own[drawn], gapped.gaps.shape
            if is_loose and sizes.sum() < WORTH_A_BUCKET and np.sum(~self.patterns[codes], axis=1).max() <= t:
                missing = ~self.patterns[np.repeat(codes, sizes)]
                rows = loose_rows(gapped, np.concatenate(list(pooled.values())), missing)
                arrays = tuple(map(np.concatenate, zip(arrays, rows)))  # type: ignore[assignment]
                shares = np.repeat(spare[codes] / np.maximum(sizes, 1), sizes)
                count, padding, is_loose = np.r_[count, shares], padding + (m - 1) * shares.sum(), False
            z, data, gaps, responses = arrays
            parts.append(_Part(z, data[:, None], count, None, gaps, responses))
        if is_loose:
            data = _stacked([root[:, None] for root in pooled.values()])
            parts.append(_Part(np.zeros((len(codes), 1, self._q)), data, spare[codes], codes[:, None]))
        return parts, padding

    def _complete_parts(self, w: Array, within: Array, spare: float) -> list[_Part]:
        """The pooled rows join a bucket as classes with Z = 0, which spares them a bucket of their own."""
        q, m, width = self._q, max(self._q, 1), within.shape[1]
        pooled = np.zeros((max(-(-len(within) // m), 1), m, width))
        pooled.reshape(-1, width)[: len(within)] = within
        if not q:
            return [_Part(np.zeros((1, 1, 0)), pooled[None], np.array([spare]))]
        own = w[self._singles.owner]
        z, data, count = self._singles.z[own > 0], drawn_rows(self._singles.data, own), own[own > 0]
        if self._classes is None:
            z, data = np.concatenate([z, np.zeros((len(pooled), q, q))]), np.concatenate([data, pooled])
            return [_Part(z, data[:, None], np.append(count, np.full(len(pooled), spare / q / len(pooled))))]
        members, counts = self._classes.compressed(w)
        shared = _stacked([*members, pooled.reshape(len(pooled), -1)]).reshape(len(members) + 1, -1, q, width)
        return [
            _Part(np.concatenate([self._classes.z, np.zeros((1, q, q))]), shared, np.append(counts, spare / q)),
            _Part(z, data[:, None], count),
        ]


def _stacked(members: list[Array]) -> Array:
    stack = np.zeros((len(members), max(1, *map(len, members)), *members[0].shape[1:]))
    for target, member in zip(stack, members):
        target[: len(member)] = member
    return stack
