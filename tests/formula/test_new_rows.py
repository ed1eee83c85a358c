"""Encoding new rows for prediction."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from design_helpers import build, study, with_value

from meenvelope import DataWarning

DATA = study()
FORMULA = "center(y1) + np.log(y2) ~ arm * standardize(age) + bs(dose, df=4) + smoker + (center(t) | id)"


@pytest.fixture(scope="module")
def design():
    return build(FORMULA)


@pytest.mark.parametrize(
    "convert", [lambda d: d, pd.DataFrame.convert_dtypes, lambda d: d.astype(object), pl.from_pandas]
)
def test_some_of_the_fitted_rows_give_their_fitted_values(design, convert):
    picked = [30, 3, 3, 17]
    rows = design.encode(convert(DATA.iloc[picked]), need_groups=True, need_responses=True)
    for name, found in (("x", rows), ("z", rows.levels[0]), ("y", rows), ("group", rows.levels[0])):
        np.testing.assert_allclose(getattr(found, name), getattr(design, name)[picked], atol=1e-14)
    assert rows.levels[0].labels.tolist() == [8, 1, 1, 5]


def test_every_row_is_kept(design):
    new = with_value(with_value(DATA[:5], "dose", [0], np.nan), "arm", [1], np.nan)
    new = with_value(with_value(with_value(new, "t", [2], np.nan), "id", [3], np.nan), "y2", [4], -1.0)
    rows = design.encode(new.drop(columns="y1").set_axis(list("abcde")), need_responses=True)
    assert rows.index.tolist() == list("abcde")
    assert np.isnan(rows.x[:2]).all() and np.isnan(rows.levels[0].z[2]).all()
    np.testing.assert_allclose(rows.x[2:], design.x[2:5])
    assert np.isnan(rows.y).tolist() == [[True, False]] * 4 + [[True, True]]
    assert rows.levels[0].group.tolist() == [0, 0, 0, -1, 1]
    assert rows.levels[0].labels.isna().tolist() == [False, False, False, True, False]


def test_no_rows_one_row_and_no_values(design):
    assert design.encode(DATA[:0], need_responses=True).x.shape == (0, len(design.x_names))
    np.testing.assert_allclose(design.encode(DATA.iloc[7].to_dict()).x, design.x[[7]])
    assert np.isnan(design.encode(DATA.assign(dose=None, arm=np.nan)).x).all()


def test_population_rows_need_no_random_part(design):
    rows = design.encode(DATA.drop(columns=["id", "t", "y1", "y2"]))
    assert (
        rows.levels[0].z is None
        and rows.levels[0].labels is None
        and rows.y is None
        and set(rows.levels[0].group) == {-1}
    )
    assert design.encode(DATA.drop(columns="id")).levels[0].z.shape == (48, 2)


@pytest.mark.parametrize(
    "new, options, expected",
    [
        (DATA.assign(arm="d"), {}, "'arm' has the unseen level 'd'.*'a', 'b' and 'c'"),
        (DATA.assign(dose=99), {}, r"bs\(dose, df=4\).*99, outside the range"),
        (DATA.assign(age="old"), {}, "'age' holds text.*'old'"),
        (DATA.assign(age=np.inf), {}, "'age' is infinite"),
        (DATA.drop(columns="age"), {}, "no column 'age'"),
        (DATA.drop(columns="t"), {}, "no column 't'"),
        (DATA.drop(columns="id"), {"need_groups": True}, "no column 'id'"),
        (DATA.drop(columns=["y1", "y2"]), {"need_responses": True}, "none of the responses.*'y1' and 'y2'"),
        (DATA, {"exog_re": np.ones(48)}, "omit exog_re"),
    ],
)
def test_refused(design, new, options, expected):
    with pytest.raises(ValueError, match=expected):
        design.encode(new, **options)


@pytest.mark.parametrize("fitted", [int, float, str, "category"])
@pytest.mark.parametrize("ids", [[3, 99], [3.0, 99.0], ["3", "99"], pd.Categorical([3, 99]), [3, "new"]])
def test_ids_match_across_types(fitted, ids):
    design = build(data=DATA.astype({"id": fitted}))
    rows = design.encode(DATA[:2].assign(id=ids))
    assert rows.levels[0].group.tolist() == [2, -1]
    assert rows.levels[0].labels[0] == design.group_labels[2]


def test_levels_match_across_types():
    design = build("y1 ~ C(t) + smoker")
    for new in (DATA.astype({"t": float, "smoker": int}), DATA.astype({"t": str}), DATA.astype("category")):
        np.testing.assert_array_equal(design.encode(new).x, design.x)


def test_ordered_categories_keep_their_order():
    design = build("y1 ~ I(arm > 'b')", DATA.assign(arm=pd.Categorical(DATA["arm"], list("cba"), ordered=True)))
    assert design.encode({"arm": ["a", "c"]}).x[:, 1].tolist() == [1, 0]


def test_an_id_that_nearly_matches_is_reported():
    design = build(data=DATA.assign(id=DATA["id"].map("s{}".format)))
    with pytest.warns(DataWarning, match="'S1 '"):
        assert design.encode(DATA[:1].assign(id="S1 ")).levels[0].group.tolist() == [-1]


def test_groups_that_were_not_a_column_are_not_looked_up():
    design = build(groups=DATA["id"] // 2)
    assert design.encode(DATA).levels[0].labels is None
    assert design.encode(DATA, groups=(DATA["id"] // 2)[::-1]).levels[0].group.tolist() == design.group.tolist()
    assert build(groups=DATA["id"]).encode(DATA).levels[0].labels.name == "id"


def test_classic_rows():
    rows = build(mixed=False).encode(DATA)
    assert rows.levels[0].z.shape == (48, 0) and rows.levels[0].labels is None


@pytest.mark.parametrize(
    "term",
    [
        "I(dose - dose.mean())",
        "dose.shift()",
        "I(dose > np.median(dose))",
        "C(pd.qcut(dose, 3, labels=False))",
        "pd.cut(dose, 3, labels=['low', 'mid', 'high'])",
        "dose.clip(upper=dose.quantile(0.9))",
        "np.maximum(dose, np.percentile(dose, 2))",
        "dose.groupby(arm).transform('mean')",
        "arm.astype('category').cat.codes",
        "gappy.fillna(gappy.mean())",
    ],
)
def test_a_term_that_depends_on_other_rows_is_reported(term):
    data = DATA.assign(gappy=DATA["dose"].mask(DATA.index == 7))
    design = build(f"y1 ~ {term}", data)
    with pytest.warns(DataWarning, match="depends on the other rows"):
        design.encode(data[:3])


def test_a_response_that_depends_on_other_rows_is_reported():
    design = build("I(y1 / y1.std()) + I(y2 - y2.mean()) ~ t")
    design.encode(DATA[:3])
    with pytest.warns(DataWarning, match="depends on the other rows") as caught:
        design.encode(DATA[:3], need_responses=True)
    assert len(caught) == 2


WHEN = (pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(5 * DATA["t"], "h")).dt.as_unit("us")
NAIVE = WHEN.dt.tz_localize(None)


@pytest.mark.parametrize(
    "term, fitted, new",
    [
        ("w.astype('int64')", WHEN, WHEN.dt.as_unit("ns")),
        ("w.astype('int64')", WHEN - WHEN[0], (WHEN - WHEN[0]).dt.as_unit("s")),
        ("w.astype('int64')", NAIVE, NAIVE.astype(str)),
        ("w.dt.hour", WHEN, WHEN.dt.tz_convert("UTC")),
        ("I(1 * ~w)", DATA["smoker"], DATA["smoker"].astype(int)),
        ("I(w == '1')", DATA["t"].astype(str), DATA["t"]),
        ("I(w.astype(str) == '1')", DATA["t"], DATA["t"].astype(float)),
        ("I(w * w * w)", DATA["t"] * 1e7, DATA["t"] * 10**7),
        ("pd.cut(w, [0, 5, 10])", DATA["dose"], DATA["dose"].astype(object)),
    ],
)
def test_the_same_values_in_another_type_give_the_same_rows(term, fitted, new):
    design = build(f"y1 ~ {term}", DATA.assign(w=fitted))
    np.testing.assert_array_equal(design.encode(DATA.assign(w=new)[:7]).x, design.x[:7])


@pytest.mark.parametrize("new, expected", [(NAIVE, "had a time zone.*'Europe/Paris'"), (DATA["t"], "held dates")])
def test_times_that_cannot_be_matched(new, expected):
    with pytest.raises(ValueError, match=expected):
        build("y1 ~ w.dt.hour", DATA.assign(w=WHEN)).encode(DATA.assign(w=new))


def test_a_function_that_has_changed_since_the_fit():
    scale = [1.0]
    design = build("y1 ~ t + f(dose)", variables={"f": lambda values: scale[0] * values})
    scale[0] = 1.001
    with pytest.raises(ValueError, match=r"no longer gives the fitted values of 'f\(dose\)'"):
        design.encode(DATA)


def test_a_callers_vector_must_come_as_a_column():
    design = build("y1 ~ w", variables={"w": DATA["dose"].to_numpy()})
    assert design.encode({"w": [2.5]}).x.tolist() == [[1, 2.5]]
    with pytest.raises(ValueError, match="no column 'w'"):
        design.encode(DATA)
