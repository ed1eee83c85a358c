"""The shape of R with a variance for each visit and a covariance for each pair, as in MMRM.

R = K K', where φ is the lower triangle of K with its diagonal as 2 log K. Times are the visits' positions 0, 1, ...
"""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.vector import Part
from meenvelope.estimation.linalg import cholesky, lower_indices


class ByVisit:
    is_markov = needs_negative_start = False

    def __init__(self, n_visits: int) -> None:
        self._part = Part(n_visits, lower_indices(n_visits), 0)
        self._on_diagonal = self._part.rows == self._part.columns
        self.size = self._part.size

    def start(self, correlation: float) -> Array:
        phi = cholesky(correlation + (1 - correlation) * np.eye(self._part.order)).take(self._part.flat)
        phi[self._on_diagonal] = 2 * np.log(phi[self._on_diagonal])
        return phi

    def keys(self, first: Array, second: Array, same_row: Array) -> Array:
        """Positions in R.ravel(), in its lower triangle."""
        return (np.maximum(first, second) * self._part.order + np.minimum(first, second)).astype(np.intp)

    def _root(self, phi: Array) -> tuple[Array, Array]:
        """K, and the derivative of each of its entries by its own φ."""
        entries, root = phi.copy(), np.zeros((self._part.order,) * 2)
        entries[self._on_diagonal] = np.exp(phi[self._on_diagonal] / 2)
        root.put(self._part.flat, entries)
        return root, np.where(self._on_diagonal, entries / 2, 1)

    def values(self, phi: Array, keys: Array) -> Array:
        root, _ = self._root(phi)
        return (root @ root.T).take(keys)

    def jacobian(self, phi: Array, keys: Array) -> Array:
        (root, rates), a, b = self._root(phi), self._part.rows, self._part.columns
        i, j = np.divmod(keys[:, None], self._part.order)
        return ((i == a) * root[j, b] + (j == a) * root[i, b]) * rates

    def second_order(self, phi: Array, keys: Array, slope: Array) -> Array:
        root, rates = self._root(phi)
        by_entry = np.zeros(root.shape)
        by_entry.put(keys, slope)
        first, second, a, b = self._part.same_column
        hessian = np.diag(self._on_diagonal * (slope @ self.jacobian(phi, keys)) / 2)
        hessian[first, second] += (by_entry + by_entry.T)[a, b] * rates[first] * rates[second]
        return hessian
