"""Second derivatives of the deviance by B, Σ_ε and Σ_b, in the frame.

The parameter (a, b), a >= b, of a covariance adds to its entries (a, b) and (b, a); a diagonal one
adds twice. Σ_b is taken in a given orthogonal basis. Each block is tr(V_a V⁻¹ V_b Q) summed over
classes, which is one matrix product followed by a reshuffle of its entries.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.buckets import Bucket, pair_products
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import lower_indices, lower_positions, transposed
from meenvelope.estimation.precision import as_pairs, load


@dataclass(frozen=True)
class Curvature:
    mean: Array  # (kr, kr)
    cross: Array  # (kr, P)
    covariance: Array  # (P, P), Σ_ε first


def dense_chunks(evaluation: Evaluation, cells: int = 0) -> Iterator[tuple[Bucket, Array, Array]]:
    """Buckets with their dense V⁻¹ and solved residuals, a cache-sized piece at a time."""
    r = evaluation.data.r
    for precision, solved in zip(evaluation.precisions, evaluation.solved):
        _, s, m, _ = solved.shape
        for rows in precision.bucket.slices(max((m * r) ** 2, s * m * cells)):
            yield precision.bucket.take(rows), precision.dense(rows), solved[rows]


@lru_cache(maxsize=6)
def _reshuffle(left: int, right: int, packed: bool) -> Array:
    """Where the four products of tr(E_ab M E_cd Q') stand in the Gram matrix of M's and Q's entries."""
    a, b = (index[:, None] for index in lower_indices(left))
    c, d = lower_indices(right)
    entry = lower_positions(left) if packed else np.arange(left * right).reshape(left, right)
    size = len(a) if packed else left * right
    return np.stack([entry[i, j] * size + entry[m, n] for i, m in ((a, b), (b, a)) for j, n in ((c, d), (d, c))])


def _traces(gram: Array, left: int, right: int, packed: bool = False) -> Array:
    return gram.ravel().take(_reshuffle(left, right, packed)).sum(axis=0)


def _cross_traces(gram: Array, k: int, r: int, size: int) -> Array:
    """From rows (x column, a) and columns (response, b) to rows of B.ravel() and parameters (a, b)."""
    a, b = lower_indices(size)
    entries = gram.reshape(k, size, r, size).swapaxes(1, 2).reshape(k * r, size, size)
    return 2 * (entries[:, a, b] + entries[:, b, a])


def curvature(evaluation: Evaluation, basis: Array, expected: bool = False) -> Curvature:
    """The Hessian, or its expectation, which is twice the Fisher information."""
    k, r, qr = evaluation.data.k, evaluation.data.r, len(basis)
    packed = np.ravel_multi_index(lower_indices(qr), (qr, qr)) if qr else np.zeros(0, dtype=int)
    residual, mixed = np.zeros((r * r, r * r)), np.zeros((r * qr, r * qr))
    random = np.zeros((len(packed), len(packed)))
    mean_residual, mean_random = np.zeros((k * r, r * r)), np.zeros((k * qr, r * qr))
    for bucket, inverse, solved in dense_chunks(evaluation):
        count, s, m, _ = solved.shape
        flat = solved.reshape(count, s, m * r)
        loaded = load(bucket.z, basis, r)
        through = inverse @ loaded
        weight = bucket.count[:, None, None]
        if expected:
            other, other_through = weight * inverse, weight * through
        else:
            other = np.einsum("ca,cb->cab", 2 * flat[:, 0], flat[:, 0]) if s == 1 else transposed(2 * flat) @ flat
            other -= weight * inverse
            other_through = other @ loaded
        pairs, rows = as_pairs(inverse, r), through.reshape(count * m, r * qr)
        residual += pairs.T @ as_pairs(other, r)
        mixed += rows.T @ other_through.reshape(rows.shape)
        inner, other_inner = (
            (transposed(loaded) @ part).reshape(count, qr * qr).take(packed, axis=1)
            for part in (through, other_through)
        )
        random += inner.T @ other_inner
        if not expected:
            mean_residual += pair_products(bucket.x, solved).reshape(-1, k * r).T @ pairs
            x_scores = transposed(bucket.x.reshape(count, s, m * k)) @ (flat @ loaded)
            mean_random += x_scores.reshape(count * m, k * qr).T @ rows
    split = r * (r + 1) // 2
    covariance = np.empty((split + len(packed),) * 2)
    covariance[:split, :split] = _traces(residual, r, r)
    covariance[:split, split:] = _traces(mixed, r, qr)
    covariance[split:, :split] = covariance[:split, split:].T
    covariance[split:, split:] = _traces(random, qr, qr, packed=True)
    cross = np.hstack([_cross_traces(mean_residual, k, r, r), _cross_traces(mean_random, k, r, qr)])
    return Curvature(2 * evaluation.information, cross, covariance)
