"""Layouts that trials have: stacked parameters, thin visits, one row a subject, and mmrm's spelling."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from trials import fit_trial, said, weekly

from meenvelope import DataWarning, MixedEnvelope

DATA = weekly()
MMRM = {"time": "ordered", "residual": "unstructured"}


def stacked(name):
    parts = [
        DATA.assign(**{name: "SYSBP", "AVAL": DATA["y"] + 100}),
        DATA.assign(**{name: "PULSE", "AVAL": DATA["y2"]}),
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("name", ["PARAMCD", "what"])
def test_stacked_parameters_are_named(name):
    with pytest.warns(DataWarning, match=f"response_by='{name}'"):
        fit_trial("AVAL ~ arm * visit", stacked(name))
    with pytest.raises(ValueError, match=f"several rows.*response_by='{name}'") as refusal:
        fit_trial("AVAL ~ arm * visit", stacked(name), **MMRM)
    assert "average" not in str(refusal.value)


def test_visits_and_replicates_are_no_stack():
    twice = pd.concat([DATA.assign(eye="left"), DATA.assign(eye="right", y=DATA["y2"])], ignore_index=True)
    assert "stack" not in said(fit_trial("y ~ arm", DATA)) + said(fit_trial("y ~ arm * visit", twice))


@pytest.mark.parametrize("subjects", [2, 3, 4])
def test_a_visit_of_too_few_subjects(subjects):
    with pytest.raises(ValueError, match=f"Only {subjects} subjects at ordered = 'Week 12'"):
        fit_trial("y ~ arm + visit", DATA[(DATA["week"] < 12) | (DATA["id"] <= subjects)], **MMRM)


def test_a_visit_that_can_hardly_carry_its_covariance():
    with pytest.warns(DataWarning, match="Only 4 subjects at ordered = 'Week 12'"):
        MixedEnvelope.from_formula(
            "y + y2 + y3 ~ visit", DATA[(DATA["week"] < 12) | (DATA["id"] <= 4)], groups="id", **MMRM
        )


@pytest.mark.parametrize(
    ("formula", "options"),
    [("change ~ arm * visit", MMRM), ("y ~ base + visit", MMRM), ("change ~ visit", {"residual_by": "visit"})],
)
def test_baseline_rows_without_variance(formula, options):
    data = weekly((0, 4, 8, 12)).assign(base=lambda data: data.groupby("id")["y"].transform("first"))
    with pytest.raises(ValueError, match="no variance.*'Week 0'.*Leave those rows out"):
        fit_trial(formula, data.assign(change=data["y"] - data["base"]), **options)


def test_a_visit_that_repeats_another():
    carried = DATA["y"].mask(DATA["week"] == 12, DATA["y"].shift())
    with pytest.raises(ValueError, match="no variance at ordered = 'Week 8'"):
        fit_trial("y ~ visit", DATA.assign(y=carried), **MMRM)
    with pytest.warns(DataWarning, match="'y' has no variance"):
        MixedEnvelope.from_formula("y + y2 ~ visit", DATA.assign(y=carried), groups="id", **MMRM)


LAST = DATA.query("week == 12 and (drug == 0 or id <= 24)").assign(
    y=lambda d: d["y"] * (1 + d["drug"]), n=lambda d: 1 + d["id"] % 5
)


@pytest.mark.parametrize("re_formula", [None, "0"])
def test_one_row_a_subject_gives_welchs_test_and_weighted_least_squares(re_formula):
    def fit(formula, **options):
        model = MixedEnvelope.from_formula(formula, LAST, groups="id", re_formula=re_formula, **options)
        return model.fit(1, reml=True, correction="satterthwaite").summary_frame().loc["y"]

    welch = stats.ttest_ind(LAST["y"][LAST["drug"] == 1], LAST["y"][LAST["drug"] == 0], equal_var=False)
    assert_allclose(fit("y ~ drug", residual_by="arm").loc["drug", ["t", "df"]], [welch.statistic, welch.df], rtol=1e-4)
    wls, found = smf.wls("y ~ drug + age", LAST, weights=LAST["n"]).fit(), fit("y ~ drug + age", weights="n")
    assert_allclose(found[["coef", "std_err", "pvalue"]].T, [wls.params, wls.bse, wls.pvalues], rtol=1e-4)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("us(visit | id)", 'groups="id", time="visit", residual="unstructured"'),
        ("us(visit | arm / id)", 'groups="id", time="visit", residual="unstructured", residual_by="arm"'),
        ("ar1(visit + 0 | id)", 'time="visit", residual="ar1", re_formula="0"'),
        ("toep(visit | id)", 'residual="toeplitz"'),
        ("sp_exp(week | id)", 'residual="car1"'),
        ("cs(visit | id)", 'residual="cs"'),
        ("ar1h(visit | id)", 'residual="ar1h"'),
        ("adh(visit | id)", 'no adh.*residual="unstructured"'),
    ],
)
def test_mmrms_spelling_gets_ours(term, advice):
    with pytest.raises(ValueError, match=advice):
        MixedEnvelope.from_formula(f"y ~ arm + {term}", DATA)
