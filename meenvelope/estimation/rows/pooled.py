"""The arrays that the likelihood reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.vector import ParameterVector, parameter_vector
from meenvelope.estimation.rows.bucket import Bucket
from meenvelope.estimation.rows.strata import Strata, split_strata
from meenvelope.estimation.rows.working import Coordinates


@dataclass(frozen=True)
class PooledRows:
    """All that the likelihood needs of a study, or of one resample of it."""

    buckets: list[Bucket]
    patterns: Array  # (patterns, r) bool: which responses are observed
    coordinates: Coordinates
    scale: Array  # (r,) the responses have been divided by this
    n_rows: float
    n_groups: float
    n_cells: Array  # (r,) observed values of each response

    @property
    def k(self) -> int:
        return len(self.coordinates.x_basis)

    @property
    def p(self) -> int:
        return self.coordinates.p

    @property
    def q(self) -> int:
        return len(self.coordinates.z_basis)

    @property
    def r(self) -> int:
        return len(self.scale)

    @property
    def vector(self) -> ParameterVector:
        return parameter_vector(self.r, self.q)

    def n_parameters(self, u: int) -> int:
        return (self.k - self.p) * self.r + self.p * u + self.vector.size

    @cached_property
    def constant(self) -> float:
        """The part of the deviance that no parameter moves."""
        return float(self.n_cells @ (np.log(2 * np.pi) + 2 * np.log(self.scale)))

    @cached_property
    def strata(self) -> Strata:
        return split_strata(self.buckets, self.n_rows, self.n_groups)

    def x_gram(self, response: int | None = None) -> Array:
        """(k, k): X'X over all rows, or over those in which one response is observed."""
        gram = np.zeros((self.k, self.k))
        for bucket in self.buckets:
            x = bucket.x
            if response is not None and bucket.pattern is not None:
                x = x * self.patterns[bucket.pattern, response][:, None, :, None]
            rows = x.reshape(-1, self.k)
            gram += rows.T @ rows
        return gram
