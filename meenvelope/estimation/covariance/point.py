"""One value of the covariances of an envelope model, and the derivatives of the deviance there."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import left_singular, triangular_root


@dataclass(frozen=True)
class Covariances:
    """Σ_ε = axes diag(spread²) axes', whose first u axes span the envelope, and for each level Σ_b = L L'."""

    u: int
    axes: Array  # (r, r)
    spread: Array  # (r,)
    roots: tuple[Array, ...]  # (qr, qr): each level's L
    serial: Array = field(default_factory=lambda: np.zeros(0))  # the parameters of R

    @classmethod
    def from_root(cls, u: int, basis: Array, root: Array, roots: tuple[Array, ...], serial: Array) -> "Covariances":
        """From an orthogonal basis (Γ, Γ0) and any root of Σ_ε. What couples the two blocks is dropped."""
        rotated = basis.T @ root
        axes, spread = np.empty_like(basis), np.empty(len(basis))
        for block in (slice(0, u), slice(u, len(basis))):
            vectors, spread[block] = left_singular(rotated[block])
            axes[:, block] = basis[:, block] @ vectors
        return cls(u, axes, spread, roots, serial)

    def with_residual(self, u: int, basis: Array, root: Array) -> "Covariances":
        return self.from_root(u, basis, root, self.roots, self.serial)

    @cached_property
    def root(self) -> Array:
        """F, which takes the frame to the responses."""
        return self.axes * self.spread

    @cached_property
    def whitener(self) -> Array:
        """The inverse of F."""
        return (self.axes / self.spread).T

    @cached_property
    def frame_roots(self) -> tuple[Array, ...]:
        return tuple([change_responses(self.whitener, root) for root in self.roots])

    def with_envelope(self, inside: Array) -> "Covariances":
        """The same covariances, with the axes listed in `inside` as the envelope."""
        order = np.r_[inside, np.setdiff1d(np.arange(len(self.spread)), inside)].astype(int)
        return replace(self, u=len(inside), axes=self.axes[:, order], spread=self.spread[order])

    def with_frame_root(self, level: int, root: Array) -> "Covariances":
        """With one level's Σ_b replaced by a root given in the frame, which may have extra columns."""
        square = change_responses(self.root, triangular_root(root.T).T)
        return replace(self, roots=(*self.roots[:level], square, *self.roots[level + 1 :]))


@dataclass(frozen=True)
class Gradient:
    """Derivatives of the deviance in the frame."""

    residual: Array  # (r, r) by Σ_ε
    levels: list[Array]  # (qr, qr) by each Σ_b
    serial: Array  # by the parameters of R
    mean: Array  # (k, r) by B
    tilt: Array  # (r - u, u) by A, where the envelope is the span of (I, A')' and both covariances are held


def change_responses(basis: Array, root: Array) -> Array:
    """(I ⊗ basis) root, for a (qr, t) root."""
    r = len(basis)
    return (basis @ root.reshape(len(root) // r, r, root.shape[1])).reshape(root.shape)
