"""Replicates that stop on the coefficients, and the variances that must not come from them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from studies import model_of

from meenvelope import load
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.search.newton import maximize
from meenvelope.inference.resampling.draws import cluster_weights
from meenvelope.simulation import simulate

N_BOOT = 20


@pytest.fixture(scope="module")
def model():
    return model_of(*simulate(200, 4, 3, 2, 1, visits=[3, 5], missing=0.03, rng=1))


def plans(results):
    return list(results._fitted.analysis.replicates)


@pytest.mark.parametrize(("u", "reml"), [(1, False), (4, False), (1, True)])
def test_errors_are_those_of_whole_climbs(model, u, reml):
    results = model.fit(u, reml=reml, n_boot=N_BOOT)
    start, exact = results._fitted.estimate.covariances(model._problem.coordinates), []
    for draw in range(N_BOOT):
        data = model._problem.source.pooled(cluster_weights(200, 0, draw))
        exact.append(Estimate.from_fit(maximize(data, start, reml=reml, tolerance=1e-5), data).params)
    assert results._fitted.replicates.is_rough
    assert_allclose(results.bse, np.std(exact, axis=0, ddof=1), rtol=0.02)


def test_variances_come_from_a_second_run_that_changes_no_error(model):
    results = model.fit(1, n_boot=N_BOOT)
    boot = results.bootstrap()
    (plan,), before = plans(results), boot.replicates
    variances = boot.variance_replicates
    assert plans(results) == [plan, replace(plan, for_variances=True)]
    further = results._fitted.analysis.replicates[plans(results)[1]]
    assert not further.is_rough
    assert_allclose(variances["cov_resid", "y2", "y1"], further.cov_resid[:, 1, 0], rtol=1e-12)
    assert_allclose(boot.variance_components()["std_err"], variances.std(), rtol=1e-12)
    assert_frame_equal(results.bootstrap().replicates, before, check_exact=True)
    assert_frame_equal(results.bootstrap().bse, results.bse, check_exact=True)


@pytest.mark.parametrize("options", [{"reselect": True}, {"kind": "parametric"}, {"search": True}])
def test_other_bootstraps_run_once(model, options):
    results = model.fit(1)
    results.bootstrap(3, **options).variance_components()
    assert len(plans(results)) == 1


@pytest.mark.parametrize("ask_first", [False, True])
def test_a_saved_model_knows_which_replicates_are_rough(model, tmp_path, ask_first):
    results = model.fit(1, n_boot=5)
    boot = results.bootstrap()
    if ask_first:
        boot.variance_components()
    results.save(tmp_path / "fit.meenvelope")
    opened = load(tmp_path / "fit.meenvelope")
    assert plans(opened) == plans(results)
    assert_allclose(opened.bootstrap().variance_replicates, boot.variance_replicates, rtol=1e-6)
    assert_allclose(opened.bse, results.bse, rtol=1e-10)
