"""Local coordinates for Σ_ε, which is reduced by the envelope, and otherwise free.

In the frame of the centre, Σ_ε = K K' with K = Q C. C is block diagonal and lower triangular, with
its diagonal on the log scale. Q is the Cayley transform of X = [[0, -Ã], [A, 0]], where Ã is A' scaled
so that Q rotates the responses. A true rotation matters: among nearly equal eigenvalues the envelope
can turn far, and must do so without changing them. The coordinates are the lower triangle that holds C and A.
"""

from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances, Gradient
from meenvelope.estimation.covariance.vector import Part
from meenvelope.estimation.linalg import solve


class EnvelopePlace(NamedTuple):
    rotation: Array  # (r, r): Q
    lower: Array  # (r, r): C
    root: Array  # (r, r): of Σ_ε, for the responses


class EnvelopeChart:
    is_at_boundary = False

    def __init__(self, centre: Covariances, part: Part) -> None:
        self._centre, self._part, self.span, self.size = centre, part, part.span, part.size
        self.r, self.u = r, u = part.order, centre.u
        self.rows, self.columns = part.rows, part.columns
        self.tilts = np.flatnonzero((self.rows >= u) & (self.columns < u))  # A, row by row
        self._ratio = (centre.spread[u:, None] / centre.spread[:u]) ** 2
        self.strides = np.ones(part.size)
        self.strides[self.tilts] = np.sqrt(self._ratio).ravel()  # angles
        self._unwhitened = centre.spread[:, None] / centre.spread
        self._identity = np.eye(r)

    def place(self, theta: Array) -> EnvelopePlace:
        r, u = self.r, self.u
        lower = np.zeros((r, r))
        lower.put(self._part.flat, theta)
        lower.flat[:: r + 1] = np.exp(lower.diagonal())
        rotation = self._identity
        if len(self.tilts):
            half = self._identity.copy()
            half[u:, :u] = tilt = lower[u:, :u] * (self._unwhitened[u:, :u] / -2)
            half[:u, u:] = -tilt.T
            lower[u:, :u] = 0
            rotation = (2 * solve(half, self._identity) - self._identity) * self._unwhitened.T
        return EnvelopePlace(rotation, lower, self._centre.root @ rotation @ lower)

    def point(self, place: EnvelopePlace, others: Covariances) -> Covariances:
        """`others` with this Σ_ε."""
        axes = self._centre.axes
        basis = axes @ (place.rotation * self._unwhitened) if len(self.tilts) else axes
        return others.with_residual(self.u, basis, place.root)

    def gradient(self, gradient: Gradient, whitener: Array, to_frame: Array, place: EnvelopePlace) -> Array:
        """Half the gradient by the coordinates. `to_frame` goes from the centre's frame to that of `gradient`."""
        u, rotation, lower = self.u, place.rotation, place.lower
        by_root = to_frame.T @ gradient.residual @ (whitener @ place.root)
        by_lower = rotation.T @ by_root
        by_lower.flat[:: self.r + 1] *= lower.diagonal()
        if len(self.tilts):
            by_rotation = by_root @ lower.T
            by_rotation[:, :u] += solve(to_frame[:u] @ rotation[:, :u], gradient.tilt.T @ to_frame[u:]).T / 2
            resolvent = (rotation + self._identity).T / 2  # of (I - X / 2)', which is on both sides of dX in dQ
            by_generator = resolvent @ by_rotation @ resolvent
            by_lower[u:, :u] = by_generator[u:, :u] - by_generator[:u, u:].T * self._ratio
        return by_lower.take(self._part.flat)

    def jacobian(self) -> Array:
        """The derivative of the part's parameters by the coordinates, which is diagonal at the centre."""
        diagonal = np.ones(len(self.rows))
        diagonal[self.tilts] = 1 - self._ratio.ravel()
        return diagonal

    def mean_jacobian(self, mean: Array, p: int) -> Array:
        """(kr, (r - u) u): the derivative of B.ravel() by A."""
        k, r, u = len(mean), self.r, self.u
        jacobian = np.zeros((k, r, r - u, u))
        outside = np.arange(r - u)
        jacobian[k - p :, u + outside, outside] = mean[k - p :, None, :u]
        return jacobian.reshape(k * r, (r - u) * u)

    def with_eta(self, slope: Array) -> Array:
        """(p u, tilts): the second derivatives by η and A, from the (p, r) slope by B's constrained rows."""
        return np.einsum("pi,cd->pcid", slope[:, self.u :], np.eye(self.u)).reshape(-1, len(self.tilts))

    def second_order(self, gradient: Gradient, convex_boundary: bool) -> Array:
        """What the bending of the coordinates adds to the Hessian: that of tr(slope K K')."""
        a, b, tilts, slope = self.rows, self.columns, self.tilts, gradient.residual
        half = np.zeros((len(a), len(a)))
        first, second, rows, other_rows = self._part.same_column
        half[first, second] = slope[rows, other_rows]
        diagonal = np.flatnonzero(a == b)
        half[diagonal, diagonal] += slope.diagonal()
        if len(tilts):
            i, j, ratio = a[tilts, None], b[tilts, None], self._ratio.reshape(-1, 1)
            mirrored = np.zeros(len(a))
            mirrored[tilts] = ratio[:, 0]
            is_lower = np.ones(len(a))
            is_lower[tilts] = 0
            half[tilts] += (
                ratio * mirrored * (i == a) * slope[j, b]  # Ã with Ã
                - ratio * (1 - is_lower) * ((i == a) * slope[j, b] + (j == b) * slope[i, a])  # X² / 2 in Q
                - 2 * ratio * (i == b) * slope[j, a]  # Ã with C, in K K'
                + 2 * is_lower * ((j == a) * slope[i, b] - ratio * (i == a) * slope[j, b])  # their product in K
            )
        return half + half.T
