"""Where the rows of a batch lie in its table of subjects and slots."""

import numpy as np

from meenvelope._typing import Array

_CHUNK_COST = 2  # in subjects: what one more product of matrices costs
_SPARE_SLOTS = 1.5  # times the most rows of a subject: up to here each time has a slot, so that subjects share R


def ranks(parent: Array, child: Array) -> Array:
    """For each pair of codes, the position of its child among the distinct children of its parent."""
    width = child.max() + 1
    keys, codes = np.unique(parent * width + child, return_inverse=True)
    return (np.arange(len(keys)) - np.searchsorted(keys, keys // width * width))[codes]


class Layout:
    """Each cluster's subjects lie together, padded to whole *chunks* of one `width`, so that BLAS can sum over them."""

    def __init__(self, owner: Array, groups: list[Array], cluster: Array, time: Array | None, is_planned: bool) -> None:
        """The arrays have a code for each row. `owner` is its response, or zero if the responses share the rows."""
        cluster = ranks(owner, cluster)
        inside = owner * (cluster.max() + 1) + cluster
        subject, *self.members = (ranks(inside, group) for group in groups)
        sizes = np.zeros(cluster.max() + 1, dtype=np.intp)
        np.maximum.at(sizes, cluster, subject + 1)
        widths = np.union1d(sizes, [1, 2, 4, 8])
        self.width = int(min(widths, key=lambda width: np.sum(-(-sizes // width)) * (width + _CHUNK_COST)))
        self.chunks = -(-sizes // self.width)  # (G,)
        self.n = int(self.chunks.sum() * self.width)
        self.subject = (np.cumsum(self.chunks) - self.chunks)[cluster] * self.width + subject
        self.slot = ranks(owner * self.n + self.subject, np.arange(len(owner)))
        if time is not None:
            times, codes = np.unique(time, return_inverse=True)
            if is_planned or len(times) <= _SPARE_SLOTS * (self.slot.max() + 1):
                self.slot = codes
        self.owner, self.m = owner, int(self.slot.max() + 1)

    def table(self, values: Array, padding: float = 0) -> Array:
        """(B, n, m, ...) from a value for each row."""
        table = np.full((self.owner.max() + 1, self.n, self.m, *values.shape[1:]), padding, dtype=values.dtype)
        table[self.owner, self.subject, self.slot] = values
        return table
