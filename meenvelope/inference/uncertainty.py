"""What every kind of standard error provides."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import triangular_root
from meenvelope.inference.errors.degrees import Reference, hotelling, pooled_hotelling


class Uncertainty(Protocol):
    @property
    def root(self) -> Array:
        """(kr, t): a root of Φ."""

    def df(self, bases: Array, weights: Array) -> Array:
        """(m, f): the degrees of freedom of the contrasts weights @ bases, for (f, b, kr) and (m, b) arrays."""

    def f_reference(self, contrasts: Array) -> Reference:
        """For a joint test of (rank, kr) contrasts."""


def df_of_each(uncertainty: Uncertainty, contrasts: Array) -> Array:
    """(m,): the degrees of freedom of each of (m, kr) contrasts."""
    return uncertainty.df(contrasts[:, None], np.ones((1, 1)))[0]


def hotelling_for(uncertainty: Uncertainty, contrasts: Array, root: Array) -> Reference:
    """From the df of (rank, kr) contrasts, once a `root` of Φ makes them uncorrelated."""
    orthonormal = np.linalg.solve(triangular_root((contrasts @ root).T).T, contrasts)
    return pooled_hotelling(df_of_each(uncertainty, orthonormal))


@dataclass(frozen=True)
class FixedDf:
    root: Array
    degrees: float = np.inf

    def df(self, bases: Array, weights: Array) -> Array:
        return np.full((len(weights), len(bases)), self.degrees)

    def f_reference(self, contrasts: Array) -> Reference:
        return hotelling(self.degrees, len(contrasts))
