"""The order of the covariance parameters as one vector, for derivatives and information matrices.

The vector is a run of parts, each the lower triangle of a symmetric matrix. The parameter (a, b), a >= b, adds to
the entries (a, b) and (b, a); a diagonal one adds twice.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import lower_indices


@dataclass(frozen=True)
class Part:
    """The parameters of one symmetric matrix of this `order`, which begin at `start` in the vector."""

    order: int
    start: int

    @property
    def size(self) -> int:
        return self.order * (self.order + 1) // 2

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def lower(self, matrices: Array) -> Array:
        """From (..., order, order) to (..., size)."""
        return matrices[(..., *lower_indices(self.order))]


class ParameterVector:
    """Σ_ε, then Σ_b."""

    def __init__(self, r: int, q: int) -> None:
        self.residual = Part(r, 0)
        self.random = Part(q * r, self.residual.span.stop)
        self.size = self.random.span.stop

    def join(self, *, residual: Array, random: Array) -> Array:
        """(..., P), from each part's (..., size) values."""
        return np.concatenate([residual, random], axis=-1)

    def pack(self, *, residual: Array, random: Array) -> Array:
        """(..., P), from each part's (..., order, order) matrices."""
        return self.join(residual=self.residual.lower(residual), random=self.random.lower(random))

    def symmetric(self, blocks: Mapping[tuple[Part, Part], Array]) -> Array:
        """(P, P), from one block for each pair of parts."""
        matrix = np.empty((self.size, self.size))
        for (first, second), block in blocks.items():
            matrix[second.span, first.span] = block.T
            matrix[first.span, second.span] = block
        return matrix


@lru_cache(maxsize=16)
def parameter_vector(r: int, q: int) -> ParameterVector:
    return ParameterVector(r, q)


@lru_cache(maxsize=8)
def same_column(order: int) -> tuple[Array, Array, Array, Array]:
    """The pairs of a part's parameters that share a column, and their rows."""
    rows, columns = lower_indices(order)
    first, second = np.nonzero(columns[:, None] == columns)
    return first, second, rows[first], rows[second]
