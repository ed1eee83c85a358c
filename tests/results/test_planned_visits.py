"""Compound symmetry and the structures with a variance for each visit: their meaning, nesting and refusals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from meenvelope import MixedEnvelope, MultiMixedLM
from meenvelope.comparison import compare_covariances
from meenvelope.simulation import simulate

DATA = simulate(60, 2, 1, 0, residual="toeph", dropout=0.3, rng=0)[0]
# What each structure is a special case of.
INSIDE = {
    "cs": {"csh", "toeplitz", "toeph", "unstructured"},
    "ar1": {"ar1h", "toeplitz", "toeph", "unstructured"},
    "toeplitz": {"toeph", "unstructured"},
    "csh": {"toeph", "unstructured"},
    "ar1h": {"toeph", "unstructured"},
    "toeph": {"unstructured"},
    "unstructured": set(),
}


def fit_to(data, residual, formula="y1 ~ x1", re_formula="0", **options):
    options = {"groups": "id", "time": "visit", "residual": residual, "re_formula": re_formula} | options
    return MixedEnvelope.from_formula(formula, data, **options).fit(formula.count("y"), cov_type="asymptotic")


@cache
def fit(residual, **options):
    return fit_to(DATA, residual, **options)


@pytest.mark.parametrize("small", INSIDE)
def test_exactly_the_nested_structures_are_tested_against_each_other(small):
    for large in INSIDE:
        if large not in INSIDE[small]:
            with pytest.raises(ValueError, match=r"not nested|larger fit"):
                fit(large).compare_lr_test(fit(small))
            continue
        statistic, pvalue, df = fit(large).compare_lr_test(fit(small))
        assert statistic == pytest.approx(2 * (fit(large).llf - fit(small).llf))
        assert pvalue == pytest.approx(stats.chi2.sf(statistic, df))


def test_each_structure_is_set_against_the_largest_inside_it():
    table = compare_covariances({kind: fit(kind) for kind in ("cs", "ar1", "csh", "ar1h", "toeph", "unstructured")})
    assert table["n_params"].tolist() == [4, 4, 7, 7, 9, 12]
    assert table["against"].tolist()[2:] == ["cs", "ar1", "ar1h", "toeph"]


def test_a_random_intercept_is_positive_compound_symmetry():
    intercept = fit(None, re_formula="1")
    assert fit("cs").llf == pytest.approx(intercept.llf, abs=1e-7)
    assert fit("csh").compare_lr_test(intercept)[2] == 3
    with pytest.raises(ValueError, match="not nested"):
        fit("ar1h").compare_lr_test(intercept)
    with pytest.raises(ValueError, match="not nested"):  # a constant covariance, and so unequal correlations
        fit("toeph").compare_lr_test(fit(None, re_formula="1", residual_by="visit"))
    assert fit("csh").compare_lr_test(fit(None, residual_by="visit"))[2] == 1


def test_a_negative_correlation_is_the_analysis_of_variance_s():
    data = simulate(50, 1, 1, 0, residual="cs", rho=-0.25, rng=0)[0]
    table = data.pivot(index="id", columns="visit", values="y1").to_numpy()
    between, within = 4 * table.mean(axis=1).var(), table.var(axis=1, ddof=1).mean()
    res = MultiMixedLM.from_formula("y1 ~ 1", data, groups="id", time="visit", residual="cs").fit(reml=False)
    assert between < within
    assert res.residual_params["rho"].item() == pytest.approx((between - within) / (between + 3 * within), abs=1e-6)


def test_compound_symmetry_takes_visits_without_an_order():
    named = DATA.assign(visit=DATA["visit"].map({1: "ward", 2: "home", 3: "clinic", 4: "phone"}))
    assert fit_to(named, "csh").llf == pytest.approx(fit("csh").llf)


@pytest.mark.parametrize("kind", ["ar1h", "toeph"])
def test_a_planned_visit_without_rows_is_a_step_and_has_no_variance(kind):
    data = DATA.assign(visit=pd.Categorical(DATA["visit"], ordered=True)).query("visit != 3")
    res = fit_to(data, kind, "y1 + y2 ~ x1")
    params, matrix = res.residual_params.iloc[0], res.cov_time.to_numpy()
    assert_allclose(params[["variance[1]", "variance[2]", "variance[4]"]], matrix.diagonal())
    expected = params["rho"] ** 2 if kind == "ar1h" else params["rho[2]"]
    assert matrix[1, 2] / np.sqrt(matrix[1, 1] * matrix[2, 2]) == pytest.approx(expected)
    with pytest.raises(ValueError, match="has the time 3"):
        res.predict(data.head(1).assign(visit=3))


@pytest.mark.parametrize("kind", ["cs", "csh", "ar1h", "toeph"])
def test_a_response_that_lacks_a_visit_is_fitted_as_it_is_alone(kind):
    data = DATA.assign(y1=DATA["y1"].mask(DATA["visit"] == 2))
    res = MultiMixedLM.from_formula("y1 + y2 ~ x1", data, groups="id", time="visit", residual=kind).fit(reml=False)
    alone = fit_to(data, kind)
    assert res.llf["y1"] == pytest.approx(alone.llf)
    assert_allclose(res.residual_params.loc["y1"][alone.residual_params.columns], alone.residual_params, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "data", "options", "message"),
    [
        *[(kind, DATA, {"re_formula": "1"}, "contains the random term") for kind in ("cs", "csh", "toeph")],
        ("ar1h", DATA.query("visit < 4"), {"re_formula": "visit"}, "more parameters than 3 visits"),
        ("csh", DATA.query("visit < 4 or id == 1"), {}, "Only one subject has the visit 4"),
        ("ar1h", DATA.eval("arm = id % 2").query("visit < 4 or arm == 1"), {"residual_by": "arm"}, "No subject where"),
        ("csh", DATA.eval("y1 = y1 * (visit > 1)"), {}, "no variance at visit = 1"),
    ],
)
def test_what_the_data_cannot_identify_is_refused(kind, data, options, message):
    with pytest.raises(ValueError, match=message):
        fit_to(data, kind, **options)
