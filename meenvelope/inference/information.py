"""Inverse information over the envelope model's tangent space."""

from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.chart import SINGULAR, Chart, JointHessian
from meenvelope.estimation.curvature import curvature
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import psd_factor, psd_inverse, triangular_factor

MAX_COVARIANCE_PARAMETERS = 3000


def tangent(evaluation: Evaluation, chart: Chart) -> Array:
    """The derivative of B.ravel() by its free entries and the tilt of the envelope."""
    return np.hstack([np.eye(evaluation.mean.size)[:, evaluation.free], chart.mean_jacobian(evaluation)])


class Information:
    """Parameters are the free entries of B, then the chart's coordinates.

    Proposition 3 takes all of Σ_b as free. With `hold_rank`, variances that the fit put at zero count as
    fixed, as they do in the observed information; treating them as free overstates the correction.
    """

    def __init__(self, evaluation: Evaluation, hold_rank: bool) -> None:
        count = evaluation.data.n_covariance_parameters
        if count > MAX_COVARIANCE_PARAMETERS:
            raise ValueError(
                f"This model has {count:,} covariance parameters, and asymptotic or robust errors can handle "
                f'{MAX_COVARIANCE_PARAMETERS:,}. Use cov_type="bootstrap".'
            )
        self.evaluation = evaluation
        self.chart = chart = Chart(evaluation.covariances)
        self.n_free = len(evaluation.free)
        self.moves_mean = np.r_[np.arange(self.n_free), self.n_free + chart.tilts]
        self.tangent = tangent(evaluation, chart)
        # Σ_b itself is the parameter here, not its factor.
        self._diagonal = chart.covariance_jacobian()
        self._diagonal[chart.split :] = chart.values[chart.random_entries[1]] >= SINGULAR if hold_rank else 1

    def _assemble(self, joint: JointHessian) -> Array:
        evaluation = self.evaluation
        mean = evaluation.information[np.ix_(evaluation.free, evaluation.free)]
        return np.block([[mean, joint.cross / 2], [joint.cross.T / 2, joint.chart / 2]])

    @cached_property
    def expected_inverse(self) -> Array:
        second = curvature(self.evaluation, self.chart.basis, expected=True)
        return psd_inverse(self._assemble(self.chart.first_order(self.evaluation, second, self._diagonal)))

    @cached_property
    def observed_inverse(self) -> Array:
        """At REML estimates, the ML Hessian less the terms that the ML gradient would add."""
        second = curvature(self.evaluation, self.chart.basis)
        return psd_inverse(self._assemble(self.chart.hessian(self.evaluation, second, convex_boundary=True)))

    def mean_root(self, inverse: Array) -> Array:
        """A factor of Φ with no more columns than rows."""
        root = self.tangent @ psd_factor(inverse[np.ix_(self.moves_mean, self.moves_mean)])
        return triangular_factor(root.T).T

    @cached_property
    def covariance_of_covariances(self) -> Array:
        """From the expected information, for the parameters of `curvature`."""
        return self.expected_inverse[self.n_free :, self.n_free :] * self._diagonal * self._diagonal[:, None]
