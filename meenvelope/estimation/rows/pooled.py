"""The arrays that the likelihood reads, the sums for each unit that go into them, and their strata."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from meenvelope._typing import Array
from meenvelope.estimation.covariance.serial import Entries
from meenvelope.estimation.covariance.structure import Structure
from meenvelope.estimation.covariance.vector import ParameterVector
from meenvelope.estimation.linalg import inverse_root, positive_inverse, products, transposed
from meenvelope.estimation.rows.bucket import Bucket, clusters_of
from meenvelope.estimation.rows.crossed import CrossedRows
from meenvelope.estimation.rows.grouping import summation
from meenvelope.estimation.rows.working import Coordinates, WorkingRows

_RIDGE = 0.03  # against the average Z'Z = I; tames subjects whose own Z is nearly singular
_ROUNDING, _RELATIVE_ROUNDING = 1e-9, 1e-14  # ridges that only let a singular Z'Z be inverted


@dataclass(frozen=True)
class Strata:
    """Second moments of the w = k + r columns (x, y), split by regressing each subject's rows on its Z."""

    within: Array  # (w, w) cross-product of what is left
    within_df: float
    between: Array  # (q, w, q, w) mean square of the subjects' coefficients
    noise: Array  # (q, q) what unit residual variance adds to that mean square
    shrinkage: Array  # (q q, q q) what the ridge does to it, on average


def split_strata(buckets: list[Bucket], n_rows: float, n: float) -> Strata:
    q, width = buckets[0].z.shape[-1], buckets[0].x.shape[-1] + buckets[0].y.shape[-1]
    within, between, absorbed = np.zeros((width, width)), np.zeros((q * width, q * width)), 0.0
    noise, shrinkage = np.zeros((q, q)), np.zeros((q * q, q * q))
    for bucket in buckets:
        columns = np.concatenate([bucket.x, bucket.y], axis=-1)
        if q:
            count, s, m, _ = columns.shape
            z, columns = bucket.z, columns.swapaxes(1, 2).reshape(count, m, s * width)
            gram = products(transposed(z), z) * (1 + _RELATIVE_ROUNDING * np.eye(q))
            estimator = products(positive_inverse(gram + _RIDGE * np.eye(q))[0], transposed(z))
            noise += np.tensordot(bucket.count, products(estimator, transposed(estimator)), 1)
            kept = products(estimator, z).reshape(count, q * q)
            shrinkage += (kept.T * bucket.count) @ kept
            flat = products(estimator, columns).reshape(count, q, s, width).swapaxes(1, 2).reshape(-1, q * width)
            between += flat.T @ flat
            basis = products(inverse_root(gram + _ROUNDING * np.eye(q))[0], transposed(z))  # orthonormal or zero rows
            absorbed += bucket.count @ np.einsum("cij,cij->c", basis, basis)
            columns = columns - products(transposed(basis), products(basis, columns))
        flat = columns.reshape(-1, width)
        within += flat.T @ flat
    between, shrinkage = between.reshape(q, width, q, width), shrinkage.reshape(q, q, q, q).swapaxes(1, 2)
    return Strata(within, max(n_rows - absorbed, 1.0), between / n, noise / n, shrinkage.reshape(q * q, q * q) / n)


class Tallies:
    """Sums for each unit, from which those of any resample follow."""

    def __init__(self, working: WorkingRows, standardize: bool) -> None:
        units, self._r = working.units, working.y.shape[1]
        self._squares = _within_squares(working) if standardize else None
        self._log_weights: Array = np.zeros(units.count)
        if working.weights is not None:
            by_row = np.log(working.weights) * np.sum(~np.isnan(working.y), axis=1)
            self._log_weights = np.bincount(units.group, by_row, units.count)

    def scale(self, counts: Array) -> Array:
        """(r,): what the responses are divided by, with each unit counted so often."""
        if self._squares is None:
            return np.ones(self._r)
        squares, df = self._squares
        return np.sqrt(counts @ squares / (counts @ df))

    def log_weights(self, counts: Array) -> float:
        """Summed over the observed cells."""
        return float(counts @ self._log_weights)


def _within_squares(working: WorkingRows) -> tuple[Array, Array]:
    """(units, r): sums of squares about the subjects' own means, and their degrees of freedom."""
    y = working.unweighted(working.y + working.x @ working.coordinates.offset)
    observed = (~np.isnan(y)).astype(float)
    by_unit, by_subject = (
        summation(working.units.group, working.units.count),
        summation(working.group, working.n_groups),
    )
    if working.n_groups == len(y):  # without subjects, about the overall means
        means, visits = np.nanmean(y, axis=0), observed.sum(axis=0)
    else:
        counts = np.maximum(by_subject @ observed, 1)
        means, visits = (by_subject @ np.nan_to_num(y) / counts)[working.group], counts[working.group]
    return by_unit @ np.nan_to_num(y - means) ** 2, by_unit @ (observed * (1 - 1 / visits))


def is_standard(u: int, r: int, p: int, is_scaled: bool) -> bool:
    return u == r or (is_scaled and u > 0 and p * (r - u) <= r - 1)


@dataclass(frozen=True)
class PooledRows:
    """All that the likelihood needs of a study, or of one resample of it."""

    buckets: list[Bucket]
    patterns: Array  # (patterns, r) bool: which responses are observed
    coordinates: Coordinates
    scale: Array  # (r,) the responses have been divided by this
    n_rows: float
    n_clusters: tuple[float, ...]  # of each level
    n_cells: Array  # (r,) observed values of each response
    log_weights: float  # of the observed cells, summed
    crossed: CrossedRows | None = None  # then the likelihood reads these, and the buckets serve only its starts

    @property
    def k(self) -> int:
        return self.coordinates.x_basis.shape[1]

    @property
    def p(self) -> int:
        return self.coordinates.p

    @property
    def q(self) -> int:
        return len(self.coordinates.z_bases[0])

    @property
    def r(self) -> int:
        return len(self.scale)

    @property
    def n_groups(self) -> float:
        return self.n_clusters[0]

    @property
    def structure(self) -> Structure:
        return self.coordinates.structure

    @property
    def vector(self) -> ParameterVector:
        return self.structure.vector

    def is_standard(self, u: int) -> bool:
        """A scaled envelope with no fewer parameters than the standard model is taken to be that model."""
        return is_standard(u, self.r, self.p, self.structure.is_scaled)

    def n_constraints(self, u: int) -> int:
        """How many parameters fewer than the standard model."""
        r, n_cohorts = self.r, len(self.structure.shares)
        shared = (n_cohorts - 1) * (r * (r + 1) - u * (u + 1)) // 2
        return 0 if self.is_standard(u) else self.p * (r - u) + shared - (r - 1) * (self.structure.is_scaled and u > 0)

    def n_parameters(self, u: int) -> int:
        return self.k * self.r + self.vector.size - self.n_constraints(u)

    @cached_property
    def constant(self) -> float:
        """The part of the deviance that no parameter moves."""
        return float(self.n_cells @ (np.log(2 * np.pi) + 2 * np.log(self.scale))) - self.log_weights

    @cached_property
    def strata(self) -> Strata:
        return split_strata(self.buckets, self.n_rows, self.n_groups)

    @cached_property
    def serial_entries(self) -> list[Entries | None]:
        """For each bucket."""
        return [bucket.serial_entries(self.structure.serial) for bucket in self.buckets]

    @cached_property
    def cluster_sums(self) -> list[list[sparse.csc_array]]:
        """For each outer level and bucket, the (clusters, C) matrix that adds up its classes."""
        return [
            [summation(clusters_of(bucket)[:, i], int(count)) for bucket in self.buckets]
            for i, count in enumerate(self.n_clusters[1:])
        ]

    def x_gram(self) -> Array:
        """(k, k): X'X."""
        rows = (bucket.x.reshape(-1, self.k) for bucket in self.buckets)
        return np.sum([one.T @ one for one in rows], axis=0)

    def observed_x_grams(self) -> Array:
        """(r, k, k): X'X over the rows in which each response is observed."""
        k, r = self.k, self.r
        unseen = np.zeros((r, k * k))
        for bucket in self.buckets:
            if bucket.pattern is not None:
                x, missing = bucket.x, ~self.patterns[bucket.pattern]
            elif bucket.gaps is not None:
                x, missing = bucket.gaps[:, None] @ bucket.x, np.eye(r)[bucket.gap_responses]
            else:
                continue
            unseen += missing.reshape(-1, r).T @ np.einsum("csja,csjb->cjab", x, x).reshape(-1, k * k)
        return self.x_gram() - unseen.reshape(r, k, k)
