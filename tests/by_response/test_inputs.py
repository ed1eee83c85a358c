"""The forms that the responses may take, the ones that cannot be fitted, saving, and workers."""

import pickle
import re

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from trials import holed, said, stacked, trial

import meenvelope
from meenvelope import DataWarning, MixedEnvelope, MultiMixedLM
from meenvelope.fitting.by_response.solvers import one_factor

NAMES = [f"y{j + 1}" for j in range(12)]
RIGHT = "~ arm + visit + (1 | id)"


@pytest.fixture(scope="module")
def data():
    return holed(trial(30, 12), NAMES[:3]).set_index(pd.Index([f"s{i}" for i in range(len(trial(30, 12)))]))


@pytest.fixture(scope="module")
def res(data):
    return MultiMixedLM.from_formula(RIGHT, data, responses="y*").fit()


def on_disk(values, folder):
    np.save(folder / "y.npy", values)
    return np.load(folder / "y.npy", mmap_mode="r+")


FORMS = {
    "list": lambda data, _: NAMES,
    "regular expression": lambda data, _: re.compile(r"^y\d+$"),
    "shuffled frame": lambda data, _: data[NAMES].sample(frac=1, random_state=0),
    "text": lambda data, _: data[NAMES].astype(str),
    "array": lambda data, _: data[NAMES].to_numpy(),
    "masked": lambda data, _: np.ma.masked_invalid(data[NAMES].to_numpy()),
    "memmap": lambda data, folder: on_disk(data[NAMES].to_numpy(), folder),
    "sparse": lambda data, _: sparse.csr_matrix(data[NAMES].to_numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_and_is_saved(data, res, form, tmp_path):
    found = MultiMixedLM.from_formula(RIGHT, data, responses=FORMS[form](data, tmp_path)).fit()
    pd.testing.assert_frame_equal(found.summary_frame(), res.summary_frame())
    found.save(tmp_path / "fit")
    for again in (meenvelope.load(tmp_path / "fit"), pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(again.summary_frame(), res.summary_frame())
        pd.testing.assert_frame_equal(again.resid, res.resid)
        assert str(again.summary()) == str(res.summary())


@pytest.mark.parametrize("is_stacked", [False, True])
def test_a_saved_trial_opens_whole(tmp_path, is_stacked):
    data = holed(trial(40), share=0.05).assign(w=lambda one: 1 + one["id"] % 2)
    left, rows = ("np.log(AVAL)", stacked(data)) if is_stacked else ("np.log(y1) + y2", data)
    options = {"groups": "id", "time": "visit", "residual": "unstructured", "baseline": 1, "weights": "w"}
    model = MultiMixedLM.from_formula(
        f"{left} ~ arm * C(visit) + center(baseline)", rows, **options, response_by="PARAMCD" if is_stacked else None
    )
    res = model.fit(correction="kenward-roger")
    res.save(tmp_path / "fit")
    again = meenvelope.load(tmp_path / "fit")
    assert str(again.summary()) == str(res.summary())
    assert str(again.marginal_means("arm", back_transform=True)) == str(res.marginal_means("arm", back_transform=True))
    pd.testing.assert_frame_equal(again.predict(rows), res.predict(rows))
    pd.testing.assert_frame_equal(again.model.fit(correction="kenward-roger").bse, res.bse)


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        (lambda data: data[NAMES].T, "transposed"),
        (lambda data: data[NAMES].to_numpy().T, "transposed"),
        (lambda data: data[NAMES].iloc[1:], "lacks the data's row 's0'"),
        (lambda data: data[NAMES].to_numpy()[1:], "rows but the data have"),
        (lambda data: "z*", "No column matches"),
        (lambda data: ["y1", "y1"], "twice"),
        (lambda data: ["y1", "visit"], "also a predictor"),
        (lambda data: ["y1", "sex"], "sex"),
        (lambda data: data[NAMES].replace(data["y5"].iloc[3], np.inf), "y5"),
        (lambda data: None, "Give the responses once"),
    ],
)
def test_bad_responses_are_named(data, responses, message):
    with pytest.raises(ValueError, match=message):
        MultiMixedLM.from_formula(RIGHT, data, responses=responses(data))


def test_a_memmap_that_changes_is_refused(data, tmp_path):
    values = on_disk(data[NAMES].to_numpy(), tmp_path)
    res = MultiMixedLM.from_formula(RIGHT, data, responses=values).fit()
    values[0, 5] += 1
    for use in (res.summary, lambda: res.save(tmp_path / "fit")):
        with pytest.raises(ValueError, match="has changed"):
            use()


def test_weights_may_have_a_column_for_each_response(data):
    weights = pd.DataFrame(np.random.default_rng(0).uniform(0.2, 5, (len(data), 12)), data.index, NAMES)
    res = MultiMixedLM.from_formula(RIGHT, data, responses="y*", weights=weights.iloc[::-1, ::-1]).fit()
    own = MultiMixedLM.from_formula(RIGHT, data.assign(w=weights["y2"]), responses=["y2"], weights="w").fit()
    pd.testing.assert_frame_equal(res.summary_frame().loc[["y2"]], own.summary_frame(), rtol=1e-6)
    pd.testing.assert_frame_equal(res.variance_fractions().loc[["y2"]], own.variance_fractions(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"time": "visit", "residual": "ar1"}])
def test_a_response_that_cannot_be_fitted_stops_no_other(data, options, tmp_path):
    bad = {
        "constant": 3.0,
        "absent": np.nan,
        "sparse": data["y4"].where(np.arange(len(data)) < 3),
        "exact": 2.0 * data["visit"],
        "between": data.groupby("id")["y4"].transform("mean"),
    }
    odd = {"copy": data["y4"], "sum": -data["y4"] - data["y5"]}
    good = MultiMixedLM.from_formula(RIGHT, data.assign(**odd), responses=["y4", "y5", *odd], **options).fit()
    with pytest.warns(DataWarning, match="5 of 9 responses could not be fitted") as caught:
        res = MultiMixedLM.from_formula(
            RIGHT, data.assign(**bad, **odd), responses=[*bad, "y4", "y5", *odd], **options
        ).fit()
    assert len(caught) == 1
    assert not res.converged
    assert res.status["converged"].tolist() == [False] * 5 + [True] * 4
    assert res.status["reason"].tolist()[:2] == ["it is constant", "all its values are missing"]
    assert res.summary_frame().loc[list(bad)].isna().all(axis=None)
    for method in ("holm", "fdr_bh", "hommel", "mvt"):
        pd.testing.assert_frame_equal(res.adjusted_pvalues(method).dropna(axis=1), good.adjusted_pvalues(method))
    pd.testing.assert_frame_equal(res.anova().joint_test(), good.anova().joint_test())
    pd.testing.assert_frame_equal(res.top("arm"), good.top("arm"))
    means = res.marginal_means("arm", weights="proportional").contrast(adjust="mvt", over="both")
    for table in (res, res.anova(), means, res.summary_by_term(), res.t_test("visit"), res.wald_test("visit")):
        assert "could not be fitted" in said(table)
    assert means.joint_test()["pvalue"].notna().all()
    assert res.predict(data)[list(bad)].isna().all(axis=None)
    assert res.t_test("y4:visit = copy:visit").sd == 0
    with pytest.raises(ValueError, match="'constant' was not fitted: it is constant"):
        res.wald_test("constant:visit = y4:visit")
    res.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(meenvelope.load(tmp_path / "fit").status, res.status)


def test_blocks_and_workers_change_no_number(data, res, monkeypatch):
    monkeypatch.setattr(one_factor, "_BLOCK_CELLS", 1000)
    with joblib.parallel_config(backend="threading"):
        found = MultiMixedLM.from_formula(RIGHT, data, responses="y*").fit(n_jobs=2)
        assert len(found._fitted.plan) > 4
        pd.testing.assert_frame_equal(found.summary_frame(), res.summary_frame(), rtol=1e-6)
        pd.testing.assert_frame_equal(found.anova().joint_test(), res.anova().joint_test(), rtol=1e-6)


def test_the_joint_model_points_here():
    data = trial(30, 1400)
    for count in (400, 1400):
        with pytest.raises(ValueError, match="MultiMixedLM"):
            MixedEnvelope.from_formula(" + ".join(f"y{j + 1}" for j in range(count)) + RIGHT, data)


def test_what_it_lacks_is_refused_by_name(res):
    with pytest.raises(ValueError, match="no bootstrap"):
        res.model.fit(cov_type="bootstrap")
    with pytest.raises(ValueError, match="max-t"):
        res.adjusted_pvalues("max-t")
    with pytest.raises(ValueError, match="reml=True"):
        res.model.fit(reml=False, correction="kenward-roger")
