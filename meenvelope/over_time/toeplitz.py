"""A correlation ψ for each lag. Times are the visits' positions 0, 1, ..., of which some may have no rows."""

from collections.abc import Sequence

import numpy as np

from meenvelope._typing import Array
from meenvelope.over_time.shape import Schedule, Stationary


class Toeplitz(Stationary):
    def __init__(self, schedule: Schedule) -> None:
        self._between = np.abs(np.subtract.outer(schedule.times, schedule.times)).astype(np.intp)
        self.lags = np.unique(self._between)
        self.size = len(self.lags)

    def is_allowed(self, phi: Array) -> Array:
        """If R is positive definite over all the visits, even if no subject has them all."""
        return np.linalg.eigvalsh(np.nan_to_num(self.correlation(phi[..., 1:], self._between)))[..., 0] > 0

    def correlation(self, psi: Array, lags: Array) -> Array:
        by_lag = np.full((*psi.shape[:-1], self.lags[-1] + 1), np.nan)
        by_lag[..., 0], by_lag[..., self.lags[1:]] = 1, psi
        return by_lag[..., lags.astype(np.intp)]

    def slopes(self, psi: Array, lags: Array) -> Array:
        return (lags[:, None] == self.lags[1:]).astype(float)

    def named_correlations(self, phi: Array, visits: Sequence[object]) -> dict[str, Array]:
        return {f"rho[{lag}]": phi[..., i] for i, lag in enumerate(self.lags) if lag}
