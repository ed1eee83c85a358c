"""The covariance parameters of an envelope model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import left_singular, triangular_factor


@dataclass(frozen=True)
class Covariances:
    """Σ_ε = axes diag(spread²) axes', whose first u axes span the envelope, and Σ_b = factor factor'."""

    u: int
    axes: Array
    spread: Array
    factor: Array

    @classmethod
    def from_root(cls, u: int, basis: Array, root: Array, factor: Array) -> "Covariances":
        """From an orthogonal basis (Γ, Γ0) and any root of Σ_ε. What couples the two blocks is dropped."""
        rotated = basis.T @ root
        axes, spread = np.empty_like(basis), np.empty(len(basis))
        for block in (slice(0, u), slice(u, len(basis))):
            vectors, spread[block] = left_singular(rotated[block])
            axes[:, block] = basis[:, block] @ vectors
        return cls(u, axes, spread, factor)

    @cached_property
    def root(self) -> Array:
        """F, which takes the frame to the responses."""
        return self.axes * self.spread

    @cached_property
    def whitener(self) -> Array:
        """The inverse of F."""
        return (self.axes / self.spread).T

    @cached_property
    def frame_factor(self) -> Array:
        return change_responses(self.whitener, self.factor)

    def with_envelope(self, inside: Array) -> "Covariances":
        """The same covariances, with the axes listed in `inside` as the envelope."""
        order = np.r_[inside, np.setdiff1d(np.arange(len(self.spread)), inside)].astype(int)
        return Covariances(len(inside), self.axes[:, order], self.spread[order], self.factor)

    def with_frame_factor(self, factor: Array) -> "Covariances":
        """With Σ_b replaced by a factor given in the frame, which may have extra columns."""
        factor = triangular_factor(factor.T).T
        return Covariances(self.u, self.axes, self.spread, change_responses(self.root, factor))


def change_responses(basis: Array, factor: Array) -> Array:
    """(I ⊗ basis) factor."""
    r = len(basis)
    return (basis @ factor.reshape(len(factor) // r, r, factor.shape[1])).reshape(factor.shape)
