"""A variance for each visit and a covariance for each pair, as in MMRM.

R = K K', where φ is the lower triangle of K with its diagonal as 2 log K. Times are the visits' positions 0, 1, ...
"""

import itertools
from collections.abc import Sequence

import numpy as np

from meenvelope._typing import Array
from meenvelope.over_time.shape import Schedule, Shape


class ByVisit(Shape):
    def __init__(self, schedule: Schedule) -> None:
        self._m = len(schedule.times)
        self._rows, self._columns = np.tril_indices(self._m)
        self._on_diagonal, self.size = self._rows == self._columns, len(self._rows)

    def start(self, correlation: float) -> Array:
        phi = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(self._m))[self._rows, self._columns]
        phi[self._on_diagonal] = 2 * np.log(phi[self._on_diagonal])
        return phi

    def keys(self, first: Array, second: Array, same_row: Array) -> Array:
        """Positions in R.ravel(), in its lower triangle."""
        return (np.maximum(first, second) * self._m + np.minimum(first, second)).astype(np.intp)

    def _root(self, phi: Array) -> tuple[Array, Array]:
        """K, and the derivative of each of its entries by its own φ."""
        entries, root = phi.copy(), np.zeros((*phi.shape[:-1], self._m, self._m))
        entries[..., self._on_diagonal] = np.exp(phi[..., self._on_diagonal] / 2)
        root[..., self._rows, self._columns] = entries
        return root, np.where(self._on_diagonal, entries / 2, 1)

    def values(self, phi: Array, keys: Array) -> Array:
        root, _ = self._root(phi)
        return (root @ root.swapaxes(-1, -2))[..., keys // self._m, keys % self._m]

    def jacobian(self, phi: Array, keys: Array) -> Array:
        (root, rates), a, b = self._root(phi), self._rows, self._columns
        i, j = np.divmod(keys[:, None], self._m)
        return ((i == a) * root[..., j, b] + (j == a) * root[..., i, b]) * rates[..., None, :]

    def second_order(self, phi: Array, keys: Array, slope: Array) -> Array:
        (root, rates), a, b, each = self._root(phi), self._rows, self._columns, np.arange(self.size)
        by_entry = np.zeros(root.shape)
        by_entry[..., keys // self._m, keys % self._m] = slope
        by_entry = by_entry + by_entry.swapaxes(-1, -2)
        hessian = by_entry[..., a[:, None], a] * (b[:, None] == b) * rates[..., None] * rates[..., None, :]
        hessian[..., each, each] += self._on_diagonal * (by_entry @ root)[..., a, b] * rates / 2
        return hessian

    def named_correlations(self, phi: Array, visits: Sequence[object]) -> dict[str, Array]:
        root, _ = self._root(phi)
        unit = root / np.linalg.norm(root, axis=-1, keepdims=True)
        correlations, pairs = unit @ unit.swapaxes(-1, -2), itertools.combinations(range(self._m), 2)
        return {f"rho[{visits[i]}, {visits[j]}]": correlations[..., i, j] for i, j in pairs}
