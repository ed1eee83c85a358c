"""Local coordinates around one value of the covariances: each structure's, in the order of the parameter vector."""

from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.envelope import EnvelopeChart, EnvelopePlace
from meenvelope.estimation.covariance.level_chart import LevelChart
from meenvelope.estimation.covariance.point import Covariances, Gradient
from meenvelope.estimation.covariance.structure import Structure


class Place(NamedTuple):
    """A point of a chart, unpacked."""

    residual: EnvelopePlace
    roots: tuple[Array, ...]
    serial: Array


class Chart:
    """The parameters of R are their own coordinates, measured from the centre."""

    def __init__(self, centre: Covariances, structure: Structure) -> None:
        self.centre = centre
        self.vector = vector = structure.vector
        self.residual = EnvelopeChart(centre, vector.residual)
        self.levels = [LevelChart(centre, *level) for level in zip(centre.roots, structure.levels, vector.levels)]
        self.size = vector.size
        self.tilts = self.residual.tilts  # the coordinates that turn the envelope
        self._ones = np.ones(len(centre.serial))
        self._strides = vector.join(self.residual.strides, [level.strides for level in self.levels], self._ones)

    @property
    def bases(self) -> list[Array]:
        """For each level, the basis in which the parameter vector holds its Σ_b."""
        return [level.basis for level in self.levels]

    def place(self, theta: Array) -> Place:
        roots = tuple([level.place(theta[level.span]) for level in self.levels])
        return Place(
            self.residual.place(theta[self.residual.span]), roots, self.centre.serial + theta[self.vector.serial]
        )

    def point(self, place: Place) -> Covariances:
        basis = self.residual.basis(place.residual)
        return Covariances.from_root(self.centre.u, basis, place.residual.root, place.roots, place.serial)

    def stride(self, step: Array) -> float:
        """How far a step goes, where 1 is about as far as the chart can be trusted."""
        return np.abs(step * self._strides).max()

    def gradient(self, gradient: Gradient, point: Covariances, place: Place) -> Array:
        """(P,) by the coordinates, from the gradient in the frame of the `point` at `place`."""
        whitener = point.whitener
        to_frame = whitener @ self.centre.root
        levels = [
            level.gradient(slope, whitener, to_frame, root)
            for level, slope, root in zip(self.levels, gradient.levels, place.roots)
        ]
        residual = self.residual.gradient(gradient, whitener, to_frame, place.residual)
        return 2 * self.vector.join(residual, levels, gradient.serial / 2)

    def jacobian(self) -> Array:
        """(P,): the derivative of the parameter vector by the coordinates, which is diagonal at the centre."""
        return self.vector.join(self.residual.jacobian(), [level.jacobian() for level in self.levels], self._ones)

    def by_parameters(self, residual: Array, levels: list[Array], serial: Array) -> Array:
        """(..., P): a gradient by the parameter vector, from those by Σ_ε, each Σ_b and R."""
        in_bases = [level.part.lower(level.basis.T @ slope @ level.basis) for level, slope in zip(self.levels, levels)]
        return 2 * self.vector.join(self.vector.residual.lower(residual), in_bases, serial / 2)

    def add_second_order(self, hessian: Array, gradient: Gradient, convex_boundary: bool) -> None:
        """Add to a (P, P) Hessian what the bending of the coordinates contributes at the centre."""
        hessian[self.residual.span, self.residual.span] += self.residual.second_order(gradient.residual)
        for level, slope in zip(self.levels, gradient.levels):
            level.add_second_order(hessian[level.span, level.span], level.in_basis(slope, convex_boundary))
