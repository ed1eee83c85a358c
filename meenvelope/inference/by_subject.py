"""Quantities for each subject, from its own unreduced rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood.evaluation import random_scores
from meenvelope.estimation.likelihood.precision import LowRankPrecision, PatternPrecisions
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.bucket import Bucket
from meenvelope.estimation.rows.rotated import PADDING, find_patterns, gather_padded, padded_groups
from meenvelope.estimation.rows.working import WorkingRows

_CHUNK_CELLS = 2**20  # of the largest array made for one chunk: a few megabytes


@dataclass(frozen=True)
class SubjectChunk:
    """C subjects padded to m rows, in the frame."""

    owners: Array  # (C,)
    rows: Array  # (C, m) positions in the sample, -1 for padding
    precision: LowRankPrecision
    residuals: Array  # (C, 1, m, r) marginal; meaningless where missing

    @cached_property
    def solved(self) -> Array:
        return self.precision.solve(self.residuals)

    @cached_property
    def posterior_root(self) -> Array:
        """(C, qr, qr): a root of the covariance of b given the subject's responses."""
        return self.precision.random_root @ transposed(self.precision.inner_root)

    def predict_effects(self, vectors: Array) -> Array:
        """(C, s, qr): the conditional mean of b if the marginal residuals were each of (C, s, m, r) vectors."""
        count, s, m, r = vectors.shape
        return vectors.reshape(count, s, m * r) @ self.precision.low_rank @ transposed(self.posterior_root)

    def mean_shifts(self, directions: Array) -> Array:
        """(C, t, m, r): what each of t changes of B does to the mean."""
        return self.precision.bucket.x @ directions

    def scores(self) -> tuple[Array, Array, Array]:
        """Each subject's gradient of the deviance by B, Σ_ε and Σ_b."""
        bucket, solved = self.precision.bucket, self.solved[:, 0]
        residual, random = self.precision.by_class()
        scores = random_scores(bucket.z, self.solved)
        return (
            -2 * transposed(bucket.x[:, 0]) @ solved,
            residual - transposed(solved) @ solved,
            random - transposed(scores) @ scores,
        )


def subject_chunks(working: WorkingRows, estimate: Estimate, directions: int = 1) -> Iterator[SubjectChunk]:
    """`directions` is how many vectors the caller will pass for each subject, which sets the chunk size."""
    covariances, mean = estimate.covariances(working.coordinates), estimate.frame_mean(working.coordinates)
    patterns, pattern = find_patterns(working.y)
    inverses = PatternPrecisions(patterns, covariances)
    to_frame = (covariances.whitener / estimate.scale).T
    r, qr = len(to_frame), len(covariances.random_root)
    for owners, table in padded_groups(working.group, working.n_groups):
        cells = table.shape[1] * r * max(qr, r, directions) + (qr + directions) ** 2
        pieces = min(len(owners), -(-len(owners) * cells // _CHUNK_CELLS))
        for members, rows in zip(np.array_split(owners, pieces), np.array_split(table, pieces)):
            x, y = (gather_padded(values, rows)[:, None] for values in (working.x, working.y))
            y = np.nan_to_num(y, copy=False)
            bucket = Bucket(
                gather_padded(working.z, rows), x, y, np.ones(len(rows)), gather_padded(pattern, rows, PADDING)
            )
            yield SubjectChunk(members, rows, LowRankPrecision(bucket, covariances, inverses), y @ to_frame - x @ mean)
