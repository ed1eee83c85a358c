"""The conditional moments of rows that are not observed: new visits, and missing cells.

*Targets* are `WorkingRows` whose codes are those of the posterior's rows, or -1. Results are (rows, r) arrays in the
user's units.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood.serial_precision import SerialPrecision
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.inference.by_subject import SubjectChunk
from meenvelope.inference.prediction.crossed import CrossedPosterior
from meenvelope.inference.prediction.posterior import AnyPosterior, Posterior

_BATCH_CELLS = 2**21  # of the largest array made for the rows that are predicted at once


@dataclass(frozen=True)
class Moments:
    residual: Array  # the part of the residual that the subject's observed cells foretell
    variance: Array  # the squared error of x B, the random effects and that part
    foretold: Array  # (rows,): the part of R's variance that the subject's other visits account for


def _batches(posterior: Posterior, subjects: Array) -> Iterator[tuple[SubjectChunk, Array, Array, Array, Array]]:
    """A chunk, its changes, what they do to its ξ, some targets, and their subjects' places in the chunk."""
    for chunk, changes in posterior.chunks():
        place = np.full(posterior.working.n_groups + 1, -1)
        place[chunk.owners] = np.arange(len(chunk.owners))
        wanted = np.flatnonzero(place[subjects] >= 0)
        if len(wanted):
            pulls = chunk.unknowns(chunk.mean_shifts(changes))
            cells = changes[0].size + pulls[0].size + chunk.precision.low_rank[0].size + chunk.rows.shape[1]
            for rows in np.array_split(wanted, min(len(wanted), 1 + len(wanted) * cells // _BATCH_CELLS)):
                yield chunk, changes, pulls, rows, place[subjects[rows]]


def _serial_weights(
    posterior: Posterior, chunk: SubjectChunk, subject: Array, targets: WorkingRows, rows: Array
) -> Array | None:
    """(rows, m): what turns a subject's whitened residuals into the part of a target's that they foretell."""
    precision, serial = chunk.precision, posterior.working.coordinates.structure.serial
    if serial is None or targets.visits is None or not isinstance(precision, SerialPrecision):
        return None
    assert precision.bucket.time is not None
    time, own_times = targets.visits.time[rows, None], precision.bucket.time[subject]
    same_row = (chunk.rows[subject] == rows[:, None]) & (targets is posterior.working)
    entries = serial.entries_between(time, own_times, targets.visits.variant[rows, None], same_row)
    covariances = serial.matrices(posterior.estimate.serial, entries)
    if targets is not posterior.working:  # a row at a fitted visit stands for that visit's fitted value
        covariances[(time == own_times).any(axis=1)] = 0
    turn = np.arange(len(subject)) - np.searchsorted(np.sort(subject), np.sort(subject))
    turn = turn[np.argsort(np.argsort(subject, kind="stable"))]  # each subject's targets stand side by side
    columns = np.zeros((*chunk.rows.shape, turn.max() + 1))
    columns[subject, :, turn] = covariances
    return precision.series.whiten(columns)[subject, :, turn]


def _errors(
    chunk: SubjectChunk, changes: Array, pulls: Array, subject: Array, columns: Array, z: Array, weights: Array | None
) -> Array:
    """(rows, any, r): a root, in the frame, of the error in predicting rows with these columns and z."""
    precision, (count, q), r = chunk.precision, z.shape, changes.shape[-1]
    size = precision.loadings.shape[1]
    loadings = (z @ precision.loadings.reshape(q, r * size)).reshape(count, r, size)
    if weights is not None:
        assert isinstance(precision, SerialPrecision)
        own = precision.columns[subject].reshape(count, weights.shape[1], r * size)
        loadings = loadings - (weights[:, None] @ own).reshape(loadings.shape)
        columns = columns - (weights[:, None] @ chunk.columns[subject, 0])[:, 0]
    # An error in the coefficients is partly made up for by the predicted ξ.
    fixed = np.einsum("na,ntar->ntr", columns, changes[subject]) - pulls[subject] @ transposed(loadings)
    return np.concatenate([precision.inner_root[subject] @ transposed(loadings), fixed], axis=1)


def new_visits(posterior: AnyPosterior, targets: WorkingRows) -> Moments:
    """Zero for a target of which no level is known."""
    root, columns = posterior.estimate.root, np.hstack([targets.x, targets.outer_z])
    residual, variance, foretold = np.zeros(targets.y.shape), np.zeros(targets.y.shape), np.zeros(len(columns))
    if isinstance(posterior, CrossedPosterior):
        known = np.flatnonzero(np.any([level.group >= 0 for level in targets.levels], axis=0))
        variance[known] = posterior.variances(targets, known, np.broadcast_to(root, (len(known), *root.shape)))
        return Moments(residual, targets.unweighted(targets.unweighted(variance)), foretold)
    for level, around in reversed(list(zip(targets.levels[1:], posterior.clusters))):
        known = np.flatnonzero((level.group >= 0) & (targets.group < 0))
        for rows in np.array_split(known, 1 + len(known) * around.changes[0].size // _BATCH_CELLS):
            errors = np.einsum("na,ntar->ntr", columns[rows], around.changes[level.group[rows]])
            variance[rows] = np.sum((errors @ root.T) ** 2, axis=1)
    for chunk, changes, pulls, rows, subject in _batches(posterior, targets.group):
        weights = _serial_weights(posterior, chunk, subject, targets, rows)
        errors = _errors(chunk, changes, pulls, subject, columns[rows], targets.z[rows], weights)
        variance[rows] = np.sum((errors @ root.T) ** 2, axis=1)
        if weights is not None:
            residual[rows] = (weights[:, None] @ chunk.solved[subject, 0])[:, 0] @ root.T
            foretold[rows] = np.sum(weights**2, axis=1)
    return Moments(targets.unweighted(residual), targets.unweighted(targets.unweighted(variance)), foretold)


def missing_cells(posterior: AnyPosterior) -> tuple[Array, Array]:
    """For the posterior's own rows, the residual's conditional mean and the variance of each missing cell."""
    if isinstance(posterior, CrossedPosterior):
        return posterior.missing_cells()
    working, root = posterior.working, posterior.estimate.root
    columns, incomplete = np.hstack([working.x, working.outer_z]), np.isnan(working.y).any(axis=1)
    residual, variance = np.zeros(working.y.shape), np.zeros(working.y.shape)
    for chunk, changes, pulls, rows, subject in _batches(posterior, np.where(incomplete, working.group, -1)):
        weights = _serial_weights(posterior, chunk, subject, working, rows)
        errors = _errors(chunk, changes, pulls, subject, columns[rows], working.z[rows], weights)
        if weights is None:  # the row's observed cells foretell the rest through Σ_ε alone
            slot = np.argmax(chunk.rows[subject] == rows[:, None], axis=1)
            own = posterior.estimate.residual_roots[working.cohort[rows]]
            in_frame = np.linalg.solve(root, own)
            carried = own @ transposed(in_frame)  # takes a solved row to the user's residual
            unseen = root - carried @ chunk.precision.rows[subject, slot]
            residual[rows] = (carried @ chunk.solved[subject, 0, slot, :, None])[..., 0]
            variance[rows] = np.sum((errors @ transposed(unseen)) ** 2, axis=1)
            variance[rows] += np.sum((unseen @ in_frame) ** 2, axis=2)
        else:
            residual[rows] = (weights[:, None] @ chunk.solved[subject, 0])[:, 0] @ root.T
            variance[rows] = np.sum((errors @ root.T) ** 2, axis=1)
    return working.unweighted(residual), working.unweighted(working.unweighted(variance))


def unknown_variances(estimate: Estimate, targets: WorkingRows, foretold: Array) -> Array:
    """The variance of what no data can tell: the effects of new clusters, and the rest of the residual."""
    r, serial, left = len(estimate.root), targets.coordinates.structure.serial, 1 - foretold
    if serial is not None and targets.visits is not None:
        entries = serial.entries(targets.visits.time[:, None], targets.visits.variant[:, None])
        left = serial.matrices(estimate.serial, entries)[:, 0, 0] - foretold
    if targets.visits is not None:  # a row whose cohort is not known has no time either
        left = np.where(np.isnan(targets.visits.time), np.nan, left)
    variances = left[:, None] * estimate.residual_variances[targets.cohort]
    for level, root in zip(targets.levels, targets.coordinates.working_roots(estimate.roots)):
        new, by_term = level.group < 0, root.reshape(level.z.shape[1], r, len(root))
        variances[new] += np.stack([np.sum((level.z[new] @ by_term[:, j]) ** 2, axis=1) for j in range(r)], axis=1)
    return targets.unweighted(targets.unweighted(variances))
