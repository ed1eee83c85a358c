"""Labels are applied once, to whole names, and stay distinct."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from trials import fit_trial, said, trial

from meenvelope import MixedEnvelope, MultiMixedLM

DATA = trial()


def each(right, names=("y1", "y2"), data=DATA, **options):
    responses = data[["y1", "y2", "y3"][: len(names)]].set_axis(list(names), axis=1)
    return MultiMixedLM.from_formula(f"~ {right}", data, responses=responses, groups="id", **options).fit()


def rows(res, labels):
    return res.summary(labels=labels).tables[1].index.tolist()


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"high": "Active", "low": "Active"}, ["Active (high)", "Active (low)", "placebo"]),
        ({"arm": {"high": "low"}}, ["low (high)", "low", "placebo"]),
        ({"high": "low", "low": "high"}, ["low", "high", "placebo"]),
    ],
)
def test_arms_stay_distinct(labels, expected):
    res = each("arm")
    plain, table = (res.effect_table("arm", labels=one).tables[1] for one in (None, labels))
    assert table.columns.unique(0)[:3].tolist() == expected
    assert np.array_equal(table, plain)


def test_values_outside_the_data_stay_distinct():
    means = each("age").marginal_means("age", at={"age": [40.25, 40.75]})
    assert rows(means, {40.25: "Forty", 40.75: "Forty"}) == ["age = Forty (40.25)", "age = Forty (40.75)"]


def test_responses_and_terms_stay_distinct():
    res = fit_trial("y1 + y2 + np.log(y3 + 9) ~ arm + age + visit")
    labels = {"y1": "Pain", "y2": "Pain", "y3": "Sleep", "age": "Time", "visit": "Time"}
    titles = [table.index.name for table in res.summary(labels=labels).tables[1:4]]
    assert titles == ["Pain (y1)", "Pain (y2)", "log(Sleep + 9)"]
    assert rows(res, labels)[-2:] == ["Time (age)", "Time (visit)"]
    by_unit = res.marginal_means("arm").contrast().effect_size()
    assert rows(by_unit, {"y1": ("Cells", "%"), "y2": ("Cells", "n")})[:2] == ["Cells (%)", "Cells (n)"]


def test_a_columns_own_name_is_not_taken_apart():
    labels = {"CD4": "T helper", "O": "Other", "arm": "Group"}
    names = ["CD4", "CD4:CD8", "PC(O-34)"]
    assert each("arm", names).effect_table("arm", labels=labels).tables[1].index.tolist() == ["T helper", *names[1:]]
    data = DATA.assign(**{"CD4:CD8": DATA["age"]})
    assert rows(each("Q('CD4:CD8'):sex", data=data), labels | {"m": "Male"})[1:] == [
        "CD4:CD8:sex[f]",
        "CD4:CD8 × sex [Male]",
    ]
    exog = pd.DataFrame({"const": 1.0, "CD4:CD8": DATA["age"], "arm[T.low]": 1.0 * (DATA["arm"] == "low")})
    arrays = MixedEnvelope(DATA[["y1", "y2"]], exog, DATA["id"]).fit(2, cov_type="asymptotic")
    assert rows(arrays, labels) == ["const", "CD4:CD8", "Group [low]"]


@pytest.mark.parametrize("levels", [("S.aureus", "S.mitis", "T.cruzi"), ("(0, 5]", "08:00", "T.a:b")])
@pytest.mark.parametrize(("right", "first"), [("0 + arm", 0), ("arm", 1), ("0 + C(arm)", 0)])
def test_a_level_stays_whole(levels, right, first):
    data = DATA.assign(arm=DATA["arm"].map(dict(zip(["high", "low", "placebo"], levels))))
    assert rows(each(right, data=data), {"arm": "Kind"})[first:] == [f"Kind [{one}]" for one in levels[first:]]


def test_a_deviation_from_the_mean_keeps_its_mark():
    assert rows(each("C(sex, Sum)"), {"sex": "Sex", "f": "Women"}) == ["Intercept", "Sex [S.Women]"]


def test_no_table_or_plot_applies_a_label_twice():
    once = {"y1": "A", "y2": "B", "arm": "C", "visit": "D", "age": "E", "low": "F"}
    labels = once | {("visit", 2): "G"} | dict.fromkeys("ABCDEFG", "twice")
    res = each("arm * C(visit) + age", time="visit", residual="unstructured", re_formula="0")
    joint, means = fit_trial("y1 + y2 ~ age + arm", u=1, time="visit"), res.marginal_means("arm", by="visit")
    for table in (res, joint, means, means.contrast(), res.anova(), joint.compare_mixedlm()):
        assert "twice" not in said(table.summary(labels=labels))
    plots = [means.plot, means.contrast().plot, means.contrast().plot_forest, res.plot_variance_fractions]
    plots += [joint.plot_coefficients, joint.plot_loadings, joint.plot_geometry, joint.plot_trajectories]
    plots += [joint.plot_diagnostics, joint.get_influence(refit=False).plot]
    plots += [lambda labels: res.plot_response("y1", "visit", "arm", labels=labels)]
    plots += [lambda labels: res.plot_volcano("age", alpha=0.999, adjust="none", labels=labels)]
    for plot in plots:
        texts = [text.get_text().strip() for text in plot(labels=labels).findobj(Text)]
        assert any(text == "A" or text.startswith("A,") for text in texts)
        assert not [text for text in texts if "twice" in text or text in once]
