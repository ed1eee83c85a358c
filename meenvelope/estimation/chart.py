"""Local coordinates on the set of envelope covariances.

In the frame of the centre, Σ_ε = K K' with K = [[I, -Ã], [A, I]] C. C is block diagonal and lower
triangular, with its diagonal on the log scale. Ã is A' scaled so that, as responses, the two column
blocks stay orthogonal. Σ_b = U (Λ + Δ)(Λ + Δ)' U', where U Λ² U' is its value at the centre and Δ is
lower triangular. The coordinates are the lower triangle that holds C and A, then that of Δ.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.curvature import Curvature
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import cholesky_solve, lower_indices
from meenvelope.estimation.parameters import Covariances, change_responses


@dataclass(frozen=True)
class JointHessian:
    """By the free entries of B and the chart's coordinates."""

    cross: Array
    chart: Array

    def profiled(self, evaluation: Evaluation) -> Array:
        return self.chart - self.cross.T @ cholesky_solve(evaluation.free_root, self.cross) / 2


@lru_cache(maxsize=8)
def _same_column(size: int) -> tuple[Array, Array, Array, Array]:
    """The pairs of lower-triangle entries that share a column, and their rows."""
    rows, columns = lower_indices(size)
    first, second = np.nonzero(columns[:, None] == columns)
    return first, second, rows[first], rows[second]


class Chart:
    def __init__(self, centre: Covariances) -> None:
        self.centre = centre
        self.r, self.u = r, u = len(centre.spread), centre.u
        self.rows, self.columns = lower_indices(r)
        self.split = len(self.rows)
        self.tilts = np.flatnonzero((self.rows >= u) & (self.columns < u))  # A, row by row
        self.ratio = (centre.spread[u:, None] / centre.spread[:u]) ** 2
        factor = centre.frame_factor
        self.basis, self.values = np.linalg.svd(factor)[:2] if factor.size else (factor, np.zeros(0))
        self.random_entries = lower_indices(len(factor))
        self.size = self.split + len(self.random_entries[0])

    def _unpack(self, theta: Array) -> tuple[Array, Array, Array]:
        """The rotation, C, and Λ + Δ."""
        u = self.u
        lower = np.zeros((self.r, self.r))
        lower[self.rows, self.columns] = theta[: self.split]
        lower.flat[:: self.r + 1] = np.exp(lower.diagonal())
        rotation = np.eye(self.r)
        rotation[u:, :u] = lower[u:, :u]
        rotation[:u, u:] = -(lower[u:, :u] * self.ratio).T
        lower[u:, :u] = 0
        factor = np.diag(self.values)
        factor[self.random_entries] += theta[self.split :]
        return rotation, lower, factor

    def point(self, theta: Array) -> Covariances:
        centre = self.centre
        rotation, lower, factor = self._unpack(theta)
        basis = centre.axes
        if len(self.tilts):
            basis = basis @ np.linalg.qr(centre.spread[:, None] * rotation / centre.spread)[0]
        factor = change_responses(centre.root, self.basis @ factor)
        return Covariances.from_root(self.u, basis, centre.root @ rotation @ lower, factor)

    def stride(self, step: Array) -> float:
        """How far a step goes, where 1 is about as far as the chart can be trusted."""
        local = np.abs(step[: self.split])
        local[self.tilts] *= np.sqrt(self.ratio).ravel()  # angles
        relative = np.abs(step[self.split :]) / (
            1 + self.values[self.random_entries[0]] + self.values[self.random_entries[1]]
        )
        return max(local.max(), relative.max(initial=0))

    def gradient(self, evaluation: Evaluation, theta: Array) -> Array:
        """By the chart's coordinates, from an evaluation at `point(theta)`."""
        u, gradient = self.u, evaluation.gradient
        rotation, lower, factor = self._unpack(theta)
        to_frame = evaluation.covariances.whitener @ self.centre.root
        by_root = 2 * to_frame.T @ gradient.residual @ (to_frame @ rotation @ lower)
        by_lower = rotation.T @ by_root
        by_lower.flat[:: self.r + 1] *= lower.diagonal()
        if len(self.tilts):
            by_rotation = by_root @ lower.T
            by_span = np.linalg.solve(to_frame[:u] @ rotation[:, :u], gradient.tilt.T @ to_frame[u:, u:]).T
            by_lower[u:, :u] = by_rotation[u:, :u] - by_rotation[:u, u:].T * self.ratio + by_span
        basis = change_responses(to_frame, self.basis)
        by_factor = 2 * basis.T @ gradient.random @ (basis @ factor)
        return np.concatenate([by_lower[self.rows, self.columns], by_factor[self.random_entries]])

    def covariance_jacobian(self) -> Array:
        """The diagonal derivative of `curvature`'s covariance parameters by the coordinates."""
        diagonal = np.concatenate([np.ones(self.split), self.values[self.random_entries[1]]])
        diagonal[self.tilts] = 1 - self.ratio.ravel()
        return diagonal

    def mean_jacobian(self, evaluation: Evaluation) -> Array:
        """The derivative of B.ravel() by A."""
        k, p, r, u = evaluation.data.k, evaluation.data.p, self.r, self.u
        jacobian = np.zeros((k, r, r - u, u))
        outside = np.arange(r - u)
        jacobian[k - p :, u + outside, outside] = evaluation.mean[k - p :, None, :u]
        return jacobian.reshape(k * r, (r - u) * u)

    def first_order(self, evaluation: Evaluation, curvature: Curvature, diagonal: Array) -> JointHessian:
        """J' H J, which is the whole Hessian in expectation."""
        cross = curvature.cross * diagonal
        chart = curvature.covariance * diagonal * diagonal[:, None]
        if len(self.tilts):
            jacobian = self.mean_jacobian(evaluation)
            chart[self.tilts] += jacobian.T @ cross
            cross[:, self.tilts] += curvature.mean @ jacobian
            chart[:, self.tilts] += cross.T @ jacobian
        return JointHessian(cross[evaluation.free], chart)

    def hessian(self, evaluation: Evaluation, curvature: Curvature, convex_boundary: bool = False) -> JointHessian:
        """The Hessian at the centre.

        Where Σ_b is singular but should grow, the exact Hessian has a saddle. `convex_boundary` turns
        that curvature upwards, and changes nothing at a maximum of the likelihood.
        """
        joint = self.first_order(evaluation, curvature, self.covariance_jacobian())
        gradient = evaluation.gradient
        joint.chart[: self.split, : self.split] += self._residual_second_order(gradient.residual)
        first, second, a, b = _same_column(len(self.values))
        joint.chart[self.split + first, self.split + second] += 2 * self.random_slope(evaluation, convex_boundary)[a, b]
        k, p, r, u = evaluation.data.k, evaluation.data.p, self.r, self.u
        if len(self.tilts):
            inside = np.arange(u)[:, None]
            eta = (k - p) * r + u * np.arange(p)[:, None, None] + inside
            joint.cross[eta, self.tilts.reshape(r - u, u).T] += gradient.mean[k - p :, None, u:]
        return joint

    def random_slope(self, evaluation: Evaluation, convex: bool) -> Array:
        """The gradient by Σ_b in the basis U, if `convex` with its eigenvalues made positive."""
        slope = self.basis.T @ evaluation.gradient.random @ self.basis
        if not (convex and slope.size):
            return slope
        scale = np.sqrt(1 + self.values**2)
        values, vectors = np.linalg.eigh(slope * scale * scale[:, None])
        vectors /= scale[:, None]
        return (vectors * np.maximum(values, -0.1 * values)) @ vectors.T

    def _residual_second_order(self, slope: Array) -> Array:
        """The Hessian of tr(slope K K')."""
        a, b, tilts = self.rows, self.columns, self.tilts
        half = np.zeros((self.split, self.split))
        first, second, rows, other_rows = _same_column(self.r)
        half[first, second] = slope[rows, other_rows]
        diagonal = np.flatnonzero(a == b)
        half[diagonal, diagonal] += slope.diagonal()
        if len(tilts):
            i, j, ratio = a[tilts, None], b[tilts, None], self.ratio.reshape(-1, 1)
            mirrored = np.zeros(self.split)
            mirrored[tilts] = ratio[:, 0]
            is_lower = np.ones(self.split)
            is_lower[tilts] = 0
            half[tilts] += (
                ratio * mirrored * (i == a) * slope[j, b]  # Ã with Ã
                - 2 * ratio * (i == b) * slope[j, a]  # Ã with C, in K K'
                + 2 * is_lower * ((j == a) * slope[i, b] - ratio * (i == a) * slope[j, b])  # their product in K
            )
        return half + half.T
