"""Quadratic forms in many vectors at once. There are m vectors w of length b, and f families of matrices."""

from collections.abc import Iterable

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import lower_indices, row_blocks, transposed, triangular_root


def forms_along(directions: Array, weights: Array, matrix: Array) -> Array:
    """(m, f): d' M d, where d are (m, b) weights times (f, b, t) directions, and M is (t, t)."""
    matrices = directions @ matrix @ transposed(directions)
    if weights.shape[1] == 1:
        return weights**2 * matrices[:, 0, 0]
    return np.stack([np.sum(weights @ matrix * weights, axis=1) for matrix in matrices], axis=1)


def variances(roots: Array, weights: Array) -> Array:
    """(m, f): w' L L' w, for (f, b, t) roots, without the cancellation of forming L L'."""
    return np.stack([np.sum((weights @ triangular_root(root.T).T) ** 2, axis=1) for root in roots], axis=1)


def squared_forms(weights: Array, batches: Iterable[Array]) -> Array:
    """(m, f): the sum of (w' M w)² over the symmetric matrices in all the (f, count, b, b) batches."""
    rows, columns = lower_indices(weights.shape[1])
    packed: Iterable[Array] = (batch[..., rows, columns] * (2 - (rows == columns)) for batch in batches)
    if len(weights) > len(rows):
        # Only their cross-product matters, so many vectors need not each meet every matrix.
        kept = None
        for batch in packed:
            stack = batch if kept is None else np.concatenate([kept, batch], axis=1)
            kept = np.array([triangular_root(family) for family in stack])
        packed = [] if kept is None else [kept]

    def squares(batch: Array) -> Array:
        total = np.empty((len(weights), len(batch)))
        for part in row_blocks(len(weights), len(rows)):
            pairs = weights[part, rows] * weights[part, columns]
            total[part] = np.sum((pairs @ transposed(batch)) ** 2, axis=2).T
        return total

    return np.asarray(sum(map(squares, packed)))
