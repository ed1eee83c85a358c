"""The arrays that the likelihood reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.sample import Coordinates

CHUNK_CELLS = 2**18  # of the largest array made for one bucket, so that it stays in cache


@dataclass(frozen=True)
class Bucket:
    """C classes of m rows. The members of a class share one covariance matrix.

    Only the cross-product of a class's s data vectors matters, so s need not equal `count`.
    """

    z: Array  # (C, m, q)
    x: Array  # (C, s, m, k)
    y: Array  # (C, s, m, r), zero where missing
    count: Array  # (C,) how many subjects the class stands for
    pattern: Array | None = None  # (C, m) rows of Reduced.patterns; None if nothing is missing

    def take(self, rows: slice | Array) -> "Bucket":
        pattern = None if self.pattern is None else self.pattern[rows]
        return Bucket(self.z[rows], self.x[rows], self.y[rows], self.count[rows], pattern)

    def slices(self, cells_per_class: int) -> Iterator[slice]:
        total = len(self.count)
        step = -(-total // max(1, round(total * cells_per_class / CHUNK_CELLS)))
        return (slice(start, start + step) for start in range(0, total, max(step, 1)))

    def chunks(self) -> list["Bucket"]:
        _, s, m, r = self.y.shape
        width = m if self.pattern is None else max(self.z.shape[2], 1)
        return [self.take(rows) for rows in self.slices(m * r * max(width * r, s))]

    @cached_property
    def z_pairs(self) -> Array:
        """(C m m, q q): the products z_j z_l' of each pair of rows."""
        count, m, q = self.z.shape
        return pair_products(self.z[:, None], self.z[:, None]).reshape(count * m * m, q * q)

    def pair_weights(self) -> Array:
        """(1 + q q + k k, C m m): what turns the blocks of V⁻¹ into `Sums`."""
        count, _, m, k = self.x.shape
        counts = np.repeat(self.count, m * m)
        x_pairs = pair_products(self.x, self.x).reshape(-1, k * k)
        return np.vstack([np.outer(self.count, np.eye(m)).ravel(), self.z_pairs.T * counts, x_pairs.T])

    @cached_property
    def kept_pair_weights(self) -> Array | None:
        """`pair_weights`, if they take no more memory than V⁻¹ does."""
        return self.pair_weights() if self.x.shape[-1] <= max(self.y.shape[-1], 8) else None


def pair_products(left: Array, right: Array) -> Array:
    """From (C, s, m, a) and (C, s, m, b), the sums over s for each pair of rows: (C, m, m, a, b)."""
    count, s, m, a = left.shape
    b = right.shape[-1]
    if s == 1:
        return np.einsum("cja,clb->cjlab", left[:, 0], right[:, 0])
    products = left.reshape(count, s, m * a).swapaxes(1, 2) @ right.reshape(count, s, m * b)
    return products.reshape(count, m, a, m, b).swapaxes(2, 3)


@dataclass(frozen=True)
class Reduced:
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
    def n_covariance_parameters(self) -> int:
        r, qr = self.r, self.q * self.r
        return (r * (r + 1) + qr * (qr + 1)) // 2

    def n_parameters(self, u: int) -> int:
        return (self.k - self.p) * self.r + self.p * u + self.n_covariance_parameters

    @cached_property
    def constant(self) -> float:
        """The part of the deviance that no parameter moves."""
        return float(self.n_cells @ (np.log(2 * np.pi) + 2 * np.log(self.scale)))

    @cached_property
    def evaluation_cost(self) -> float:
        """Rough microseconds for one evaluation. It comes from shapes alone, so results never depend on a clock."""
        cost = 150.0 + (self.k * self.r) ** 3 / 5e4
        for bucket in self.buckets:
            count, _, m, r = bucket.y.shape
            size = m * r if bucket.pattern is None else max(self.q, 1) * r
            cost += 80 + count * m * r * size * (0.015 + size / 5e3)
        return cost + (len(self.patterns) > 2) * len(self.patterns) * self.r**2 * 0.04

    @cached_property
    def hessian_cost(self) -> float:
        """Rough microseconds for one dense Hessian and its factorisation."""
        size = self.n_covariance_parameters
        cost = 300.0 + size**2 * 0.04 + size**3 / 6e4
        for bucket in self.buckets:
            count, _, m, r = bucket.y.shape
            products = r**3 * (r + self.k) * (m * m + m * self.q**2) + size**2
            cost += 150 + count * (products / 1.5e4 + (m * r) ** 2 * 0.02)
        return cost
