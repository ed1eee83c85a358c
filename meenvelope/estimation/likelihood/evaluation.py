"""The deviance and its gradient, with the mean profiled out."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import Covariances, Gradient
from meenvelope.estimation.likelihood.dense_precision import DensePrecision, RandomCovariance
from meenvelope.estimation.likelihood.gapped_precision import GappedPrecision
from meenvelope.estimation.likelihood.low_rank_precision import LowRankPrecision, PatternPrecisions
from meenvelope.estimation.likelihood.outer import OuterLevels, Vectors, solve_subjects, spread
from meenvelope.estimation.likelihood.precision import Precision
from meenvelope.estimation.likelihood.serial_precision import SerialPrecision
from meenvelope.estimation.linalg import cholesky, cholesky_solve, products, psd_root, transposed
from meenvelope.estimation.rows.bucket import Bucket
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.rows.strata import Strata, split_strata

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
    if solved.shape[1] == 1:
        return products(transposed(z), solved[:, 0]).reshape(len(z), 1, z.shape[2] * solved.shape[3])
    return (z.swapaxes(1, 2)[:, None] @ solved).reshape(*solved.shape[:2], z.shape[2] * solved.shape[3])


def visit_products(vectors: Array) -> Array:
    """(C, m, m): the products of each pair of rows of (C, ..., m, r) vectors, summed over all else."""
    rows = vectors.swapaxes(1, -2).reshape(len(vectors), vectors.shape[-2], -1)
    return products(rows, transposed(rows).copy())


def make_precisions(data: PooledRows, covariances: Covariances) -> list[Precision]:
    if (serial := data.structure.serial) is not None:
        pairs = zip(data.buckets, data.serial_entries)
        return [SerialPrecision(bucket, covariances, data.patterns, serial, entries) for bucket, entries in pairs]
    patterns, random = PatternPrecisions(data.patterns, covariances), RandomCovariance(covariances)

    def precision(bucket: Bucket) -> Precision:
        if bucket.pattern is not None:
            return LowRankPrecision(bucket, covariances, patterns)
        if bucket.gaps is not None:
            return GappedPrecision(bucket, covariances, random)
        return DensePrecision(bucket, random)

    return list(map(precision, data.buckets))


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
        self.precisions = make_precisions(data, covariances)
        logdet, self.information = 0.0, np.zeros((k * r, k * r))
        # Sums over the subjects' own precisions, as in `Sums`.
        self.residual_precision, self.random_precision = np.zeros((r, r)), np.zeros((data.q * r, data.q * r))
        responses = []
        for precision in self.precisions:
            sums, y = precision.sums(), precision.bucket.y
            logdet += sums.logdet
            self.information += sums.information
            self.residual_precision += sums.residual
            self.random_precision += sums.random
            responses.append((y.reshape(-1, r) @ covariances.whitener.T).reshape(y.shape))
        self.outer = OuterLevels(data, covariances, self.precisions) if len(covariances.roots) > 1 else None
        if self.outer is not None:
            logdet += self.outer.logdet
            for level in range(len(self.outer.steps)):
                scores = self.outer.x_scores(level).reshape(-1, k * r)
                self.information -= scores.T @ scores

        if mean is None:
            mean = np.zeros((k, r))
            mean.flat[self.free] = cholesky_solve(
                self.free_root, self._x_times(self._solve(responses)).ravel()[self.free]
            )
        self.mean = mean
        for precision, residuals in zip(self.precisions, responses):
            residuals -= (precision.bucket.x.reshape(-1, k) @ mean).reshape(residuals.shape)
        self.solved = self._solve(responses)  # V⁻¹ times the residuals: (C, s, m, r) for each bucket
        deviance = logdet + data.constant
        for residuals, solved in zip(responses, self.solved):
            deviance += np.vdot(residuals, solved)
        self.deviance = float(deviance + (self._reml_term() if reml else 0))

    def _solve(self, vectors: list[Array]) -> list[Array]:
        if self.outer is None:
            return [precision.solve(one) for precision, one in zip(self.precisions, vectors)]
        return [one[:, 0] for one in self.outer.solve([one[:, None] for one in vectors])]

    def _x_times(self, vectors: list[Array]) -> Array:
        """(k, r)."""
        k, r = self.data.k, self.data.r
        total = np.zeros((k, r))
        for precision, one in zip(self.precisions, vectors):
            total += precision.bucket.x.reshape(-1, k).T @ one.reshape(-1, r)
        return total

    @property
    def mean_scores(self) -> Array:
        """(k, r): X' V⁻¹ times the residuals."""
        return self._x_times(self.solved)

    def solved_changes(self, changes: Array) -> Vectors:
        """V⁻¹ X times each of (t, k, r) changes of B."""
        shifts = [spread(precision.bucket.x, changes) for precision in self.precisions]
        return list(map(solve_subjects, self.precisions, shifts)) if self.outer is None else self.outer.solve(shifts)

    def precision_of(self, level: int) -> Array:
        """(qr, qr): the sum of Z' V⁻¹ Z over a level's clusters, with the levels beyond it held."""
        if level == 0:
            return self.random_precision
        assert self.outer is not None
        step = self.outer.steps[level - 1]
        absorbed = (step.posterior @ step.information).reshape(-1, step.information.shape[-1])
        return step.information.sum(axis=0) - absorbed.T @ absorbed

    @cached_property
    def strata(self) -> Strata:
        """Those of the whitened rows."""
        data = self.data
        if data.structure.serial is None:
            return data.strata
        return split_strata([precision.bucket for precision in self.precisions], data.n_rows, data.n_groups)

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

    @property
    def free_changes(self) -> Array:
        """(F, k, r): a root of `mean_covariance`."""
        k, r = self.mean.shape
        return psd_root(self.mean_covariance)[:, k * r - len(self.free) :].T.reshape(-1, k, r)

    def lowerings(self) -> Iterator[tuple[Vectors, int]]:
        """Vectors v, and how many levels they concern, such that the gradient by V is D less the sum of v v'."""
        n_levels = len(self.covariances.roots)
        yield [solved[:, None] for solved in self.solved], n_levels
        for level, step in enumerate(self.outer.steps if self.outer else ()):
            yield step.lowering, level + 2
        if self.reml and len(self.free):
            # Integrating over B adds its uncertainty to the residuals' second moment.
            for batch in np.array_split(self.free_changes, -(-len(self.free) // _DRAWS_AT_ONCE)):
                yield self.solved_changes(batch), n_levels

    @cached_property
    def _slopes(self) -> tuple[Array, list[Array], list[Array]]:
        """The derivatives by Σ_ε, by each Σ_b, and by the (C, m, m) R of each bucket that has one."""
        r, outer = self.data.r, self.outer
        residual = self.residual_precision.copy()
        levels = [
            self.random_precision.copy(),
            *(step.information.sum(axis=0) for step in (outer.steps if outer else ())),
        ]
        serial = [one for one in self.precisions if isinstance(one, SerialPrecision)]
        by_visits = [one.bucket.count[:, None, None] * one.by_visits() for one in serial]
        for vectors, n_levels in self.lowerings():
            for precision, one in zip(self.precisions, vectors):
                rows, m = one.reshape(-1, r), one.shape[3]
                scores = random_scores(precision.bucket.z, one.reshape(len(one), -1, m, r))
                scores = scores.reshape(len(rows) // m, len(levels[0]))
                residual -= rows.T @ rows
                levels[0] -= scores.T @ scores
            for total, one in zip(by_visits, vectors):
                total -= visit_products(one)
            for level in range(1, n_levels):
                assert outer is not None
                scores = outer.scores(level - 1, vectors).reshape(-1, len(levels[level]))
                levels[level] -= scores.T @ scores
        return residual, levels, [one.unwhitened(total) for one, total in zip(serial, by_visits)]

    @cached_property
    def gradient(self) -> Gradient:
        data, u = self.data, self.covariances.u
        k, p, r = data.k, data.p, data.r
        residual, levels, _ = self._slopes
        serial = np.zeros(len(self.covariances.serial))
        for precision, slope in self.serial_slopes():
            serial += precision.entries.total(slope) @ precision.jacobian
        mean = -2 * self.mean_scores
        tilt = mean[k - p :, u:].T @ self.mean[k - p :, :u]
        if self.reml and len(self.free):
            coupling = (self.information @ self.mean_covariance).reshape(k, r, k, r)
            tilt += 2 * coupling[k - p :, u:, k - p :, :u].trace(axis1=0, axis2=2)
        return Gradient(residual, levels, serial, mean, tilt)

    def serial_slopes(self) -> Iterator[tuple[SerialPrecision, Array]]:
        """Each bucket's (C, m, m) derivative by R, if there is a serial structure."""
        return zip((one for one in self.precisions if isinstance(one, SerialPrecision)), self._slopes[2])


def try_evaluation(data: PooledRows, covariances: Covariances, reml: bool = False) -> Evaluation | None:
    """The evaluation, or None where the likelihood is not a finite number."""
    with np.errstate(all="ignore"):
        try:
            evaluation = Evaluation(data, covariances, reml)
        except np.linalg.LinAlgError:
            return None
    return evaluation if np.isfinite(evaluation.deviance) else None
