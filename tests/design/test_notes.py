"""Inputs that are fitted with a note, missing responses, and blocks."""

import numpy as np
import pandas as pd
import pytest
from design_helpers import build, study, with_value

from meenvelope import DataWarning
from meenvelope.design import SubjectBlocks


def test_clean_data_have_no_notes():
    assert build().notes == ()


def test_dropped_rows_are_counted_by_cause():
    data = with_value(with_value(study(), "id", [0], np.nan), "age", [0, 5, 6], np.nan)
    data = with_value(with_value(data, "y1", [10], np.nan), "y2", [10], np.nan)
    design = build("y1 + y2 ~ age + np.sqrt(dose)", with_value(data, "dose", [20], -1.0))
    assert design.notes == (
        "Dropped 5 of 48 rows: 1 with the subject id missing ('id'); 2 with a predictor missing ('age'); "
        "1 with every response missing ('y1' and 'y2'); 1 with a predictor made NaN by a transform "
        "('np.sqrt(dose)').",
    )
    assert design.index.tolist() == sorted(set(range(48)) - {0, 5, 6, 10, 20})


def test_subjects_with_fewer_visits_than_random_terms_are_kept():
    data = study(n=30)
    design = build(data=data[(data["id"] <= 5) | (data["t"] == 0)], re_formula="t")
    assert design.notes == ("25 of 30 subjects have only one visit.",)


def test_a_random_term_that_never_varies_within_a_subject():
    (note,) = build(re_formula="t + smoker").notes
    assert note.startswith("The random terms 'Intercept' and 'smoker[T.True]' are all constant within subjects")


@pytest.fixture
def gappy():
    return with_value(with_value(study(), "y1", [1, 2], np.nan), "y2", [3], -1.0)


def test_available_keeps_the_other_responses_of_a_row(gappy):
    design = build("center(y1) + np.log(y2) + I(1.0 * (y1 > 10)) ~ t", gappy)
    assert np.argwhere(np.isnan(design.y)).tolist() == [[1, 0], [1, 2], [2, 0], [2, 2], [3, 1]]
    np.testing.assert_allclose(design.y[:, 0], gappy["y1"] - gappy["y1"].mean())
    assert design.imputed is None
    assert design.notes[0].startswith("5 of 144 response cells are missing, most in 'center(y1)' (2 of 48).")


def test_drop(gappy):
    design = build("center(y1) + np.log(y2) ~ t", gappy, missing="drop")
    assert design.index.tolist() == [0, *range(4, 48)]
    assert design.y[:, 0].mean() == pytest.approx(0, abs=1e-12)


def test_mean(gappy):
    design = build("y1 + np.log(y2) ~ t", gappy, missing="mean")
    assert np.argwhere(design.imputed).tolist() == [[1, 0], [2, 0], [3, 1]]
    assert design.y[3, 1] == pytest.approx(np.log(gappy["y2"].drop(3)).mean())
    assert "filled with their response's mean" in design.notes[0]


def test_raise(gappy):
    with pytest.raises(ValueError, match="'y1' is missing in 2 rows, first in row 1"):
        build("y1 + y2 ~ t", gappy, missing="raise")
    with pytest.raises(ValueError, match=r"'np.log\(y2\)' is NaN in 1 row, first in row 3"):
        build("np.log(y2) ~ t", gappy, missing="raise")
    assert len(build("y2 + y3 ~ t", gappy, missing="raise").y) == 48


def test_no_row_needs_to_be_complete():
    data = study(n=20, visits=6)
    for j, name in enumerate(["y1", "y2", "y3"]):
        data.loc[data["t"] % 3 == j, name] = np.nan
    assert np.isnan(build(data=data).y).sum(axis=1).tolist() == [1] * 120


@pytest.mark.parametrize(
    "levels, expected",
    [
        (["1,5", "2,5", "3"], "decimal commas, such as '1,5'"),
        (["12 ", "13", "14"], "numbers as text, such as '12 '"),
        (["1", "2", "<0.1"], "not a plain number: '<0.1'"),
        (["1", ".", "3"], r"not a plain number: '\.'"),
        (["5%", "10%", "20%"], "not a plain number: '10%'"),
        (["2020-01-05", "2020-02-05", "2021-01-01"], "dates as text"),
        (["low", "Low", "high"], "'Low' and 'low' of 'arm' differ only in case or spaces"),
        (["low", "low ", "high"], "'low' and 'low ' of 'arm' differ only"),
        (["thé", "the\u0301", "high"], "how they are typed"),
        (["low", "\uff4cow.", "high"], "how they are typed"),
        (["low", "low\u200b", "high"], "how they are typed"),
        (["low", ".", "high"], "mark for a missing value"),
    ],
)
def test_suspicious_text_predictor(levels, expected):
    data = study()
    data["arm"] = data["arm"].map(dict(zip("abc", levels)))
    with pytest.warns(DataWarning, match=expected) as caught:
        design = build(data=data)
    assert len(caught) == 1
    assert design.notes == (str(caught[0].message),)
    assert len(design.terms["arm"]) == 2


def test_a_declared_factor_may_look_numeric():
    data = study()
    assert build("y1 ~ C(t)", data.assign(t=data["t"].astype(str))).notes == ()


@pytest.mark.parametrize(
    "pattern, stray, expected",
    [
        ("s{}", "S1", "'S1' and 's1' in 'id' differ only in case"),
        ("{}", "1 ", "differ only in case or spaces"),
        ("{}", "01", "'01' and '1' in 'id' are one number"),
        ("{}", ".", r"unlike the rest.*'\.'"),
        ("{}", "1,5", "unlike the rest.*'1,5'"),
        ("s{}", "?", r"unlike the rest.*'\?'"),
    ],
)
def test_suspicious_ids(pattern, stray, expected):
    data = study()
    data = with_value(data.assign(id=data["id"].map(pattern.format)), "id", [0, 1], stray)
    with pytest.warns(DataWarning, match=expected):
        assert len(build(data=data).group_labels) == 13


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: (5 * t).astype(str),
        lambda t: pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(t, "D"),
        lambda t: (pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D")).dt.date,
        lambda t: t.map("2020-01-1{}".format),
        lambda t: pd.to_timedelta(t, "D"),
        lambda t: t.map(lambda i: pd.Period("2020-01") + i),
        lambda t: pd.Categorical.from_codes(t, ["pre", "mid", "end", "after"], ordered=True),
    ],
)
def test_blocks_are_ordered_by_time(convert):
    data = study()
    data = data.assign(when=convert(data["t"])).sample(frac=1, random_state=0)
    design = build(data=data, time="when", re_formula="t")
    block = SubjectBlocks(design)[2]
    assert design.time.name == "when"
    pd.testing.assert_frame_equal(block.Y, data.loc[[4, 5, 6, 7], ["y1", "y2", "y3"]])
    assert list(block.X.columns) == list(design.x_names)
    assert block.Z.to_dict("list") == {"Intercept": [1, 1, 1, 1], "t": [0, 1, 2, 3]}


def test_a_missing_time_costs_no_row():
    data = study()
    design = build(data=data.assign(when=data["t"].where(data.index != 0)), time="when")
    assert SubjectBlocks(design)[1].Y.index.tolist() == [1, 2, 3, 0]
    assert design.notes == ("'when' is missing in 1 row, kept and ordered last.",)


def test_blocks_are_a_mapping():
    data = study()[::-1]
    blocks = SubjectBlocks(build(data=data))
    assert list(blocks) == list(range(1, 13)) and len(blocks) == 12
    assert blocks[1.0].X.index.tolist() == [3, 2, 1, 0]
    assert 13 not in blocks and "a" not in blocks and None not in blocks
    with pytest.raises(KeyError, match="no subject 13"):
        blocks[13]
    paired = SubjectBlocks(build(data=data.assign(id=data["id"].map(lambda i: ("s", i)))))
    assert paired["s", 1].X.index.tolist() == [3, 2, 1, 0]
