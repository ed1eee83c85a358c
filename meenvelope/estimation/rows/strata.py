"""The variation of the columns within subjects and between them."""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import inverse_root, positive_inverse, products, transposed
from meenvelope.estimation.rows.bucket import Bucket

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
