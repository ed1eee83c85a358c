"""Local coordinates for one level's Σ_b.

Σ_b = U (Λ + Δ)(Λ + Δ)' U', where U Λ² U' is its value at the centre, in the frame. The coordinates are the entries
of the lower triangle of Δ that the structure leaves free, and the part's parameters are those of Σ_b in the basis U.
"""

from collections.abc import Iterable

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances, change_responses
from meenvelope.estimation.covariance.structure import RandomStructure
from meenvelope.estimation.covariance.vector import Part

SINGULAR = 1e-3  # an entry of Λ below this is zero: it is in units of a typical subject's own standard error
_REFLECTED = 0.1  # of a negative curvature that is kept, as positive, so that a variance at zero grows quickly


class LevelChart:
    def __init__(self, centre: Covariances, root: Array, structure: RandomStructure, part: Part, shift: int) -> None:
        """The coordinates lie `shift` places further on than the parameters."""
        self.part, self.span = part, slice(part.span.start + shift, part.span.stop + shift)
        self.basis, self.values = structure.decompose(root, centre.whitener)  # U and Λ
        self.strides = 1 / (1 + self.values[part.rows] + self.values[part.columns])
        self._for_responses = change_responses(centre.root, self.basis)
        self._diagonal = np.diag(self.values)

    def place(self, theta: Array) -> Array:
        """(qr, qr): a root of Σ_b, for the responses."""
        root = self._diagonal.copy()
        root.flat[self.part.flat] += theta
        return self._for_responses @ root

    def gradient(self, slope: Array, whitener: Array, to_frame: Array, root: Array) -> Array:
        """Half the gradient by the coordinates, from the (qr, qr) one by Σ_b at `root`."""
        by_root = change_responses(to_frame, self.basis).T @ slope @ change_responses(whitener, root)
        return by_root.take(self.part.flat)

    def jacobian(self) -> Array:
        """The derivative of the part's parameters by the coordinates, which is diagonal at the centre."""
        return self.values[self.part.columns]

    def is_interior(self) -> Array:
        """Marks the parameters that can move while Σ_b keeps its rank."""
        return self.values[self.part.columns] >= SINGULAR

    def in_basis(self, slope: Array, convex: bool) -> Array:
        """A (qr, qr) gradient by Σ_b in the basis U, if `convex` with its eigenvalues made positive."""
        slope = self.basis.T @ slope @ self.basis
        if not (convex and slope.size):
            return slope
        if 2 * self.part.size < slope.size + len(slope):  # entries between blocks are no directions of the model
            free = np.zeros(slope.shape, dtype=bool)
            free.flat[self.part.flat] = True
            slope = slope * (free | free.T)
        scale = np.sqrt(1 + self.values**2)
        values, vectors = np.linalg.eigh(slope * scale * scale[:, None])
        vectors /= scale[:, None]
        return (vectors * np.maximum(values, -_REFLECTED * values)) @ vectors.T

    def add_second_order(self, hessian: Array, slope: Array) -> None:
        """Add the Hessian of tr(slope Σ_b) by the coordinates, for a slope in the basis U."""
        first, second, a, b = self.part.same_column
        hessian[first, second] += 2 * slope[a, b]


def is_singular(frame_roots: Iterable[Array]) -> bool:
    """Whether any level's Σ_b is."""
    return any(np.linalg.norm(root, -2) < SINGULAR for root in frame_roots if root.size)
