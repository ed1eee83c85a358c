"""Local coordinates around one value of the covariances: each structure's, in the order of the parameter vector."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.envelope_chart import EnvelopeChart
from meenvelope.estimation.covariance.level_chart import LevelChart
from meenvelope.estimation.covariance.point import Covariances, Gradient
from meenvelope.estimation.covariance.structure import Structure
from meenvelope.estimation.covariance.variant_chart import VariantChart


class Place(NamedTuple):
    """A point of a chart, unpacked."""

    residual: Any  # its chart's own kind
    roots: tuple[Array, ...]
    serial: Array


class Chart:
    """The parameters of R are their own coordinates, measured from the centre."""

    def __init__(self, centre: Covariances, structure: Structure) -> None:
        self.centre = centre
        self.vector = vector = structure.vector
        self.is_plain = not (structure.has_cohorts or (structure.is_scaled and 0 < centre.u < len(centre.spread)))
        self.residual = EnvelopeChart(centre, vector.residual) if self.is_plain else VariantChart(centre, structure)
        shift = self.residual.size - vector.serial.start
        self.levels = [LevelChart(centre, *one, shift) for one in zip(centre.roots, structure.levels, vector.levels)]
        self.size, self._serial = vector.size + shift, slice(self.residual.size, vector.serial.stop + shift)
        self.tilts = self.residual.tilts  # the coordinates that turn the envelope
        self._ones = np.ones(len(centre.serial))
        self._strides = vector.join(self.residual.strides, [level.strides for level in self.levels], self._ones)

    @property
    def bases(self) -> list[Array]:
        """For each level, the basis in which the parameter vector holds its Σ_b."""
        return [level.basis for level in self.levels]

    def place(self, theta: Array) -> Place:
        roots = tuple([level.place(theta[level.span]) for level in self.levels])
        return Place(self.residual.place(theta[self.residual.span]), roots, self.centre.serial + theta[self._serial])

    def point(self, place: Place) -> Covariances:
        return self.residual.point(place.residual, replace(self.centre, roots=place.roots, serial=place.serial))

    def stride(self, step: Array) -> float:
        """How far a step goes, where 1 is about as far as the chart can be trusted."""
        return np.abs(step * self._strides).max()

    def gradient(self, gradient: Gradient, point: Covariances, place: Place) -> Array:
        """(size,) by the coordinates, from the gradient in the frame of the `point` at `place`."""
        whitener = point.whitener
        to_frame = whitener @ self.centre.root
        levels = [
            level.gradient(slope, whitener, to_frame, root)
            for level, slope, root in zip(self.levels, gradient.levels, place.roots)
        ]
        residual = self.residual.gradient(gradient, whitener, to_frame, place.residual)
        return 2 * self.vector.join(residual, levels, gradient.serial / 2)

    def jacobian(self) -> Array:
        """(size,): the diagonal of the derivative J of the parameter vector by the coordinates, at the centre.

        That is all of J in a plain chart. A variant also mixes the parameters of Σ_ε, which `pull` and `push` do.
        """
        return self.vector.join(self.residual.jacobian(), [level.jacobian() for level in self.levels], self._ones)

    def pull(self, slopes: Array, diagonal: Array, power: int = 1) -> Array:
        """(..., size): (..., P) slopes times the J with this diagonal, or times that power of its entries."""
        if isinstance(self.residual, VariantChart):
            own, rest = np.split(slopes, [self.vector.serial.start], axis=-1)
            slopes = np.concatenate([own @ self.residual.mixing**power, rest], axis=-1)
        return slopes * diagonal**power

    def pull_both(self, hessian: Array, diagonal: Array) -> Array:
        return self.pull(self.pull(hessian, diagonal).T, diagonal).T

    def push(self, changes: Array, diagonal: Array) -> Array:
        """(P, t): J times (size, t) changes."""
        changes = changes * diagonal[:, None]
        if isinstance(self.residual, VariantChart):
            return np.vstack([self.residual.mixing @ changes[self.residual.span], changes[self.residual.size :]])
        return changes

    def by_parameters(self, residual: Array, levels: list[Array], serial: Array) -> Array:
        """(..., P): a gradient by the parameter vector, from those by Σ_ε, each Σ_b and R."""
        in_bases = [level.part.lower(level.basis.T @ slope @ level.basis) for level, slope in zip(self.levels, levels)]
        own = self.vector.residual.lower(residual).reshape(*serial.shape[:-1], self.vector.serial.start)
        return 2 * self.vector.join(own, in_bases, serial / 2)

    def add_second_order(self, hessian: Array, gradient: Gradient, convex_boundary: bool) -> None:
        """Add to a (size, size) Hessian what the bending of the coordinates contributes at the centre."""
        hessian[self.residual.span, self.residual.span] += self.residual.second_order(gradient, convex_boundary)
        for level, slope in zip(self.levels, gradient.levels):
            level.add_second_order(hessian[level.span, level.span], level.in_basis(slope, convex_boundary))
