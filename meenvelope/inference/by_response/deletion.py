"""What leaving out each unit does to a batch's coefficients when the covariances are held: exact for GLS."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import transposed
from meenvelope.inference.by_response.errors import FEW_DIRECTIONS, BatchUnits, shares_in_pieces

_ALONE = 1e-8  # a unit whose share of the information is this near one is all that an estimate rests on
_INVOLVED = 1e-6  # of a coefficient's standard error: a smaller part in such a direction is rounding


def _leverages(units: BatchUnits, most_rows: int) -> tuple[Array, Array]:
    """The (B, n, m) eigenvalues and (B, n, k, m) vectors of each unit's information, but for some that are zero."""
    count, _, k = units.basis.shape
    if k <= max(FEW_DIRECTIONS, 2 * most_rows):
        return np.linalg.eigh(units.shares(np.broadcast_to(np.eye(k), (count, k, k))))
    # Its rank is at most its number of rows, so twice as many arbitrary directions tell all of it.
    probes = np.random.default_rng(0).normal(size=(2 * most_rows, k))
    parts = shares_in_pieces(units, np.broadcast_to(probes, (count, *probes.shape)))
    images = np.concatenate([shares for _, shares in parts], axis=2)
    span = transposed(np.linalg.svd(images, full_matrices=False)[2][:, :, :most_rows])
    values, vectors = np.linalg.eigh(np.linalg.pinv(probes @ span) @ images @ span)
    return values, span @ vectors


def held_changes(units: BatchUnits, most_rows: int) -> Array:
    """(n, B, K): the estimates less those without each unit; NaN for what the others cannot estimate."""
    values, vectors = _leverages(units, most_rows)
    is_lost = values > 1 - _ALONE
    steps = units.scores()[:, :, None] @ vectors / np.where(is_lost, np.inf, 1 - values)[:, :, None]
    changes = (steps @ transposed(vectors))[:, :, 0] @ transposed(units.basis)
    for response, unit, direction in np.argwhere(is_lost):
        basis = units.basis[response]
        involved = np.abs(basis @ vectors[response, unit, :, direction]) > _INVOLVED * np.linalg.norm(basis, axis=1)
        changes[response, unit, involved] = np.nan
    return changes.swapaxes(0, 1)
