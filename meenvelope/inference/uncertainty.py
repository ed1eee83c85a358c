"""What every kind of standard error provides."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import triangular_root


class Uncertainty(Protocol):
    @property
    def root(self) -> Array:
        """(kr, t): a root of Φ."""

    def df(self, bases: Array, weights: Array) -> Array:
        """(m, f): the degrees of freedom of the contrasts weights @ bases, for (f, b, kr) and (m, b) arrays."""

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        """For a joint test of (rank, kr) contrasts: the multiplier of Wald's F, and its denominator's df."""


def separate_df(uncertainty: Uncertainty, contrasts: Array) -> Array:
    """(m,): the degrees of freedom of each of (m, kr) contrasts."""
    return uncertainty.df(contrasts[:, None], np.ones((1, 1)))[0]


def hotelling_reference(df: float, rank: int) -> tuple[float, float]:
    """The F law of a Wald statistic whose covariance is Wishart with `df` degrees of freedom."""
    if np.isinf(df):
        return 1.0, np.inf
    left = df - rank + 1
    return (left / df, left) if left > 0 else (np.nan, np.nan)


def hotelling_for(uncertainty: Uncertainty, contrasts: Array, root: Array) -> tuple[float, float]:
    """The same with the harmonic mean of the df of the contrasts, once a `root` of Φ makes them uncorrelated."""
    rank = len(contrasts)
    orthonormal = np.linalg.solve(triangular_root((contrasts @ root).T).T, contrasts)
    return hotelling_reference(rank / np.sum(1 / separate_df(uncertainty, orthonormal)), rank)


@dataclass(frozen=True)
class FixedDf:
    root: Array
    degrees: float = np.inf

    def df(self, bases: Array, weights: Array) -> Array:
        return np.full((len(weights), len(bases)), self.degrees)

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        return hotelling_reference(self.degrees, len(contrasts))
