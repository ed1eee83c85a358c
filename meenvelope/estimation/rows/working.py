"""The rows of a study in well-conditioned coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import row_blocks, triangular_root


@dataclass(frozen=True)
class Coordinates:
    """The map between the user's columns and the orthonormal ones.

    The working columns are ``x @ x_basis``, ``z @ z_basis`` and ``y - x @ x_basis @ offset``.
    """

    order: Array  # (k, k): x @ order has the unconstrained columns first, then the p constrained ones
    x_basis: Array  # (k, k)
    z_basis: Array  # (q, q)
    offset: Array  # (k, r)
    p: int
    x_log_scales: Array  # (k,): REML depends on the scale of x, so it has to be given back

    def coefficients(self, working: Array) -> Array:
        return self.x_basis @ (working + self.offset)

    def working_coefficients(self, coefficients: Array) -> Array:
        return np.linalg.solve(self.x_basis, coefficients) - self.offset

    def random_root(self, working: Array) -> Array:
        return change_random_terms(self.z_basis, working)

    def working_random_root(self, root: Array) -> Array:
        return change_random_terms(np.linalg.inv(self.z_basis), root)


def change_random_terms(basis: Array, root: Array) -> Array:
    """(basis ⊗ I) root."""
    return (basis @ root.reshape(len(basis), -1)).reshape(root.shape) if root.size else root


@dataclass(frozen=True)
class WorkingRows:
    """Rows in working coordinates. `y` is NaN where a response is missing."""

    x: Array  # (N, k)
    y: Array  # (N, r)
    z: Array  # (N, q)
    group: Array  # (N,)
    n_groups: int
    coordinates: Coordinates

    def with_responses(self, y: Array) -> "WorkingRows":
        return replace(self, y=y)


def make_working_rows(y: Array, x: Array, z: Array, group: Array, free: Array, constrained: Array) -> WorkingRows:
    """Orthonormalise x, with its unconstrained columns first, and z; take from y what those columns fit."""
    n_groups = int(group.max()) + 1
    n_free = free.shape[1]
    order = np.hstack([free, constrained])
    x_root = triangular_root(triangular_root(x) @ order)
    x_basis = order @ np.linalg.inv(x_root)
    z_basis = np.linalg.inv(triangular_root(z)) * np.sqrt(n_groups) if z.size else np.zeros((0, 0))
    x = x @ x_basis
    missing = np.isnan(y)
    offset = np.zeros((x.shape[1], y.shape[1]))
    offset[:n_free] = x[:, :n_free].T @ (np.where(missing, np.nanmean(y, axis=0), y) if missing.any() else y)
    coordinates = Coordinates(order, x_basis, z_basis, offset, constrained.shape[1], np.log(np.abs(np.diag(x_root))))
    centred = np.empty(y.shape)
    for rows in row_blocks(*y.shape):
        centred[rows] = y[rows] - x[rows] @ offset
    return WorkingRows(x, centred, z @ z_basis, group, n_groups, coordinates)
