"""Conditional means and variances of random effects, new rows and missing cells, in the user's units."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.inference.by_subject import SubjectChunk, subject_chunks

_BATCH_CELLS = 2**21  # of the largest array made for the rows that are predicted at once


def _to_user(working: WorkingRows, estimate: Estimate) -> Array:
    return np.kron(working.coordinates.z_basis, estimate.root)


def random_effects(working: WorkingRows, estimate: Estimate) -> Array:
    """(n, qr) conditional means; zero for a subject without rows."""
    effects = np.zeros((working.n_groups, len(estimate.random_root)))
    for chunk in subject_chunks(working, estimate):
        effects[chunk.owners] = chunk.predict_effects(chunk.residuals)[:, 0]
    return effects @ _to_user(working, estimate).T


def random_effect_covariances(working: WorkingRows, estimate: Estimate) -> Array:
    """(n, qr, qr), taking the parameters as known."""
    to_user = _to_user(working, estimate)
    covariances = np.empty((working.n_groups, *to_user.shape))
    for chunk in subject_chunks(working, estimate):
        root = to_user @ chunk.posterior_root
        covariances[chunk.owners] = root @ transposed(root)
    return covariances


def _directions(root: Array, estimate: Estimate) -> Array:
    return root.T.reshape(root.shape[1], *estimate.params.shape)


def _mean_errors(chunk: SubjectChunk, subject: Array, x: Array, z: Array, directions: Array, pulls: Array) -> Array:
    """(rows, columns, r): a root, in the frame, of the error in predicting x B + z b for the chunk's subjects."""
    (count, q), r = z.shape, directions.shape[-1]
    unknown = transposed(chunk.posterior_root[subject]).reshape(count, q * r, q, r)
    # An error in B is partly made up for by the predicted b.
    fixed = (x @ directions).swapaxes(0, 1) - np.einsum(
        "nq,ntqr->ntr", z, pulls[subject].reshape(count, len(directions), q, r)
    )
    return np.concatenate([np.einsum("nq,ntqr->ntr", z, unknown), fixed], axis=1)


def subject_variances(working: WorkingRows, estimate: Estimate, x: Array, z: Array, group: Array, root: Array) -> Array:
    """(rows, r) mean squared error of x B + z b, for working x and z and subjects of `working`."""
    directions = _directions(root, estimate)
    variances = np.empty((len(x), len(estimate.root)))
    for chunk in subject_chunks(working, estimate, len(directions)):
        place = np.full(working.n_groups, -1)
        place[chunk.owners] = np.arange(len(chunk.owners))
        wanted = np.flatnonzero(place[group] >= 0)
        if len(wanted):
            pulls = chunk.predict_effects(chunk.mean_shifts(directions))
            for rows in np.array_split(wanted, 1 + len(wanted) * pulls[0].size // _BATCH_CELLS):
                errors = _mean_errors(chunk, place[group[rows]], x[rows], z[rows], directions, pulls)
                variances[rows] = np.sum((errors @ estimate.root.T) ** 2, axis=1)
    return variances


def new_subject_variances(estimate: Estimate, z: Array) -> Array:
    """(rows, r) variance of z b, for the user's own z."""
    r = len(estimate.root)
    by_term = estimate.random_root.reshape(z.shape[1], r, len(estimate.random_root))
    return np.stack([np.sum((z @ by_term[:, j]) ** 2, axis=1) for j in range(r)], axis=1)


def missing_cells(working: WorkingRows, estimate: Estimate, root: Array | None) -> tuple[Array, Array]:
    """For every row, the residual's conditional mean and, given a root of Φ, the variance of each cell."""
    directions = _directions(np.zeros((estimate.params.size, 0)) if root is None else root, estimate)
    residuals, variances = np.zeros(working.y.shape), np.zeros(working.y.shape)
    incomplete = np.isnan(working.y).sum(axis=1) > 0
    for chunk in subject_chunks(working, estimate, len(directions)):
        subject, slot = np.nonzero((chunk.rows >= 0) & incomplete[chunk.rows])
        rows = chunk.rows[subject, slot]
        residuals[rows] = chunk.solved[subject, 0, slot] @ estimate.root.T
        if root is not None and len(rows):
            unseen = estimate.root @ (np.eye(len(estimate.root)) - chunk.precision.rows[subject, slot])
            pulls = chunk.predict_effects(chunk.mean_shifts(directions))
            errors = _mean_errors(chunk, subject, working.x[rows], working.z[rows], directions, pulls) @ transposed(
                unseen
            )
            variances[rows] = np.sum(errors**2, axis=1) + np.sum(unseen**2, axis=2)
    return residuals, variances
