"""What every kind of standard error provides, and the quadratic forms that they are made of."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import lower_indices, row_blocks, transposed, triangular_root
from meenvelope.inference.errors.degrees import Reference, hotelling, pooled_hotelling


class Uncertainty(Protocol):
    @property
    def root(self) -> Array:
        """(kr, t): a root of Φ."""

    def df(self, bases: Array, weights: Array) -> Array:
        """(m, f): the degrees of freedom of the contrasts weights @ bases, for (f, b, kr) and (m, b) arrays."""

    def f_reference(self, contrasts: Array) -> Reference:
        """For a joint test of (rank, kr) contrasts."""


def df_of_each(uncertainty: Uncertainty, contrasts: Array) -> Array:
    """(m,): the degrees of freedom of each of (m, kr) contrasts."""
    return uncertainty.df(contrasts[:, None], np.ones((1, 1)))[0]


def hotelling_for(uncertainty: Uncertainty, contrasts: Array, root: Array) -> Reference:
    """From the df of (rank, kr) contrasts, once a `root` of Φ makes them uncorrelated."""
    orthonormal = np.linalg.solve(triangular_root((contrasts @ root).T).T, contrasts)
    return pooled_hotelling(df_of_each(uncertainty, orthonormal))


@dataclass(frozen=True)
class FixedDf:
    root: Array
    degrees: float = np.inf

    def df(self, bases: Array, weights: Array) -> Array:
        return np.full((len(weights), len(bases)), self.degrees)

    def f_reference(self, contrasts: Array) -> Reference:
        return hotelling(self.degrees, len(contrasts))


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
