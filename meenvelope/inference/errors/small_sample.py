"""Small-sample corrections in the manner of Kenward and Roger (1997).

With Φ = G G' from the expected information, everything here is a t x t matrix in the coordinates of
G's columns. The plug-in Φ is too small by a relative amount D, which has three parts: Kackar and
Harville's term for the estimated covariances, the bias of their ML estimates, and the degrees of
freedom lost where Γ is learnt from Σ_ε. Dividing by I - D, instead of multiplying by I + D, makes the
correction exact for ordinary regression, and for a growth curve with any number of covariates.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.likelihood.curvature import dense_chunks, directions_of
from meenvelope.estimation.likelihood.outer import Vectors
from meenvelope.estimation.likelihood.precision import as_pairs, load
from meenvelope.estimation.linalg import TINY, lower_positions, symmetrized, transposed
from meenvelope.inference.errors import degrees
from meenvelope.inference.errors.information import Information, TooLarge
from meenvelope.inference.uncertainty import forms_along, squared_forms, variances

MAX_CELLS = 10**8  # of the (P, t, t) slopes: 800 MB
_RANK_TOLERANCE = 1e-11  # of the singular values of G, with its rows scaled to unit length


def check_correction(n_covariance: int, n_coefficients: int) -> None:
    if n_covariance * n_coefficients**2 > MAX_CELLS:
        raise TooLarge(
            f"The small-sample correction for {n_coefficients:,} coefficients and {n_covariance:,} covariance "
            "parameters needs too much memory; correction=False does without it."
        )


def squared_shares(parts: Iterable[Array]) -> Array:
    """(..., t, t): Σ A², from units' shares A of the information, (..., units, some, t) at a time."""
    stacks = (part.reshape(*part.shape[:-3], -1, part.shape[-1]) for part in parts)
    return np.asarray(sum(transposed(stack) @ stack for stack in stacks))


def restoring(loss: Array) -> Array:
    """(..., t, t): the inverse root of I - loss, less I. For a sandwich it does on average what CR2 does by unit."""
    values, vectors = np.linalg.eigh(loss)
    growth = (1 - np.clip(values, -degrees.MAX_LOSS, degrees.MAX_LOSS)) ** -0.5 - 1
    return vectors * growth[..., None, :] @ transposed(vectors)


def _sandwich_map(covariance: Array, left: int, right: int) -> Array:
    """The matrix of M -> E[dΣ1 M dΣ2] on flattened left x right matrices, from the block of W for Σ1 and Σ2."""
    full = covariance[lower_positions(left)][:, :, lower_positions(right)]
    full = full * (1 + np.eye(left))[:, :, None, None] * (1 + np.eye(right))
    return full.transpose(1, 2, 0, 3).reshape(left * right, left * right)


class SmallSample:
    """`plug_in_loss` and `ml_loss` make up D, less `reml_gain`. `from_residual` is the share of Φ's information
    that comes from Σ_ε. All four are (t, t).
    """

    def __init__(self, information: Information, covariances_root: Array | None = None) -> None:
        """`covariances_root` replaces the one from the expected information."""
        self.evaluation = evaluation = information.evaluation
        data = evaluation.data
        self.root = information.mean_root(information.expected_root)  # (kr, t): G
        self._covariance_root = information.covariances_root if covariances_root is None else covariances_root
        self.covariance = self._covariance_root @ self._covariance_root.T  # (P, P): Kenward and Roger's W
        t = self.root.shape[1]
        check_correction(len(self.covariance), t)
        self._bases = information.chart.bases
        self.slopes, self._squares = self._derivatives()
        self.from_residual = np.eye(t) - self.root.T @ evaluation.information @ self.root
        self.within_df = data.strata.within_df

    @cached_property
    def _weighted(self) -> Array:
        """(P, t, t)."""
        return np.tensordot(self.covariance, self.slopes, 1)

    @cached_property
    def estimation_loss(self) -> Array:
        """Kackar and Harville's. Satterthwaite's method does without it, and it is the dearest part."""
        squares, t = self._squares, self.root.shape[1]
        if squares is None:
            squares = directions_of(self.evaluation, self._bases).weighted_gram(self._solved(), self._covariance_root)
        return squares - self.slopes.reshape(-1, t).T @ self._weighted.reshape(-1, t)

    @property
    def plug_in_loss(self) -> Array:
        data = self.evaluation.data
        return self.estimation_loss + self.from_residual * (data.r + data.k) / self.within_df

    @property
    def ml_loss(self) -> Array:
        return np.tensordot(self.slopes.trace(axis1=1, axis2=2) / 2, self._weighted, 1)

    @property
    def reml_gain(self) -> Array:
        """REML has already allowed for the coefficients that it integrates out."""
        known = self.root.T @ self.evaluation.information
        known = known @ self.evaluation.mean_covariance @ known.T
        return np.tensordot(np.tensordot(self.slopes, known, 2) / 2, self._weighted, 1) * self.evaluation.reml

    def _solved(self) -> Vectors:
        return self.evaluation.solved_changes(self.root.T.reshape(-1, *self.evaluation.mean.shape))

    def _derivatives(self) -> tuple[Array, Array | None]:
        """Kenward and Roger's (P, t, t) slopes P_a; and their (t, t) Σ W_ab Q_ab, if that comes with them."""
        if self.evaluation.data.structure.is_one_free_level:
            return self._one_level_derivatives(self._bases[0])
        return directions_of(self.evaluation, self._bases).slopes(self._solved()), None

    def _one_level_derivatives(self, basis: Array) -> tuple[Array, Array]:
        """The same at a cost that grows far more slowly with P."""
        data, t = self.evaluation.data, self.root.shape[1]
        k, r, qr = data.k, data.r, len(basis)
        by_residual, by_random = data.vector.residual.span, data.vector.levels[0].span
        w = self.covariance
        residual_map = _sandwich_map(w[by_residual, by_residual], r, r)
        mixed_map = _sandwich_map(w[by_residual, by_random], r, qr)
        random_map = _sandwich_map(w[by_random, by_random], qr, qr)
        slopes, squares = np.zeros((len(w), t, t)), np.zeros((t, t))
        for bucket, inverse, _ in dense_chunks(self.evaluation, cells=r * t // 4):
            count, s, m, _ = bucket.x.shape
            shifts = (bucket.x.reshape(-1, k) @ self.root.reshape(k, r * t)).reshape(count, s, m * r, t)
            solved = inverse[:, None] @ shifts  # (C, s, m r, t)
            loaded = load(bucket.z, basis, r)  # (C, m r, qr)
            slopes[by_residual] += data.vector.residual.forms(solved.reshape(-1, r, t))
            by_effect = (transposed(loaded)[:, None] @ solved).reshape(count * s, qr, t)
            slopes[by_random] += data.vector.levels[0].forms(by_effect)
            through = inverse @ loaded
            # (C, m r, m r): Σ W_ab V_a V⁻¹ V_b, from the three pairs of parts
            pairs = (as_pairs(inverse, r) @ residual_map).reshape(count, m, m, r, r)
            middle = pairs.swapaxes(2, 3).reshape(inverse.shape)
            mixed = 2 * (through.reshape(count * m, r * qr) @ mixed_map).reshape(loaded.shape)
            random = ((transposed(loaded) @ through).reshape(count, qr * qr) @ random_map).reshape(count, qr, qr)
            middle = middle + (mixed + loaded @ random) @ transposed(loaded)
            squares += solved.reshape(-1, t).T @ (middle[:, None] @ solved).reshape(-1, t)
        return slopes, symmetrized(squares)

    @cached_property
    def _to_coordinates(self) -> Array:
        """(t, kr): a left inverse of G."""
        lengths = np.maximum(np.linalg.norm(self.root, axis=1), TINY)
        return np.linalg.pinv(self.root / lengths[:, None], rcond=_RANK_TOLERANCE) / lengths

    @property
    def uncorrelated_slopes(self) -> Array:
        """(rank, t, t): the slopes by parameters whose estimates are uncorrelated and have a variance of one."""
        return np.tensordot(self._covariance_root.T, self.slopes, 1)

    def inflated(self, root: Array, loss: Array) -> Array:
        """Another (kr, columns) root over the same tangent space, divided by the root of I - loss."""
        return root + self.root @ restoring(loss) @ (self._to_coordinates @ root)

    def _slopes_along(self, directions: Array) -> Array:
        """(rank, b, b): `uncorrelated_slopes` for (b, t) directions."""
        return np.tensordot(self._covariance_root.T, directions @ self.slopes @ directions.T, 1)

    def variability(self, directions: Array) -> tuple[Array, Array]:
        """Kenward and Roger's A1 and A2 for (rank, t) orthonormal directions."""
        a1, a2 = degrees.variability(self._slopes_along(directions))
        trace, squares = degrees.variability((directions @ self.from_residual @ directions.T)[None])
        return a1 + 2 * squares / self.within_df, a2 + (trace + squares) / self.within_df

    def satterthwaite(self, directions: Array, weights: Array) -> Array:
        """(m, f) degrees of freedom, for (f, b, t) directions and (m, b) weights."""
        spread = np.hstack([squared_forms(weights, [self._slopes_along(one)[None]]) for one in directions])
        share = forms_along(directions, weights, self.from_residual)
        return degrees.satterthwaite_df(variances(directions, weights), spread + 2 * share**2 / self.within_df)
