"""Local coordinates around one value of the covariances: each structure's, in the order of the parameter vector."""

from typing import NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.envelope import EnvelopePlace, EnvelopeStructure
from meenvelope.estimation.covariance.point import Covariances, Gradient
from meenvelope.estimation.covariance.unstructured import Unstructured
from meenvelope.estimation.covariance.vector import parameter_vector


class Place(NamedTuple):
    """A point of a chart, unpacked."""

    residual: EnvelopePlace
    random_root: Array  # (qr, qr)


class Chart:
    def __init__(self, centre: Covariances) -> None:
        self.centre = centre
        r = len(centre.spread)
        self.vector = vector = parameter_vector(r, len(centre.random_root) // r)
        self.residual = EnvelopeStructure(centre, vector.residual)
        self.random = Unstructured(centre, vector.random)
        self.size = vector.size
        self.tilts = vector.residual.start + self.residual.tilts  # the coordinates that turn the envelope
        self._strides = vector.join(residual=self.residual.strides, random=self.random.strides)

    def place(self, theta: Array) -> Place:
        return Place(self.residual.place(theta[self.residual.span]), self.random.place(theta[self.random.span]))

    def point(self, place: Place) -> Covariances:
        basis = self.residual.basis(place.residual)
        return Covariances.from_root(self.centre.u, basis, place.residual.root, place.random_root)

    def stride(self, step: Array) -> float:
        """How far a step goes, where 1 is about as far as the chart can be trusted."""
        return np.abs(step * self._strides).max()

    def gradient(self, gradient: Gradient, point: Covariances, place: Place) -> Array:
        """(P,) by the coordinates, from the gradient in the frame of the `point` at `place`."""
        to_frame = point.whitener @ self.centre.root
        return 2 * self.vector.join(
            residual=self.residual.gradient(gradient, point.whitener, to_frame, place.residual),
            random=self.random.gradient(gradient.random, point.whitener, to_frame, place.random_root),
        )

    def jacobian(self) -> Array:
        """(P,): the derivative of the parameter vector by the coordinates, which is diagonal at the centre."""
        return self.vector.join(residual=self.residual.jacobian(), random=self.random.jacobian())

    def add_second_order(self, hessian: Array, gradient: Gradient, convex_boundary: bool) -> None:
        """Add to a (P, P) Hessian what the bending of the coordinates contributes at the centre."""
        residual, random = self.residual, self.random
        hessian[residual.span, residual.span] += residual.second_order(gradient.residual)
        random.add_second_order(hessian[random.span, random.span], random.in_basis(gradient.random, convex_boundary))
