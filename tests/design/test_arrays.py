"""Designs from arrays."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from design_helpers import assert_same, build, from_arrays, study, through_file, with_value

DATA = study().assign(const=1)
Y, X, Z = DATA[["y1", "y2"]], DATA[["const", "age", "t"]], DATA[["const", "t"]]


def test_arrays_match_the_formula():
    design = from_arrays(Y.to_numpy(), X.to_numpy(), DATA["id"].to_numpy(), Z.to_numpy())
    assert_same(design, build("y1 + y2 ~ age + t", re_formula="t"), names=False)
    assert design.response_names == ("y1", "y2")
    assert (design.x_names, design.z_names) == (("Intercept", "x1", "x2"), ("Intercept", "z1"))
    assert (design.formula, design.group_labels.name) == (None, "group")


def test_frames_keep_their_names_and_are_aligned():
    design = from_arrays(Y[::-1], X, DATA["id"], Z.sample(frac=1, random_state=0), time=DATA["t"], envelope="t")
    assert_same(design, build("y1 + y2 ~ age + t", DATA[::-1], re_formula="t", envelope="t"), names=False)
    assert (design.x_names, design.group_labels.name) == (("const", "age", "t"), "id")
    pd.testing.assert_series_equal(design.time, DATA["t"][::-1])


def test_other_containers():
    expected = from_arrays(Y, X, DATA["id"])
    for exog in (X.astype("Int64"), X.to_numpy().tolist(), pl.DataFrame(X.to_dict("list")), X.astype(object)):
        assert_same(from_arrays(Y, exog, DATA["id"].tolist()), expected, names=False)
    assert from_arrays(Y, patsy.dmatrix("age + t", DATA)).x_names == ("Intercept", "age", "t")
    masked = np.ma.masked_array(Y.to_numpy(), mask=np.arange(96).reshape(48, 2) == 3)
    assert np.argwhere(np.isnan(from_arrays(masked, X).y)).tolist() == [[1, 1]]


def test_classic_model_with_vectors_and_no_constant_added():
    design = from_arrays(DATA["y1"].to_numpy(), DATA["smoker"])
    assert (design.y.shape, design.x_names, design.z.shape) == ((48, 1), ("smoker",), (48, 0))
    assert design.group.tolist() == list(range(48))


def test_missing_rows_and_ownership():
    y, x = Y.to_numpy(copy=True), with_value(X, "age", [2], np.nan)
    y[5], y[6, 0] = np.nan, np.nan
    design = from_arrays(y, x, DATA["id"], missing="mean")
    assert design.index.tolist() == sorted(set(range(48)) - {2, 5})
    assert design.imputed.sum() == 1 and np.isnan(y[6, 0]) and y.flags.writeable


@pytest.mark.parametrize(
    "arguments, expected",
    [
        ((Y, X[:40]), "exog has 40 rows, but the other inputs have 48"),
        ((Y, X.set_axis(range(1, 49))), "index of exog lacks"),
        ((Y, DATA[["const", "arm"]]), "'arm' holds text"),
        ((DATA[["y1", "smoker"]], X), "'smoker' is boolean"),
        ((Y, DATA[["t", "t"]]), "2 columns named 't'"),
        ((Y, np.ones(48)), "nothing to put in the envelope"),
        ((Y, with_value(X.astype(float), "t", [1], np.inf)), "'t' is infinite"),
        ((Y, DATA[["const", "y2"]]), "'y2' is fitted exactly by 'y2'"),
        ((np.ones((48, 2, 2)), X), "one or two dimensions"),
        ((Y, X, DATA[["id", "arm"]].to_numpy()), "one grouping factor"),
        ((Y, X, None, Z), "Use MixedEnvelope"),
        ((Y, X, DATA["id"], np.ones((48, 101))), "limit is 200"),
        ((Y[:0], X[:0]), "no rows"),
    ],
)
def test_refused(arguments, expected):
    with pytest.raises(ValueError, match=expected):
        from_arrays(*arguments)


def test_a_formula_or_a_name_in_place_of_an_array():
    with pytest.raises(TypeError, match="use from_formula"):
        from_arrays("y1 ~ t", DATA)
    with pytest.raises(TypeError, match="groups must hold one value a row"):
        from_arrays(Y, X, "id")


def test_encode_by_name_or_position():
    design = through_file(from_arrays(Y, X, DATA["id"], Z))
    new = DATA.iloc[[9, 2]]
    rows = design.encode(
        new[["t", "age", "const"]], groups=[3, 99], exog_re=new, endog=new[["y2"]], need_responses=True
    )
    np.testing.assert_array_equal(rows.x, design.x[[9, 2]])
    np.testing.assert_array_equal(rows.levels[0].z, design.z[[9, 2]])
    np.testing.assert_array_equal(rows.y, design.y[[9, 2]] * [np.nan, 1])
    assert rows.levels[0].group.tolist() == [2, -1] and rows.index.tolist() == [9, 2]
    single = design.encode([1, 50, 2])
    assert single.x.tolist() == [[1, 50, 2]] and single.levels[0].z is None and single.levels[0].labels is None
    with pytest.raises(ValueError, match="exog has 2 columns, but the model was fitted with 3"):
        design.encode(np.ones((4, 2)))
    with pytest.raises(ValueError, match="needs exog_re="):
        design.encode(X, groups=DATA["id"])
    with pytest.raises(ValueError, match="pass groups="):
        design.encode(X, need_groups=True)
    with pytest.raises(ValueError, match="pass endog="):
        design.encode(X, need_responses=True)


def test_encode_supplies_the_default_random_intercept():
    rows = from_arrays(Y, X, DATA["id"]).encode([[1, np.nan, 0], [1, 40, 0]], groups=[1, 2])
    assert rows.levels[0].z.tolist() == [[1], [1]]
    assert np.isnan(rows.x[0]).all() and rows.x[1].tolist() == [1, 40, 0]
