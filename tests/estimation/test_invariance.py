"""What must not change a fit."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from studies import model_of, with_holes

from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.simulation import simulate

RESPONSES = ["y1", "y2", "y3"]
seeded = settings(max_examples=6, deadline=None, derandomize=True, database=None)


@st.composite
def studies(draw):
    data, truth = simulate(40, 3, 2, draw(st.integers(1, 2)), 1, visits=[3, 5], signal=2, rng=draw(st.integers(0, 999)))
    return (with_holes(data, RESPONSES, 0.1) if draw(st.booleans()) else data), truth


def fitted(data, truth, **options):
    return model_of(data, truth, **options).fit(1, cov_type="asymptotic")


def assert_same_tests(one, other):
    assert_allclose(one.tvalues[1:], other.tvalues[1:], rtol=2e-3, atol=1e-4)
    assert_allclose(one.wald_test_terms().table[1:], other.wald_test_terms().table[1:], rtol=5e-3, atol=1e-6)


@seeded
@given(studies(), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([0, 1e6]))
def test_shifting_and_scaling_all_responses(study, scale, shift):
    data, truth = study
    base = fitted(data, truth)
    moved = fitted(data.assign(**((data[RESPONSES] + [shift, 0, -shift]) * scale)), truth)
    cells = data[RESPONSES].count().sum()
    assert_allclose(moved.selection["llf"] + cells * np.log(scale), base.selection["llf"], atol=1e-5)
    assert_allclose(moved.gamma, base.gamma, atol=1e-5)
    assert_same_tests(moved, base)


@seeded
@given(studies(), st.sampled_from([(1, 2000), (31557600, 1.6e9), (1e-4, 0)]))
def test_the_units_and_origin_of_time(study, change):
    data, truth = study
    moved = data.assign(**{name: data[name] * change[0] + change[1] for name in ("x1", "z1") if name in data})
    one, other = fitted(moved, truth), fitted(data, truth)
    assert_allclose(one.selection, other.selection, atol=1e-5)
    assert_allclose(one.fittedvalues, other.fittedvalues, atol=1e-4)
    assert_same_tests(one, other)


@seeded
@given(studies(), st.permutations(RESPONSES))
def test_the_order_of_rows_responses_and_terms(study, responses):
    data, truth = study
    base = model_of(data, truth).fit(1, n_boot=8)
    shuffled = data.sample(frac=1, random_state=0)
    model = MixedEnvelope.from_formula(
        f"{' + '.join(responses)} ~ x2 + x1", shuffled, groups="id", re_formula=truth.re_formula
    )
    other = model.fit(1, n_boot=8)
    assert_allclose(other.selection["llf"], base.selection["llf"], atol=1e-6)
    for name in ("params", "gamma", "gamma0", "fittedvalues"):
        assert_frame_equal(getattr(other, name), getattr(base, name), check_like=True, atol=1e-4)
    assert_frame_equal(other.bse, base.bse, check_like=True, rtol=0.02)


@seeded
@given(studies(), st.sampled_from([1e-5, 30, 1e5]))
def test_standardize_frees_the_fit_from_one_responses_units(study, scale):
    data, truth = study
    base, scaled = (fitted(frame, truth, standardize=True) for frame in (data, data.assign(y2=data["y2"] * scale)))
    assert_allclose(scaled.params / [1, scale, 1], base.params, atol=1e-5)
    assert_same_tests(scaled, base)
    assert base.llf == pytest.approx(dense.loglike(base), rel=1e-10)


def test_standardize_divides_by_the_within_subject_sd(holed_study):
    data, truth = holed_study
    deviations = data[RESPONSES] - data.groupby("id")[RESPONSES].transform("mean")
    sd = np.sqrt((deviations**2).sum() / (data.groupby("id")[RESPONSES].count() - 1).clip(lower=0).sum())
    ours, by_hand = fitted(data, truth, standardize=True), fitted(data.assign(**(data[RESPONSES] / sd)), truth)
    assert_allclose(ours.params, by_hand.params * sd, atol=1e-6)
    assert_allclose(ours.gamma @ ours.eta, ours.params[1:].T)
    assert_allclose(ours.gamma @ ours.omega @ ours.gamma.T + ours.gamma0 @ ours.omega0 @ ours.gamma0.T, ours.cov_resid)


@pytest.mark.parametrize("holes", [False, True])
def test_very_different_spreads_still_reach_a_maximum(study, holed_study, holes):
    data, truth = holed_study if holes else study
    results = model_of(data.assign(y1=data["y1"] * 1e3, y3=data["y3"] / 1e3), truth).fit(1, cov_type="asymptotic")
    base = model_of(data, truth).fit(3)
    shift = np.log(1e3) * (data["y3"].count() - data["y1"].count())
    assert_allclose(results.selection["llf"][[0, 3]], base.selection["llf"][[0, 3]] + shift, atol=1e-5)
    assert all(results.at(u).converged for u in range(4))
    assert "standardize=True" in str(results.summary())


@pytest.mark.parametrize("reml", [False, True])
def test_the_coding_of_a_factor(study, reml):
    data = study[0].assign(arm=study[0]["id"] % 3)
    codings = ["C(arm)", "0 + C(arm)", "C(arm, Treatment(2))"]
    fits = [
        MixedEnvelope.from_formula(f"y1 + y2 + y3 ~ {arm} + x1", data, groups="id").fit(
            1, reml=reml, cov_type="asymptotic"
        )
        for arm in codings
    ]
    for other in fits[1:]:
        assert other.llf == pytest.approx(fits[0].llf)
        assert_allclose(other.selection, fits[0].selection, atol=1e-6)
        assert_allclose(other.fittedvalues, fits[0].fittedvalues, atol=1e-5)
        assert_allclose(other.bse.loc["x1"], fits[0].bse.loc["x1"], rtol=1e-4)


def test_the_order_of_rows_in_a_classic_bootstrap(holed_study):
    data, truth = holed_study
    frames = (data, data.sample(frac=1, random_state=0))
    assert_allclose(
        *(ResponseEnvelope.from_formula(truth.formula, frame).fit(3, n_boot=5).bse for frame in frames), rtol=1e-6
    )
