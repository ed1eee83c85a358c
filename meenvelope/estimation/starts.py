"""Starting values from moments."""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.buckets import Reduced
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import left_singular, psd_factor, transposed
from meenvelope.estimation.parameters import Covariances

_RIDGE = 0.03  # against the average Z'Z = I; tames subjects whose own Z is nearly singular


@dataclass(frozen=True)
class Strata:
    """Second moments of the columns (x, y), split by regressing each subject's rows on its Z."""

    within: Array  # (w, w) cross-product of what is left
    within_df: float
    between: Array  # (q, w, q, w) mean square of the subjects' coefficients
    noise: Array  # (q, q) what unit residual variance adds to that mean square


def split_strata(data: Reduced) -> Strata:
    q, width = data.q, data.k + data.r
    within, between, absorbed = np.zeros((width, width)), np.zeros((q * width, q * width)), 0.0
    noise = np.zeros((q, q))
    for bucket in data.buckets:
        columns = np.concatenate([bucket.x, bucket.y], axis=-1)
        if q:
            z = bucket.z
            gram = transposed(z) @ z
            estimator = np.linalg.inv(gram + _RIDGE * np.eye(q)) @ transposed(z)
            coefficients = estimator[:, None] @ columns
            noise += np.tensordot(bucket.count, estimator @ transposed(estimator), 1)
            projection = z @ np.linalg.solve(gram + 1e-9 * np.eye(q), transposed(z))
            columns = columns - projection[:, None] @ columns
            absorbed += bucket.count @ projection.trace(axis1=1, axis2=2)
            flat = coefficients.reshape(-1, q * width)
            between += flat.T @ flat
        flat = columns.reshape(-1, width)
        within += flat.T @ flat
    n = data.n_groups
    return Strata(within, max(data.n_rows - absorbed, 1.0), between.reshape(q, width, q, width) / n, noise / n)


def between_moment(between: Array, combination: Array) -> Array:
    """The (qr, qr) mean square of the subjects' coefficients for the columns @ combination."""
    size = len(between) * combination.shape[1]
    return (combination.T @ between.swapaxes(1, 2) @ combination).swapaxes(1, 2).reshape(size, size)


def standard_start(data: Reduced, strata: Strata) -> Covariances:
    """For u = r: Σ_ε from the within-subject regression, Σ_b from the subjects' own coefficients."""
    k, r = data.k, data.r
    within = strata.within
    total = within + data.n_groups * strata.between.trace(axis1=0, axis2=2)

    def residuals(moment: Array) -> Array:
        slopes = np.linalg.solve(moment[:k, :k] + 1e-10 * np.eye(k), moment[:k, k:])
        return np.vstack([-slopes, np.eye(r)]) * np.sqrt(data.n_rows / data.n_cells)  # missing cells are zeros

    combination = residuals(within)
    residual = combination.T @ within @ combination / strata.within_df
    spread = total.diagonal()[k:] / data.n_rows
    # With little or nothing left within subjects, lean on the total spread.
    trust = 1e-12 if strata.within_df > k + 2 * r else 0.3
    root = psd_factor(residual + np.diag(trust * spread))
    start = Covariances.from_root(r, np.eye(r), root, np.zeros((data.q * r,) * 2))
    if not data.q:
        return start
    combination = residuals(total + within * np.mean(spread / np.sum(root**2, axis=1))) @ start.whitener.T
    values, vectors = np.linalg.eigh(between_moment(strata.between, combination) - np.kron(strata.noise, np.eye(r)))
    return start.with_frame_factor(vectors * np.sqrt(np.maximum(values, 0.2)))


def off_boundary(covariances: Covariances, n_groups: float) -> Covariances:
    """Lift the smallest variances of Σ_b to about their sampling error, so that a climb can move them."""
    if not covariances.factor.size:
        return covariances
    vectors, values = left_singular(covariances.frame_factor)
    return covariances.with_frame_factor(vectors * np.maximum(values, 0.5 * n_groups**-0.25))


class EnvelopeStarts:
    """Turns a guess at Γ into covariances, by charging the mean that it cannot fit to Σ_ε and Σ_b."""

    def __init__(self, standard: Evaluation, strata: Strata) -> None:
        data = standard.data
        k, self._first = data.k, data.k - data.p
        self._standard = off_boundary(standard.covariances, data.n_groups)
        self._mean = standard.mean
        self._covariance = standard.mean_covariance.reshape(k, data.r, k, data.r)[:, :, self._first :]
        self._within = psd_factor(strata.within[:k, :k] / strata.within_df)
        self._between = strata.between[:, :k, :, :k]

    def __call__(self, basis: Array, u: int) -> Covariances:
        standard, first = self._standard, self._first
        k, r = self._mean.shape
        outside = np.linalg.qr(standard.root.T @ basis[:, u:])[0]
        cross = (self._covariance @ outside).reshape(k, r, -1)
        inner = (outside.T @ cross[first:]).reshape(cross.shape[-1], -1)
        misfit = cross @ np.linalg.solve(inner, (self._mean[first:] @ outside).ravel())
        root = standard.root @ np.hstack([np.eye(r), misfit.T @ self._within])
        if standard.factor.size:
            added = psd_factor(between_moment(self._between, misfit))
            standard = standard.with_frame_factor(np.hstack([standard.frame_factor, added]))
        return Covariances.from_root(u, basis, root, standard.factor)
