"""Linear dependence among columns, judged in a way that no change of units or origin affects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from meenvelope._typing import Array
from meenvelope.data.sampling import spread_sample

PREDICTOR_TOLERANCE = 1e-9  # of a column's spread: lets a cubic in calendar years through
RESPONSE_TOLERANCE = 1e-7  # beyond this the residual covariance is singular in double precision
_ROUNDING = 1e-14  # of a column's size, offset included
_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Dependence:
    """Column `column` is the other columns times `weights`; a negligible weight is exactly zero."""

    column: int
    weights: Array

    @property
    def columns(self) -> list[int]:
        return [*map(int, np.flatnonzero(self.weights)), self.column]


def normalise(matrix: Array, centre: bool, tolerance: float) -> tuple[Array, Array, Array]:
    """Return a scaled, perhaps centred copy, the norms at which its columns count as zero, and the scales."""
    scale = np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))
    scale[scale == 0] = 1
    matrix = np.divide(matrix, scale, order="F")
    if centre and len(matrix):
        matrix -= matrix.mean(axis=0)
    spread = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return matrix, tolerance * spread + _ROUNDING * np.sqrt(len(matrix)), scale


def dependences(matrix: Array, floors: Array) -> list[Dependence]:
    """Find each column that earlier independent columns fit to within its floor."""
    width = matrix.shape[1]
    step = max(_CHUNK_ROWS, 4 * width)
    triangle: Any = np.zeros((0, width))
    for start in range(0, len(matrix), step):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + step]]), mode="r")
    if len(triangle) == width and (np.abs(triangle.diagonal()) > floors).all():
        return []
    # Past the first dependent column the diagonal means nothing, so orthogonalise again without it.
    basis, coordinates = np.zeros((width, len(triangle))), np.zeros((width, width))
    independent: list[int] = []
    found = []
    for j, column in enumerate(triangle.T):
        rank = len(independent)
        inside = basis[:rank] @ column
        rest = column - inside @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]
        length = np.linalg.norm(rest)
        if length > floors[j]:
            basis[rank], coordinates[:rank, rank], coordinates[rank, rank] = rest / length, inside, length
            independent.append(j)
            continue
        weights = np.zeros(width)
        if rank:
            solved = solve_triangular(coordinates[:rank, :rank], inside)
            matters = np.abs(solved) * np.linalg.norm(coordinates[:rank, :rank], axis=0) > 10 * floors[j]
            weights[independent] = np.where(matters, solved, 0)
        found.append(Dependence(j, weights))
    return found


def constant_weights(matrix: Array) -> Array | None:
    """Return w such that `matrix @ w` is a column of ones, or None if the columns do not span it."""
    weights = np.zeros(matrix.shape[1])
    for j, column in enumerate(matrix.T):
        if column[0] != 0 and column[0] == column[-1] and (column == column[0]).all():
            weights[j] = 1 / column[0]
            return weights
    if not dependences(*normalise(matrix[spread_sample(len(matrix))], True, PREDICTOR_TOLERANCE)[:2]):
        return None
    centred, floors, scale = normalise(matrix, True, PREDICTOR_TOLERANCE)
    for found in dependences(centred, floors):
        weights = -found.weights / scale
        weights[found.column] = 1 / scale[found.column]
        level = matrix.mean(axis=0) @ weights
        if abs(level) > PREDICTOR_TOLERANCE * (np.abs(weights) @ scale):
            weights /= level
            whole = np.round(weights)  # dummies sum to one exactly
            return whole if np.allclose(weights, whole, rtol=1e-9, atol=0) else weights
    return None


def remove_subject_effects(matrix: Array, z: Array, group: Array) -> int:
    """Replace the columns by their residuals on each subject's own z. Return the sum of the ranks of z."""

    def project_out(column: Array, direction: Array) -> None:
        column -= np.bincount(group, column * direction)[group] * direction

    basis: list[Array] = []
    rank = 0
    for original in z.T:
        column = original.copy()
        for direction in basis * 2:  # twice, for orthogonality when a subject's columns are nearly parallel
            project_out(column, direction)
        length = np.sqrt(np.bincount(group, column**2))
        independent = length > PREDICTOR_TOLERANCE * np.sqrt(np.bincount(group, original**2))
        basis.append(column / np.where(independent, length, np.inf)[group])
        rank += int(independent.sum())
    for column in matrix.T:
        for direction in basis:
            project_out(column, direction)
    return rank
