"""The derivatives of scaled and heteroscedastic envelopes, against finite differences."""

import dense
import numpy as np
import pytest
from derivatives import check_derivatives
from numpy.testing import assert_allclose
from studies import model_of

from meenvelope.estimation.covariance.chart import Chart
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.search.starts import standard_starts
from meenvelope.estimation.search.surrogate import ScaledSurrogate
from meenvelope.simulation import simulate

SCALED, BY_ARM = {"scaled": True}, {"heteroscedastic": "arm"}


def pooled(variant, **options):
    data, truth = simulate(40, 3, 3, missing=0.1, rng=0, **options)
    return model_of(data.assign(arm=data.index % 3), truth, **truth.options, **variant)._problem.pooled


@pytest.mark.parametrize(
    ("variant", "options", "u"),
    [
        (SCALED, {}, 1),
        (SCALED, {"residual": "ar1"}, 2),
        (SCALED, {"raters": 5}, 1),
        *((BY_ARM, {"weighted": True}, u) for u in range(4)),
        (BY_ARM, {"sites": 5}, 2),
    ],
)
def test_gradient_and_hessian_match_finite_differences(variant, options, u):
    data, rng = pooled(variant, **options), np.random.default_rng(1)
    start = standard_starts(data)[0]
    chart = Chart(start.with_residual(u, np.linalg.qr(rng.normal(size=(3, 3)))[0], start.root), data.structure)
    chart = Chart(data.structure.conform(chart.centre), data.structure)
    chart = Chart(chart.point(chart.place(0.2 * rng.normal(size=chart.size))), data.structure)
    check_derivatives(data, chart, 0.05 * rng.normal(size=chart.size))


def test_the_scaled_surrogate_s_derivatives_match_finite_differences():
    data = pooled(SCALED)
    surrogate = ScaledSurrogate(Evaluation(data, standard_starts(data)[0]))
    objective, start = surrogate.objective, surrogate.fresh_starts(2, 1)

    def value(step):
        return objective(objective._moved(start, step[None], 2), 2)[0] / 2

    gradient, hessian, _ = objective._derivatives(start, 2)
    assert_allclose(gradient[0], dense.jacobian(value, 5), atol=1e-5)
    second = dense.jacobian(lambda one: dense.jacobian(lambda other: value(one + other), 5, 1e-4), 5, 1e-4)
    assert_allclose(hessian[0], second, atol=2e-3)  # it has a ridge of 0.001
