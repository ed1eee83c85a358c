"""Data that are not what the models take, or whose rows are not independent; and data that only look so."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from trials import holed, said, trial

import meenvelope
from meenvelope import DataWarning, MixedEnvelope, MultiMixedLM

RIGHT, NAMES = " ~ arm + visit + (1 | id)", [f"y{j + 1}" for j in range(12)]
DATA = trial(30, 12).reset_index(drop=True).rename(index="S{}".format)
SHAPE = len(DATA), len(NAMES)


def notes(model, data, left=NAMES, right=RIGHT, **options):
    built = model.from_formula(" + ".join(left) + right, data, **options)
    return " ".join((built._design.rows if model is MultiMixedLM else built._problem.design).notes)


def with_values(values):
    return DATA.assign(**dict(zip(NAMES, np.asarray(values).T)))


@pytest.mark.parametrize("model", [MixedEnvelope, MultiMixedLM])
def test_responses_of_another_kind_are_noted(model):
    rng = np.random.default_rng(0)
    deep = rng.negative_binomial(10, 10 / (10 + np.exp(rng.normal(5, 1, 12))), SHAPE)
    assert "'y3' and 9 more look like raw counts" in notes(model, with_values(deep))
    assert "'y2' look like raw counts" in notes(model, DATA.assign(y2=rng.negative_binomial(0.5, 0.1, len(DATA))))
    assert "'y2' are 0 and 1" in notes(model, holed(DATA.assign(y2=rng.integers(0, 2, len(DATA)))))
    assert "zeros of 'y1', 'y2'" in notes(model, with_values(DATA[NAMES].mask(rng.random(SHAPE) < 0.4, 0) * 1.0))
    for change in (0 * DATA.loc["S5", NAMES], DATA.loc["S5", NAMES] - 25):
        failed = DATA.copy()
        failed.loc["S5", NAMES] = change.astype(float)
        assert "In 1 row, 'S5', most responses" in notes(model, failed)


@pytest.mark.parametrize("model", [MixedEnvelope, MultiMixedLM])
def test_scores_changes_and_whole_measurements_are_not(model):
    rng, changes = np.random.default_rng(0), DATA[NAMES] - DATA.groupby("id")[NAMES].transform("first")
    platelets = DATA.assign(y1=rng.lognormal(5, 0.5, len(DATA)).round())
    for data in (with_values(rng.integers(0, 5, SHAPE)), with_values(changes), platelets):
        assert notes(model, data) == notes(model, DATA)


def test_a_true_count_of_999_is_no_code():
    rng = np.random.default_rng(0)
    counts = with_values(rng.integers(100, 300, SHAPE))
    counts.loc["S3", "y1"] = 999
    assert "999" not in notes(MultiMixedLM, counts)
    counts.loc["S9", "y1"] = 999
    assert "'y1' is 999 in 2 rows" in notes(MultiMixedLM, counts)
    skewed = DATA.assign(y1=np.append(np.geomspace(5, 400, len(DATA) - 1).round(), 999))
    assert "999" not in notes(MixedEnvelope, skewed)


def long(labels):
    levels = np.random.default_rng(0).normal(0, 5, 12)
    return with_values(DATA[NAMES] + levels).rename(columns=dict(zip(NAMES, labels))).melt(DATA.columns[:5])


@pytest.mark.parametrize("model", [MixedEnvelope, MultiMixedLM])
@pytest.mark.parametrize(("name", "labels"), [("row", [f"ENSG{j:05}" for j in range(12)]), ("gene_id", range(12))])
def test_a_long_table_of_numbered_features(model, name, labels):
    data = long(labels).infer_objects().rename(columns={"variable": name})
    with pytest.warns(DataWarning, match=f"response_by='{name}'"):
        notes(model, data, ["value"])


def test_many_visits_are_no_stack():
    days = pd.DataFrame({"id": np.repeat(range(20), 12), "t": np.tile(range(12), 20), "arm": np.repeat([0, 1], 120)})
    days = days.assign(day="Day " + days["t"].astype(str), y=days["t"] + np.random.default_rng(0).normal(size=240))
    assert "stack" not in notes(MultiMixedLM, days, ["y"], " ~ arm + (1 | id)")


def test_one_assay_on_several_plates():
    data = long(NAMES).assign(kit=lambda rows: np.where(rows["variable"] < "y3", "heart", "gut"))
    assert "kit" not in notes(MultiMixedLM, data, ["value"], response_by="variable")
    again = data.query("variable == 'y4'").assign(kit="brain", value=lambda rows: rows["value"] + 0.1)
    found = notes(MultiMixedLM, pd.concat([data, again], ignore_index=True), ["value"], response_by="variable")
    assert (
        f"In 1 response, first in row {again.index[0]}, a visit has a row for each of several levels of 'kit'" in found
    )


@pytest.mark.parametrize("model", [MixedEnvelope, MultiMixedLM])
def test_a_random_batch_that_is_the_arm(model):
    with pytest.warns(DataWarning, match="of 'batch' is confounded with the fixed 'arm'"):
        notes(model, DATA.assign(batch=DATA["id"] % 3), NAMES[:2], RIGHT + " + (1 | batch)")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        notes(model, DATA.assign(batch=DATA["id"] // 10), NAMES[:2], RIGHT + " + (1 | batch)")


@pytest.mark.parametrize("weights", [None, "visit"])
def test_no_random_terms_is_least_squares(weights, tmp_path):
    data = holed(DATA)
    res = MultiMixedLM.from_formula("~ arm + age", data, responses="y*", weights=weights).fit()
    for name in ("y1", "y12"):
        peer = smf.wls(name + " ~ arm + age", data, weights=data[weights] if weights else 1).fit()
        table = res.summary_frame().loc[name]
        assert_allclose(table[["coef", "std_err", "pvalue"]].T, [peer.params, peer.bse, peer.pvalues], rtol=1e-8)
        assert_allclose(table["df"], peer.df_resid)
    assert "fitted by least squares" in said(res)
    res.save(tmp_path / "fit")
    again = meenvelope.load(tmp_path / "fit")
    assert said(again) == said(res)
    assert_allclose(again.predict(data)["y12"], peer.predict(data))
