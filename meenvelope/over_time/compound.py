"""Compound symmetry: one correlation ψ between any two visits. Unlike a random intercept's, it may be negative."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.over_time.shape import Stationary


class CompoundSymmetry(Stationary):
    def correlation(self, psi: Array, lags: Array) -> Array:
        return np.where(lags > 0, psi, 1)

    def slopes(self, psi: Array, lags: Array) -> Array:
        return (lags[:, None] > 0).astype(float)
