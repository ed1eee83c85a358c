"""Notes on repeated rows, missing-value codes and lone levels, and their absence from data without them."""

import numpy as np
import pandas as pd
import pytest
from design_helpers import build, from_arrays, study, with_value

DATA = study(n=40)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(t, "D"),
        lambda t: pd.Categorical(t, ordered=True),
    ],
)
@pytest.mark.parametrize("order", [["id", "t"], ["y1"]])
def test_ids_that_restart_in_each_arm(convert, order):
    data = DATA.assign(id=(DATA["id"] + 1) // 2, when=convert(DATA["t"])).sort_values(order)
    (note,) = build(data=data, time="when").notes
    assert note.startswith("80 of 160 rows repeat an earlier row's 'id' and 'when'") and "ids restart" in note
    assert build(data=DATA.assign(when=convert(DATA["t"])).sort_values(order), time="when").notes == ()


def test_missing_times_are_no_repeats():
    assert len(build(data=DATA.assign(when=DATA["t"].where(DATA["t"] < 2)), time="when").notes) == 1


@pytest.mark.parametrize("options", [{}, {"time": "t"}, {"mixed": False}])
def test_a_merge_that_doubled_rows(options):
    data = with_value(DATA, "y1", [1], np.nan).merge(pd.DataFrame({"id": [1, 1], "drug": ["u", "v"]}), how="left")
    assert build(data=data, **options).notes[-1].startswith("4 of 164 rows repeat an earlier row in every column that")


@pytest.mark.parametrize("digits, copies", [(6, 1), (0, 44_000)])
def test_doubled_rows_in_large_data(digits, copies):
    data = study(n=11_000).round(digits)
    formula = "y1 + y2 + y3 ~ " + ("t" if digits else "arm")
    assert build(formula, data).notes == ()
    doubled = pd.concat([data, data[:copies]])
    repeats = doubled.duplicated(["id", *formula.replace("~", "+").split(" + ")]).sum()
    assert build(formula, doubled).notes[0].startswith(f"{repeats:,} of ")


@pytest.mark.parametrize("order", ["id", "y1"])
def test_a_subjects_last_row_repeats_its_first(order):
    data = pd.concat([DATA, DATA.groupby("id").head(1)]).sort_values(order, kind="stable")
    assert build(data=data).notes[0].startswith("40 of 200 rows repeat")


def test_doubled_rows_in_arrays():
    data = pd.concat([DATA, DATA])
    (note,) = from_arrays(data[["y1", "y2"]], data[["dose"]], data["id"]).notes
    assert note.startswith("160 of 320 rows repeat")


def test_coarse_responses_tie_by_chance():
    data = DATA.assign(y1=DATA["y1"].round(), tags=[["a"]] * 160)
    assert build("y1 ~ arm", data).notes == ()
    (note,) = build("y1 ~ arm", pd.concat([data, data[:1]])).notes
    assert note.startswith("1 of 161 rows repeats an earlier row in every column, first row 0")


@pytest.mark.parametrize(
    "column, rows, code",
    [
        ("y1", [3, 50, 77, 90], -99),
        ("y1", [3], 999),
        ("y1", [3, 50], -1),
        ("y1", [3, 50, 77], 0),
        ("y1", [3, 50], 999.9),
        ("y1", range(3, 60), 888),
        ("y1", range(3, 160, 4), -9),
        ("age", [3, 4], 99),
        ("dose", [3, 4], -9),
        ("t", [3, 50], 9),
    ],
)
def test_a_missing_value_code(column, rows, code):
    data = DATA.assign(y1=DATA["y1"] + 5, dose=DATA["dose"] * 50)
    data = with_value(data, column, list(rows), code)
    design = build("y1 + y2 ~ age + np.log(dose + 10) + t", data)
    (note,) = design.notes
    assert note.startswith(f"'{column}' is {code} in {len(rows)} row") and "first in row 3" in note
    assert design.suspect_responses == (("y1",) if column == "y1" else ())
    assert from_arrays(data[["y1", "y2"]], data[["age", "dose", "t"]], data["id"]).notes == design.notes


def test_several_codes_under_a_transform_in_large_data():
    data = with_value(with_value(study(n=3000), "y2", [5, 7001], 998), "y2", [9000], 999)
    design = build("y1 + np.log(y2) ~ t", data)
    assert design.notes[0].startswith("'y2' is 998 or 999 in 3 rows")
    assert design.suspect_responses == ("np.log(y2)",)


@pytest.mark.parametrize(
    "values",
    [
        DATA["t"].map({0: 0, 1: 1, 2: 3, 3: 9}),
        DATA["t"] - 1,
        np.arange(160) % 11 - 5,
        np.arange(160) % 6 + 95,
        np.where(DATA["t"] == 0, -7, DATA["age"] * DATA["t"]),
        np.where(DATA["t"] == 0, 0, 350 + DATA["age"]),
        np.arange(160) % 100,
        np.exp(3 * np.random.default_rng(0).normal(size=160)),
        np.where(DATA["id"] == 1, 500, DATA["age"]),
    ],
)
def test_schedules_scores_and_outliers_are_no_codes(values):
    assert build("y1 ~ w", DATA.assign(w=values)).notes == ()


@pytest.mark.parametrize("n", [40, 3000])
@pytest.mark.parametrize("rows, unit", [([5], "row"), ([4, 5, 6, 7], "subject")])
def test_a_lone_level(n, rows, unit):
    data = with_value(study(n=n), "arm", rows, "bb")
    assert build(data=data).notes[0].startswith(f"The level 'bb' of 'arm' has only one {unit}")
    data["exposed"] = (data["arm"] == "bb").astype(int)
    assert build("y1 ~ exposed", data).notes[0].startswith(f"The level 1 of 'exposed' has only one {unit}")
    assert build(data=with_value(data, "arm", [9], "bb")).notes == ()
