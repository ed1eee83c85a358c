"""Inverse information over the envelope model's tangent space."""

from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.chart import Chart
from meenvelope.estimation.covariance.variant_chart import VariantChart
from meenvelope.estimation.likelihood.curvature import (
    JointHessian,
    curvature,
    first_order,
    mean_jacobian,
    observed_hessian,
    restricted_terms,
)
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.linalg import psd_inverse_root, triangular_root

MAX_COVARIANCE_PARAMETERS = 3000  # their information matrix takes 72 MB, and half a minute to invert


class TooLarge(ValueError):
    """The model is past the size that analytic errors can handle."""


def check_information(count: int) -> None:
    if count > MAX_COVARIANCE_PARAMETERS:
        raise TooLarge(
            f"This model has {count:,} covariance parameters, and asymptotic or robust standard errors can handle "
            f"{MAX_COVARIANCE_PARAMETERS:,}."
        )


def tangent(evaluation: Evaluation, chart: Chart) -> Array:
    """(kr, F + tilts): the derivative of B.ravel() by its free entries and the tilt of the envelope."""
    return np.hstack([np.eye(evaluation.mean.size)[:, evaluation.free], mean_jacobian(chart, evaluation)])


def tilt_root(evaluation: Evaluation) -> Array | None:
    """(r - u, u, any): a root of what the covariances alone leave unknown of a variant's A; None if it is plain."""
    chart = Chart(evaluation.covariances, evaluation.data.structure)
    if not isinstance(chart.residual, VariantChart):
        return None
    information = chart.pull_both(curvature(evaluation, chart.bases, expected=True).covariance, chart.jacobian()) / 2
    information[chart.tilts, chart.tilts] += 1  # for the directions that nothing determines
    return np.tensordot(chart.residual.tilt_slopes, psd_inverse_root(information)[chart.tilts], (0, 0))


class Information:
    """Parameters are the F free entries of B, then the chart's coordinates.

    Proposition 3 takes all of Σ_b as free. With `hold_rank`, variances that the fit put at zero count as
    fixed, as they do in the observed information; treating them as free overstates the correction.
    """

    def __init__(self, evaluation: Evaluation, hold_rank: bool) -> None:
        check_information(evaluation.data.vector.size)
        self.evaluation = evaluation
        self.chart = chart = Chart(evaluation.covariances, evaluation.data.structure)
        self.n_free = len(evaluation.free)
        self.moves_mean = np.r_[np.arange(self.n_free), self.n_free + chart.tilts]
        self.tangent = tangent(evaluation, chart)
        # Σ_b itself is the parameter here, not its root.
        self._diagonal = chart.jacobian()
        for i, level in enumerate(chart.levels):
            # An outer level can have so few clusters that a variance of zero is no sign of a small one.
            self._diagonal[level.span] = level.is_interior() if hold_rank and i == 0 else 1

    def _assemble(self, joint: JointHessian) -> Array:
        evaluation = self.evaluation
        mean = evaluation.information[np.ix_(evaluation.free, evaluation.free)]
        return np.block([[mean, joint.cross / 2], [joint.cross.T / 2, joint.chart / 2]])

    @cached_property
    def _expected(self) -> JointHessian:
        return first_order(self.chart, self.evaluation, self._diagonal, expected=True)

    @cached_property
    def _observed(self) -> JointHessian:
        if self.chart.residual.is_at_boundary:  # it would take a scale that has run off as known
            return first_order(self.chart, self.evaluation, self.chart.jacobian(), expected=True)
        return observed_hessian(self.chart, self.evaluation, convex_boundary=True)

    @cached_property
    def expected_root(self) -> Array:
        """(F + P, rank): a root of the inverse of the expected information."""
        return psd_inverse_root(self._assemble(self._expected))

    @cached_property
    def observed_root(self) -> Array:
        """The same for the observed information. At REML estimates it lacks the terms of the ML gradient."""
        return psd_inverse_root(self._assemble(self._observed))

    def mean_root(self, root: Array) -> Array:
        """(kr, t): a root of Φ with no more columns than rows, from one of the two above."""
        moving = self.tangent @ triangular_root(root[self.moves_mean].T).T
        return triangular_root(moving.T).T

    @cached_property
    def covariances_root(self) -> Array:
        """(P, rank): a root of the covariance of the parameter vector, from the expected information."""
        return self.chart.push(self.expected_root[self.n_free :], self._diagonal)

    def exact_covariances_root(self, observed: bool) -> Array:
        """The same from the expected or observed information of the likelihood that was maximised, REML's included."""
        joint, diagonal = (self._observed, self.chart.jacobian()) if observed else (self._expected, self._diagonal)
        if self.evaluation.reml:
            terms = self.chart.pull_both(restricted_terms(self.evaluation, self.chart.bases), diagonal)
            joint = JointHessian(joint.cross, joint.chart + (terms if observed else -terms))
        return self.chart.push(psd_inverse_root(self._assemble(joint))[self.n_free :], diagonal)
