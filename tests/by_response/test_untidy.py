"""Blank cells at the baseline, visits that one response lacks, and samples too small for their model."""

import numpy as np
import pandas as pd
import pytest
from trials import alone, said, weekly

from meenvelope import DataWarning, MultiMixedLM
from meenvelope.fitting.by_response.solvers import engine

DATA = weekly(weeks=(0, 2, 4, 6)).assign(site=lambda rows: rows["id"] % 5, batch=lambda rows: rows.index % 7)
AT_FIRST = DATA["week"] == 0


def with_baseline(data, bars="(1 | site/id)", time="week", baseline=0, **options):
    formula = f"y + y2 ~ arm + baseline + {bars}"
    return MultiMixedLM.from_formula(formula, data, time=time, baseline=baseline, **options).fit()


@pytest.mark.parametrize(("share", "groups"), [(0.3, None), (1, None), (1, "id")])
@pytest.mark.parametrize(("blank", "bars"), [("site", "(1 | site/id)"), ("batch", "(1 | id) + (1 | batch)")])
def test_a_baseline_needs_only_its_subject(blank, bars, share, groups):
    data = DATA.assign(**{blank: DATA[blank].mask(AT_FIRST & (DATA["id"] <= 40 * share))})
    by_hand = DATA.assign(baseline=DATA.groupby("id")["y"].transform("first"))[~AT_FIRST]
    expected = alone(f"y ~ arm + baseline + {bars}", by_hand).params["y"]
    np.testing.assert_allclose(with_baseline(data, bars, groups=groups).params["y"], expected, rtol=1e-4)


def test_ids_that_restart_need_their_site():
    data = DATA.assign(id=(DATA["id"] - 1) // 5)
    with pytest.warns(DataWarning, match="'site:id' is blank in 1 row at the baseline"):
        assert with_baseline(data.assign(site=data["site"].mask(data.index == 0))).status["subjects"].eq(39).all()
    with pytest.raises(ValueError, match="'site:id' is blank in every row at the baseline"):
        with_baseline(data.assign(site=data["site"].mask(AT_FIRST)))


@pytest.mark.parametrize(("time", "baseline"), [("week", 2), ("ordered", "Week 2"), ("visit", "Week 2")])
def test_outcomes_from_before_the_baseline(time, baseline):
    options = {"time": time, "baseline": baseline, "bars": "1", "groups": "id", "residual": "cs"}
    with pytest.warns(DataWarning, match="40 rows from before the baseline"):
        with_baseline(DATA, **options)
    unmeasured = DATA.assign(y=DATA["y"].mask(AT_FIRST), y2=DATA["y2"].mask(AT_FIRST))
    assert "before the baseline" not in said(with_baseline(unmeasured, **options))


@pytest.mark.parametrize("residual", ["cs", "csh", "toeplitz", "ar1h", "toeph"])
def test_predictions_at_a_visit_that_one_response_lacks(residual):
    data = DATA.assign(y2=DATA["y2"].mask(lacks := DATA["week"] == 2))
    res = MultiMixedLM.from_formula("y + y2 ~ arm + week", data, groups="id", time="week", residual=residual).fit()
    for found in (res.predict(data), res.simulate(data, rng=0)):
        assert found["y"].notna().all() and found["y2"].isna().equals(lacks)


def test_a_response_that_lacks_the_reference_level():
    data = DATA.assign(y2=DATA["y2"].mask(AT_FIRST))
    res, other = (
        MultiMixedLM.from_formula(f"y + y2 ~ {term} + (1 | id)", data).fit()
        for term in ("C(week)", "C(week, Treatment(2))")
    )
    assert res.params["y2"].isna().all() and "reference level, choose another" in said(res)
    means = data.groupby("week")["y2"].mean()
    np.testing.assert_allclose(res.marginal_means("week").summary_frame().loc["y2", "coef"], means)
    np.testing.assert_allclose(other.params["y2"], [means[2], np.nan, *(means[[4, 6]] - means[2])])


def test_a_correlation_for_each_lag_from_six_subjects():
    rng, data = np.random.default_rng(0), DATA.query("id <= 6")
    y = pd.DataFrame(rng.standard_t(3, (24, 20))).mask(rng.random((24, 20)) < 0.1).add_prefix("y")
    options = {"groups": "id", "time": "week", "residual": "toeplitz"}
    with pytest.warns(DataWarning, match="its covariance over the visits is singular"):
        res = MultiMixedLM.from_formula("~ arm * C(week)", data, responses=y.iloc[:, [0, 1, 4, 7, 8]], **options).fit()
    fitted = res.llf.dropna()
    assert len(fitted) == 4 and res.bse[fitted.index].min(axis=None) > 1e-3
    theirs = [alone("y ~ arm * C(week)", data.assign(y=y[name]), **options).llf for name in fitted.index]
    np.testing.assert_allclose(fitted, theirs, atol=1e-4)


def test_errors_that_fail_for_one_response_leave_the_others(monkeypatch):
    monkeypatch.setattr("meenvelope.fitting.by_response.solvers.SOLVERS", [engine.EngineSolver])
    model = MultiMixedLM.from_formula("y + y2 ~ C(week) + (1 | id)", DATA)
    expected, information, fates = model.fit().bse, engine.Information, iter([True, False])

    def failing(*arguments, **options):
        np.linalg.cholesky([[1.0 if next(fates) else -1.0]])
        return information(*arguments, **options)

    monkeypatch.setattr(engine, "Information", failing)
    res = model.fit()
    pd.testing.assert_frame_equal(res.bse, expected.assign(y2=np.nan))
    assert res.top("C(week)").index.tolist() == ["y"]
    assert "y2" in said(res)


def test_two_visits_that_barely_tell_rho_from_an_intercept():
    rng, data = np.random.default_rng(0), weekly(weeks=(0, 3), subjects=12)
    data["w"], y = rng.uniform(0.5, 2, 24), rng.standard_t(3, (24, 12)) + rng.normal(size=(12, 12)).repeat(2, axis=0)
    options = {"time": "week", "residual": "ar1", "weights": "w"}
    res = MultiMixedLM.from_formula("~ week + (1 | id)", data, responses=y[:, :5], **options).fit()
    theirs = [alone("y ~ week + (1 | id)", data.assign(y=one), **options).llf for one in y.T[:5]]
    assert (res.llf > np.array(theirs) - 1e-4).all()


def test_a_climb_does_not_stall_where_an_odd_power_of_rho_is_flat():
    rng, data = np.random.default_rng(0), weekly(weeks=(0, 3, 6, 9), subjects=12)
    y = pd.DataFrame(rng.standard_t(2.5, (48, 40))).mask(rng.random((48, 40)) < 0.1).add_prefix("y")
    with_effect, without = (
        MultiMixedLM.from_formula("~ week", data, responses=y, groups="id", time="week", residual="ar1", re_formula=one)
        .fit()
        .llf
        for one in ("1", "0")
    )
    assert (with_effect > without - 1e-4).all()
