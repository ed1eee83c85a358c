"""What follows from the batched kernel's fits: their errors, units and random effects."""

from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.batched.moments import Moments, WorkingBatch, products_by
from meenvelope.estimation.batched.profile import Profile
from meenvelope.estimation.batched.search import Chart, Pattern
from meenvelope.estimation.batched.small import flipped, times
from meenvelope.estimation.linalg import psd_inverse_roots, transposed


class KernelFits:
    """A batch at its (B, q, q) working roots."""

    def __init__(self, batch: WorkingBatch, moments: Moments, roots: Array, pattern: Pattern, reml: bool) -> None:
        self._batch, self._roots, self._pattern = batch, roots, pattern
        self.profile = Profile(moments, roots, pattern.directions, reml)

    @property
    def params(self) -> Array:
        """(B, K)."""
        batch = self._batch
        return (batch.basis @ (batch.offset + batch.scale[:, None] * self.profile.coefficients)[..., None])[..., 0]

    @property
    def spread(self) -> Array:
        """(B,): σ, for the weights as they were given."""
        return self._batch.scale * np.sqrt(self.profile.variance * self._batch.mean_weight)

    @property
    def deviance(self) -> Array:
        batch, profile = self._batch, self.profile
        return (
            profile.deviance + 2 * profile.dof * np.log(batch.scale) - batch.log_weights + profile.reml * batch.x_logdet
        )

    @cached_property
    def _root(self) -> Array:
        """(B, k, k): of the working coefficients' covariance over σ²."""
        return np.linalg.cholesky(self.profile.covariance)

    @cached_property
    def basis(self) -> Array:
        return self._batch.basis @ self._root * (self._batch.scale * np.sqrt(self.profile.variance))[:, None, None]

    def corrections(self, correction: str) -> tuple[Array, Array]:
        """The `covariance` and `slopes` of `BatchErrors`.

        As in lmerTest, Satterthwaite's are from the observed information, and Kenward and Roger's from the expected.
        """
        profile, root = self.profile, self._root
        identity = np.broadcast_to(np.eye(root.shape[1]), root.shape)
        own, covariance = np.sqrt(2 / profile.dof)[:, None, None, None] * identity[:, None], identity  # from σ²
        if not self._pattern.size:
            return covariance, own
        slopes = transposed(root)[:, None] @ profile.slopes[..., :-1, :-1] @ root[:, None]
        if correction == "satterthwaite":
            chart = Chart(self._roots, self._pattern)
            mixing = transposed(chart.jacobian) @ psd_inverse_roots(chart.derivatives(profile)[1] / 2)
            of_variance = profile.variance_slopes
        else:
            mixing, of_variance = (
                psd_inverse_roots(profile.expected_hessian / 2),
                -profile.logdet_slopes / profile.dof[:, None],
            )
            covariance = identity + 2 * self._estimation_loss(mixing, slopes)
        slopes = np.einsum("bac,baij->bcij", mixing, slopes + of_variance[..., None, None] * identity[:, None])
        return covariance, np.concatenate([slopes, own], axis=1)

    def _estimation_loss(self, mixing: Array, slopes: Array) -> Array:
        """(B, k, k): Kackar and Harville's term. `mixing` is a (B, P, P) root of the covariance of the entries of D."""
        profile, directions = self.profile, np.einsum("bac,aij->cbij", mixing, self._pattern.directions)[..., None]
        middle = np.sum([times(one, times(profile.precision, one)) for one in directions], axis=0)
        mixed = np.einsum("bac,baij->bcij", mixing, slopes)
        return transposed(self._root) @ profile.sandwich(middle)[:, :-1, :-1] @ self._root - np.sum(
            mixed @ mixed, axis=1
        )

    @cached_property
    def _absorbed(self) -> tuple[Array, Array]:
        """(B, q, q, n) A, as `Profile.inverse` for each subject; and the (B, 1, q, n) residuals' part in its span."""
        batch, profile = self._batch, self.profile
        fitted = np.einsum("bk,bkqn->bqn", profile.coefficients, batch.x_parts)
        return profile.inverse_for(batch.roots, self._roots)[0], batch.y_parts - fitted[:, None]

    def _by_unit(self, columns: Array, parts: Array) -> Array:
        """(B, n, m, k): columns' V⁻¹ X G / σ, from the (B, m, M) columns and their (B, m, q, n) U'."""
        batch, (inverse, _) = self._batch, self._absorbed
        between = times(parts - times(parts, inverse), flipped(batch.x_parts))
        total = products_by(batch.group, batch.n_groups, columns, batch.x) - between.transpose(0, 3, 1, 2)
        return (total.reshape(len(total), -1, total.shape[3]) @ self._root).reshape(total.shape)

    def scores(self) -> Array:
        batch, profile = self._batch, self.profile
        residuals = batch.y[:, None] - profile.coefficients[:, None] @ batch.x
        return self._by_unit(residuals, self._absorbed[1])[:, :, 0] / np.sqrt(profile.variance)[:, None, None]

    def shares(self, directions: Array) -> Array:
        batch, changes = self._batch, directions @ transposed(self._root)
        return self._by_unit(changes @ batch.x, np.einsum("bmk,bkqn->bmqn", changes, batch.x_parts))

    def effects(self) -> Array:
        """(B, n, q): the conditional means, for the working Z."""
        inverse, residuals = self._absorbed
        scores = times(times(residuals, inverse), self._batch.roots)[:, 0]
        return transposed(self._roots @ transposed(self._roots) @ scores) * self._batch.scale[:, None, None]
