"""Response partial least squares on arrays."""

import numpy as np

from meenvelope._typing import Array


def simpls_basis(y: Array, x: Array, u: int) -> Array:
    """De Jong's SIMPLS with the roles of y and x exchanged, for centred data: up to u orthonormal columns."""
    covariance, cross = y.T @ y, y.T @ x
    smallest = 1e-10 * np.linalg.norm(cross)
    weights, loadings = np.zeros((y.shape[1], 0)), np.zeros((y.shape[1], 0))
    for _ in range(u):
        vectors, values, _ = np.linalg.svd(cross - loadings @ (loadings.T @ cross), full_matrices=False)
        if values[0] <= smallest:  # the columns so far already hold the whole regression
            break
        weights = np.column_stack([weights, vectors[:, 0]])
        loadings = np.linalg.qr(covariance @ weights)[0]
    return np.linalg.qr(weights)[0]


def pls_coefficients(y: Array, x: Array, free: Array, constrained: Array, dimensions: range) -> list[Array]:
    """For each u, least squares with the constrained slopes projected on the SIMPLS basis."""
    adjustment = free @ np.linalg.lstsq(x @ free, np.hstack([y, x @ constrained]), rcond=None)[0]
    r = y.shape[1]
    columns = constrained - adjustment[:, r:]
    y, x = y - x @ adjustment[:, :r], x @ columns
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    basis = simpls_basis(y, x, dimensions[-1])
    return [adjustment[:, :r] + columns @ slopes @ basis[:, :u] @ basis[:, :u].T for u in dimensions]
