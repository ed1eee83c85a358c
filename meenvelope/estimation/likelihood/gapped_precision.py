"""The inverse of V for subjects with a few missing cells, as a correction to that of complete ones.

A missing cell is one more unknown with a flat prior, which takes it out of the likelihood. With D the precision if
nothing were missing and E the cells' columns, V⁻¹ = D - D E (E' D E)⁻¹ E' D.
"""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.dense_precision import DensePrecision, RandomCovariance
from meenvelope.estimation.likelihood.precision import Sums, load
from meenvelope.estimation.linalg import inverse_root, products, transposed
from meenvelope.estimation.rows.bucket import Bucket


class GappedPrecision:
    def __init__(self, bucket: Bucket, covariances: Covariances, random: RandomCovariance) -> None:
        assert bucket.gaps is not None
        self.bucket, self._row_logdet = bucket, random.row_logdet
        self._head = DensePrecision(bucket.head, random)
        count, t, _ = bucket.gaps.shape
        responses = covariances.whitener.T[bucket.gap_responses]  # (C, t, r)
        columns = np.einsum("ctj,cta->ctja", bucket.gaps, responses).reshape(count, t, -1)
        solved = self._solve_complete(columns)
        inner = solved @ transposed(columns)
        inner.reshape(count, -1)[:, :: t + 1] += bucket.unused_gaps
        root, self._logdets = inverse_root(inner)
        self._lowering = products(root, solved)  # (C, t, m r): V⁻¹ is D less the outer products of these

    def _solve_complete(self, vectors: Array) -> Array:
        """D times (C, s, m r) vectors. It is the identity beyond the head."""
        solved, size = vectors.copy(), self._head.inverse.shape[-1]
        np.matmul(vectors[..., :size], self._head.inverse, out=solved[..., :size])
        return solved

    def sums(self) -> Sums:
        bucket, head = self.bucket, self._head.sums()
        count, _, m, r = bucket.y.shape
        k, q = bucket.x.shape[-1], bucket.z.shape[-1]
        lowering = self._lowering.reshape(count, -1, m, r)
        x_scores = (transposed(bucket.x) @ lowering).reshape(-1, k * r)
        information = head.information - x_scores.T @ x_scores
        np.einsum("aibi->iab", information.reshape(k, r, k, r))[...] += bucket.tail_gram
        weighted = (self._lowering * np.sqrt(bucket.count)[:, None, None]).reshape(lowering.shape)
        rows, z_scores = weighted.reshape(-1, r), (transposed(bucket.head.z)[:, None] @ weighted[:, :, :q])
        z_scores = z_scores.reshape(-1, q * r)
        residual, tail_rows = head.residual - rows.T @ rows, (m - q) * bucket.count.sum()
        residual.flat[:: r + 1] += tail_rows
        logdet = head.logdet + tail_rows * self._row_logdet + bucket.count @ self._logdets
        return Sums(float(logdet), information, residual, head.random - z_scores.T @ z_scores)

    def solve(self, vectors: Array) -> Array:
        flat = vectors.reshape(*vectors.shape[:2], -1)
        solved = self._solve_complete(flat)
        solved -= products(flat @ transposed(self._lowering), self._lowering)
        return solved.reshape(vectors.shape)

    def dense(self, rows: slice) -> Array:
        lowering, size = self._lowering[rows], self._head.inverse.shape[-1]
        inverse = products(transposed(-lowering), lowering)
        inverse[:, :size, :size] += self._head.inverse[rows]
        np.einsum("cii->ci", inverse)[:, size:] += 1
        return inverse

    def random_diagonal(self, directions: Array) -> Array:
        loaded = load(self.bucket.z, directions, self.bucket.y.shape[-1])
        return self._head.random_diagonal(directions) - np.sum((self._lowering @ loaded) ** 2, axis=1)
