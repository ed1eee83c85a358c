import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from studies import model_of

from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.simulation import simulate


@pytest.fixture(scope="module")
def plain():
    return model_of(*simulate(60, 3, 3, 1, 1, signal=3, rng=1)).fit(1, cov_type="asymptotic", correction=False)


def test_strings_and_matrices_agree(fit):
    row = pd.Series(0.0, fit.cov_params().index)
    row["y1", "x1"], row["y2", "x1"] = 1, -1
    effect, error = row @ fit.params.T.stack(), np.sqrt(row @ fit.cov_params() @ row)
    for hypothesis in ("y1:x1 = y2:x1", row.to_numpy(), row[::-1], pd.Series({"y2:x1": -1, "y1:x1": 1})):
        test = fit.t_test(hypothesis)
        assert_allclose([test.effect[0], test.sd[0]], [effect, error])
        assert_allclose(fit.wald_test(hypothesis).pvalue, test.pvalue)
    assert_allclose(fit.t_test((row[::-1], 0.5)).tvalue, (effect - 0.5) / error)
    assert_allclose(fit.wald_test("y1:Intercept = 0.5").pvalue, fit.t_test("y1:Intercept = 0.5").pvalue)
    assert "c0" in str(fit.t_test("y1:x1 = y2:x1"))


def test_names_with_operators_in_a_hypothesis(castle_fit):
    test = castle_fit.t_test("np.log(motor):I(year - 2005) = 0")
    assert_allclose(test.pvalue, castle_fit.pvalues.loc["I(year - 2005)", "np.log(motor)"])


def test_a_term_is_tested_on_its_eta(plain):
    gamma = plain.gamma.to_numpy()[:, 0]
    variance = gamma @ plain.cov_params().xs("x3", level=1).xs("x3", level=1, axis=1) @ gamma
    row = plain.wald_test_terms().table.loc["x3"]
    assert row["df_constraint"] == 1
    assert row["statistic"] == pytest.approx(plain.eta.loc["env1", "x3"] ** 2 / variance)
    assert_allclose(plain.wald_test("y1:x3 = 0, y2:x3 = 0, y3:x3 = 0").pvalue, row["pvalue"])


def test_a_term_that_alone_determines_the_envelope_gets_the_standard_test(study):
    for results in (model_of(*study, envelope="x1").fit(1), model_of(*simulate(40, 3, 2, u=0, rng=0)).fit(1)):
        results = results.get_robustcov_results("asymptotic")
        assert results.wald_test_terms().table.loc["x1"].equals(results.standard.wald_test_terms().table.loc["x1"])


def test_values_that_no_envelope_has_are_refused(plain):
    with pytest.raises(ValueError, match="No envelope with u = 0"):
        plain.at(0).wald_test("y1:Intercept = 0, y1:x1 = 0.001")
    inert = np.linalg.svd(plain.eta)[2][-1]
    values = plain.params[1:].T + 100 * np.outer(plain.gamma0["imm1"], inert)
    with pytest.raises(ValueError, match="No envelope with u = 1"):
        plain.wald_test((np.kron(np.eye(3), np.eye(4)[1:]), values.to_numpy().ravel()))


def test_joint_tests_use_the_rank_of_a_singular_covariance(plain):
    covariance = plain.cov_params().drop(index="Intercept", columns="Intercept", level=1).to_numpy()
    matrix = np.eye(12)[plain.cov_params().index.get_level_values("term") != "Intercept"]
    assert plain.wald_test(np.kron(np.eye(3), np.eye(4)[2:])).df_denom == 2  # two entries of η
    values = 1.1 * plain.params[1:].T.to_numpy().ravel()
    test = plain.wald_test((matrix, values))
    assert test.df_denom == np.linalg.matrix_rank(covariance, 1e-12) == 5
    assert_allclose(test.statistic, (values / 11) @ np.linalg.pinv(covariance, 1e-10) @ (values / 11))


def test_the_standard_model_has_the_textbook_wald_test(plain):
    results = plain.standard
    effect, covariance = results.params.loc["x1"], results.cov_params().xs("x1", level=1).xs("x1", level=1, axis=1)
    pvalue = stats.chi2.sf(effect @ np.linalg.solve(covariance, effect), 3)
    assert results.wald_test_terms().table.loc["x1", "pvalue"] == pytest.approx(pvalue)


def test_bad_hypotheses(fit):
    with pytest.raises(ValueError, match="response:term"):
        fit.t_test("x9 = 0")
    with pytest.raises(ValueError, match="12 columns"):
        fit.wald_test(np.eye(3))
    with pytest.raises(ValueError, match="contradict"):
        fit.wald_test("y1:x1 = 0, y1:x1 = 1")
    with pytest.raises(ValueError, match="nothing to test"):
        fit.at(0).wald_test("y1:x1 = 0")


def test_adjusted_pvalues(castle_fit):
    raw = castle_fit.pvalues
    assert_allclose(
        castle_fit.adjusted_pvalues("fdr_bh").loc["post"], multipletests(raw.loc["post"], method="fdr_bh")[1]
    )
    adjusted = castle_fit.adjusted_pvalues("max-t")
    assert (adjusted >= raw).all(axis=None)
    replicates, t = castle_fit.bootstrap().replicates.xs("post", level=1, axis=1), castle_fit.tvalues.loc["post"].abs()
    largest = ((replicates - replicates.mean()) / replicates.std()).abs().max(axis=1)
    assert adjusted.loc["post", t.idxmax()] == pytest.approx((1 + (largest >= t.max()).sum()) / 61)


def test_likelihood_ratio_tests(study, fit):
    data = study[0]

    def other(formula, u, re_formula="1 + z1", **options):
        return MixedEnvelope.from_formula(formula, data, groups="id", re_formula=re_formula, **options).fit(u)

    smaller = other("y1 + y2 + y3 ~ x1 + x2", 1)
    statistic = 2 * (fit.llf - smaller.llf)
    assert fit.compare_lr_test(smaller) == pytest.approx((statistic, stats.chi2.sf(statistic, 1), 1))
    assert fit.standard.compare_lr_test(fit)[1] == pytest.approx(fit.selection["lr_pvalue"][1])
    assert fit.compare_lr_test(ResponseEnvelope.from_formula(study[1].formula, data).fit(1))[2] == 21
    with pytest.raises(ValueError, match="on the larger fit"):
        smaller.compare_lr_test(fit)
    with pytest.raises(ValueError, match="a predictor that the other lacks"):
        fit.compare_lr_test(other("y1 + y2 + y3 ~ z1", 1))
    with pytest.raises(ValueError, match="envelopes are not nested"):
        fit.compare_lr_test(other("y1 + y2 + y3 ~ x1 + x2", 2, "1"))
    with pytest.raises(ValueError, match="same rows"):
        fit.compare_lr_test(other("y1 + y2 + y3 ~ x1", 1, subset=data["id"] > 3))
    with pytest.raises(ValueError, match="reml=False"):
        model_of(*study).fit(3, reml=True).compare_lr_test(fit)
