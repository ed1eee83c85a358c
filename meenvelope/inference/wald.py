"""Joint Wald tests when the covariance of the coefficients is singular."""

import numpy as np
from scipy import special

from meenvelope._typing import Array
from meenvelope.estimation.linalg import triangular_factor
from meenvelope.inference.uncertainty import Uncertainty

_RANK_TOLERANCE = 1e-8


def testable_contrasts(contrasts: Array, values: Array, mean: Array, p: int, u: int) -> tuple[Array, Array]:
    """Reduce "contrasts @ B.ravel() = values", in the frame, to the directions in which B can vary."""
    k, r = mean.shape
    lengths = np.linalg.norm(contrasts, axis=1)
    left, singular, rows = np.linalg.svd(contrasts / lengths[:, None], full_matrices=False)
    kept = singular > 1e-12 * singular[0]
    values = values / lengths
    projected = left[:, kept].T @ values
    if np.linalg.norm(values - left[:, kept] @ projected) > 1e-6 * (1 + np.linalg.norm(values)):
        raise ValueError("The constraints contradict each other.")
    rows, values = rows[kept], projected / singular[kept]

    # "This effect is zero for every response" says only that its η is: Γ cannot move a zero effect.
    constrained = rows.reshape(-1, k, r)[:, k - p :]
    coverage, combinations = np.linalg.eigh(np.einsum("iar,ibr->ab", constrained, constrained))
    whole = combinations[:, coverage > r - 1e-8]
    if whole.size and u < r:
        overlap = np.einsum("iar,aw->iwr", constrained, whole)
        if np.abs(values @ overlap.reshape(len(rows), -1)).max() < 1e-8 * (1 + np.abs(values).max()):
            outside = overlap[:, :, u:].reshape(len(rows), -1)
            rest = np.linalg.svd(outside)[0][:, outside.shape[1] :]
            rows, values = rest.T @ rows, rest.T @ values
    if not len(rows):
        return rows, values

    # B cannot move outside the envelope for those combinations of predictors that η annihilates.
    vectors, sizes, _ = np.linalg.svd(mean[k - p :, :u]) if u else (np.eye(p), np.zeros(0), None)
    inert = vectors[:, np.count_nonzero(sizes) :]
    moving = rows.reshape(-1, k, r).copy()
    moving[:, k - p :, u:] -= inert @ (inert.T @ moving[:, k - p :, u:])
    left, singular, _ = np.linalg.svd(moving.reshape(len(rows), -1), full_matrices=False)
    left = left[:, singular > _RANK_TOLERANCE]
    return left.T @ rows, left.T @ values


def wald_test(contrasts: Array, values: Array, mean: Array, uncertainty: Uncertainty) -> tuple[float, float, float]:
    """The F statistic, its denominator degrees of freedom and the p-value, for contrasts of full rank."""
    rank = len(contrasts)
    if rank == 0 or rank > uncertainty.root.shape[1]:
        return np.nan, np.nan, np.nan
    root = triangular_factor((contrasts @ uncertainty.root).T)
    scale, df = uncertainty.f_reference(contrasts)
    statistic = scale * float(np.sum(np.linalg.solve(root.T, contrasts @ mean.ravel() - values) ** 2)) / rank
    pvalue = special.chdtrc(rank, rank * statistic) if np.isinf(df) else special.fdtrc(rank, df, statistic)
    return statistic, df, float(pvalue)


def two_sided_pvalue(statistic: Array, df: Array) -> Array:
    return np.where(np.isinf(df), 2 * special.ndtr(-np.abs(statistic)), 2 * special.stdtr(df, -np.abs(statistic)))


def critical_value(alpha: float, df: Array) -> Array:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval; got {alpha!r}.")
    return np.where(np.isinf(df), -special.ndtri(alpha / 2), -special.stdtrit(df, alpha / 2))
