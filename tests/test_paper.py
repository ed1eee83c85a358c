"""The paper's EM, rivals, propositions and designs."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import orth, subspace_angles
from statsmodels.regression.mixed_linear_model import MixedLM
from studies import model_of

from meenvelope import ConvergenceWarning, MixedEnvelope, ResponseEnvelope, comparison
from meenvelope.estimation.one_direction import one_direction_at_a_time
from meenvelope.simulation import accord_like, paper_illustration, paper_simulation, run_study, simulate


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


def envelope_of(covariance, columns):
    """The smallest reducing subspace that holds the columns: their projections on each eigenspace."""
    values, vectors = np.linalg.eigh(covariance)
    spaces = [vectors[:, np.isclose(values, value)] for value in values]
    return orth(np.hstack([space @ space.T @ columns for space in spaces]), 1e-9)


@pytest.mark.parametrize("shared_axes", [False, True])
def test_proposition_1_and_its_corollary(shared_axes):
    truth, visits = simulate(r=4, p=1, u=2, omega=[1, 2], rng=0)[1], 3
    cov_resid, beta = truth.cov_resid.to_numpy(), truth.params.to_numpy()[1:].T
    cov_re = cov_resid @ cov_resid if shared_axes else truth.cov_re.to_numpy()
    ones = np.ones((visits, 1))
    wide = envelope_of(np.kron(ones @ ones.T, cov_re) + np.kron(np.eye(visits), cov_resid), np.kron(ones, beta))
    phi = envelope_of(cov_resid / visits + cov_re, beta)
    assert wide.shape[1] == phi.shape[1] == (2 if shared_axes else 4)  # never more than r, of r J = 12
    assert subspace_angles(wide, np.kron(ones, phi)).max() < 1e-7


def test_the_wide_envelope():
    data, truth = paper_illustration(300, rng=0)
    shuffled = model_of(data.sample(frac=1, random_state=0), truth, time="visit")
    wide = comparison.wide_envelope(shuffled, 10)
    last = smf.ols("y2 ~ group", data.query("visit == 5")).fit()
    assert_allclose(wide.params["y2@5"], last.params)
    with pytest.raises(ValueError, match="each subject once"):
        comparison.wide_envelope(model_of(data[1:], truth))
    with pytest.raises(ValueError, match="'visit' changes"):
        comparison.wide_envelope(MixedEnvelope.from_formula("y1 + y2 ~ visit", data, groups="id"))


def test_ols_and_the_pooled_envelope(holed_fit, holed_study):
    data, truth = holed_study
    assert_allclose(comparison.ols(holed_fit.model)["y2"], smf.ols("y2 ~ x1 + x2 + x3", data).fit().params)
    assert_allclose(
        comparison.pooled_envelope(holed_fit.model, 1).params,
        ResponseEnvelope.from_formula(truth.formula, data).fit(1).params,
    )
    with pytest.raises(ValueError, match="complete responses"):
        comparison.response_pls(holed_fit.model)


def test_pls_with_one_predictor_projects_on_a_krylov_space():
    model = model_of(*simulate(30, 4, 1, rng=0))
    y, x = model.endog - model.endog.mean(axis=0), model.exog[:, 1]
    basis, slopes = orth(np.c_[y.T @ x, y.T @ y @ y.T @ x]), comparison.ols(model).loc["x1"]
    assert_allclose(comparison.response_pls(model, 2).loc["x1"], basis @ basis.T @ slopes)
    assert_allclose(comparison.response_pls(model, 4), comparison.ols(model))
    chosen = comparison.response_pls(model)
    assert_allclose(chosen, comparison.response_pls(model, chosen.attrs["u"]))


def test_compare_mixedlm_marks_a_failure_and_goes_on(holed_study, monkeypatch):
    data = holed_study[0]
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1", data, groups="id").fit(1, cov_type="asymptotic")
    theirs = smf.mixedlm("y2 ~ x1", data.dropna(subset="y2"), groups="id").fit(reml=False)
    original, calls = MixedLM.fit, []

    def fail_once(self, **options):
        calls.append(1)
        if len(calls) == 1:
            raise np.linalg.LinAlgError("Singular matrix")
        return original(self, **options)

    monkeypatch.setattr(MixedLM, "fit", fail_once)
    compared = results.compare_mixedlm()
    assert compared.status.tolist() == ["failed: LinAlgError: Singular matrix", "ok"]
    table = compared.table.loc["y2"]
    assert_allclose(table["mixedlm", "coef"], theirs.fe_params, rtol=1e-6)
    assert_allclose(table["mixedlm", "se_ratio"], theirs.bse_fe / results.bse["y2"], rtol=1e-6)
    assert_allclose(table["standard", "pvalue"], results.standard.pvalues["y2"])
    assert "y1 (!)" in str(compared)


@pytest.mark.parametrize("distribution", ["normal", "t", "skewed"])
def test_simulated_data_have_their_stated_parameters(distribution):
    data, truth = simulate(
        8000, 2, 2, 2, 1, visits=[3, 5], omega0=1, distribution=distribution, no_effect=["x2"], rng=0
    )
    results = model_of(data, truth).fit(2)
    assert (truth.params.loc["x2"] == 0).all()
    for name in ("params", "cov_resid", "cov_re"):
        pd.testing.assert_frame_equal(getattr(results, name), getattr(truth, name), atol=0.06, rtol=0.1)


def test_seeds_and_missing_cells():
    (one, truth), (other, same) = (simulate(2000, missing=0.3, rng=seed, parameter_rng=7) for seed in (0, 1))
    assert one.equals(simulate(2000, missing=0.3, rng=0, parameter_rng=7)[0])
    assert truth.params.equals(same.params)
    assert not one.equals(other)
    assert one[truth.params.columns].isna().to_numpy().mean() == pytest.approx(0.3, abs=0.01)
    assert one["y2"].isna().corr(one["y1"]) > 0.4
    short, long = (run_study(lambda rng: {"draw": rng.random()}, runs) for runs in (2, 3))
    assert short.equals(long[:2])


def test_presets():
    data, truth = paper_simulation(False, rng=0)
    assert set(data.groupby("id").size()) == set(range(5, 10))
    assert (data.groupby("id")[list(truth.params.index[1:])].nunique().max() > 1).tolist() == [True] * 3 + [False] * 3
    assert_allclose(np.linalg.eigvalsh(truth.cov_resid), [0.01] + [100] * 9)
    data, truth = accord_like(rng=0)
    assert (data["id"].nunique(), (data.groupby("id").size() == 4).sum(), truth.params.shape[1]) == (2054, 1156, 9)
    assert envelope_of(truth.cov_resid.to_numpy(), truth.params.to_numpy()[1:].T).shape[1] == truth.u == 2


def test_compare_mixedlm_marks_a_fit_that_stops_short(study):
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1", study[0], groups="id").fit(2, cov_type="asymptotic")
    assert results.compare_mixedlm(gtol=10, start_params=np.array([0, 0, 30.0])).status.str.startswith("stopped").all()


def test_rivals_keep_the_constant_free(study):
    data = study[0].assign(arm=study[0]["id"] % 3)
    models = [
        MixedEnvelope.from_formula(f"y1 + y2 ~ {arm} + x1", data, groups="id") for arm in ("C(arm)", "0 + C(arm)")
    ]
    one, other = (comparison.pooled_envelope(model, 1) for model in models)
    assert (one.llf, one.df_modelwc) == pytest.approx((other.llf, other.df_modelwc))
