"""Fits against MixedLM, stored R output and known maxima."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from studies import CASTLE_FORMULA, CRIMES, logged_castle, model_of

from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.datasets import load_castle
from meenvelope.estimation.search import path
from meenvelope.simulation import paper_simulation, simulate

R_FITS = json.loads((Path(__file__).parents[1] / "reference" / "r_fits.json").read_text())
THREE = "homicide + robbery + burglary ~ post + t"

# The best of 30 or more Newton starts for each u, by an independent implementation.
CASTLE_MAXIMA = {
    "1": [1810.7847, 2099.0251, 2211.3658, 2276.4378, 2321.1489, 2328.2305, 2333.9255],
    "1 + I(year - 2005)": [2738.6382, 2830.4347, 2899.1033, 2927.952, 2958.0004, 2977.5813, 2978.9833],
}
# From Renvlp 3.4.5 (env, u.env, u.penv) on the year 2010. It stops at a loose tolerance.
RENVLP_LLF = [-76.4737, -52.5277, -40.4527, -34.2518, -32.7915, -29.0485, -28.6013]
RENVLP_PARTIAL_LLF = [-33.3459, -31.0739, -29.959, -29.6243, -29.1034, -28.8853, -28.6013]
RENVLP_PARAMS = [
    [0.1942, 0.14041, 0.07819, 0.10269, 0.09931, 0.0617],
    [0.09698, 0.19726, 0.08436, 0.03862, -0.00192, 0.10002],
    [0.06217, -0.01062, 0.00338, 0.06062, 0.00835, -0.00212],
]
RENVLP_BSE = [
    [0.1334, 0.19738, 0.0902, 0.06745, 0.04932, 0.09765],
    [0.02916, 0.04238, 0.02362, 0.01608, 0.01138, 0.02335],
    [0.02512, 0.03652, 0.01762, 0.0135, 0.00946, 0.01927],
]


@pytest.mark.parametrize(("re_formula", "u"), [("1", 4), ("1 + I(year - 2005)", 5)])
def test_castle_maxima(monkeypatch, re_formula, u):
    model = MixedEnvelope.from_formula(CASTLE_FORMULA, load_castle(), groups="sid", re_formula=re_formula)
    results = model.fit()
    assert results.u == u
    assert_allclose(results.selection["llf"], CASTLE_MAXIMA[re_formula], atol=1e-3)
    monkeypatch.setattr(path, "is_small", lambda data: False)  # as for large data, without fitting every u
    assert_allclose([model.fit(u).llf for u in range(7)], CASTLE_MAXIMA[re_formula], atol=1e-3)


def classic_castle(**options):
    data = load_castle().query("year == 2010")
    return ResponseEnvelope.from_formula(f"{CRIMES} ~ post + unemployrt + poverty", data, **options)


def test_classic_envelope_matches_renvlp():
    results = classic_castle().fit(cov_type="asymptotic", correction=False)
    assert results.u == 3
    assert np.all(results.selection["llf"] > np.array(RENVLP_LLF) - 1e-3)
    assert_allclose(results.params[1:], RENVLP_PARAMS, atol=5e-3)
    assert_allclose(results.bse[1:], RENVLP_BSE, rtol=0.02)


def test_partial_envelope_matches_renvlp():
    results = classic_castle(envelope=["post"]).fit(1)
    assert np.all(results.selection["llf"] > np.array(RENVLP_PARTIAL_LLF) - 1e-3)
    assert_allclose(results.selection["llf"][[0, 6]], np.array(RENVLP_PARTIAL_LLF)[[0, 6]], atol=1e-3)
    assert results.df_modelwc == 3 * 6 + 1 + 21
    assert_allclose(results.gamma0.T @ results.params.loc["post"], 0, atol=1e-12)
    assert np.linalg.norm(results.gamma0.T @ results.params.loc["poverty"]) > 0.01


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("re_formula", ["1", "1 + t"])
def test_one_response_matches_mixedlm(re_formula, reml):
    data = logged_castle().query("(sid + year) % 5 != 0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.mixedlm("robbery ~ post + t", data, groups="sid", re_formula=re_formula)
        theirs = theirs.fit(reml=reml, method="bfgs", gtol=1e-8)
    model = MixedEnvelope.from_formula("robbery ~ post + t", data, groups="sid", re_formula=re_formula)
    ours = model.fit(1, reml=reml, cov_type="asymptotic", correction=False)
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic], rtol=1e-8)
    assert_allclose(ours.params["robbery"], theirs.fe_params, rtol=1e-5)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-4)
    assert_allclose(ours.cov_resid.iloc[0, 0], theirs.scale, rtol=1e-5)
    assert_allclose(ours.random_effects, np.array(list(theirs.random_effects.values())), atol=1e-5)
    assert_allclose(ours.random_effects_cov[7], theirs.random_effects_cov[7], rtol=1e-4)
    assert_allclose(ours.fittedvalues["robbery"], theirs.fittedvalues, atol=1e-5)
    # MixedLM inverts the observed information, which differs a little from the expected.
    assert_allclose(ours.bse["robbery"], theirs.bse_fe, rtol=0.01)


def test_slopes_match_glmmtmb():
    theirs = R_FITS["slopes"]
    ours = MixedEnvelope.from_formula(THREE, logged_castle(), groups="sid", re_formula="~t").fit(3)
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-4)
    for name in ("params", "cov_re", "cov_resid"):
        assert_allclose(getattr(ours, name), theirs[name], atol=1e-4)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_missing_cells_match_nlme(method):
    data, theirs = logged_castle(), R_FITS["missing"][method]
    data.loc[::3, "robbery"] = data.loc[1::7, "burglary"] = np.nan
    ours = MixedEnvelope.from_formula(THREE, data, groups="sid").fit(3, reml=method == "reml")
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-4)
    assert_allclose(ours.params, theirs["params"], atol=1e-5)
    assert_allclose(ours.cov_re, theirs["cov_re"], atol=1e-4)


def test_corrected_errors_are_close_to_kenward_roger():
    data = logged_castle().query("sid <= 16 and (sid + year) % 4 != 0")
    model = MixedEnvelope.from_formula("robbery ~ post + t + poverty", data, groups="sid")
    ours = model.fit(1, reml=True, cov_type="asymptotic").summary_frame()
    assert_allclose(ours["std_err"], R_FITS["kenward_roger"]["bse"], rtol=0.02)
    assert_allclose(ours["df"], R_FITS["kenward_roger"]["df"], rtol=0.1)


@pytest.mark.slow
def test_the_papers_simulation_is_recovered():
    data, truth = paper_simulation(rng=0)
    results = model_of(data, truth).fit("bicc")
    assert results.u == 1
    assert truth.squared_error(results.params) < 1 < truth.squared_error(results.standard.params)


@pytest.mark.slow
def test_large_models_skip_only_hopeless_dimensions(monkeypatch):
    model = model_of(*simulate(80, 8, 3, 1, 2, signal=3, rng=0))
    every = model.fit(n_boot=5)
    monkeypatch.setattr(path, "is_small", lambda data: False)
    pruned = model.fit(n_boot=5)
    skipped = pruned.selection["llf"].isna()
    assert skipped.any()
    assert every.selection["weight"][skipped].max() < 1e-3
    assert (pruned.u, pruned.llf) == pytest.approx((every.u, every.llf))
    assert "could not win" in " ".join(str(pruned.summary()).split())
