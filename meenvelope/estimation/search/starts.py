"""Starting values from moments."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.linalg import left_singular, psd_root
from meenvelope.estimation.rows.pooled import PooledRows

_COLLINEAR = 1e-10  # a ridge on X'X, whose columns need not all vary within subjects
_ROUNDING_SHARE = 1e-12  # of the total spread that Σ_ε always starts with, to be positive definite
_FALLBACK_SHARE = 0.3  # the same when little or nothing is left within subjects
_LEAST_VARIANCE = 0.2  # of Σ_b in the frame: a start near zero would have almost no gradient
_LIFT = 0.5  # times n^(-1/4), which is the order of the sampling error of a root near zero


def between_moment(between: Array, combination: Array) -> Array:
    """The (qr, qr) mean square of the subjects' coefficients for the columns @ combination."""
    size = len(between) * combination.shape[1]
    return (combination.T @ between.swapaxes(1, 2) @ combination).swapaxes(1, 2).reshape(size, size)


def standard_start(data: PooledRows) -> Covariances:
    """For u = r: Σ_ε from the within-subject regression, Σ_b from the subjects' own coefficients."""
    k, r, strata = data.k, data.r, data.strata
    within = strata.within
    total = within + data.n_groups * strata.between.trace(axis1=0, axis2=2)

    def residuals(moment: Array) -> Array:
        slopes = np.linalg.solve(moment[:k, :k] + _COLLINEAR * np.eye(k), moment[:k, k:])
        return np.vstack([-slopes, np.eye(r)]) * np.sqrt(data.n_rows / data.n_cells)  # missing cells are zeros

    combination = residuals(within)
    residual = combination.T @ within @ combination / strata.within_df
    spread = total.diagonal()[k:] / data.n_rows
    share = _ROUNDING_SHARE if strata.within_df > k + 2 * r else _FALLBACK_SHARE
    root = psd_root(residual + np.diag(share * spread))
    start = Covariances.from_root(r, np.eye(r), root, np.zeros((data.q * r,) * 2))
    if not data.q:
        return start
    combination = residuals(total + within * np.mean(spread / np.sum(root**2, axis=1))) @ start.whitener.T
    values, vectors = np.linalg.eigh(between_moment(strata.between, combination) - np.kron(strata.noise, np.eye(r)))
    return start.with_frame_random_root(vectors * np.sqrt(np.maximum(values, _LEAST_VARIANCE)))


def off_boundary(covariances: Covariances, n_groups: float) -> Covariances:
    """Lift the smallest variances of Σ_b to about their sampling error, so that a climb can move them."""
    if not covariances.random_root.size:
        return covariances
    vectors, values = left_singular(covariances.frame_random_root)
    return covariances.with_frame_random_root(vectors * np.maximum(values, _LIFT * n_groups ** (-1 / 4)))


class EnvelopeStarts:
    """Turns a guess at Γ into covariances, by charging the mean that it cannot fit to Σ_ε and Σ_b."""

    def __init__(self, standard: Evaluation) -> None:
        data, strata = standard.data, standard.data.strata
        k, self._first = data.k, data.k - data.p
        self._standard = off_boundary(standard.covariances, data.n_groups)
        self._mean = standard.mean
        self._covariance = standard.mean_covariance.reshape(k, data.r, k, data.r)[:, :, self._first :]
        self._within = psd_root(strata.within[:k, :k] / strata.within_df)
        self._between = strata.between[:, :k, :, :k]

    def __call__(self, basis: Array, u: int) -> Covariances:
        standard, first = self._standard, self._first
        k, r = self._mean.shape
        outside = np.linalg.qr(standard.root.T @ basis[:, u:])[0]
        cross = (self._covariance @ outside).reshape(k, r, -1)
        inner = (outside.T @ cross[first:]).reshape(cross.shape[-1], -1)
        misfit = cross @ np.linalg.solve(inner, (self._mean[first:] @ outside).ravel())
        root = standard.root @ np.hstack([np.eye(r), misfit.T @ self._within])
        if standard.random_root.size:
            added = psd_root(between_moment(self._between, misfit))
            standard = standard.with_frame_random_root(np.hstack([standard.frame_random_root, added]))
        return Covariances.from_root(u, basis, root, standard.random_root)
