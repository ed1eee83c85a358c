"""Reduce the N rows once, so that no later step touches them.

A *cell* is the rows of one subject that share a pattern of missing responses. Each cell is rotated
by an orthonormal basis of its Z. That leaves at most q rows that involve the random effects; the
rest are independent of everything else and pool over subjects.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from meenvelope._typing import Array
from meenvelope.estimation.linalg import row_blocks, triangular_root
from meenvelope.estimation.rows.bucket import Bucket
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.working import Coordinates, WorkingRows

COMPLETE, PADDING = 0, 1  # the two patterns that always exist: all observed, none observed
_Part = tuple[Array, Array, Array, Array | None]  # a bucket with x and y still side by side
_WORTH_A_BUCKET = 60  # classes saved by sharing that repay the overhead of one more bucket
_FEW_LEFT_OVER = 8  # subjects with a Z of their own: so few join the classes instead of getting a bucket
_DEPENDENT = 1e-22  # of a column's sum of squares: what is left below this is rounding
_SAME_DIGITS = 11  # to which two subjects' Z'Z must agree for them to share a class
_LEAST_FILL = 0.6  # of a table's width that a subject must fill, so that padding wastes under 40%


def find_patterns(y: Array) -> tuple[Array, Array]:
    """The distinct patterns of observed responses, and each row's pattern."""
    observed = ~np.isnan(y)
    patterns = np.repeat([[True], [False]], y.shape[1], axis=1)
    if observed.all():
        return patterns, np.full(len(y), COMPLETE)
    codes = np.where(observed.all(axis=1), COMPLETE, PADDING)
    partial = (codes != COMPLETE) & observed.any(axis=1)
    if partial.any():
        first, found = _distinct_rows(np.packbits(observed[partial], axis=1))
        codes[partial] = found + 2
        patterns = np.vstack([patterns, observed[partial][first]])
    return patterns, codes


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """One position of each distinct row, and each row's code."""
    order = np.lexsort(rows.T)
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)]
    codes = np.empty(len(rows), dtype=np.intp)
    codes[order] = np.cumsum(is_new) - 1
    return order[is_new], codes


def _summation(codes: Array, size: int, weights: Array | None = None) -> sparse.csc_array:
    """The matrix that adds up the rows of each code."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


def _rotate(z: Array, data: Array, cell: Array, n_cells: int) -> tuple[Array, Array]:
    """QR of every cell's Z at once. Returns R and Q' data, and leaves the remainder in `data`."""
    q = z.shape[1]
    basis = np.zeros((q, len(z)))
    root = np.zeros((n_cells, q, q))
    rotated = np.empty((n_cells, q, data.shape[1]))
    for j in range(q):
        column = z[:, j].copy()
        before = np.bincount(cell, column**2, n_cells)
        for i in [*range(j), *range(j)]:  # the second pass removes what rounding left of the first
            overlap = np.bincount(cell, basis[i] * column, n_cells)
            root[:, i, j] += overlap
            column -= basis[i] * overlap[cell]
        after = np.bincount(cell, column**2, n_cells)
        independent = after > _DEPENDENT * before
        root[:, j, j] = np.sqrt(after) * independent
        basis[j] = column * (independent / np.where(independent, root[:, j, j], 1))[cell]
        rotated[:, j] = part = _summation(cell, n_cells, basis[j]) @ data
        for rows in row_blocks(*data.shape):
            data[rows] -= basis[j, rows, None] * part.take(cell[rows], axis=0)
    return root, rotated


def padded_groups(owner: Array, n_owners: int) -> list[tuple[Array, Array]]:
    """Sort items into a few tables by how many each owner has: (owners, items padded with -1)."""
    sizes = np.bincount(owner, minlength=n_owners)
    order = np.r_[np.argsort(owner, kind="stable"), -1]
    starts = np.cumsum(sizes) - sizes
    tables = []
    waiting = np.flatnonzero(sizes)
    while len(waiting):
        width = sizes[waiting].max()
        waste = np.sum(width - sizes[waiting])
        taken = (sizes[waiting] > _LEAST_FILL * width) | (waste < _WORTH_A_BUCKET)
        owners, waiting = waiting[taken], waiting[~taken]
        slots = np.arange(width)
        tables.append((owners, order[np.where(slots < sizes[owners, None], starts[owners, None] + slots, -1)]))
    return tables


def gather_padded(items: Array, table: Array, padding: int = 0) -> Array:
    gathered = items[table]
    gathered[table < 0] = padding
    return gathered


@dataclass(frozen=True)
class _Block:
    """Subjects with the same number m of rotated rows."""

    owner: Array  # (n,)
    z: Array  # (n, m, q)
    data: Array  # (n, m, k + r)
    pattern: Array | None = None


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
        self.coordinates: Coordinates = working.coordinates
        self.n_groups = n = working.n_groups
        self.standardize = standardize
        self._k, self._q = working.x.shape[1], working.z.shape[1]
        self.patterns, pattern = find_patterns(working.y)
        group = working.group
        complete = not pattern.any()
        if complete:
            cell, self._cell_owner, self._cell_pattern = group, np.arange(n), np.zeros(n, dtype=np.intp)
        else:
            keys, cell = np.unique(group * len(self.patterns) + pattern, return_inverse=True)
            self._cell_owner, self._cell_pattern = np.divmod(keys, len(self.patterns))
        self._cell_size = np.bincount(cell)
        data = np.hstack([working.x, working.y if complete else np.nan_to_num(working.y)])
        root, rotated = _rotate(working.z, data, cell, len(self._cell_size))

        partial = (np.bincount(self._cell_owner, self._cell_pattern, n) > 0)[self._cell_owner]
        kept = (root.diagonal(axis1=1, axis2=2) > 0) | ~partial[:, None]
        self._cell_spare = self._cell_size - kept.sum(axis=1)
        self._store_complete(_Block(self._cell_owner[~partial], root[~partial], rotated[~partial]))
        self._store_partial(root, rotated, kept & partial[:, None])
        self._remainders = {COMPLETE: (group, data)} if complete else {}
        if not complete:
            spare = np.flatnonzero(self._cell_spare[cell] > 0)
            spare = spare[np.argsort(pattern[spare], kind="stable")]
            codes, starts = np.unique(pattern[spare], return_index=True)
            for code, rows in zip(codes, np.split(spare, starts[1:])):
                self._remainders[code] = (group[rows], data[rows])
        if standardize:
            self._squares, self._squares_df = _within_squares(working)

    def _store_complete(self, block: _Block) -> None:
        """Split complete subjects into classes with equal Z'Z, and those not worth a class."""
        self._classes: _Classes | None = None
        self._singles = block
        if not block.z.size:
            return
        first, codes = _distinct_rows(np.round(block.z.reshape(len(block.z), -1), _SAME_DIGITS))
        sizes = np.bincount(codes)
        shared = sizes > 2
        if np.sum(~shared) <= _FEW_LEFT_OVER:
            shared[:] = True
        elif np.sum(sizes[shared] - 2) < _WORTH_A_BUCKET:
            return
        order = np.argsort(codes, kind="stable")
        order = order[shared[codes[order]]]
        if len(order):
            starts = np.cumsum(sizes[shared]) - sizes[shared]
            members = block.data[order].reshape(len(order), -1)
            self._classes = _Classes(block.z[first[shared]], starts, block.owner[order], members)
        alone = ~shared[codes]
        self._singles = _Block(block.owner[alone], block.z[alone], block.data[alone])

    def _store_partial(self, root: Array, rotated: Array, kept: Array) -> None:
        cell = np.nonzero(kept)[0]
        z, data, pattern = root[kept], rotated[kept], self._cell_pattern[cell]
        self._partial = [
            _Block(
                owners,
                gather_padded(z, table),
                gather_padded(data, table),
                gather_padded(pattern, table, PADDING),
            )
            for owners, table in padded_groups(self._cell_owner[cell], self.n_groups)
        ]

    def pooled(self, weights: Array | None = None, scale: Array | None = None) -> PooledRows:
        """The study with subject i counted weights[i] times. `scale` overrides the responses' scale."""
        w = np.ones(self.n_groups) if weights is None else weights.astype(float)
        if scale is None:
            scale = np.ones(self.patterns.shape[1])
            if self.standardize:
                scale = np.sqrt(w @ self._squares / (w @ self._squares_df))
        cell_weights = w[self._cell_owner]
        spare = np.bincount(self._cell_pattern, cell_weights * self._cell_spare, len(self.patterns))
        rows = np.bincount(self._cell_pattern, cell_weights * self._cell_size, len(self.patterns))
        pooled = {
            code: triangular_root(data if weights is None else _weighted(data, w[owner]))
            for code, (owner, data) in self._remainders.items()
        }
        within = pooled.pop(COMPLETE, np.zeros((0, self._k + len(scale))))
        parts = self._complete_parts(w, within, spare[COMPLETE])
        for block in self._partial:
            drawn = w[block.owner] > 0
            assert block.pattern is not None
            data = _weighted(block.data, w[block.owner])[:, None]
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
        return PooledRows(buckets, self.patterns, self.coordinates, scale, rows.sum(), w.sum(), rows @ self.patterns)

    def _complete_parts(self, w: Array, within: Array, spare: float) -> list[_Part]:
        """The pooled rows join a bucket as classes with Z = 0, which spares them a bucket of their own."""
        q, m, width = self._q, max(self._q, 1), within.shape[1]
        pooled = np.zeros((max(-(-len(within) // m), 1), m, width))
        pooled.reshape(-1, width)[: len(within)] = within
        if not q:
            return [(np.zeros((1, 1, 0)), pooled[None], np.array([spare]), None)]
        own = w[self._singles.owner]
        z, data, count = self._singles.z[own > 0], _weighted(self._singles.data, own), own[own > 0]
        if self._classes is None:
            z, data = np.concatenate([z, np.zeros((len(pooled), q, q))]), np.concatenate([data, pooled])
            return [(z, data[:, None], np.append(count, np.full(len(pooled), spare / q / len(pooled))), None)]
        members, counts = self._classes.compressed(w)
        shared = _stacked([*members, pooled.reshape(len(pooled), -1)]).reshape(len(members) + 1, -1, q, width)
        return [
            (np.concatenate([self._classes.z, np.zeros((1, q, q))]), shared, np.append(counts, spare / q), None),
            (z, data[:, None], count, None),
        ]


def _weighted(data: Array, weights: Array) -> Array:
    drawn = np.flatnonzero(weights)
    return data.take(drawn, axis=0) * np.sqrt(weights[drawn]).reshape(-1, *[1] * (data.ndim - 1))


def _stacked(members: list[Array]) -> Array:
    stack = np.zeros((len(members), max(1, *map(len, members)), *members[0].shape[1:]))
    for target, member in zip(stack, members):
        target[: len(member)] = member
    return stack


def _within_squares(working: WorkingRows) -> tuple[Array, Array]:
    """Each subject's sums of squares about its own means, and their degrees of freedom."""
    y = working.y + working.x @ working.coordinates.offset
    observed = ~np.isnan(y)
    add = _summation(working.group, working.n_groups)
    counts = add @ observed.astype(float)
    if not working.z.size:  # without subjects, about the overall means
        return np.nan_to_num(y - np.nanmean(y, axis=0)) ** 2, counts * (1 - 1 / counts.sum(axis=0))
    means = add @ np.nan_to_num(y) / np.maximum(counts, 1)
    return add @ np.nan_to_num(y - means[working.group]) ** 2, np.maximum(counts - 1, 0)
