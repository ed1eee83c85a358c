"""The paper's EM and the 1D algorithm."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from meenvelope import ConvergenceWarning, comparison
from meenvelope.estimation.search.em import one_direction_at_a_time
from meenvelope.simulation import simulate


@pytest.mark.parametrize("u", [0, 1, 3])
def test_em_started_at_the_maximum_stays_there(either_fit, u):
    exact = either_fit.at(u)
    em = exact.model.fit(u, method="em", start_params=exact)
    assert_allclose(em.optimizer.trace, exact.llf, atol=1e-8)
    for name in ("params", "cov_resid", "cov_re"):
        assert_allclose(getattr(em, name), getattr(exact, name), atol=1e-5)


def test_em_steps_are_the_papers(fit):
    model = fit.model
    params, cov_resid, cov_re = np.zeros((4, 3)), np.eye(3), np.eye(6)
    for _ in range(2):
        targets, psi, moment = model.endog.copy(), 0, 0
        for label in np.unique(model.groups):
            rows = np.flatnonzero(model.groups == label)
            loads = [np.kron(z, np.eye(3)) for z in model.exog_re[rows]]
            posterior = np.linalg.inv(np.linalg.inv(cov_re) + sum(a.T @ np.linalg.solve(cov_resid, a) for a in loads))
            errors = model.endog[rows] - model.exog[rows] @ params
            mean = posterior @ sum(a.T @ np.linalg.solve(cov_resid, e) for a, e in zip(loads, errors))
            targets[rows] -= [a @ mean for a in loads]
            psi, moment = psi + sum(a @ posterior @ a.T for a in loads), moment + posterior + np.outer(mean, mean)
        params = np.linalg.lstsq(model.exog, targets, rcond=None)[0]
        errors = targets - model.exog @ params
        cov_resid, cov_re = (errors.T @ errors + psi) / len(errors), moment / 40
    with pytest.warns(ConvergenceWarning):
        em = comparison.standard_em(model, maxiter=2)
    for ours, theirs in zip(dense.parameters(em), (params, cov_resid, cov_re)):
        assert_allclose(ours, theirs, atol=1e-10)


def test_em_rises_towards_the_maximum_and_selects_by_bic(either_fit):
    em = either_fit.model.fit(method="em", cov_type="asymptotic")
    assert em.u == em.selection["bic"].idxmin()
    assert (em.selection["llf"] < either_fit.selection["llf"]).all()
    for u in (0, 1, 3):
        assert np.all(np.diff(em.at(u).optimizer.trace) > 0)
        assert em.at(u).llf == em.at(u).optimizer.trace[-1] == pytest.approx(dense.loglike(em.at(u)), rel=1e-10)
    assert "EM can stop far" in str(em.summary())


def test_the_1d_algorithm_finds_a_population_envelope():
    truth = simulate(r=7, p=3, u=3, omega=[0.2, 3, 9], omega0=[0.5, 1, 4, 20], rng=0)[1]
    residual, beta = truth.cov_resid.to_numpy(), truth.params.to_numpy().T
    basis = one_direction_at_a_time(residual, residual + beta @ beta.T, 3)
    assert subspace_angles(basis[:, :3], truth.gamma.to_numpy()).max() < 1e-7
