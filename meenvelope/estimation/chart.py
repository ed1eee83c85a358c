"""Local coordinates on the set of envelope covariances.

In the frame of the centre, Σ_ε = K K' with K = Q C. C is block diagonal and lower triangular, with
its diagonal on the log scale. Q is the Cayley transform of X = [[0, -Ã], [A, 0]], where Ã is A' scaled
so that Q rotates the responses. A true rotation matters: among nearly equal eigenvalues the envelope
can turn far, and must do so without changing them.

Σ_b = U (Λ + Δ)(Λ + Δ)' U', where U Λ² U' is its value at the centre and Δ is
lower triangular. The coordinates are the lower triangle that holds C and A, then that of Δ.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.curvature import Curvature
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import cholesky_solve, left_singular, lower_indices, solve
from meenvelope.estimation.parameters import Covariances, change_responses

SINGULAR = 1e-3  # an entry of Λ below this is zero: it is in units of a typical subject's own standard error


class Place(NamedTuple):
    """A point of a chart, unpacked."""

    rotation: Array  # Q
    lower: Array  # C
    root: Array  # of Σ_ε
    factor: Array  # of Σ_b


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
        self.basis, self.values = left_singular(centre.frame_factor)
        self.random_entries = a, b = lower_indices(len(self.values))
        self.size = self.split + len(a)
        self._residual_places, self._random_places = self.rows * r + self.columns, a * len(self.values) + b
        self._strides = np.concatenate([np.ones(self.split), 1 / (1 + self.values[a] + self.values[b])])
        self._strides[self.tilts] = np.sqrt(self.ratio).ravel()  # angles
        self._unwhitened = centre.spread[:, None] / centre.spread
        self._random_basis = change_responses(centre.root, self.basis)
        self._identity, self._diagonal = np.eye(r), np.diag(self.values)

    def place(self, theta: Array) -> Place:
        r, u = self.r, self.u
        lower = np.zeros((r, r))
        lower.put(self._residual_places, theta[: self.split])
        lower.flat[:: r + 1] = np.exp(lower.diagonal())
        rotation = self._identity
        if len(self.tilts):
            half = self._identity.copy()
            half[u:, :u] = tilt = lower[u:, :u] * (-0.5 * self._unwhitened[u:, :u])
            half[:u, u:] = -tilt.T
            lower[u:, :u] = 0
            rotation = (2 * solve(half, self._identity) - self._identity) * self._unwhitened.T
        factor = self._diagonal.copy()
        factor.flat[self._random_places] += theta[self.split :]
        return Place(rotation, lower, self.centre.root @ rotation @ lower, self._random_basis @ factor)

    def point(self, place: Place) -> Covariances:
        basis = self.centre.axes
        if len(self.tilts):
            basis = basis @ (place.rotation * self._unwhitened)
        return Covariances.from_root(self.u, basis, place.root, place.factor)

    def stride(self, step: Array) -> float:
        """How far a step goes, where 1 is about as far as the chart can be trusted."""
        return np.abs(step * self._strides).max()

    def gradient(self, evaluation: Evaluation, place: Place) -> Array:
        """By the chart's coordinates, from an evaluation at `point(place)`."""
        u, gradient, covariances = self.u, evaluation.gradient, evaluation.covariances
        rotation, lower = place.rotation, place.lower
        to_frame = covariances.whitener @ self.centre.root
        by_root = to_frame.T @ gradient.residual @ (covariances.whitener @ place.root)
        by_lower = rotation.T @ by_root
        by_lower.flat[:: self.r + 1] *= lower.diagonal()
        if len(self.tilts):
            by_rotation = by_root @ lower.T
            by_rotation[:, :u] += solve(to_frame[:u] @ rotation[:, :u], gradient.tilt.T @ to_frame[u:]).T / 2
            resolvent = (rotation + self._identity).T / 2  # of (I - X / 2)', which is on both sides of dX in dQ
            by_generator = resolvent @ by_rotation @ resolvent
            by_lower[u:, :u] = by_generator[u:, :u] - by_generator[:u, u:].T * self.ratio
        factor = change_responses(covariances.whitener, place.factor)
        by_factor = change_responses(to_frame, self.basis).T @ gradient.random @ factor
        return 2 * np.concatenate([by_lower.take(self._residual_places), by_factor.take(self._random_places)])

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
                - ratio * (1 - is_lower) * ((i == a) * slope[j, b] + (j == b) * slope[i, a])  # X² / 2 in Q
                - 2 * ratio * (i == b) * slope[j, a]  # Ã with C, in K K'
                + 2 * is_lower * ((j == a) * slope[i, b] - ratio * (i == a) * slope[j, b])  # their product in K
            )
        return half + half.T
