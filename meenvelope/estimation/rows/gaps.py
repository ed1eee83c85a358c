"""Subjects with a few missing cells, rotated like complete ones. Each missing cell becomes a *gap* in those rows."""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.cells import Subjects
from meenvelope.estimation.rows.grouping import PADDING, gather_padded, padded_groups

_FREE_PADDING = 300  # padded gaps that cost less than another bucket


@dataclass(frozen=True)
class GappedSubjects:
    """As `Subjects`, with the gaps as in `Bucket`."""

    owner: Array  # (n,)
    z: Array  # (n, m, q): upper triangular
    data: Array  # (n, m, k + r)
    gaps: Array  # (n, t, m)
    gap_responses: Array  # (n, t)
    padding: Array  # (n,) rows of zeros that the subject does not have


def gapped_subjects(partial: list[Subjects], patterns: Array) -> list[GappedSubjects] | None:
    """None if so much is missing that a Woodbury form, whose order is q r, is cheaper."""
    if not partial:
        return None
    rows = [np.nonzero(np.asarray(block.pattern) != PADDING) for block in partial]
    owner = np.concatenate([block.owner[own[0]] for block, own in zip(partial, rows)])
    z, data, pattern = (
        np.concatenate([getattr(block, name)[own] for block, own in zip(partial, rows)])
        for name in ("z", "data", "pattern")
    )
    owners, subject = np.unique(owner, return_inverse=True)
    gap_row, gap_response = np.nonzero(~patterns[pattern])
    q, n_gaps = z.shape[1], np.bincount(subject[gap_row], minlength=len(owners))
    if np.mean(n_gaps**2) > (q * patterns.shape[1]) ** 2 / 2:
        return None
    blocks = []
    # A subject whose missing cells are all in rows with Z = 0 has no gap here, and gets one of padding.
    gap_row, gap_response = (np.r_[one, np.full(np.sum(n_gaps == 0), -1)] for one in (gap_row, gap_response))
    gap_subject = np.r_[subject[gap_row[gap_row >= 0]], np.flatnonzero(n_gaps == 0)]
    order, sizes = np.argsort(subject, kind="stable"), np.bincount(subject)
    for chosen, gap_table in padded_groups(gap_subject, len(owners), _FREE_PADDING):
        slots = np.arange(max(sizes[chosen].max(), q))
        places = np.where(slots < sizes[chosen, None], (np.cumsum(sizes) - sizes)[chosen, None] + slots, -1)
        table = gather_padded(order, places, -1)
        rotation, triangle = np.linalg.qr(gather_padded(z, table), mode="complete")
        own_rows = gather_padded(gap_row, gap_table, -1)[:, :, None]
        gaps = ((own_rows == table[:, None]) & (own_rows >= 0)) @ rotation
        rotated = transposed(rotation) @ gather_padded(data, table)
        responses = np.maximum(gather_padded(gap_response, gap_table), 0)
        blocks.append(GappedSubjects(owners[chosen], triangle, rotated, gaps, responses, len(slots) - sizes[chosen]))
    return blocks


def loose_rows(block: GappedSubjects, data: Array, missing: Array) -> tuple[Array, Array, Array, Array]:
    """The z, data, gaps and responses of classes shaped as the block's, each one row with Z = 0 and (r,) `missing`."""
    count, (_, t, m) = len(data), block.gaps.shape
    padded, gaps = np.zeros((count, m, data.shape[1])), np.zeros((count, t, m))
    responses = np.zeros((count, t), dtype=np.intp)
    padded[:, 0] = data
    used = np.arange(t) < missing.sum(axis=1, keepdims=True)
    gaps[used, 0], responses[used] = 1, np.nonzero(missing)[1]
    return np.zeros((count, *block.z.shape[1:])), padded, gaps, responses
