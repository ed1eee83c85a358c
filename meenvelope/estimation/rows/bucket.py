"""Batches of equally shaped subjects that fit in cache, and picking the outermost clusters out of them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.serial import Entries, Serial
from meenvelope.estimation.covariance.structure import Structure
from meenvelope.estimation.linalg import is_tiny, products
from meenvelope.estimation.rows.grouping import cohorts_of

CHUNK_CELLS = 2**18  # of the largest array made for one bucket, so that it stays in cache
_LEAST_ROW_CELLS = 24  # with few responses, the largest arrays are those of x
_MOST_PLANNED = 30  # visits: a longer series is a Markov one, and takes memory for each visit, not each pair
_FEW_COLUMNS = 8  # of x: their pair weights are small enough to keep whatever r is


@dataclass(frozen=True)
class Bucket:
    """C classes of m rows. The members of a class share one covariance matrix.

    Only the cross-product of a class's s data vectors matters, so s need not equal `count`.
    """

    z: Array  # (C, m, q)
    x: Array  # (C, s, m, k)
    y: Array  # (C, s, m, r), zero where missing
    count: Array  # (C,) how many subjects the class stands for
    pattern: Array | None = None  # (C, m) rows of PooledRows.patterns; None if nothing is missing
    time: Array | None = None  # (C, m), NaN for padding; None without a serial structure
    variant: Array | None = None  # (C, m) of R
    outer_z: Array | None = None  # (C, s, m, Σq); None without outer levels
    clusters: Array | None = None  # (C, outer levels): all the members of a class are in the same ones
    gaps: Array | None = None  # (C, t, m): in place of `pattern`, the combination of rows that each missing cell is
    gap_responses: Array | None = None  # (C, t)
    cohort: Array | None = None  # (C, m); None without cohorts

    def take(self, rows: slice | Array) -> "Bucket":
        arrays = (getattr(self, field.name) for field in fields(self))
        return Bucket(*(None if array is None else array[rows] for array in arrays))  # type: ignore[arg-type]

    def by_cohort(self, vectors: Array, n_cohorts: int, rows: slice = slice(None)) -> list[Array]:
        """For each cohort, some classes' (C, ..., m, r) vectors with the other cohorts' rows set to zero."""
        if self.cohort is None:
            return [vectors]
        cohort = self.cohort[rows].reshape(len(vectors), *[1] * (vectors.ndim - 3), -1, 1)
        return [vectors * (cohort == k) for k in range(n_cohorts)]

    def with_cohorts(self, structure: Structure, patterns: Array) -> "Bucket":
        if not structure.has_cohorts or self.pattern is None:
            return self
        return replace(self, cohort=cohorts_of(self.pattern, len(patterns), len(structure.shares)))

    def slices(self, cells_per_class: int) -> Iterator[slice]:
        total = len(self.count)
        step = -(-total // max(1, round(total * cells_per_class / CHUNK_CELLS)))
        return (slice(start, start + step) for start in range(0, total, max(step, 1)))

    def chunks(self) -> list["Bucket"]:
        _, s, m, r = self.y.shape
        qr = max(self.z.shape[2], 1) * r
        if self.gaps is not None:
            cells = max(qr * qr, self.gaps[0].size * r)
        else:
            cells = (
                m * max(r * qr, r * s, _LEAST_ROW_CELLS)
                if self.time is None
                else m * max(min(m, _MOST_PLANNED), r * s, qr * r)
            )
        slices = list(self.slices(cells))
        return [self] if len(slices) == 1 else [self.take(rows) for rows in slices]

    def serial_entries(self, serial: Serial | None) -> Entries | None:
        if serial is None or self.time is None or self.variant is None:
            return None
        return serial.layout(self.time, self.variant)

    @cached_property
    def head(self) -> "Bucket":
        """With gaps: the first q rows, which alone involve the random effects, as if they were complete."""
        q = self.z.shape[2]
        return Bucket(self.z[:, :q].copy(), self.x[:, :, :q], self.y[:, :, :q], self.count)

    @cached_property
    def tail_gram(self) -> Array:
        """(k, k): X'X of the other rows."""
        tail = self.x[:, :, self.z.shape[2] :].reshape(-1, self.x.shape[-1])
        return tail.T @ tail

    @cached_property
    def unused_gaps(self) -> Array:
        """(C, t): 1 for padding."""
        assert self.gaps is not None
        return np.where(self.gaps.any(axis=2), 0.0, 1.0)

    @cached_property
    def scalar_columns(self) -> Array | None:
        """(C, q, q + k): z beside x, if there is one response and many classes of one. Then no pairs are needed."""
        count, s, m, r = self.y.shape
        if not (r == s == 1 < m and is_tiny(count, m, m, m)):
            return None
        return np.asfortranarray(np.concatenate([self.z, self.x[:, 0]], axis=2))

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
        return self.pair_weights() if self.x.shape[-1] <= max(self.y.shape[-1], _FEW_COLUMNS) else None


def pair_products(left: Array, right: Array) -> Array:
    """From (C, s, m, a) and (C, s, m, b), the sums over s for each pair of rows: (C, m, m, a, b)."""
    count, s, m, a = left.shape
    b = right.shape[-1]
    if s == 1 and not is_tiny(count, m * a, s, m * b):  # with the pairs last in memory, numpy's inner loops are long
        first, second = left.reshape(count * m, a).T.repeat(m, axis=1), right[:, 0].transpose(2, 0, 1).repeat(m, axis=1)
        pairs = first[:, None] * second.reshape(b, count * m * m)
        return pairs.reshape(a, b, count, m, m).transpose(2, 3, 4, 0, 1)
    pairs = products(left.reshape(count, s, m * a).swapaxes(1, 2), right.reshape(count, s, m * b))
    return pairs.reshape(count, m, a, m, b).swapaxes(2, 3)


def clusters_of(bucket: Bucket) -> Array:
    assert bucket.clusters is not None
    return bucket.clusters


class BucketsByUnit:
    def __init__(self, buckets: list[Bucket], n_units: int) -> None:
        self.buckets = [one.take(np.argsort(clusters_of(one)[:, -1], kind="stable")) for one in buckets]
        self._bounds = [np.searchsorted(clusters_of(one)[:, -1], np.arange(n_units + 1)) for one in self.buckets]
        self._most = 1 + max(clusters_of(one).max() for one in buckets)

    def take(self, units: Array) -> tuple[list[Bucket], list[int]]:
        """The buckets of these units, and each outer level's number of clusters. A repeated unit is a new one."""
        taken, codes = [], []
        for bucket, bounds in zip(self.buckets, self._bounds):
            sizes = bounds[units + 1] - bounds[units]
            if sizes.any():
                draw = np.repeat(np.arange(len(units)), sizes)
                taken.append(bucket.take(np.arange(len(draw)) + (bounds[units + 1] - np.cumsum(sizes))[draw]))
                codes.append(draw[:, None] * self._most + clusters_of(taken[-1]))
        dense = np.column_stack([np.unique(column, return_inverse=True)[1] for column in np.concatenate(codes).T])
        pieces = np.split(dense, np.cumsum([len(one.count) for one in taken])[:-1])
        return [replace(one, clusters=own) for one, own in zip(taken, pieces)], (dense.max(axis=0) + 1).tolist()
