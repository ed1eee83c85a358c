"""Pool the rotated rows of independent subjects. Those with equal Z'Z share a class."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import triangular_root
from meenvelope.estimation.rows.bucket import Bucket
from meenvelope.estimation.rows.cells import Block, Cells
from meenvelope.estimation.rows.grouping import COMPLETE, SAME_DIGITS, WORTH_A_BUCKET, distinct_rows, drawn_rows
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.tallies import Tallies
from meenvelope.estimation.rows.working import WorkingRows

_Part = tuple[Array, Array, Array, Array | None]  # a bucket with x and y still side by side
_FEW_LEFT_OVER = 8  # subjects with a Z of their own: so few join the classes instead of getting a bucket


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
        self.patterns, self._partial = cells.patterns, cells.partial
        self._cell_owner, self._cell_pattern = cells.owner, cells.pattern
        self._cell_size, self._cell_spare = cells.size, cells.spare
        self._store_complete(cells.complete)
        self._remainders = {COMPLETE: (working.group, cells.remainder)}
        if cells.pattern.any():
            spare = np.flatnonzero(cells.spare[cells.row_cell] > 0)
            spare = spare[np.argsort(cells.row_pattern[spare], kind="stable")]
            codes, starts = np.unique(cells.row_pattern[spare], return_index=True)
            by_pattern = zip(codes, np.split(spare, starts[1:]))
            self._remainders = {code: (working.group[rows], cells.remainder[rows]) for code, rows in by_pattern}

    def _store_complete(self, block: Block) -> None:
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
        self._singles = Block(block.owner[alone], block.z[alone], block.data[alone])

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
        parts = self._complete_parts(w, within, spare[COMPLETE])
        for block in self._partial:
            drawn = w[block.owner] > 0
            assert block.pattern is not None
            data = drawn_rows(block.data, w[block.owner])[:, None]
            parts.append((block.z[drawn], data, w[block.owner][drawn], block.pattern[drawn]))
        if pooled:
            codes = np.array(list(pooled))
            data = _stacked([root[:, None] for root in pooled.values()])
            parts.append((np.zeros((len(codes), 1, self._q)), data, spare[codes], codes[:, None]))
        buckets = [
            chunk
            for z, data, count, pattern in parts
            if len(count)
            for chunk in Bucket(z, data[..., : self._k].copy(), data[..., self._k :] / scale, count, pattern).chunks()
        ]
        counts = rows.sum(), (w.sum(),), rows @ self.patterns
        return PooledRows(buckets, self.patterns, self.coordinates, scale, *counts, self._tallies.log_weights(w))

    def _complete_parts(self, w: Array, within: Array, spare: float) -> list[_Part]:
        """The pooled rows join a bucket as classes with Z = 0, which spares them a bucket of their own."""
        q, m, width = self._q, max(self._q, 1), within.shape[1]
        pooled = np.zeros((max(-(-len(within) // m), 1), m, width))
        pooled.reshape(-1, width)[: len(within)] = within
        if not q:
            return [(np.zeros((1, 1, 0)), pooled[None], np.array([spare]), None)]
        own = w[self._singles.owner]
        z, data, count = self._singles.z[own > 0], drawn_rows(self._singles.data, own), own[own > 0]
        if self._classes is None:
            z, data = np.concatenate([z, np.zeros((len(pooled), q, q))]), np.concatenate([data, pooled])
            return [(z, data[:, None], np.append(count, np.full(len(pooled), spare / q / len(pooled))), None)]
        members, counts = self._classes.compressed(w)
        shared = _stacked([*members, pooled.reshape(len(pooled), -1)]).reshape(len(members) + 1, -1, q, width)
        return [
            (np.concatenate([self._classes.z, np.zeros((1, q, q))]), shared, np.append(counts, spare / q), None),
            (z, data[:, None], count, None),
        ]


def _stacked(members: list[Array]) -> Array:
    stack = np.zeros((len(members), max(1, *map(len, members)), *members[0].shape[1:]))
    for target, member in zip(stack, members):
        target[: len(member)] = member
    return stack
