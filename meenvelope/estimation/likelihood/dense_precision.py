"""The inverse of V for complete subjects, whose rows have been reduced to q, and for those with a few missing cells.

A missing cell is one more unknown with a flat prior, which takes it out of the likelihood. With D the precision if
nothing were missing and E the cells' columns, V⁻¹ = D - D E (E' D E)⁻¹ E' D.
"""

from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.precision import Sums, as_blocks, as_pairs, load
from meenvelope.estimation.linalg import inverse_root, left_singular, positive_inverse, products, transposed
from meenvelope.estimation.rows.bucket import Bucket


class RandomCovariance:
    """Σ_b in the frame, in the forms that the buckets of one evaluation share."""

    def __init__(self, covariances: Covariances) -> None:
        self._root, self._r = covariances.frame_roots[0], len(covariances.spread)
        self.row_logdet = 2 * float(np.log(covariances.spread).sum())  # that of Σ_ε

    @cached_property
    def eigen(self) -> tuple[Array, Array]:
        """Its vectors and values."""
        vectors, values = left_singular(self._root)
        return vectors, values**2

    @cached_property
    def pairs(self) -> Array:
        """(q q, r r)."""
        return as_pairs((self._root @ self._root.T)[None], self._r)


def _with_eigenvalues(vectors: Array, values: Array) -> Array:
    """(C, r, r) from (r, r) eigenvectors and (C, r) eigenvalues."""
    count, r = values.shape
    if count > r:
        return (values @ np.einsum("ia,ja->aij", vectors, vectors).reshape(r, r * r)).reshape(count, r, r)
    return (vectors * values[:, None]) @ vectors.T


def _covariances(bucket: Bucket, random: RandomCovariance) -> Array:
    """(C, m r, m r): V."""
    count, _, m, r = bucket.y.shape
    if bucket.scalar_columns is None:
        v = (bucket.z_pairs @ random.pairs).reshape(count, m, m, r, r).swapaxes(2, 3).reshape(count, m * r, m * r)
    else:
        z = bucket.scalar_columns[..., :m]
        v = products(z, np.einsum("ab,cjb->caj", random.pairs.reshape(m, m), z))
    np.einsum("cii->ci", v)[...] += 1
    return v


class DensePrecision:
    inverse: Array  # (C, m r, m r)

    def __init__(self, bucket: Bucket, random: RandomCovariance) -> None:
        self.bucket = bucket
        count, _, m, r = bucket.y.shape
        if bucket.z.shape[-1] == 1:  # every V has the eigenvectors of Σ_b
            vectors, values = random.eigen
            variances = 1 + bucket.z_pairs * values
            logdets, self.inverse = np.log(variances).sum(axis=1), _with_eigenvalues(vectors, 1 / variances)
        else:
            self.inverse, logdets = positive_inverse(_covariances(bucket, random))
        self._logdet = bucket.count @ (logdets + m * random.row_logdet)

    def sums(self) -> Sums:
        bucket = self.bucket
        q, k, r = bucket.z.shape[-1], bucket.x.shape[-1], bucket.y.shape[-1]
        if bucket.scalar_columns is not None:
            return self._scalar_sums(bucket.scalar_columns)
        weights = bucket.kept_pair_weights
        sums = (bucket.pair_weights() if weights is None else weights) @ as_pairs(self.inverse, r)
        information, random = as_blocks(sums[1 + q * q :], k, r), as_blocks(sums[1 : 1 + q * q], q, r)
        return Sums(float(self._logdet), information, sums[0].reshape(r, r), random)

    def _scalar_sums(self, columns: Array) -> Sums:
        count, (_, q, width) = self.bucket.count, columns.shape
        left, right = (one.T.reshape(width, -1) for one in (columns, products(self.inverse, columns)))  # (width, q C)
        residual = count @ np.einsum("cii->c", self.inverse)
        random = (left[:q] * np.tile(count, q)) @ right[:q].T
        return Sums(float(self._logdet), left[q:] @ right[q:].T, residual.reshape(1, 1), random)

    def solve(self, vectors: Array) -> Array:
        return products(vectors.reshape(*vectors.shape[:2], -1), self.inverse).reshape(vectors.shape)

    def dense(self, rows: slice) -> Array:
        return self.inverse[rows]

    def random_diagonal(self, directions: Array) -> Array:
        loaded = load(self.bucket.z, directions, self.bucket.y.shape[-1])
        return np.einsum("cia,cia->ca", loaded, self.inverse @ loaded)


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
