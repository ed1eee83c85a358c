"""What every kind of standard error provides."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meenvelope._typing import Array


class Uncertainty(Protocol):
    @property
    def root(self) -> Array:
        """A factor of Φ."""

    def df(self, contrasts: Array) -> Array:
        """The degrees of freedom of each contrast's t statistic."""

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        """For a joint test: the factor on Wald's statistic over its rank, and the F denominator's df."""


def hotelling_reference(df: float, rank: int) -> tuple[float, float]:
    """The F law of a Wald statistic whose covariance is Wishart with `df` degrees of freedom."""
    if np.isinf(df):
        return 1.0, np.inf
    left = df - rank + 1
    return (left / df, left) if left > 0 else (np.nan, np.nan)


@dataclass(frozen=True)
class FixedDf:
    root: Array
    degrees: float = np.inf

    def df(self, contrasts: Array) -> Array:
        return np.full(len(contrasts), self.degrees)

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        return hotelling_reference(self.degrees, len(contrasts))
