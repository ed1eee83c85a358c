"""The sandwich of MultiMixedLM against dense formulas, and the same errors wherever they are shown."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from trials import holed, trial

from meenvelope import MultiMixedLM

DATA = holed(trial(60), ["y2"], 0.1).assign(site=lambda rows: rows["id"] // 2 % 25, ward=lambda rows: rows["id"] // 4)
DATA["x"] = np.random.default_rng(3).normal(size=len(DATA))
MMRM = {"groups": "id", "time": "visit", "residual": "unstructured"}
MODELS = {
    "intercept": ("arm + age + (1 | id)", {}),
    "few columns for the subjects": ("x + (1 | id)", {}),
    "many columns": ("arm + age + C(site) + (1 | id)", {}),
    "nested": ("arm + age + (1 | ward/id)", {}),
    "mmrm": ("arm + age", MMRM),
}


def dense_units(res, kind):
    """Each unit's information and score for y2, from its dense covariance matrix."""
    x, seen = (
        patsy.dmatrix(MODELS[kind][0].split(" + (")[0], DATA, return_type="dataframe"),
        DATA["y2"].notna().to_numpy(),
    )
    for _, own in DATA.reset_index()[seen].groupby("ward" if kind == "nested" else "id"):
        v = res.scale["y2"] * np.eye(len(own))
        if kind == "mmrm":
            v = res.scale["y2"] * res.cov_time.loc["y2"].loc[own["visit"], own["visit"]].to_numpy()
        for name, level in () if kind == "mmrm" else res.levels.items():
            ids = own[name.split(":")[-1]].to_numpy()
            v = v + level.cov_re.loc["y2"].iloc[0, 0] * np.equal.outer(ids, ids)
        rows = x[res.params.index].to_numpy()[own.index]
        yield rows.T @ np.linalg.solve(v, rows), rows.T @ np.linalg.solve(v, own["y2"] - rows @ res.params["y2"])


@pytest.mark.parametrize("kind", MODELS)
def test_the_corrected_sandwich_is_the_dense_one(kind):
    """Scores have the variance M - Σ A M⁻¹ A in place of M, and Bell and McCaffrey's df lose the same share."""
    right, options = MODELS[kind]
    res = MultiMixedLM.from_formula(f"y1 + y2 ~ {right}", DATA, **options).fit(cov_type="robust")
    shares, scores = map(np.array, zip(*dense_units(res, kind)))
    bread = np.linalg.inv(shares.sum(axis=0))
    leverage = np.sum(shares @ bread @ shares, axis=0)
    pulls = np.linalg.solve(linalg.sqrtm(np.eye(len(bread)) - bread @ leverage).real, bread @ scores.T)
    assert_allclose(res.cov_params("y2"), pulls @ pulls.T, rtol=1e-6, atol=1e-9)

    def df(row):
        variance, weights = row @ bread @ row, bread @ row
        return variance * (variance - weights @ leverage @ weights) / np.sum((weights @ shares @ weights) ** 2)

    assert_allclose(res.summary_frame().loc["y2", "df"], np.maximum([df(row) for row in np.eye(len(bread))], 1), 1e-6)
    if "arm" in right:
        rows = np.eye(len(bread))[1:3]
        pooled = stats.hmean([df(row) for row in np.linalg.eigh(rows @ bread @ rows.T)[1].T @ rows])
        gaps = rows @ res.params["y2"]
        f = gaps @ np.linalg.solve(rows @ pulls @ pulls.T @ rows.T, gaps) * (pooled - 1) / (2 * pooled)
        found = res.top("arm").loc["y2", ["statistic", "df_denom", "pvalue"]]
        assert_allclose(found, [f, pooled - 1, stats.f.sf(f, 2, pooled - 1)], 1e-6)


def test_responses_with_their_own_empty_cells_among_many_columns():
    data = DATA.assign(y2=DATA["y2"].mask(DATA["arm"] == "low"))
    formula = "~ arm + C(site) + (1 | id)"
    both = MultiMixedLM.from_formula(formula, data, responses=["y1", "y2"]).fit(cov_type="robust").top("arm")
    for name in ("y1", "y2"):
        own = MultiMixedLM.from_formula(name + formula, data.dropna(subset=name)).fit(cov_type="robust")
        assert both.loc[name, "pvalue"] == pytest.approx(own.top("arm").loc[name, "pvalue"], rel=1e-5)


@pytest.mark.parametrize("kind", ["intercept", "nested", "mmrm"])
@pytest.mark.parametrize(("cov_type", "correction"), [("robust", True), ("robust", False), ("asymptotic", True)])
def test_a_prediction_has_the_errors_of_the_coefficients(kind, cov_type, correction):
    right, options = MODELS[kind]
    data = DATA.assign(y2=DATA["y2"].mask(DATA["arm"] == "low"))
    res = MultiMixedLM.from_formula(f"y1 + y2 ~ {right}", data, **options).fit(cov_type=cov_type, correction=correction)
    found = res.get_prediction(pd.DataFrame({"arm": ["placebo"], "age": [40.0]}), level="population")
    test = res.t_test("Intercept + arm[T.placebo] + 40 * age")
    assert_allclose(found.se_mean.iloc[0], test.sd, 1e-8)
    assert_allclose(found.conf_int().to_numpy().reshape(2, 2), test.conf_int(), 1e-8)
