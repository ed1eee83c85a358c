"""Algebra on tiny matrices that run along the axes before the last. A bad one gives NaN, and stops no other."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import positive_inverse

_DEPENDENT = 1e-10  # of a column's sum of squares: a pivot below this is rounding


def times(left: Array, right: Array) -> Array:
    """(..., a, b, C) by (..., b, c, C)."""
    if left.shape[-2] == 1:
        return left * right
    return np.einsum("...abn,...bcn->...acn", left, right)


def flipped(stack: Array) -> Array:
    return stack.swapaxes(-2, -3)


def swept(stack: Array, count: int) -> tuple[Array, Array]:
    """Sweep symmetric (..., m, m, C) matrices on `count` pivots, and give the log-determinant of that block.

    The block becomes minus its inverse, the columns beside it the regression's coefficients, and the rest what the
    regression leaves.
    """
    stack, logdet = stack.copy(), np.zeros(stack.shape[:-3] + stack.shape[-1:])
    for j in range(count):
        pivot = stack[..., j, j, :].copy()
        logdet += np.log(pivot)
        if stack.shape[-2] > 1:
            row = stack[..., j, :, :] / pivot[..., None, :]
            stack -= stack[..., :, j, None, :] * row[..., None, :, :]
            stack[..., j, :, :] = stack[..., :, j, :] = row
        stack[..., j, j, :] = -1 / pivot
    return stack, logdet


def inverses(stack: Array) -> tuple[Array, Array]:
    """Of (..., m, m) matrices, with log-determinants that are NaN for those that are not positive definite."""
    flat = stack.reshape(-1, *stack.shape[-2:])
    try:
        inverse, logdets = positive_inverse(flat)
    except np.linalg.LinAlgError:
        negated, logdets = swept(flat.T, flat.shape[1])
        inverse = -negated.T
    return np.ascontiguousarray(inverse).reshape(stack.shape), logdets.reshape(stack.shape[:-2])


def upper_root(gram: Array) -> Array:
    """T with T'T equal to each semidefinite (B, q, q, C) matrix. A column that follows from earlier ones has no row."""
    root = np.zeros(gram.shape)
    for j in range(gram.shape[1]):
        row = gram[:, j, j:] - np.sum(root[:, :j, j, None] * root[:, :j, j:], axis=1)
        root[:, j, j:] = row / np.sqrt(np.where(row[:, :1] > _DEPENDENT * gram[:, j, j, None], row[:, :1], np.inf))
    return root


def solve_transposed(root: Array, right: Array) -> Array:
    """U with T'U = right, for (B, q, q, C) roots and (B, p, q, C) right sides."""
    solved = np.empty(right.shape)
    for j in range(root.shape[1]):
        rest = right[:, :, j] - sum(root[:, None, i, j] * solved[:, :, i] for i in range(j))
        solved[:, :, j] = rest / np.where(root[:, None, j, j] > 0, root[:, None, j, j], np.inf)
    return solved
