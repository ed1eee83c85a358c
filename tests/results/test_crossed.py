"""What is particular to crossed factors. `test_structures.py` holds them against the dense model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from structured import Dense, case
from studies import model_of, prose, with_holes

import meenvelope
from meenvelope import DataWarning, MixedEnvelope, MultiMixedLM
from meenvelope.simulation import simulate

DATA = simulate(30, 2, 2, raters=8, site_scale=1.0, rng=1)[0]
RIGHT = "x1 + x2 + (1 | id) + (1 | rater)"


def test_a_balanced_layout_gives_the_analysis_of_variance():
    rng, (a, b) = np.random.default_rng(0), (12, 7)
    table = 2 * rng.normal(size=(a, 1)) + 2 * rng.normal(size=b) + rng.normal(size=(a, b))
    data = pd.DataFrame({"y": table.ravel(), "row": np.repeat(np.arange(a), b), "column": np.tile(np.arange(b), a)})
    res = MultiMixedLM.from_formula("y ~ 1 + (1 | row) + (1 | column)", data).fit()
    rows, columns = b * table.mean(axis=1).var(ddof=1), a * table.mean(axis=0).var(ddof=1)
    left = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
    error = np.sum(left**2) / (a - 1) / (b - 1)
    found, total = res.summary_frame().iloc[0], rows + columns - error
    assert found["std_err"] ** 2 == pytest.approx(total / a / b, rel=1e-5)
    spread = rows**2 / (a - 1) + columns**2 / (b - 1) + error**2 / (a - 1) / (b - 1)
    assert found["df"] == pytest.approx(total**2 / spread, rel=1e-4)


def test_each_response_s_own_model_is_the_joint_model_of_that_response(tmp_path):
    data = with_holes(DATA, ["y1", "y2"])
    MultiMixedLM.from_formula(f"y1 + y2 ~ {RIGHT}", data).fit().save(tmp_path / "fit")
    res = meenvelope.load(tmp_path / "fit")
    for name in ("y1", "y2"):
        own = data.dropna(subset=name)
        alone = MixedEnvelope.from_formula(f"{name} ~ {RIGHT}", own).fit(1, reml=True, correction="satterthwaite")
        assert res.llf[name] == pytest.approx(alone.llf)
        assert_allclose(res.summary_frame().loc[name], alone.summary_frame().loc[name], rtol=1e-4, atol=1e-8)
        assert_allclose(res.predict(own)[name], alone.predict(own)[name], atol=1e-5)
        assert_allclose(
            res.levels["rater"].random_effects.xs(name, axis=1, level="response"),
            alone.levels["rater"].random_effects,
            atol=1e-5,
        )
    assert_allclose(res.variance_fractions().sum(axis=1), 1)
    assert "rater" in str(res.summary())


def test_a_level_s_name_predicts_with_that_level_alone():
    data, truth, res = case("raters")
    model = Dense(res, data, truth.options)
    for name in ("id", "rater"):
        expected = model.mean + model.parts[name] @ model.solved
        assert_allclose(res.predict(level=name).to_numpy().ravel(), expected, atol=1e-8)


def test_the_default_errors_are_asymptotic_and_the_summary_says_that_the_factors_are_crossed():
    res = MixedEnvelope.from_formula(f"y1 + y2 ~ {RIGHT}", DATA).fit()
    assert res.cov_type == "asymptotic"
    assert "are crossed" in prose(res)


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.fit(cov_type="robust"),
        lambda model: model.fit("cv"),
        lambda model: model.fit(1).get_robustcov_results("bootstrap"),
        lambda model: model.fit(1).bootstrap(5),
        lambda model: model.fit(1).get_influence(),
        lambda model: model.fit(1).bootstrap(5, kind="parametric").conf_int(method="bca"),
        lambda _: MultiMixedLM.from_formula(f"y1 + y2 ~ {RIGHT}", DATA).fit(cov_type="robust"),
    ],
)
def test_what_needs_independent_units_is_refused(use):
    with pytest.raises(ValueError, match="needs independent subjects or clusters"):
        use(MixedEnvelope.from_formula(f"y1 + y2 ~ {RIGHT}", DATA))


def test_ids_that_restart_in_each_site_are_doubted():
    data = simulate(22, 2, 2, sites=4, rng=0)[0]
    data["local"] = data.groupby("site")["id"].rank(method="dense")
    with pytest.warns(DataWarning, match=r"\(1 \| site/local\)"):
        MixedEnvelope.from_formula("y1 + y2 ~ x1 + (1 | site) + (1 | local)", data)


def test_too_many_crossed_effects_are_refused_at_once():
    with pytest.raises(ValueError, match="the limit is 6,000"):
        model_of(*simulate(4000, 2, 2, raters=3500, rng=0))
