"""Asymptotic and robust errors."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from studies import model_of, with_holes

from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.simulation import simulate


def uncorrected(results, cov_type="asymptotic"):
    return results.get_robustcov_results(cov_type, correction=False)


def test_uncorrected_errors_invert_the_dense_fisher_information(either_fit):
    point, size = dense.envelope_map(either_fit)
    by_mean, by_resid, by_re = (dense.jacobian(lambda theta, i=i: point(theta)[i], size) for i in range(3))
    by_mean = by_mean.reshape(-1, size)
    information = by_mean.T @ dense.mean_information(either_fit) @ by_mean
    for subject in dense.subjects(either_fit.model):
        inverse = np.linalg.inv(subject.covariance(*dense.parameters(either_fit)[1:]))
        slopes = np.array([inverse @ subject.covariance(by_resid[..., a], by_re[..., a]) for a in range(size)])
        information += np.einsum("aij,bji->ab", slopes, slopes) / 2
    expected = dense.by_response(by_mean @ np.linalg.solve(information, by_mean.T), *either_fit.params.shape)
    assert_allclose(uncorrected(either_fit).cov_params(), expected, atol=1e-9)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.slow
def test_uncorrected_robust_errors_are_the_dense_sandwich(holes):
    data, truth = simulate(25, 2, 2, 1, 1, visits=[3, 4], omega0=2, re_scale=3, distribution="t", rng=3)
    results = model_of(with_holes(data, ["y1", "y2"]) if holes else data, truth).fit(1)
    assert np.linalg.eigvalsh(results.cov_re).min() > 0.01
    units, (point, size) = dense.subjects(results.model), dense.envelope_map(results)

    def scores(centre):
        return dense.jacobian(lambda theta: dense.loglikes(units, *point(centre + theta)), size, 1e-4)

    hessian = dense.jacobian(lambda centre: scores(centre).sum(axis=0), size, 1e-4)
    influence = dense.jacobian(lambda theta: point(theta)[0].ravel(), size) @ np.linalg.solve(hessian, scores(0).T)
    assert_allclose(
        uncorrected(results, "robust").cov_params(), dense.by_response(influence @ influence.T, 3, 2), atol=2e-6
    )


def test_closed_form_for_two_responses_and_two_visits():
    rng, n = np.random.default_rng(0), 400
    # Whitened draws have exactly the population's moments, so the estimates are the true values.
    draws = rng.normal(size=(n, 8))
    draws = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(n)
    x = draws[:, :2].ravel()
    y = np.outer(x, [1, 0]) + np.repeat(draws[:, 2:4], 2, axis=0) + draws[:, 4:].reshape(-1, 2) * [1, 2]
    results = uncorrected(MixedEnvelope(y, np.c_[np.ones(2 * n), x], np.repeat(np.arange(n), 2)).fit(1))
    material, immaterial, between, spread = 1, 4, 1, 2
    standard = (between + immaterial) * spread / (immaterial * (immaterial + 2 * between))
    envelope = standard + (material - immaterial) ** 2 / (material * immaterial)
    assert 1 / envelope == pytest.approx(0.375)
    assert_allclose(n * results.bse.iloc[1] ** 2, [0.75, 1 / envelope], rtol=1e-5)
    assert_allclose(n * results.standard.bse.iloc[1] ** 2, [0.75, 1 / standard], rtol=1e-5)


def test_the_envelope_covariance_never_exceeds_the_standard_one(either_fit):
    for u in range(4):
        results = either_fit.at(u)
        standard = dense.by_response(np.linalg.inv(dense.mean_information(results)), *results.params.shape)
        assert np.linalg.eigvalsh(standard - uncorrected(results).cov_params()).min() > -1e-12


@pytest.mark.parametrize("reml", [False, True])
def test_the_correction_is_exact_for_regression(reml):
    data = simulate(15, 3, 3, 0, 1, visits=1, rng=0)[0]
    results = ResponseEnvelope.from_formula("y1 ~ x1 + x2 + x3", data).fit(1, cov_type="asymptotic", reml=reml)
    ols = smf.ols("y1 ~ x1 + x2 + x3", data).fit()
    assert_allclose(results.conf_int(), ols.conf_int(), atol=1e-5)
    assert_allclose(results.wald_test("y1:x1 = 0, y1:x2 = 1").pvalue, ols.f_test("x1 = 0, x2 = 1").pvalue, rtol=1e-4)


def test_the_term_test_is_hotellings_without_random_effects():
    data = simulate(20, 3, 2, 0, 1, visits=1, rng=0)[0]
    results = ResponseEnvelope.from_formula("y1 + y2 + y3 ~ x1 + x2", data).fit(3, cov_type="asymptotic")
    x, y, effect = results.model.exog, results.model.endog, results.params.loc["x1"].to_numpy()
    residuals = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    f = effect @ np.linalg.solve(residuals.T @ residuals, effect) / np.linalg.inv(x.T @ x)[1, 1] * 15 / 3
    assert_allclose(results.wald_test_terms().table.loc["x1"], [f, stats.f.sf(f, 3, 15), 3, 15], rtol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
def test_the_correction_is_exact_for_a_balanced_trial(reml):
    data = simulate(12, 1, 1, 1, 1, n_between=1, re_scale=5, rng=2)[0]
    results = MixedEnvelope.from_formula("y1 ~ x1", data, groups="id").fit(1, cov_type="asymptotic", reml=reml)
    on_means = smf.ols("y1 ~ x1", data.groupby("id").mean()).fit()
    assert_allclose(results.conf_int(), on_means.conf_int(), rtol=1e-4)
    assert_allclose(results.summary_frame()["df"], 10, rtol=1e-4)


def test_robust_errors_are_welchs_for_two_groups():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.repeat([0, 1], [30, 5]), "y": rng.normal(size=35)})
    results = ResponseEnvelope.from_formula("y ~ arm", data).fit(1, cov_type="robust")
    assert results.bse.loc["arm", "y"] == pytest.approx(np.hypot(*data.groupby("arm")["y"].sem()), rel=1e-5)
    assert 4 < results.summary_frame().loc[("y", "arm"), "df"] < 6


@pytest.mark.parametrize("cov_type", ["asymptotic", "robust", "bootstrap"])
def test_the_tables_agree(either_fit, cov_type):
    results = either_fit.get_robustcov_results(cov_type)
    frame = results.summary_frame(0.1)
    assert frame.index.names == ["response", "term"]
    assert_allclose(frame["std_err"] ** 2, np.diag(results.cov_params()))
    assert frame.loc[("y2", "x1"), "t"] == results.params.loc["x1", "y2"] / results.bse.loc["x1", "y2"]
    assert_allclose(results.pvalues.T.stack(), 2 * stats.t.sf(frame["t"].abs(), frame["df"]))
    assert_allclose(results.conf_int(0.1)[1], frame["coef"] + stats.t.ppf(0.95, frame["df"]) * frame["std_err"])
    assert_allclose(results.se_ratio, results.standard.bse / results.bse)


@pytest.mark.parametrize("cov_type", ["asymptotic", "robust", "bootstrap"])
def test_coefficients_fixed_at_zero_have_no_pvalues(fit, cov_type):
    results = fit.at(0).get_robustcov_results(cov_type)
    assert (results.params[1:] == 0).all(axis=None)
    assert results.pvalues[1:].isna().all(axis=None)
    assert results.pvalues[:1].notna().all(axis=None)
    for intervals in (results.conf_int(), results.bootstrap().conf_int(method="percentile")):
        assert intervals.drop(index="Intercept", level=1).isna().all(axis=None)
    assert np.isnan(results.t_test("y1:x1 = 0").conf_int()).all()
    tests = results.wald_test_terms()
    assert tests.table[1:].equals(results.standard.wald_test_terms().table[1:])
    assert tests.test.tolist() == ["envelope", "standard", "standard", "standard"]
    assert "standard" in str(tests)
    assert "fixed at zero" in str(results.summary())


@pytest.mark.parametrize("cov_type", ["asymptotic", "robust", "bootstrap"])
def test_a_model_with_no_free_coefficient(study, cov_type):
    results = MixedEnvelope.from_formula("y1 + y2 ~ 0 + x1", study[0], groups="id").fit(0, cov_type=cov_type, n_boot=5)
    assert (results.bse == 0).all(axis=None)
    assert "fixed at zero" in str(results.summary())


def test_the_correction_is_bounded_where_its_first_order_terms_claim_all_the_information():
    """Seven subjects for eight random effects."""
    res = model_of(*simulate(7, 4, 4, 2, 1, rng=0)).fit(4, cov_type="asymptotic")
    assert 3 < (res.bse / uncorrected(res).bse).to_numpy().max() < 30
