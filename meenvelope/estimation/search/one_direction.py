"""The 1D algorithm of Cook and Zhang (2016), which finds Γ one column at a time."""

import numpy as np
from scipy.linalg import lapack

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY, solve

_MAX_STEPS = 50  # the search in one dimension needs about five
_TOLERANCE = 1e-9  # relative to the least eigenvalue; EM's own stopping rule is far looser


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors, failed = lapack.dsyev(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def _best_direction(first: Array, second: Array) -> Array:
    """An orthogonal matrix whose first column w minimises log w'Aw + log w'Bw.

    2 sqrt(ab) is the least of a s + b / s over s. So for some s, w has the least eigenvalue of
    s A + B / s, which leaves a search in one dimension. It starts from the best eigenvector of A or B.
    """
    candidates = np.hstack([_eigen(first)[1], _eigen(second)[1]])
    a, b = ((candidates * (matrix @ candidates)).sum(axis=0) for matrix in (first, second))
    best = (a * b).argmin()
    s = safe = np.sqrt(b[best] / a[best])
    least = np.inf
    for _ in range(_MAX_STEPS):
        values, trial = _eigen(s * first + second / s)
        if values[0] > least * (1 + _TOLERANCE) and s != safe:
            s = safe
            continue
        least, vectors = values[0], trial
        slopes = vectors.T @ ((s * first - second / s) @ vectors[:, 0])  # by log s
        if abs(slopes[0]) < _TOLERANCE * least:
            break
        safe = s * np.sqrt((least - slopes[0]) / (least + slopes[0]))  # the best s for this w never does worse
        bend = least - 2 * (slopes[1:] ** 2 / (values[1:] - least + TINY)).sum()
        s = s * np.exp(-slopes[0] / bend) if bend > abs(slopes[0]) else safe
    return vectors


def one_direction_at_a_time(residual: Array, total: Array, u: int) -> Array:
    """An orthogonal basis whose first u columns estimate Γ, from the residual and total moments."""
    r = len(residual)
    basis = np.eye(r)
    for done in range(u if u < r else 0):
        rest = basis[:, done:]
        basis[:, done:] = rest @ _best_direction(
            rest.T @ residual @ rest, solve(rest.T @ total @ rest, np.eye(r - done))
        )
    return basis
