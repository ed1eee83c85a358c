"""The structure of Σ_b: any positive semidefinite matrix.

Σ_b = U (Λ + Δ)(Λ + Δ)' U', where U Λ² U' is its value at the centre, in the frame. The coordinates are the lower
triangle of Δ, and the part's parameters are those of Σ_b in the basis U.
"""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances, change_responses
from meenvelope.estimation.covariance.vector import Part, same_column
from meenvelope.estimation.linalg import left_singular, lower_indices

SINGULAR = 1e-3  # an entry of Λ below this is zero: it is in units of a typical subject's own standard error
_REFLECTED = 0.1  # of a negative curvature that is kept, as positive, so that a variance at zero grows quickly


class Unstructured:
    def __init__(self, centre: Covariances, part: Part) -> None:
        self.span = part.span
        self.basis, self.values = left_singular(centre.frame_random_root)  # U and Λ
        self.rows, self.columns = a, b = lower_indices(part.order)
        self.strides = 1 / (1 + self.values[a] + self.values[b])
        self._flat = a * part.order + b
        self._for_responses = change_responses(centre.root, self.basis)
        self._diagonal = np.diag(self.values)

    def place(self, theta: Array) -> Array:
        """(qr, qr): a root of Σ_b, for the responses."""
        root = self._diagonal.copy()
        root.flat[self._flat] += theta
        return self._for_responses @ root

    def gradient(self, slope: Array, whitener: Array, to_frame: Array, root: Array) -> Array:
        """Half the gradient by the coordinates, from the (qr, qr) one by Σ_b at `root`."""
        by_root = change_responses(to_frame, self.basis).T @ slope @ change_responses(whitener, root)
        return by_root.take(self._flat)

    def jacobian(self) -> Array:
        """The derivative of the part's parameters by the coordinates, which is diagonal at the centre."""
        return self.values[self.columns]

    def is_interior(self) -> Array:
        """Marks the parameters that can move while Σ_b keeps its rank."""
        return self.values[self.columns] >= SINGULAR

    def in_basis(self, slope: Array, convex: bool) -> Array:
        """A (qr, qr) gradient by Σ_b in the basis U, if `convex` with its eigenvalues made positive."""
        slope = self.basis.T @ slope @ self.basis
        if not (convex and slope.size):
            return slope
        scale = np.sqrt(1 + self.values**2)
        values, vectors = np.linalg.eigh(slope * scale * scale[:, None])
        vectors /= scale[:, None]
        return (vectors * np.maximum(values, -_REFLECTED * values)) @ vectors.T

    def add_second_order(self, hessian: Array, slope: Array) -> None:
        """Add the Hessian of tr(slope Σ_b) by the coordinates, for a slope in the basis U."""
        first, second, a, b = same_column(len(self.values))
        hessian[first, second] += 2 * slope[a, b]
