"""Joint Wald tests when the covariance of the coefficients is singular.

A hypothesis has c independent constraints. `mean` is B in the frame, (k, r), and `root` a root of Φ, (kr, t).
"""

from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import triangular_root
from meenvelope.inference.errors.degrees import f_test
from meenvelope.inference.uncertainty import Uncertainty

_REDUNDANT = 1e-12  # of the largest singular value: a constraint that follows from the others
_CONTRADICTION = 1e-6  # relative: values typed to six digits may disagree this much
_RANK_TOLERANCE = 1e-8  # for orthonormal constraints, after products and decompositions
_NOISE_MARGIN = 2  # standard errors above the expected largest singular value of pure noise
_SECOND_ORDER = 3  # standard errors by which values may miss the tangent space and still suit a nearby envelope


class JointTest(NamedTuple):
    statistic: float  # F, or a statistic that is likewise near 1 under the hypothesis
    pvalue: float
    df_constraint: int
    df_denom: float
    test: str  # whose estimates were tested, as "envelope"; or for `MultiMixedLM` how, as "sign flips"


UNTESTABLE = JointTest(np.nan, np.nan, 0, np.nan, "")


def orthonormal(contrasts: Array, values: Array) -> tuple[Array, Array]:
    """The same constraints as orthonormal rows, without those that follow from the others."""
    lengths = np.linalg.norm(contrasts, axis=1)
    left, singular, rows = np.linalg.svd(contrasts / lengths[:, None], full_matrices=False)
    kept = singular > _REDUNDANT * singular[0]
    values = values / lengths
    projected = left[:, kept].T @ values
    if np.linalg.norm(values - left[:, kept] @ projected) > _CONTRADICTION * (1 + np.linalg.norm(values)):
        raise ValueError("The constraints contradict each other.")
    return rows[kept], projected / singular[kept]


class Hypothesis:
    """The constraints "contrasts @ B.ravel() = values" in the frame, held as orthonormal rows.

    `contrasts` is (m, kr) and `values` (m,).
    """

    def __init__(self, contrasts: Array, values: Array, mean: Array, p: int, u: int) -> None:
        self._mean, self._p, self._u = mean, p, u
        k, r = mean.shape
        self._rows, self._values = orthonormal(contrasts, values)  # (c, kr) and (c,)

        # The combinations of predictors that are said to move no response at all, and the others.
        self._constrained = self._rows.reshape(-1, k, r)[:, k - p :]  # (c, p, r)
        coverage, combinations = np.linalg.eigh(np.einsum("iar,ibr->ab", self._constrained, self._constrained))
        whole = coverage > r - _RANK_TOLERANCE
        asserted = combinations[:, whole].T @ np.tensordot(self._values, self._constrained, 1)
        whole &= np.abs(asserted).max(initial=0) < _RANK_TOLERANCE * (1 + np.abs(self._values).max())
        self._silent, self._others = combinations[:, whole], combinations[:, ~whole]  # (p, some), (p, the rest)

    def keeps_envelope(self, root: Array) -> bool:
        """Whether the effects that remain under the hypothesis determine the envelope.

        If they do not, Γ turns towards the noise in the tested effects, and a test of their η rejects far
        too often. The threshold bounds what noise could show in the best of r directions.
        """
        (k, r), p, u = self._mean.shape, self._p, self._u
        others = self._others.shape[1]
        if others == p or u == r:
            return True
        if others == 0 or u == 0:
            return False
        effects = self._others.T @ self._mean[k - p :, :u]  # (others, u)
        roots = np.einsum("ao,ajt->jot", self._others, root.reshape(k, r, -1)[k - p :, :u])  # (u, others, t)
        scores = np.column_stack([_inverse_sqrt(one @ one.T) @ effect for one, effect in zip(roots, effects.T)])
        weakest = np.linalg.svd(scores, compute_uv=False)[-1] if others >= u else np.linalg.norm(scores, axis=0).min()
        return bool(weakest > np.sqrt(others) + np.sqrt(r) + _NOISE_MARGIN)

    def testable(self, root: Array) -> tuple[Array, Array]:
        """The (rank, kr) constraints in the directions in which B can vary, and their (rank,) values."""
        (k, r), p, u = self._mean.shape, self._p, self._u
        rows, values = self._rows, self._values
        if self._silent.size and u < r:  # that says only that their η is zero: Γ cannot move a zero effect
            outside = np.einsum("iar,aw->iwr", self._constrained[:, :, u:], self._silent).reshape(len(rows), -1)
            rest = np.linalg.svd(outside)[0][:, outside.shape[1] :]
            rows, values = rest.T @ rows, rest.T @ values
        if not len(rows):
            return rows, values

        # B cannot move outside the envelope for those combinations of predictors that η annihilates.
        vectors, sizes, _ = np.linalg.svd(self._mean[k - p :, :u]) if u else (np.eye(p), np.zeros(0), None)
        inert = vectors[:, np.count_nonzero(sizes) :]  # (p, p - rank of η)
        moving = rows.reshape(-1, k, r).copy()
        moving[:, k - p :, u:] -= inert @ (inert.T @ moving[:, k - p :, u:])
        left, singular, _ = np.linalg.svd(moving.reshape(len(rows), -1), full_matrices=False)
        moves = singular > _RANK_TOLERANCE
        gaps = left.T @ (rows @ self._mean.ravel() - values)
        # Values that another envelope could meet differ in the fixed directions only to second order.
        allowed = np.linalg.norm(gaps[moves]) + _SECOND_ORDER * np.linalg.norm(rows @ root) if u else 0
        if np.linalg.norm(gaps[~moves]) > allowed + _RANK_TOLERANCE * (1 + np.linalg.norm(values)):
            raise ValueError(f"No envelope with u = {u} has such coefficients. Test them on the standard results.")
        return left[:, moves].T @ rows, left[:, moves].T @ values


def _inverse_sqrt(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(np.where(values > _REDUNDANT * values[-1], values, np.inf)) @ vectors.T


def wald_test(contrasts: Array, values: Array, mean: Array, uncertainty: Uncertainty) -> tuple[float, float, float]:
    """The F statistic, its denominator degrees of freedom and the p-value, for (rank, kr) contrasts of full rank."""
    rank = len(contrasts)
    if rank == 0 or rank > uncertainty.root.shape[1]:
        return np.nan, np.nan, np.nan
    root = triangular_root((contrasts @ uncertainty.root).T)
    chi_square = np.sum(np.linalg.solve(root.T, contrasts @ mean.ravel() - values) ** 2)
    return tuple(f_test(chi_square, rank, uncertainty.f_reference(contrasts)).ravel().tolist())
