"""Who is counted in a table, and who is said to be left out of a fit."""

import numpy as np
import pytest
from trials import said, trial

from meenvelope import MixedEnvelope, MultiMixedLM

DATA = trial(36).assign(
    day=lambda rows: 30 * rows["visit"] + np.arange(len(rows)) % 9, rater=lambda rows: rows.index % 5
)
FITS = {
    "each": lambda formula, data: MultiMixedLM.from_formula(formula, data, groups="id").fit(),
    "joint": lambda formula, data: MixedEnvelope.from_formula(formula, data, groups="id").fit(2, cov_type="asymptotic"),
}


def counts_in(table):
    (cells,) = (one for one in table.tables if one.columns.nlevels == 2)
    return [int(one) for one in cells.xs("n", axis=1, level=1).iloc[0]]


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize(
    ("right", "at", "rows"),
    [
        ("arm * C(visit)", {"visit": 3}, "visit == 3"),
        ("arm * visit", {"visit": 3}, "visit == 3"),
        ("arm * C(visit)", {"C(visit)": [2, 3]}, "visit > 1"),
        ("arm * C(visit) + sex + age", {"visit": 3, "sex": "f", "age": 50}, "visit == 3 and sex == 'f'"),
    ],
)
def test_n_is_of_the_row_shown(kind, right, at, rows):
    table = FITS[kind](f"y1 + y2 ~ {right}", DATA).effect_table("arm", at=at)
    assert counts_in(table) == DATA.query(rows).groupby("arm")["id"].nunique().tolist()
    assert "at any" not in said(table)


def test_a_time_at_which_few_were_seen_is_disregarded_openly():
    table = FITS["each"]("y1 + y2 ~ arm * day", DATA).effect_table("arm", at={"day": 90})
    assert counts_in(table) == [12, 12, 12]
    assert "observed at any day" in said(table)


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("bars", ["(1 | id)", "(1 | rater) + (1 | id)"])
def test_the_summary_counts_the_subjects_left_out(kind, bars):
    data = DATA.assign(age=DATA["age"].mask((DATA["id"] < 3) | (DATA.index == 30)))
    data.loc[data["id"] == 20, ["y1", "y2"]] = np.nan
    told = "Of 36 subjects, 32 are fitted. Left out: 3 with a predictor missing ('age'); 1 with every response missing"
    assert told in said(FITS[kind](f"y1 + y2 ~ age + {bars}", data))
    assert "Left out" not in said(FITS[kind](f"y1 + y2 ~ age + {bars}", data.query("2 < id < 20")))


def test_subjects_whom_one_response_lacks():
    data = DATA.assign(y2=DATA["y2"].mask(DATA["id"] < 4))
    assert "Of 36 subjects, 4 are left out of 1 response" in said(FITS["each"]("y1 + y2 ~ age", data))


@pytest.mark.parametrize("time", [None, "visit"])
@pytest.mark.parametrize("kind", [MultiMixedLM, MixedEnvelope])
def test_subjects_are_counted_beside_a_crossed_factor_with_more_levels(kind, time):
    data = DATA.assign(plate=np.random.default_rng(0).permutation(len(DATA)) // 2)
    model = kind.from_formula("y1 ~ arm + (1 | id) + (1 | plate)", data, time=time)
    table = (model.fit() if kind is MultiMixedLM else model.fit(1, cov_type="asymptotic")).effect_table("arm")
    assert counts_in(table) == [12, 12, 12]
    assert "n: levels of id" in said(table) and "repeat an earlier" not in said(table)


def test_the_time_as_a_crossed_factor_is_not_the_subject():
    data = DATA.assign(year=DATA["visit"] + 3 * (DATA["id"] // 6), state=DATA["id"] % 6)
    table = (
        MultiMixedLM.from_formula("y1 ~ arm + (1 | state) + (1 | year)", data, time="year").fit().effect_table("arm")
    )
    assert counts_in(table) == [2, 2, 2]
    assert "repeat an earlier" not in said(table)
