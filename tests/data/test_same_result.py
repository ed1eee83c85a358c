"""Inputs that give the same design as the clean frame."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from design_helpers import FORMULA, assert_same, build, study, with_value


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * 48),
        pd.Index([f"row {i}" for i in range(48)]),
        pd.MultiIndex.from_product([range(24), ["a", "b"]], names=["block", None]),
    ],
)
def test_index_is_put_back(index):
    data = with_value(study(), "age", [5], np.nan)
    design = build(data=data.set_axis(index), time="t")
    assert_same(design, build(data=data))
    pd.testing.assert_index_equal(design.index, index.delete(5))
    pd.testing.assert_index_equal(design.time.index, index.delete(5))


def test_index_levels_serve_as_columns():
    assert_same(build(data=study().set_index(["id", "t"])), build())
    assert_same(build(data=study().set_index("id", drop=False)), build())


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: ids.astype(str),
        lambda ids: ids.astype(float),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids.astype(str).astype("category"),
        lambda ids: pd.Categorical(ids, categories=range(20, 0, -1)),
        lambda ids: ids.map(lambda i: ("site", i)),
        lambda ids: ids.map("S{:02}".format),
        lambda ids: ids.map(Decimal),
        lambda ids: ids.map(lambda i: i if i % 2 else str(i)),
        lambda ids: ids + 2**60,
    ],
)
def test_kinds_of_id_give_the_same_codes(convert):
    data = study()
    design = build(data=data.assign(id=convert(data["id"])))
    assert_same(design, build())
    assert design.group_labels.name == "id"
    assert design.notes == ()


@pytest.mark.parametrize("dtype", ["Int64", object])
def test_large_ids_with_a_gap_stay_apart(dtype):
    data = study()
    data["id"] = (data["id"] + 2**60).astype(dtype)
    data.loc[0, "id"] = pd.NA
    assert build(data=data).group_labels.tolist() == [2**60 + i for i in range(1, 13)]


def test_groups_and_time_as_series_or_arrays():
    data = study()
    backwards = data[::-1]
    design = build(data=data.drop(columns="id"), groups=backwards["id"], time=backwards["t"])
    assert_same(design, build())
    assert design.time.tolist() == data["t"].tolist()
    for groups in (data["id"].to_numpy(), data["id"].tolist(), ["id"], data[["id"]], pl.Series(data["id"])):
        assert_same(build(groups=groups), build())


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("age", "Int64"),
        ("age", "UInt8"),
        ("age", "int64[pyarrow]"),
        ("age", object),
        ("dose", "Float64"),
        ("dose", "float32"),
        ("dose", "double[pyarrow]"),
        ("dose", pd.SparseDtype(float)),
        ("y1", "Float64"),
        ("y1", object),
        ("smoker", "boolean"),
        ("smoker", "bool[pyarrow]"),
        ("smoker", object),
        ("arm", "string"),
        ("arm", object),
        ("arm", "category"),
        ("arm", pd.ArrowDtype(pa.string())),
        ("arm", pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        ("t", "Int64"),
        ("t", "int8[pyarrow]"),
        ("t", object),
    ],
)
def test_dtypes_with_a_missing_value(column, dtype):
    formula = "y1 + y2 ~ C(arm) + smoker + I(age * age) + np.log(dose) + C(t)"
    data = study()
    typed = data.assign(**{column: data[column].astype(dtype)})
    assert_same(build(formula, typed), build(formula, data))
    typed[column] = typed[column].where(data.index != 3)
    assert_same(build(formula, typed, missing="drop"), build(formula, data.drop(3)))


def test_decimals_and_numeric_text_responses():
    data = study()
    odd = data.assign(dose=data["dose"].map(Decimal), y1=data["y1"].map(" {} ".format), y2=data["y2"].map(str))
    odd["y3"] = pd.array([Decimal(value) for value in data["y3"]], dtype=pd.ArrowDtype(pa.decimal128(12, 6)))
    formula = "y1 + np.log(y2) + y3 ~ dose"
    assert_same(build(formula, odd), build(formula, data))
    assert_same(build(formula, with_value(odd, "y1", [2], " ")), build(formula, with_value(data, "y1", [2], np.nan)))


def test_unused_levels_and_empty_rows_are_pruned():
    data = study()
    extra = data.iloc[:1].assign(arm="0 dropped", age=np.nan).set_axis([48])
    messy = pd.concat([data, extra]).reindex(range(51))
    assert_same(build(data=messy), build())
    messy["arm"] = pd.Categorical(messy["arm"], ["unused", "0 dropped", "a", "b", "c"])
    design = build(data=messy)
    assert_same(design, build())
    assert design.group_labels.tolist() == list(range(1, 13))
    assert design.notes == ("Dropped 3 of 51 rows: 2 empty; 1 with a predictor missing ('age').",)


@pytest.mark.parametrize(
    "term", ["center(dose)", "standardize(dose)", "bs(dose, df=4)", "cr(dose, df=3) - 1", "I(dose > 5)"]
)
def test_nan_under_a_transform_is_dropped_first(term):
    data = study()
    design = build(f"y1 + y2 ~ {term}", with_value(data, "dose", [4, 9], np.nan))
    expected = patsy.dmatrix(term, data.drop([4, 9]))
    np.testing.assert_allclose(design.x, expected, atol=1e-12)
    assert list(design.x_names) == expected.design_info.column_names


def test_nan_made_by_a_transform_is_dropped_before_others_learn():
    data = with_value(with_value(study(), "dose", [4], -1.0), "arm", [4], "only here")
    data = with_value(data, "age", [4], 500)
    formula = "center(y1) + y2 ~ center(np.log(dose)) + bs(age, df=3) + arm"
    design = build(formula, data)
    assert_same(design, build(formula, data.drop(4)))
    assert "1 with a predictor made NaN by a transform ('center(np.log(dose))')" in design.notes[0]


def test_a_term_that_handles_nan_keeps_the_row():
    design = build("y1 + y2 ~ dose.fillna(0) + np.isnan(dose)", with_value(study(), "dose", [4, 9], np.nan))
    assert len(design.y) == 48
    assert design.x[4].tolist() == [1, 1, 0]


def test_nan_in_an_unused_column_costs_no_row():
    data = study().assign(other=np.nan, lists=[[1]] * 48)
    assert_same(build(data=pd.concat([data, data[["other"]]], axis=1)), build())


@pytest.mark.parametrize("shift, scale", [(2000, 1), (1.7e9, 86400), (1.7e9, 1), (1.7e18, 8.64e13), (0, 1e-9)])
def test_origin_and_unit_of_time_are_not_collinearity(shift, scale):
    data = study()
    data["t"] = shift + scale * data["t"]
    np.testing.assert_array_equal(build(data=data, re_formula="~t").z[:, 1], data["t"])


def test_powers_of_calendar_time():
    data = study(visits=8)
    years = build("y1 ~ t + I(t**2) + I(t**3)", data.assign(t=data["t"] + 2000), re_formula="t + I(t**2)")
    assert years.x[0, 3] == 2000**3
    seconds = build("y1 ~ I(t**3)", data.assign(t=1_700_000_000 + 86400 * data["t"]))
    assert seconds.x[0, 1] == pytest.approx(1.7e9**3)


@pytest.mark.parametrize("shift, scale", [(1e6, 1), (0, 1e6), (0, 1e-6), (1e6, 1e-3), (0, 1e200)])
def test_origin_and_unit_of_responses(shift, scale):
    data = study()
    data["y1"] = shift + scale * data["y1"]
    np.testing.assert_array_equal(build(data=data).y[:, 0], data["y1"])
    with pytest.raises(ValueError, match="'y1', 'y2' and 'y3' are collinear"):
        build(data=data.assign(y3=(data["y1"] - shift) / scale - data["y2"]))


def test_reordered_responses_and_terms():
    design, plain = build("y3 + y1 + y2 ~ t + age + arm"), build()
    np.testing.assert_array_equal(design.y, plain.y[:, [2, 0, 1]])
    np.testing.assert_array_equal(design.x, plain.x[:, [plain.x_names.index(name) for name in design.x_names]])


def test_quoted_names_are_shown_clean():
    data = study().rename(columns={"y1": "alk.phos", "y2": "âge µ", "dose": "a b", "arm": "it's", "t": 7})
    formula = """np.log(Q('alk.phos')) + Q("âge µ") ~ Q('a b') * C(Q("it's")) + (1 + Q(7) | Q('id'))"""
    design = build(formula, data, groups=None, envelope="Q('a b')")
    assert design.response_names == ("np.log(alk.phos)", "âge µ")
    assert design.x_names[1:5] == ("C(it's)[T.b]", "C(it's)[T.c]", "a b", "a b:C(it's)[T.b]")
    assert design.envelope_terms == ("a b",)


def test_names_that_python_or_a_file_alters():
    data = study().rename(columns={"id": "\ufeffid", "y1": " y1 ", "age": "µg"})
    assert_same(build(FORMULA.replace("age", "µg"), data), build(), names=False)


def test_names_stay_unique():
    data = study()
    data = data.assign(**{"np.log(dose)": data["age"], "Intercept": data["t"]})
    design = build("y1 ~ np.log(dose) + Q('np.log(dose)') + Intercept", data)
    assert design.x_names == ("Intercept", "np.log(dose)", "Q('np.log(dose)')", "Q('Intercept')")


def test_markup_in_names_and_levels_is_left_alone():
    data = study().rename(columns={"y1": "<b>x</b>", "y2": "50%_a | ^"})
    data["arm"] = data["arm"].map({"a": "<i>", "b": "=1+1", "c": "Q('c')"})
    design = build("Q('<b>x</b>') + Q('50%_a | ^') ~ arm", data)
    assert design.response_names == ("<b>x</b>", "50%_a | ^")
    assert design.x_names == ("Intercept", "arm[T.=1+1]", "arm[T.Q('c')]")


def test_columns_named_like_functions():
    data = study().rename(columns={"arm": "C", "age": "I", "y1": "Q", "dose": "center", "t": "np"})
    design = build("Q + Q('y2') ~ C(C) + I(I / 2) + center(center) + np.sqrt(np)", data)
    assert_same(design, build("y1 + y2 ~ C(arm) + I(age / 2) + center(dose) + np.sqrt(t)"), names=False)


def test_callers_variables_named_like_functions():
    caller = patsy.EvalEnvironment([{"C": 2.0, "I": np.eye(2), "Q": len, "scale": 3, "age": None}])
    design = build("Q('y1') ~ C(arm) + I(age * C) + scale(dose)", variables=caller.namespace)
    assert_same(design, build("y1 ~ C(arm) + I(age * 2) + scale(dose)"), names=False)


def test_numpy_without_an_import_and_the_callers_own_function():
    def halve(values):
        values /= 2
        return values

    data = study()
    design = build("np.log(y1) ~ halve(dose) + I(dose**2)", data, variables={"halve": halve})
    np.testing.assert_array_equal(design.y[:, 0], np.log(data["y1"]))
    np.testing.assert_array_equal(design.x[:, 1:].T, [data["dose"] / 2, data["dose"] ** 2])
    pd.testing.assert_frame_equal(data, study())


def test_functions_that_reorder_or_look_up_rows():
    data = study()
    weights = pd.Series([5.0, 1.0, 2.0], index=[3, 1, 2])
    names = {"ranked": lambda x: x.sort_values().cumsum(), "weights": weights}
    design = build("y1 ~ ranked(dose) + weights.loc[3 - id % 3]", data, variables=names)
    np.testing.assert_array_equal(design.x[:, 1], data["dose"].sort_values().cumsum().sort_index())
    np.testing.assert_array_equal(design.x[:, 2], weights.loc[3 - data["id"] % 3])


def test_callers_vector_follows_the_dropped_rows():
    data = with_value(study(), "age", [1], np.nan)
    caller = patsy.EvalEnvironment([{"w": data["dose"][::-1], "v": data["t"].to_numpy()}])
    design = build("y1 ~ age + w + v", data, variables=caller.namespace, subset=data["id"] < 11)
    assert_same(design, build("y1 ~ age + dose + t", data[data["id"] < 11]), names=False)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y1 + y2 ~ age + (1 + t | id)", {"groups": None}),
        ("y1 + y2 ~ (t|id) + age", {"groups": "id"}),
        ("cbind(y1, y2) ~ age\n + ((t) | id)", {"groups": None}),
        ("y1 + y2 ~ age", {"re_formula": "t"}),
        ("y1 + y2 ~ age", {"re_formula": "1 + t"}),
        ("y1 + y2 ~ age", {"re_formula": "~ t | id", "groups": None}),
    ],
)
def test_spellings_of_random_slopes(formula, options):
    assert_same(build(formula, **options), build("y1 + y2 ~ age", re_formula="~t"))


def test_no_intercepts():
    design = build("y1 ~ (0 + t | id) - 1 + age")
    assert (design.x_names, design.z_names) == (("age",), ("t",))
    assert_same(design, build("y1 ~ 0 + age", re_formula="0 + t"))


def test_a_bar_inside_a_call_is_a_logical_or():
    data = study()
    design = build("y1 ~ I((t > 2) | smoker)", data)
    np.testing.assert_array_equal(design.x[:, 1], (data["t"] > 2) | data["smoker"])


def test_polars_arrow_and_dicts():
    data = study()
    formula = "y1 + y2 ~ arm + smoker + C(t)"
    polars = pl.DataFrame(data.to_dict("list"))
    for other in (polars, pa.Table.from_pandas(data), data.to_dict("list"), data.to_records()):
        assert_same(build(formula, other), build(formula, data))
    gaps = polars[::-1].with_columns(pl.col("t").replace(3, None), pl.col("arm").cast(pl.Categorical))
    assert_same(build(formula, gaps), build(formula, data[data["t"] < 3][::-1]))
    ranked = polars.with_columns(pl.col("arm").cast(pl.Enum(["c", "b", "a"])))
    assert build("y1 ~ arm", ranked).x_names == ("Intercept", "arm[T.b]", "arm[T.a]")


def test_subset():
    data = study().set_axis(range(100, 148))
    mask = data["id"] > 3
    expected = build(data=data[mask])
    for subset in (mask, mask[::-1], mask.to_numpy(), mask.tolist(), data.index[mask], slice(112, None)):
        design = build(data=data, subset=subset)
        assert_same(design, expected)
        assert design.index.equals(expected.index)
        assert design.notes == ()


def test_the_design_owns_its_data():
    data, knots = study(), [4.0, 6.0]
    design = build("y1 ~ bs(dose, knots=knots)", data, time="t", variables={"knots": knots})
    pd.testing.assert_frame_equal(data, study())
    data.loc[:, ["y1", "dose"]], data.loc[:, "t"], data.index.name, knots[0] = 0.0, 0, "changed", 1.0
    expected = build("y1 ~ bs(dose, knots=[4, 6])")
    assert_same(design, expected, names=False)
    np.testing.assert_array_equal(design.encode(study()).x, expected.x)
    assert design.time.tolist() == study()["t"].tolist() and design.index.name is None
    with pytest.raises(ValueError, match="read-only"):
        design.y[0, 0] = 1
