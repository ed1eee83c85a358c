"""Whether a hypothesis fails for any of many responses, judged by flipping the signs of whole units.

Under the hypothesis a unit's score is as likely to have either sign, whatever the correlation between the responses.
The statistic is the squared length of the scores' sum. Fitting the other coefficients shrinks a flipped sum but not
the observed one, so each is divided by its own expectation, after De Santis et al. (2025).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY, pieces, psd_inverse_roots, transposed, triangular_root
from meenvelope.inference.by_response.errors import BatchUnits, shares_in_pieces

N_FLIPS = 9999  # so that a p-value of 0.05 is known to 0.002
_UNITS_PER_CONSTRAINT = 4  # with this many, the correlation between the responses is worth allowing for, as in MANOVA
_REPEATED = 1e-6  # of the largest singular value: a response that repeats others adds no constraint
_TIE = 1e-9  # relative: a flip that reproduces the observed statistic counts as reaching it


@dataclass(frozen=True)
class NullScores:
    """For signs f, the statistic is |scores f|², and its expectation is count - |nuisance f|²."""

    scores: Array  # (any, n)
    nuisance: Array  # (any, n)
    count: int  # of constraints


def _by_unit(values: Array) -> Array:
    """(any, n) with the cross-product of the units' (B, n, ...) values."""
    return triangular_root(np.moveaxis(values, 1, -1).reshape(-1, values.shape[1]))


def null_scores(units: BatchUnits, rows: Array, gaps: Array) -> NullScores:
    """The (B, m, K) rows may repeat or be zero. Their estimates miss the hypothesis by (B, m) `gaps`."""
    directions = rows @ units.basis
    whitener = transposed(psd_inverse_roots(directions @ transposed(directions)))
    axes, found = whitener @ directions, transposed(whitener @ gaps[..., None])
    scores = (units.scores() + units.shares(found @ axes)[:, :, 0]) @ transposed(axes)
    scores = _by_unit(scores @ psd_inverse_roots(transposed(scores) @ scores))  # which no flip changes
    nuisance, outside = scores[:0], np.eye(axes.shape[2]) - transposed(axes) @ axes
    for _, shares in shares_in_pieces(units, axes):
        nuisance = triangular_root(np.concatenate([nuisance, _by_unit(shares @ outside[:, None])]))
    return NullScores(scores, nuisance, int(np.count_nonzero(whitener.any(axis=2))))


def flip_test(parts: Sequence[NullScores]) -> tuple[float, float, int]:
    """The statistic, which is near 1 under the hypothesis; the p-value; and the number of constraints."""
    if not (count := sum(one.count for one in parts)):
        return np.nan, np.nan, 0
    scores = triangular_root(np.concatenate([part.scores for part in parts]))
    nuisance = triangular_root(np.concatenate([part.nuisance for part in parts]))
    n, rank = scores.shape[1], count
    if count * _UNITS_PER_CONSTRAINT <= n:
        _, sizes, axes = np.linalg.svd(scores, full_matrices=False)
        scores = axes[sizes > _REPEATED * sizes[0]]
        rank = len(scores)

    def statistics(signs: Array) -> Array:
        kept = 1 - np.sum((signs @ nuisance.T) ** 2, axis=1) / count
        return np.sum((signs @ scores.T) ** 2, axis=1) / np.maximum(kept, np.sqrt(TINY)) / rank

    observed, rng, reached = statistics(np.ones((1, n)))[0], np.random.default_rng(0), 0
    for part in pieces(N_FLIPS, n):
        signs = rng.choice([-1.0, 1.0], (part.stop - part.start, n))
        reached += int(np.count_nonzero(statistics(signs) >= observed * (1 - _TIE)))
    return float(observed), (1 + reached) / (1 + N_FLIPS), rank
