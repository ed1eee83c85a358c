"""Results that do not assume that the envelope is exact, and the summary's honesty about those that do."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import logged_castle, model_of, prose

import meenvelope
from meenvelope import MixedEnvelope
from meenvelope.comparison import subset_study
from meenvelope.inference.relaxation import Distance
from meenvelope.simulation import simulate


def violated(size, n=300):
    """An envelope of dimension one, which x1's effect on y4, nearly at right angles to it, misses by this much."""
    data, truth = simulate(n, 4, 3, 1, 1, rng=0)
    params = truth.params.copy()
    params.loc["x1", "y4"] += size
    return model_of(data.assign(y4=data["y4"] + size * data["x1"]), truth).fit(1, cov_type="robust"), params


def test_estimates_move_as_far_as_the_data_demand():
    fits = [violated(size)[0] for size in (0, 0.3, 3)]
    weights = [one.relaxed.relaxation for one in fits]
    assert weights[0] < 0.3
    assert weights[0] < weights[1] < weights[2]
    assert weights[2] > 0.99
    for res, weight in zip(fits, weights):
        assert_allclose(res.relaxed.params, res.params + weight * (res.standard.params - res.params))
        assert (res.relaxation, res.standard.relaxation) == (0, 1)
    assert (fits[0].relaxed.bse / fits[0].standard.bse).iloc[1:].to_numpy().mean() < 0.7
    assert_allclose(fits[2].relaxed.bse, fits[2].standard.bse, rtol=0.02)


def test_in_one_direction_the_estimates_stay_within_a_tenth_of_an_error():
    data, truth = simulate(200, 2, 1, 1, 1, rng=1)
    res = model_of(data, truth).fit(1, cov_type="asymptotic", correction=False)
    envelope, relaxed = (
        ((one.params - res.standard.params) / res.standard.bse).loc["x1"] for one in (res, res.relaxed)
    )
    assert np.mean(envelope**2) > 0.1
    assert np.sqrt(np.mean(relaxed**2)) == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("df", [3, 10, 100])
@pytest.mark.parametrize("violation", [0, 1, 3, 30])
def test_the_least_weight_never_loses_much_in_a_normal_model(df, violation):
    noise = np.random.default_rng(df).normal(size=(4000, df))
    standard = np.sqrt(violation) + noise
    weights = np.array([max(Distance(np.mean(one**2), 1, df).least_weight, 0) for one in standard])
    errors = weights[:, None] * standard - np.sqrt(violation)
    assert np.mean(errors**2) / np.mean(noise**2) < (1.03 if violation else 1.5 / df)


def test_a_saved_relaxation_outlives_a_change_of_the_rule(tmp_path, monkeypatch):
    res = violated(0.3)[0]
    res.relaxed.save(tmp_path / "fit")
    monkeypatch.setattr(Distance, "least_weight", 1.0)
    assert violated(0.3)[0].relaxed.relaxation == 1
    assert meenvelope.load(tmp_path / "fit").relaxation == res.relaxed.relaxation < 1


def test_intervals_cover_where_the_envelope_s_do_not():
    res, params = violated(0.5)
    worst = [((one.params - params) / one.bse).abs().to_numpy().max() for one in (res, res.relaxed)]
    assert worst[0] > 6
    assert worst[1] < 3


@pytest.mark.parametrize("cov_type", ["asymptotic", "robust", "bootstrap"])
@pytest.mark.parametrize("u", [0, 1])
def test_coding_of_the_predictors_changes_nothing(u, cov_type):
    data, tables = logged_castle().assign(zone=lambda d: d["sid"] % 3), []
    for right in ("C(zone) * t + poverty", "C(zone, Treatment(2)) * I(100 * t + 2005) + I(poverty / 1000)"):
        model = MixedEnvelope.from_formula(f"homicide + robbery + burglary ~ {right}", data, groups="sid")
        res = model.fit(u, cov_type=cov_type, n_boot=10).relaxed
        tables.append(res.marginal_means("zone", at={"t": 1}).contrast().summary_frame())
    assert_allclose(*(table[["coef", "std_err", "df"]] for table in tables), rtol=1e-4)


def test_at_u_0_only_the_relaxed_results_have_intervals(fit):
    res = fit.at(0).get_robustcov_results("robust")
    assert res.conf_int().drop(index="Intercept", level="term").isna().all(axis=None)
    assert np.isfinite(res.relaxed.conf_int()).all(axis=None)
    terms = res.wald_test_terms()
    assert terms.test["x1"] == "standard"
    assert terms.table.loc["x1"].equals(res.standard.wald_test_terms().table.loc["x1"])
    assert "fixed at zero" in prose(res)


def test_relaxed_results_have_what_results_have(either_fit, study, tmp_path):
    res = either_fit.relaxed
    assert res.relaxed is res
    assert either_fit.standard.relaxed.params.equals(either_fit.standard.params)
    assert float(res.t_test("y1:x1").pvalue) == pytest.approx(res.pvalues.loc["x1", "y1"])
    assert (res.adjusted_pvalues("max-t") >= res.pvalues).all(axis=None)
    assert_allclose(res.predict(study[0].head(), level="population"), res.model.exog[:5] @ res.params)
    assert res.get_robustcov_results("asymptotic").relaxation == res.relaxation
    res.save(tmp_path / "fit")
    for copy in (meenvelope.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert str(copy.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="no replicates of their own"):
        res.bootstrap()


def test_the_summary_says_what_the_envelope_claims(study):
    res = model_of(*study).fit(1, n_boot=10)
    head, rest = prose(res).split(" coef ", 1)
    assert "res.standard" in head
    for words in ("(se_ratio)", "of the standard model's in overall size", "assume that the envelope is exact"):
        assert words in rest
    assert len(res._fitted.analysis.replicates) == 1
    assert "may be biased" in prose(violated(3)[0]).split(" coef ")[0]


def test_unlike_spreads_get_a_pointer_to_standardize(study):
    data = study[0].assign(y1=68 * study[0]["y1"])
    assert "standardize=True" in prose(model_of(data, study[1]).fit(1, cov_type="robust"))
    assert "consider standardize" not in prose(model_of(data, study[1], standardize=True).fit(1, cov_type="robust"))


@pytest.mark.filterwarnings("ignore::meenvelope.BootstrapWarning")
def test_a_rare_level_gets_few_bootstrap_degrees_of_freedom():
    data = simulate(40, 2, 2, rng=0)[0].assign(rare=lambda d: 1 * (d["id"] <= 3))
    res = MixedEnvelope.from_formula("y1 + y2 ~ x1 + rare", data, groups="id").fit(2, n_boot=100)
    df = res.summary_frame()["df"]["y1"]
    assert df["rare"] < 4
    assert df["x1"] > 20
    assert "few subjects or clusters inform 'rare'" in prose(res)


def test_a_bootstrap_s_tests_are_those_of_the_default_errors(fit):
    boot = fit.bootstrap()
    assert boot.wald_test("x1 = 0").pvalue == fit.wald_test("x1 = 0").pvalue
    pd.testing.assert_frame_equal(boot.adjusted_pvalues("max-t"), fit.adjusted_pvalues("max-t"))
    pd.testing.assert_frame_equal(boot.wald_test_terms().table, fit.wald_test_terms().table)


def test_the_subset_study_tells_a_true_envelope_from_a_false_one():
    true, false = (subset_study(violated(size, 100)[0].model, 10, u=1)["mse_ratio"] for size in (0, 2))
    assert true.max() < 0.8
    assert false["envelope"] > 2
    assert false["relaxed"] == pytest.approx(1, abs=0.2)


def test_the_covariance_is_the_documented_mixture():
    res = violated(0.3)[0]
    weights, gap = res.relaxed._fitted.weights, (res.standard.params - res.params).T.to_numpy().ravel()
    share = 1 - (1 - weights.weight) ** 2 - weights.variance
    mixture = (1 - share) * res.cov_params() + share * res.standard.cov_params() + weights.variance * np.outer(gap, gap)
    assert_allclose(res.relaxed.cov_params(), mixture, atol=1e-12)
