"""Small-matrix kernels, batched over a leading axis."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from meenvelope._typing import Array

TINY = 1e-300  # keeps a division or a logarithm finite
_CACHE_CELLS = 2**16  # of a piece of a tall matrix that stays in cache
_UNIDENTIFIED = 1e-13  # of the largest eigenvalue: anything smaller is rounding
_LARGEST_BORDERED = 32  # the order above which LAPACK wins whatever the size of the batch


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def symmetrized(stack: Array) -> Array:
    return (stack + transposed(stack)) / 2


def cholesky(matrix: Array) -> Array:
    """Lower Cholesky root of one matrix, without numpy's overhead."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return root


def cholesky_solve(root: Array, right: Array) -> Array:
    return lapack.dpotrs(root, right, lower=True)[0] if right.size else right


def solve(matrix: Array, right: Array) -> Array:
    *_, solution, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """Left singular vectors and values of a matrix with no more rows than columns."""
    if not matrix.size:
        return np.zeros((0, 0)), np.zeros(0)
    if not np.isfinite(matrix.sum()):
        raise np.linalg.LinAlgError("the matrix is not finite")
    _, values, vectors, failed = lapack.dgesvd(matrix.T, full_matrices=False)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return vectors.T, values


def row_blocks(count: int, width: int) -> list[slice]:
    """Pieces of a tall matrix that stay in cache."""
    step = max(4 * width, _CACHE_CELLS // width)
    return [slice(start, start + step) for start in range(0, count, step)]


def triangular_root(rows: Array) -> Array:
    """R of the QR factorisation, which has the same cross-product. Fewer rows than columns are left as they are."""
    count, width = rows.shape
    if count < width or width == 0:
        return rows[:width]
    if count > 4 * width and count * width > _CACHE_CELLS:
        return triangular_root(np.concatenate([triangular_root(rows[part]) for part in row_blocks(count, width)]))
    return lapack.dgeqrf(rows)[0][:width] * _upper_mask(width)


@lru_cache(maxsize=16)
def _upper_mask(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def psd_root(matrix: Array) -> Array:
    """A square L with L L' equal to a symmetric matrix, whose negative eigenvalues count as zero."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def psd_inverse_root(matrix: Array) -> Array:
    """A root of a generalised inverse that ignores unidentified directions, whatever the scale of the rest."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = values > _UNIDENTIFIED * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def inverse_root(stack: Array) -> tuple[Array, Array]:
    """Inverse Cholesky roots W, so that each inverse is W'W, and the log-determinants."""
    count, size, _ = stack.shape
    if not size:
        return stack, np.zeros(count)
    if count >= 3 * size + 8 and size <= _LARGEST_BORDERED:
        root = _bordered_inverse_root(stack)
    else:
        root = np.linalg.cholesky(stack)
        for one in root:
            lapack.dtrtri(one.T, overwrite_c=True)
    return root, -2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)


def _bordered_inverse_root(stack: Array) -> Array:
    """One row at a time across the whole batch: for many small matrices this beats LAPACK."""
    matrices = np.ascontiguousarray(stack.transpose(1, 2, 0))
    root = np.zeros_like(matrices)
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(len(matrices)):
            done = root[:j, :j]
            row = np.einsum("abn,bn->an", done, matrices[j, :j])
            root[j, j] = pivot = (matrices[j, j] - np.einsum("an,an->n", row, row)) ** (-1 / 2)
            row *= -pivot
            np.einsum("an,abn->bn", row, done, out=root[j, :j])
    if not np.isfinite(root[-1]).all():
        raise np.linalg.LinAlgError("a matrix is not positive definite")
    return np.ascontiguousarray(root.transpose(2, 0, 1))


@lru_cache(maxsize=16)
def lower_indices(size: int) -> tuple[Array, Array]:
    """Rows and columns of the lower triangle, the order of all covariance parameters."""
    rows, columns = np.tril_indices(size)
    return rows, columns


@lru_cache(maxsize=16)
def lower_positions(size: int) -> Array:
    """For each entry of a symmetric matrix, its place in `lower_indices`."""
    rows, columns = lower_indices(size)
    positions = np.empty((size, size), dtype=np.intp)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions
