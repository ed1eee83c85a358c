"""A stationary correlation with a variance for each visit: φ holds their logs, and then the correlation's ψ."""

from collections.abc import Sequence

import numpy as np

from meenvelope._typing import Array
from meenvelope.over_time.shape import Schedule, Shape, Stationary


class Heterogeneous(Shape):
    """Times are the visits' positions 0, 1, ..., of which some may have no rows."""

    def __init__(self, inner: Stationary, schedule: Schedule) -> None:
        self._inner, self._times, self._m = inner, schedule.times, len(schedule.times)
        self.size, self.needs_negative_start = self._m + inner.size - 1, inner.needs_negative_start

    def start(self, correlation: float) -> Array:
        return np.append(np.zeros(self._m), self._inner.start(correlation)[1:])

    def keys(self, first: Array, second: Array, same_row: Array) -> Array:
        """Positions in the raveled R of the visits that have rows, in its lower triangle."""
        first, second = np.searchsorted(self._times, first), np.searchsorted(self._times, second)
        return np.maximum(first, second) * self._m + np.minimum(first, second)

    def is_allowed(self, phi: Array) -> Array:
        return self._inner.is_allowed(phi[..., self._m - 1 :])

    def _parts(self, phi: Array, keys: Array) -> tuple[Array, Array, Array, Array]:
        """ψ, the (E,) lags, the (..., E) products of standard deviations, and their logs' (E, m) slopes by φ."""
        (i, j), identity = np.divmod(keys, self._m), np.eye(self._m)
        shares = (identity[i] + identity[j]) / 2
        return phi[..., self._m :], self._times[i] - self._times[j], np.exp(phi[..., : self._m] @ shares.T), shares

    def values(self, phi: Array, keys: Array) -> Array:
        psi, lags, scale, _ = self._parts(phi, keys)
        return scale * self._inner.correlation(psi, lags)

    def jacobian(self, phi: Array, keys: Array) -> Array:
        psi, lags, scale, shares = self._parts(phi, keys)
        by_variances = (scale * self._inner.correlation(psi, lags))[..., None] * shares
        return np.concatenate([by_variances, scale[..., None] * self._inner.slopes(psi, lags)], axis=-1)

    def second_order(self, phi: Array, keys: Array, slope: Array) -> Array:
        (psi, lags, scale, shares), m = self._parts(phi, keys), self._m
        hessian, rest = np.zeros((*phi.shape, self.size)), np.arange(m, self.size)
        hessian[..., :m, :] = shares.T @ (slope[..., None] * self.jacobian(phi, keys))
        hessian[..., m:, :m] = hessian[..., :m, m:].swapaxes(-1, -2)
        hessian[..., rest, rest] = np.sum((slope * scale)[..., None] * self._inner.bends(psi, lags), axis=-2)
        return hessian

    def named_correlations(self, phi: Array, visits: Sequence[object]) -> dict[str, Array]:
        return self._inner.named_correlations(phi[..., self._m - 1 :], visits)
