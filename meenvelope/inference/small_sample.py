"""Small-sample corrections in the manner of Kenward and Roger (1997).

With Φ = G G' from the expected information, everything here is a t x t matrix in the coordinates of
G's columns. The plug-in Φ is too small by a relative amount D, which has three parts: Kackar and
Harville's term for the estimated covariances, the bias of their ML estimates, and the degrees of
freedom lost where Γ is learnt from Σ_ε. Dividing by I - D, instead of multiplying by I + D, makes the
correction exact for ordinary regression, and for a growth curve with any number of covariates.
"""

from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.curvature import dense_chunks
from meenvelope.estimation.linalg import lower_indices, lower_positions, symmetrized, transposed
from meenvelope.estimation.precision import as_pairs, load
from meenvelope.estimation.starts import split_strata
from meenvelope.inference.information import Information

MAX_CELLS = 10**8
_MAX_LOSS = 0.9  # of the information; first-order terms can claim more than there is


def _sandwich_map(covariance: Array, left: int, right: int) -> Array:
    """The matrix of M -> E[dΣ1 M dΣ2] on flattened left x right matrices."""
    full = covariance[lower_positions(left)][:, :, lower_positions(right)]
    full = full * (1 + np.eye(left))[:, :, None, None] * (1 + np.eye(right))
    return full.transpose(1, 2, 0, 3).reshape(left * right, left * right)


def _add_slopes(slopes: Array, vectors: Array) -> None:
    """Add f_a' f_b + f_b' f_a for each parameter (a, b), from (rows, size, t) vectors."""
    rows, size, t = vectors.shape
    for a in range(size):
        products = (vectors[:, : a + 1].reshape(rows, -1).T @ vectors[:, a]).reshape(a + 1, t, t)
        slopes[a * (a + 1) // 2 :][: a + 1] += products + transposed(products)


class SmallSample:
    def __init__(self, information: Information) -> None:
        self.evaluation = evaluation = information.evaluation
        data = evaluation.data
        self.root = information.mean_root(information.expected_inverse)
        self.covariance = information.covariance_of_covariances
        t = self.root.shape[1]
        if len(self.covariance) * t * t > MAX_CELLS:
            raise ValueError(
                f"The small-sample correction for {t:,} coefficients and {len(self.covariance):,} covariance "
                'parameters needs too much memory. Use correction=False or cov_type="bootstrap".'
            )
        self.slopes, squares = self._derivatives(information.chart.basis)
        weighted = np.tensordot(self.covariance, self.slopes, 1)
        self.plug_in_loss = squares - self.slopes.reshape(-1, t).T @ weighted.reshape(-1, t)
        self.from_residual = np.eye(t) - self.root.T @ evaluation.information @ self.root
        self.within_df = split_strata(data).within_df
        self.plug_in_loss += self.from_residual * (data.r + data.k) / self.within_df
        self.ml_loss = np.tensordot(self.slopes.trace(axis1=1, axis2=2) / 2, weighted, 1)
        known = self.root.T @ evaluation.information
        known = known @ evaluation.mean_covariance @ known.T
        # REML has already allowed for the coefficients that it integrates out.
        self.reml_gain = np.tensordot(np.tensordot(self.slopes, known, 2) / 2, weighted, 1) * evaluation.reml

    def _derivatives(self, basis: Array) -> tuple[Array, Array]:
        """Kenward and Roger's P_a for each covariance parameter, and their Σ W_ab Q_ab."""
        data, t = self.evaluation.data, self.root.shape[1]
        k, r, qr = data.k, data.r, len(basis)
        split = len(lower_indices(r)[0])
        w = self.covariance
        residual_map = _sandwich_map(w[:split, :split], r, r)
        mixed_map = _sandwich_map(w[:split, split:], r, qr)
        random_map = _sandwich_map(w[split:, split:], qr, qr)
        slopes, squares = np.zeros((len(w), t, t)), np.zeros((t, t))
        for bucket, inverse, _ in dense_chunks(self.evaluation, cells=r * t // 4):
            count, s, m, _ = bucket.x.shape
            shifts = (bucket.x.reshape(-1, k) @ self.root.reshape(k, r * t)).reshape(count, s, m * r, t)
            solved = inverse[:, None] @ shifts
            loaded = load(bucket.z, basis, r)
            _add_slopes(slopes[:split], solved.reshape(-1, r, t))
            _add_slopes(slopes[split:], (transposed(loaded)[:, None] @ solved).reshape(count * s, qr, t))
            through = inverse @ loaded
            middle = (
                (as_pairs(inverse, r) @ residual_map).reshape(count, m, m, r, r).swapaxes(2, 3).reshape(inverse.shape)
            )
            mixed = 2 * (through.reshape(count * m, r * qr) @ mixed_map).reshape(loaded.shape)
            random = ((transposed(loaded) @ through).reshape(count, qr * qr) @ random_map).reshape(count, qr, qr)
            middle = middle + (mixed + loaded @ random) @ transposed(loaded)
            squares += solved.reshape(-1, t).T @ (middle[:, None] @ solved).reshape(-1, t)
        return slopes, symmetrized(squares)

    @cached_property
    def _to_coordinates(self) -> Array:
        lengths = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)
        return np.linalg.pinv(self.root / lengths[:, None], rcond=1e-11) / lengths

    def inflated(self, root: Array, loss: Array) -> Array:
        """Another factor over the same tangent space, divided by the root of I - loss."""
        values, vectors = np.linalg.eigh(loss)
        growth = (1 - np.clip(values, -_MAX_LOSS, _MAX_LOSS)) ** -0.5 - 1
        return root + self.root @ (vectors * growth) @ (vectors.T @ self._to_coordinates @ root)

    def unit_directions(self, contrasts: Array) -> Array:
        directions = contrasts @ self.root
        return directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)

    @staticmethod
    def kept(directions: Array, loss: Array) -> Array:
        """The share of the degrees of freedom that is left in each unit direction."""
        return 1 - np.clip(np.sum(directions @ loss * directions, axis=1), 0, _MAX_LOSS)

    def variability(self, directions: Array) -> tuple[float, float]:
        """Kenward and Roger's A1 and A2 for orthonormal directions."""
        slopes = directions @ self.slopes @ directions.T
        traces, flat = slopes.trace(axis1=1, axis2=2), slopes.reshape(len(slopes), -1)
        share = directions @ self.from_residual @ directions.T
        squares = np.sum(share**2)
        return (
            traces @ self.covariance @ traces + 2 * squares / self.within_df,
            np.sum(flat * (self.covariance @ flat)) + (share.trace() ** 2 + squares) / self.within_df,
        )

    def satterthwaite(self, directions: Array) -> Array:
        """For each unit direction, twice the squared variance over the variance of its estimate."""
        t = directions.shape[1]
        parts = []
        for batch in np.array_split(directions, -(-len(directions) * t * t // 2**22)):
            slopes = np.einsum("ci,cj->cij", batch, batch).reshape(-1, t * t) @ self.slopes.reshape(-1, t * t).T
            share = np.sum(batch @ self.from_residual * batch, axis=1)
            parts.append(np.sum(slopes @ self.covariance * slopes, axis=1) + 2 * share**2 / self.within_df)
        return 2 / np.maximum(np.concatenate(parts), 1e-300)
