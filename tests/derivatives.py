"""The engine's gradient and Hessian against finite differences."""

import dense
import numpy as np
from numpy.testing import assert_allclose

from meenvelope.estimation.likelihood.curvature import observed_hessian
from meenvelope.estimation.likelihood.evaluation import Evaluation


def check_derivatives(data, chart, away):
    """The gradient at the coordinates `away`, and both at the chart's centre."""
    centre = chart.centre

    def at(theta, reml=False):
        return Evaluation(data, chart.point(chart.place(theta)), reml)

    def gradient(theta, reml=False):
        there = at(theta, reml)
        return chart.gradient(there.gradient, there.covariances, chart.place(theta))

    for reml in (False,) if data.structure.is_scaled else (False, True):
        numeric = dense.jacobian(lambda step, reml=reml: np.array(at(away + step, reml).deviance), chart.size)
        assert_allclose(gradient(away, reml), numeric, rtol=1e-6, atol=1e-6)
    evaluation = Evaluation(data, centre)
    assert_allclose(chart.gradient(evaluation.gradient, centre, chart.place(0 * away)), gradient(0 * away), atol=1e-8)
    hessian = observed_hessian(chart, evaluation).profiled(evaluation)[0]
    assert_allclose(hessian, dense.jacobian(gradient, chart.size), rtol=1e-5, atol=1e-5)
