"""What a structure must supply, and the part of it that those with one variance share."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from meenvelope._typing import Array


class Schedule(NamedTuple):
    times: Array  # the distinct ones that have rows, in order
    gaps: Array  # between each subject's successive visits


class Shape(Protocol):
    """Gives each entry of R from a *key*, such as the lag between the two visits.

    φ is (..., size), for any batch of parameter vectors, and φ[..., 0] is the log variance of the first visit.
    Keys are (E,).
    """

    size: int
    is_markov: bool = False  # whether a visit depends on the earlier ones only through the last
    needs_negative_start: bool = False

    def start(self, correlation: float) -> Array:
        """(size,): a φ with about this correlation between successive visits."""

    def keys(self, first: Array, second: Array, same_row: Array) -> Array:
        """For pairs of times."""

    def is_allowed(self, phi: Array) -> Array:
        """(...,). Besides this, each subject's own R has to be positive definite."""
        return np.ones(phi.shape[:-1], dtype=bool)

    def for_gaps(self, phi: Array, ratio: Array) -> Array:
        """The φ of the same R in a schedule whose median gap is (...,) times this one's."""
        return phi

    def values(self, phi: Array, keys: Array) -> Array:
        """(..., E)."""

    def jacobian(self, phi: Array, keys: Array) -> Array:
        """(..., E, size)."""

    def second_order(self, phi: Array, keys: Array, slope: Array) -> Array:
        """(..., size, size): the Hessian of the sum of the values times the (..., E) slopes."""

    def named_correlations(self, phi: Array, visits: Sequence[object]) -> dict[str, Array]:
        """(...,) each, as the user sees them. `visits` are the labels of the times."""


class Stationary(Shape):
    """A variance, exp(φ[0]), times a correlation that depends on the lag alone, through ψ = φ[1:]."""

    def __init__(self, schedule: Schedule) -> None:
        self.size = 2

    def correlation(self, psi: Array, lags: Array) -> Array:
        """(..., E)."""
        raise NotImplementedError

    def slopes(self, psi: Array, lags: Array) -> Array:
        """(..., E, size - 1): its derivatives. The batch's axes may be left to broadcasting."""
        raise NotImplementedError

    def bends(self, psi: Array, lags: Array) -> Array:
        """The same for its second derivatives, of which the mixed ones are zero."""
        return np.zeros((len(lags), self.size - 1))

    def start(self, correlation: float) -> Array:
        return np.append(0, np.full(self.size - 1, correlation))

    def keys(self, first: Array, second: Array, same_row: Array) -> Array:
        return np.abs(first - second)

    def values(self, phi: Array, keys: Array) -> Array:
        return np.exp(phi[..., :1]) * self.correlation(phi[..., 1:], keys)

    def jacobian(self, phi: Array, keys: Array) -> Array:
        slopes = np.exp(phi[..., :1, None]) * self.slopes(phi[..., 1:], keys)
        return np.concatenate([self.values(phi, keys)[..., None], slopes], axis=-1)

    def second_order(self, phi: Array, keys: Array, slope: Array) -> Array:
        hessian, rest = np.zeros((*phi.shape, self.size)), np.arange(1, self.size)
        hessian[..., :1, :] = slope[..., None, :] @ self.jacobian(phi, keys)
        hessian[..., 0] = hessian[..., 0, :]
        bends = slope[..., None, :] @ self.bends(phi[..., 1:], keys)
        hessian[..., rest, rest] = np.exp(phi[..., :1]) * bends[..., 0, :]
        return hessian

    def named_correlations(self, phi: Array, visits: Sequence[object]) -> dict[str, Array]:
        return {"rho": self.correlation(phi[..., 1:], np.ones(1))[..., 0]} if self.size > 1 else {}


class Independent(Stationary):
    """No correlation, whatever the times. Only the variants' variances differ."""

    is_markov = True

    def __init__(self, schedule: Schedule) -> None:
        self.size = 1

    def keys(self, first: Array, second: Array, same_row: Array) -> Array:
        return 1.0 - same_row

    def correlation(self, psi: Array, lags: Array) -> Array:
        return 1 - lags

    def slopes(self, psi: Array, lags: Array) -> Array:
        return np.zeros((len(lags), 0))
