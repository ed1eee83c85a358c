"""The deviance and its gradient, with the mean profiled out."""

from functools import cached_property, lru_cache

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances, Gradient
from meenvelope.estimation.likelihood.precision import DensePrecision, LowRankPrecision, PatternPrecisions, Precision
from meenvelope.estimation.linalg import cholesky, cholesky_solve, psd_root
from meenvelope.estimation.rows.pooled import PooledRows

_DRAWS_AT_ONCE = 16  # in the REML gradient: each takes as much memory as the residuals


@lru_cache(maxsize=256)
def free_entries(k: int, p: int, r: int, u: int) -> Array:
    """Positions in B.ravel() that are not fixed at zero in the frame."""
    free = np.ones((k, r), dtype=bool)
    free[k - p :, u:] = False
    return np.flatnonzero(free)


def random_scores(z: Array, solved: Array) -> Array:
    """(Z ⊗ I)' times each of (C, s, m, r) vectors: (C, s, q r)."""
    if z.shape[1:] == (1, 1):
        return solved[:, :, 0] * z
    return (z.swapaxes(1, 2)[:, None] @ solved).reshape(*solved.shape[:2], z.shape[2] * solved.shape[3])


class Evaluation:
    """The likelihood at given covariances, by default with B at its generalised least squares value.

    With `reml`, the free entries of B are integrated out. `mean` fixes B, in the frame, instead.
    """

    def __init__(
        self, data: PooledRows, covariances: Covariances, reml: bool = False, mean: Array | None = None
    ) -> None:
        self.data, self.covariances, self.reml = data, covariances, reml
        k, r = data.k, data.r
        self.free = free_entries(k, data.p, r, covariances.u)
        patterns = PatternPrecisions(data.patterns, covariances)
        self.precisions: list[Precision] = []
        logdet, self.information = 0.0, np.zeros((k * r, k * r))
        self.residual_precision, self.random_precision = np.zeros((r, r)), np.zeros((data.q * r, data.q * r))
        responses, cross = [], np.zeros((k, r))
        for bucket in data.buckets:
            precision: Precision = (
                DensePrecision(bucket, covariances)
                if bucket.pattern is None
                else LowRankPrecision(bucket, covariances, patterns)
            )
            self.precisions.append(precision)
            sums = precision.sums()
            logdet += sums.logdet
            self.information += sums.information
            self.residual_precision += sums.residual
            self.random_precision += sums.random
            responses.append((bucket.y.reshape(-1, r) @ covariances.whitener.T).reshape(bucket.y.shape))
            cross += bucket.x.reshape(-1, k).T @ precision.solve(responses[-1]).reshape(-1, r)

        if mean is None:
            mean = np.zeros((k, r))
            mean.flat[self.free] = cholesky_solve(self.free_root, cross.ravel()[self.free])
        self.mean = mean
        self.solved: list[Array] = []  # V⁻¹ times the residuals
        deviance = logdet + data.constant
        for precision, residuals in zip(self.precisions, responses):
            residuals -= (precision.bucket.x.reshape(-1, k) @ mean).reshape(residuals.shape)
            self.solved.append(precision.solve(residuals))
            deviance += np.vdot(residuals, self.solved[-1])
        self.deviance = float(deviance + (self._reml_term() if reml else 0))

    @cached_property
    def free_root(self) -> Array:
        """The Cholesky root of the information on the free entries of B."""
        return cholesky(self.information.take(self.free, 0).take(self.free, 1))

    def _reml_term(self) -> float:
        """The log-determinant of the information on α and η, in the user's units and for orthonormal Γ."""
        data, covariances = self.data, self.covariances
        rows, columns = np.divmod(self.free, data.r)
        units = data.coordinates.x_log_scales[rows] - np.log(covariances.spread[columns])
        # Γ is orthonormal on the standardised scale, so only at u = r is there an exact way back from it.
        rescaling = len(rows) * np.log(data.scale).mean()
        return 2 * (np.log(np.diag(self.free_root)).sum() + units.sum() - rescaling) - len(rows) * np.log(2 * np.pi)

    @property
    def coefficients(self) -> Array:
        """B for the working x and the responses as they were fitted."""
        return self.mean @ self.covariances.root.T

    @cached_property
    def mean_covariance(self) -> Array:
        """The covariance of B.ravel() if the covariances, and so the envelope, were known."""
        covariance = np.zeros_like(self.information)
        covariance[np.ix_(self.free, self.free)] = cholesky_solve(self.free_root, np.eye(len(self.free)))
        return covariance

    @cached_property
    def gradient(self) -> Gradient:
        data, u = self.data, self.covariances.u
        k, p, r = data.k, data.p, data.r
        residual, random, mean = (
            self.residual_precision.copy(),
            self.random_precision.copy(),
            np.zeros((k, r)),
        )

        def subtract_squares(precision: Precision, solved: Array) -> None:
            rows = solved.reshape(-1, r)
            scores = random_scores(precision.bucket.z, solved).reshape(len(rows) // solved.shape[2], len(random))
            residual[...] -= rows.T @ rows
            random[...] -= scores.T @ scores

        for precision, solved in zip(self.precisions, self.solved):
            subtract_squares(precision, solved)
            mean -= 2 * precision.bucket.x.reshape(-1, k).T @ solved.reshape(-1, r)
        tilt = mean[k - p :, u:].T @ self.mean[k - p :, :u]
        if self.reml and len(self.free):
            # Integrating over B adds its uncertainty to the residuals' second moment.
            draws = psd_root(self.mean_covariance)[:, -len(self.free) :].T.reshape(-1, k, r)
            for precision in self.precisions:
                x = precision.bucket.x
                for batch in np.array_split(draws, -(-len(draws) // _DRAWS_AT_ONCE)):
                    shifts = (x[:, :, None] @ batch).reshape(len(x), -1, x.shape[2], r)
                    subtract_squares(precision, precision.solve(shifts))
            coupling = (self.information @ self.mean_covariance).reshape(k, r, k, r)
            tilt += 2 * coupling[k - p :, u:, k - p :, :u].trace(axis1=0, axis2=2)
        return Gradient(residual, random, mean, tilt)


def try_evaluation(data: PooledRows, covariances: Covariances, reml: bool = False) -> Evaluation | None:
    """The evaluation, or None where the likelihood is not a finite number."""
    with np.errstate(all="ignore"):
        try:
            evaluation = Evaluation(data, covariances, reml)
        except np.linalg.LinAlgError:
            return None
    return evaluation if np.isfinite(evaluation.deviance) else None
