"""Rotate the N rows once, so that few of them involve the subjects' random effects.

A *cell* is the rows of one subject that share a pattern of missing responses. Each cell is rotated
by an orthonormal basis of its Z. That leaves at most q rows that involve the random effects; the
rest are independent of everything else and pool over subjects.
"""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import row_blocks
from meenvelope.estimation.rows.grouping import PADDING, gather_padded, padded_groups, summation
from meenvelope.estimation.rows.working import WorkingRows

_DEPENDENT = 1e-22  # of a column's sum of squares: what is left below this is rounding


@dataclass(frozen=True)
class Subjects:
    """Some subjects with the same number m of rows."""

    owner: Array  # (n,)
    z: Array  # (n, m, q)
    data: Array  # (n, m, k + r + Σq): x, y and the outer levels' z
    pattern: Array | None = None  # (n, m)
    time: Array | None = None  # (n, m)
    variant: Array | None = None  # (n, m)
    count: Array | None = None  # (n,) if not one each


def side_by_side(working: WorkingRows) -> Array:
    """(N, k + r + Σq), as `Subjects.data`."""
    data = np.hstack([working.x, working.y, working.outer_z])
    responses = data[:, working.x.shape[1] : working.x.shape[1] + working.y.shape[1]]
    responses[np.isnan(responses)] = 0
    return data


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
        rotated[:, j] = part = summation(cell, n_cells, basis[j]) @ data
        for rows in row_blocks(*data.shape):
            data[rows] -= basis[j, rows, None] * part.take(cell[rows], axis=0)
    return root, rotated


class Cells:
    """The rotated rows. `complete` and `partial` hold those with random effects, and `remainder` the others."""

    def __init__(self, working: WorkingRows) -> None:
        n, group = working.n_groups, working.group
        self.patterns, self.row_pattern = working.patterns()
        if self.row_pattern.any():
            keys, self.row_cell = np.unique(group * len(self.patterns) + self.row_pattern, return_inverse=True)
            self.owner, self.pattern = np.divmod(keys, len(self.patterns))
        else:
            self.row_cell, self.owner, self.pattern = group, np.arange(n), np.zeros(n, dtype=np.intp)
        self.size = np.bincount(self.row_cell)
        self.remainder = side_by_side(working)
        root, rotated = _rotate(working.z, self.remainder, self.row_cell, len(self.size))

        is_partial = (np.bincount(self.owner, self.pattern, n) > 0)[self.owner]
        independent = root.diagonal(axis1=1, axis2=2) > 0
        kept = independent | ~is_partial[:, None]
        self.has_remainder = self.size > independent.sum(axis=1)  # possible with no spare row, if Z is singular
        self.spare = self.size - kept.sum(axis=1)  # how many rows each cell's remainder stands for
        self.complete = Subjects(self.owner[~is_partial], root[~is_partial], rotated[~is_partial])
        kept &= is_partial[:, None]
        cell = np.nonzero(kept)[0]
        z, data, pattern = root[kept], rotated[kept], self.pattern[cell]
        self.partial = [
            Subjects(
                owners, gather_padded(z, table), gather_padded(data, table), gather_padded(pattern, table, PADDING)
            )
            for owners, table in padded_groups(self.owner[cell], n)
        ]
