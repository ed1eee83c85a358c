"""Tests mean what they seem to, or say otherwise: whole terms, means, families of one, and singular fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from trials import assert_same, fit_trial, said, trial

from meenvelope import DataWarning, MixedEnvelope, MultiMixedLM

DATA = trial(30, 12)
FITS = {
    "each": lambda right: MultiMixedLM.from_formula(f"y1 + y2 ~ {right}", DATA, groups="id").fit(),
    "joint": lambda right: fit_trial(f"y1 + y2 ~ {right}", DATA),
}


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize(
    ("whole", "spelt"),
    [
        ("sex", "sex[T.m]"),
        ("y1:sex = y2:sex + 1", "y1:sex[T.m] = y2:sex[T.m] + 1"),
        ("arm", "arm[T.low], arm[T.placebo]"),
        ("y2:arm, y1:age", "y2:arm[T.low], y2:arm[T.placebo], y1:age"),
        ("y1:arm = y2:arm", "y1:arm[T.low] = y2:arm[T.low], y1:arm[T.placebo] = y2:arm[T.placebo]"),
    ],
)
def test_a_factor_stands_for_its_coefficients(kind, whole, spelt):
    res = FITS[kind]("arm + sex + age")
    assert res.wald_test(whole).statistic == pytest.approx(res.wald_test(spelt).statistic)
    assert_same(res.t_test(whole).summary_frame(), res.t_test(spelt).summary_frame())
    with pytest.raises(ValueError, match="'arm' and 'age' have different numbers"):
        res.wald_test("arm = age")


@pytest.mark.parametrize("kind", FITS)
def test_means_without_an_intercept(kind):
    means, usual = FITS[kind]("0 + arm + age"), FITS[kind]("arm + age")
    assert means.wald_test("arm").statistic == pytest.approx(usual.wald_test("arm").statistic, rel=1e-4)
    for table in (lambda res: res, lambda res: res.wald_test_terms(), lambda res: res.summary_by_term("arm")):
        assert "tested against zero" in said(table(means))
        assert "tested against zero" not in said(table(usual))


def test_many_responses_without_an_intercept():
    means, usual = (
        MultiMixedLM.from_formula(f"~ {start} + arm + age + (1 | id)", DATA, responses="y*").fit() for start in "01"
    )
    assert_same(means.top("arm"), usual.top("arm"))
    assert means.summary().tables[1].equals(usual.summary().tables[1])
    assert "its levels differ" in said(means)
    assert "against zero" not in said(means)
    with pytest.warns(DataWarning, match="tested against zero"):
        means.top("arm[low]")


@pytest.mark.parametrize("kind", FITS)
def test_an_adjustment_of_single_tests_warns(kind):
    means = FITS[kind]("arm + sex").marginal_means("sex")
    plain = means.contrast()
    with pytest.warns(DataWarning, match='changes nothing.*over="responses"'):
        assert_same(means.contrast(adjust="fdr_bh").summary_frame(), plain.summary_frame())
    with pytest.warns(DataWarning, match="changes nothing"):
        plain.summary_frame(adjust="holm")
    doubled = means.contrast(adjust="bonferroni", over="responses").summary_frame()["pvalue"]
    assert_allclose(doubled, np.minimum(2 * plain.summary_frame()["pvalue"], 1))


def donors(n, cells, r=40):
    """Nothing moves, and the donors differ so little that many fits are singular."""
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(n), cells)
    y = 0.05 * rng.normal(size=(n, r))[donor] + rng.normal(size=(len(donor), r))
    sheet = pd.DataFrame({"id": donor, "arm": np.where(donor % 2, "a", "b"), "x": rng.normal(size=len(donor))})
    return sheet.join(pd.DataFrame(y).add_prefix("y"))


def test_singular_fits_of_few_donors():
    model = MultiMixedLM.from_formula("~ arm + x + (1 | id)", donors(4, 50), responses="y*")
    res, told = model.fit(), "197 degrees of freedom where 'id' allows 2. Fit with reml=True, correction=\"kenward"
    for table in (res, res.anova(), res.marginal_means("arm").contrast(), res.effect_table("arm")):
        assert told in said(table)
    with pytest.warns(DataWarning, match=told):
        res.top("arm")
    res.top("x")
    remedied = model.fit(correction="kenward-roger")
    assert_allclose(remedied.top("arm", None)["df"], 2, atol=0.2)
    assert "too small" not in said(remedied)
    name = res.status.index[res.status["singular"]][0]
    joint = MixedEnvelope.from_formula(f"{name} ~ arm + x + (1 | id)", donors(4, 50))
    assert told in said(joint.fit(1, reml=True, cov_type="asymptotic", correction="satterthwaite"))


def test_singular_fits_of_enough_subjects_need_no_note():
    res = MultiMixedLM.from_formula("~ arm + x + (1 | id)", donors(20, 4), responses="y*").fit()
    assert res.status["singular"].any()
    assert "too small" not in said(res)
    res.top("arm", None)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("values", [[1, 2, 3], np.ones((2, 2)), "a", None, np.inf, {"y1": [1, 2]}, {"y1": "a"}])
def test_unusable_params_of_a_simulation(kind, values):
    with pytest.raises(ValueError, match="params needs for 'age' one finite number, one for each of the 2"):
        FITS[kind]("age").simulate(params={"age": values})
