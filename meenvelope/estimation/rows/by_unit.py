"""Picking the outermost clusters out of buckets."""

from dataclasses import replace

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.rows.bucket import Bucket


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
