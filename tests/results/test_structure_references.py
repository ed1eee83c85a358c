"""Covariance structures against nlme, lme4, lmerTest and MixedLM. tests/reference/make_structures.R ran the first."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from meenvelope import MixedEnvelope, MultiMixedLM
from meenvelope.datasets import load_castle
from meenvelope.simulation import simulate

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "r_structures.json").read_text())
MODELS = {
    "ar1": ("", {"groups": "sid", "re_formula": "0", "time": "t", "residual": "ar1"}),
    "car1": ("+ (1 | sid)", {"time": "when", "residual": "car1"}),
    "toeplitz": ("", {"groups": "sid", "time": "t", "residual": "toeplitz"}),
    "unstructured": ("", {"groups": "sid", "time": "t", "residual": "unstructured"}),
    **{kind: ("", {"groups": "sid", "time": "t", "residual": kind}) for kind in ("cs", "csh", "ar1h", "toeph")},
    "variances": ("+ (1 | sid)", {"residual_by": "odd"}),
    "weights": ("+ (1 | sid)", {"weights": "w"}),
    "nested": ("+ (1 | region/sid)", {}),
    "uncorrelated": ("+ (t || sid)", {}),
}


def gappy_castle():
    data = load_castle().query("(sid + year) % 6 != 0 and year <= 2005")
    sid, year = data["sid"], data["year"]
    data = data.assign(t=year - 1999, region=sid // 6, odd=sid % 2, w=1 + sid * year % 3, y=np.log(data["robbery"]))
    return data.assign(when=data["t"] + sid * year % 5 / 10)


def fit(name, **changes):
    random, options = MODELS[name]
    model = MixedEnvelope.from_formula(f"y ~ t + poverty {random}", gappy_castle(), **options | changes)
    return model.fit(1, reml=True, cov_type="asymptotic", correction=False)


@pytest.mark.parametrize("name", MODELS)
def test_reml_fits_match_r(name):
    res, theirs = fit(name), REFERENCE[name]
    assert res.llf == pytest.approx(theirs["llf"], abs=1e-4)
    assert_allclose((res.params["y"] - theirs["params"]) / theirs["bse"], 0, atol=2e-3)
    assert_allclose(res.bse["y"], theirs["bse"], rtol=1e-3)


@pytest.mark.parametrize("name", ["cs", "csh", "ar1h", "toeph"])
def test_the_covariance_over_time_is_nlme_s_in_both_models(name):
    theirs = np.array(REFERENCE[name]["covariance"])
    joint, options = fit(name), MODELS[name][1]
    assert_allclose(joint.cov_time * joint.cov_resid.iloc[0, 0], theirs, rtol=2e-3)
    separate = MultiMixedLM.from_formula("y + poverty ~ t", gappy_castle(), **options).fit()
    alone = MixedEnvelope.from_formula("y ~ t", gappy_castle(), **options).fit(1, reml=True)
    assert_allclose(separate.residual_params.loc["y"], alone.residual_params, rtol=1e-4)


@pytest.mark.parametrize("name", ["nested", "uncorrelated"])
def test_the_named_corrections_match_lmertest(name):
    for correction, suffix in (("satterthwaite", ""), ("kenward-roger", "_kr")):
        frame = fit(name).get_robustcov_results("asymptotic", correction=correction).summary_frame()
        assert_allclose(frame["std_err"], REFERENCE[name][f"bse{suffix}"], rtol=1e-4)
        assert_allclose(frame["df"], REFERENCE[name][f"df{suffix}"], rtol=1e-3)


@pytest.mark.parametrize("random", ["(1 | site/id)", "(z1 || id)", "(z1 || id) + (1 | site)"])
def test_mixedlm_gets_the_same_model_through_variance_components(random):
    data = simulate(40, 1, 2, 2, sites=8, site_scale=3, re_scale=2, rng=0)[0]
    res = MixedEnvelope.from_formula(f"y1 ~ x1 + x2 + {random}", data).fit(1, cov_type="asymptotic")
    table = res.compare_mixedlm().table
    assert_allclose(table["mixedlm", "coef"], table["standard", "coef"], atol=2e-4)


def test_mixedlm_is_refused_where_it_has_no_such_model():
    with pytest.raises(ValueError, match="MixedLM has no residual="):
        fit("car1").compare_mixedlm()
    model = MixedEnvelope.from_formula("y ~ t + (t | sid) + (1 | region)", gappy_castle())
    with pytest.raises(ValueError, match="cannot correlate the random terms of 'sid'"):
        model.fit(1).compare_mixedlm()


@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_car1_does_not_depend_on_the_unit_or_origin_of_time(unit):
    assert fit("car1", time=gappy_castle()["when"] * unit + 1000).llf == pytest.approx(fit("car1").llf, abs=1e-6)
