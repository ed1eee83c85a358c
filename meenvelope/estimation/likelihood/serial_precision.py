"""The inverse of V for the classes of a bucket whose residuals are correlated over time.

Rows are whitened by T, the inverse of R's Cholesky root, which leaves the model of independent visits. A missing
cell is one more unknown, with a flat prior: that takes it out of the likelihood, and keeps the Kronecker form.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.covariance.serial import Entries, Serial
from meenvelope.estimation.likelihood.low_rank_precision import LowRankPrecision
from meenvelope.estimation.likelihood.precision import Sums, as_blocks, load
from meenvelope.estimation.linalg import inverse_root, left_singular, transposed
from meenvelope.estimation.rows.bucket import CHUNK_CELLS, Bucket

_KEPT_CELLS = 4 * CHUNK_CELLS  # a Hessian reads the derivatives of R five times, so small ones are kept


def _whitened(whiteners: Array, vectors: Array) -> Array:
    """(C, m, m) times the rows of (C, s, m, a) vectors."""
    count, s, m, a = vectors.shape
    if s == 1:
        return whiteners[:, None] @ vectors
    products = whiteners @ vectors.swapaxes(1, 2).reshape(count, m, s * a)
    return np.ascontiguousarray(products.reshape(count, m, s, a).swapaxes(1, 2))


class SerialPrecision(LowRankPrecision):
    """V⁻¹ = I - U U' for `bucket`, which is the whitened one."""

    def __init__(
        self, bucket: Bucket, covariances: Covariances, patterns: Array, serial: Serial, entries: Entries | None
    ) -> None:
        assert entries is not None and bucket.time is not None and bucket.pattern is not None
        count, _, m, r = bucket.y.shape
        self._serial, self._parameters, self.entries = serial, covariances.serial, entries
        self.present = ~np.isnan(bucket.time)  # (C, m)
        self.whiteners, logdets = serial.whiteners(covariances.serial, entries)  # (C, m, m)
        self.bucket = replace(
            bucket,
            z=self.whiteners @ bucket.z,
            x=_whitened(self.whiteners, bucket.x),
            y=_whitened(self.whiteners, bucket.y),
            outer_z=None if bucket.outer_z is None else _whitened(self.whiteners, bucket.outer_z),
        )
        self.logdets = r * logdets + 2 * self.present.sum(axis=1) * np.log(covariances.spread).sum()
        if not bucket.z.size and len(patterns) <= 2:  # no unknowns, so V⁻¹ is the identity
            self.loadings, self.inner_root = np.zeros((0, 0)), np.zeros((count, 0, 0))
            self.columns = self.low_rank = np.zeros((count, m * r, 0))
            return
        vectors, values = left_singular(covariances.frame_roots[0])
        missing, unused = self._missing_columns(~patterns[bucket.pattern] & self.present[:, :, None], covariances)
        self.loadings = np.hstack([vectors * values, np.zeros((len(values), missing.shape[-1]))])
        self.columns = np.concatenate([load(self.bucket.z, vectors * values, r), missing], axis=2)  # (C, m r, size)
        inner = transposed(self.columns) @ self.columns
        np.einsum("cii->ci", inner)[...] += np.hstack([np.ones((count, len(values))), unused])
        self.inner_root, inner_logdets = inverse_root(inner)
        self.low_rank = self.columns @ transposed(self.inner_root).copy()
        self.logdets += inner_logdets

    def _missing_columns(self, missing: Array, covariances: Covariances) -> tuple[Array, Array]:
        """From (C, m, r) marks: each missing cell's (C, m r, most) column, and the (C, most) slots left over."""
        count, m, r = missing.shape
        numbers = missing.reshape(count, -1).sum(axis=1)
        unused = np.arange(numbers.max()) >= numbers[:, None]
        columns = np.zeros((*unused.shape, m, r))
        if unused.size:
            owner, row, response = np.nonzero(missing)
            columns[~unused] = self.whiteners[owner, :, row, None] * covariances.whitener.T[response, None]
        return transposed(columns.reshape(count, unused.shape[1], m * r)), unused

    @cached_property
    def rows(self) -> Array:  # type: ignore[override]
        return self.present[:, :, None, None] * np.eye(self.bucket.y.shape[-1])

    def _quadratic(self, columns: Array) -> Array:
        count, s, m, a = columns.shape
        r, size = self.bucket.y.shape[-1], self.low_rank.shape[-1]
        flat = columns.reshape(count * s * m, a)
        total = as_blocks(np.outer(flat.T @ flat, np.eye(r)), a, r)
        if size:
            projected = transposed(self._projected(columns)).reshape(count * s * size, a * r)
            total = total - projected.T @ projected
        return total

    def sums(self) -> Sums:
        bucket, (count, _, m, r) = self.bucket, self.bucket.y.shape
        residual, random = bucket.count @ self.present.sum(axis=1) * np.eye(r), np.zeros((0, 0))
        if self.low_rank.size:
            weight = np.sqrt(bucket.count)[:, None, None, None]
            low_rank = transposed(self.low_rank.reshape(count, m, r, -1) * weight).reshape(-1, r)
            residual, random = residual - low_rank.T @ low_rank, self._quadratic(bucket.z[:, None] * weight)
        return Sums(float(bucket.count @ self.logdets), self._quadratic(bucket.x), residual, random)

    def solve(self, vectors: Array) -> Array:
        if not self.low_rank.size:
            return vectors.copy()
        flat = vectors.reshape(*vectors.shape[:2], -1)
        return vectors - ((flat @ self.low_rank) @ transposed(self.low_rank)).reshape(vectors.shape)

    def by_visits(self) -> Array:
        """(C, m, m): the trace of each block of V⁻¹, for one member."""
        count, _, m, r = self.bucket.y.shape
        low_rank = self.low_rank.reshape(count, m, r * self.low_rank.shape[-1])
        total = low_rank @ -transposed(low_rank) if low_rank.size else np.zeros((count, m, m))
        total.reshape(count, -1)[:, :: m + 1] += r * self.present
        return total

    @cached_property
    def jacobian(self) -> Array:
        """(values, parameters of R)."""
        return self._serial.jacobian(self._parameters, self.entries)

    def unwhitened(self, by_visits: Array) -> Array:
        """From a (C, m, m) derivative by the whitened R to that by R."""
        return transposed(self.whiteners) @ (by_visits @ self.whiteners)

    def derivatives(self, rows: slice = slice(None)) -> Array:
        """(C, parameters, m, m): those of R, whitened."""
        return (
            self._derivatives[rows]
            if self.whiteners.size * self._serial.size < _KEPT_CELLS
            else self._whitened_slopes(rows)
        )

    @cached_property
    def _derivatives(self) -> Array:
        return self._whitened_slopes(slice(None))

    def _whitened_slopes(self, rows: slice) -> Array:
        whiteners = self.whiteners[rows, None]
        return whiteners @ self.jacobian.T[:, self.entries.index[rows]].swapaxes(0, 1) @ transposed(whiteners).copy()

    def second_order(self, slope: Array) -> Array:
        """The Hessian of the sum of (C, m, m) slopes times R."""
        return self._serial.second_order(self._parameters, self.entries, self.entries.total(slope))
