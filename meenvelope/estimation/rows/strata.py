"""The variation of the columns within subjects and between them."""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.bucket import Bucket

_RIDGE = 0.03  # against the average Z'Z = I; tames subjects whose own Z is nearly singular
_ROUNDING = 1e-9  # a ridge that only lets a singular Z'Z be inverted


@dataclass(frozen=True)
class Strata:
    """Second moments of the w = k + r columns (x, y), split by regressing each subject's rows on its Z."""

    within: Array  # (w, w) cross-product of what is left
    within_df: float
    between: Array  # (q, w, q, w) mean square of the subjects' coefficients
    noise: Array  # (q, q) what unit residual variance adds to that mean square


def split_strata(buckets: list[Bucket], n_rows: float, n: float) -> Strata:
    q, width = buckets[0].z.shape[-1], buckets[0].x.shape[-1] + buckets[0].y.shape[-1]
    within, between, absorbed = np.zeros((width, width)), np.zeros((q * width, q * width)), 0.0
    noise = np.zeros((q, q))
    for bucket in buckets:
        columns = np.concatenate([bucket.x, bucket.y], axis=-1)
        if q:
            z = bucket.z
            gram = transposed(z) @ z
            estimator = np.linalg.inv(gram + _RIDGE * np.eye(q)) @ transposed(z)
            coefficients = estimator[:, None] @ columns
            noise += np.tensordot(bucket.count, estimator @ transposed(estimator), 1)
            projection = z @ np.linalg.solve(gram + _ROUNDING * np.eye(q), transposed(z))
            columns = columns - projection[:, None] @ columns
            absorbed += bucket.count @ projection.trace(axis1=1, axis2=2)
            flat = coefficients.reshape(-1, q * width)
            between += flat.T @ flat
        flat = columns.reshape(-1, width)
        within += flat.T @ flat
    return Strata(within, max(n_rows - absorbed, 1.0), between.reshape(q, width, q, width) / n, noise / n)
