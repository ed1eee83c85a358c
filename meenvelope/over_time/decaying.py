"""Correlations that are a power of the lag."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.over_time.shape import Schedule, Stationary


class Autoregressive(Stationary):
    """ρ^lag for whole lags, where ρ = tanh(ψ) may be negative."""

    size, is_markov = 2, True

    def __init__(self, schedule: Schedule) -> None:
        self._gap = float(np.median(schedule.gaps))
        # ρ^gap is flat at zero, so no climb crosses it.
        self.needs_negative_start = self._gap > 1 and bool(np.any(schedule.gaps % 2))

    def start(self, correlation: float) -> Array:
        return np.array([0, np.sign(correlation) * np.arctanh(abs(correlation) ** (1 / self._gap))])

    def correlation(self, psi: Array, lags: Array) -> Array:
        return np.tanh(psi) ** lags

    def slopes(self, psi: Array, lags: Array) -> Array:
        return (lags * np.tanh(psi) ** np.maximum(lags - 1, 0) / np.cosh(psi) ** 2)[..., None]

    def bends(self, psi: Array, lags: Array) -> Array:
        by_rho = lags * (lags - 1) * np.tanh(psi) ** np.maximum(lags - 2, 0)
        return (by_rho / np.cosh(psi) ** 4)[..., None] - 2 * np.tanh(psi[..., None]) * self.slopes(psi, lags)


class Exponential(Stationary):
    """exp(-rate lag) for any lag, where exp(ψ) is the rate for each typical gap, so that units do not matter."""

    size, is_markov = 2, True

    def __init__(self, schedule: Schedule) -> None:
        self._gap = float(np.median(schedule.gaps))

    def start(self, correlation: float) -> Array:
        return np.array([0, np.log(-np.log(correlation))])

    def for_gaps(self, phi: Array, ratio: Array) -> Array:
        return phi + np.log(ratio)[..., None] * [0, 1]

    def _exponents(self, psi: Array, lags: Array) -> Array:
        return -np.exp(psi) / self._gap * lags

    def correlation(self, psi: Array, lags: Array) -> Array:
        return np.exp(self._exponents(psi, lags))

    def slopes(self, psi: Array, lags: Array) -> Array:
        return (self._exponents(psi, lags) * self.correlation(psi, lags))[..., None]

    def jacobian(self, phi: Array, keys: Array) -> Array:
        """With one exponential, because irregular times have as many keys as entries."""
        exponents = self._exponents(phi[..., 1:], keys)
        values = np.exp(phi[..., :1] + exponents)
        return np.stack([values, exponents * values], axis=-1)

    def bends(self, psi: Array, lags: Array) -> Array:
        return self.slopes(psi, lags) * (1 + self._exponents(psi, lags))[..., None]
