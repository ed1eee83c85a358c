"""Saving, pickling and copying a design."""

import copy
import datetime
import json
import math
import pickle
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.special
from design_helpers import assert_same, build, study, through_file, with_value

from meenvelope.storage.design_state import read_design, write_design

DATA = with_value(with_value(study(), "y1", [2], np.nan), "dose", [7], -1.0)
FORMULA = "center(y1) + y2 ~ C(arm, Sum) * center(age) + bs(np.log(dose), df=4) + (standardize(t) | id)"
DAYS = pd.date_range("2020-03-20", periods=48, name="day")
ROUTES = [through_file, copy.deepcopy, lambda design: pickle.loads(pickle.dumps(design))]


def double(values):
    return 2 * values


def assert_identical(restored, design, data):
    assert_same(restored, design)
    pd.testing.assert_index_equal(restored.index, design.index, exact=True)
    pd.testing.assert_index_equal(restored.group_labels, design.group_labels, exact=True)
    if design.time is not None:
        pd.testing.assert_series_equal(restored.time, design.time)
    for name in ("formula", "re_structure", "missing", "notes"):
        assert getattr(restored, name) == getattr(design, name)
    np.testing.assert_array_equal(restored.imputed, design.imputed)
    rows, expected = (each.encode(data, need_responses=True) for each in (restored, design))
    for name in ("x", "y"):
        np.testing.assert_array_equal(getattr(rows, name), getattr(expected, name))
    for name in ("z", "group"):
        np.testing.assert_array_equal(getattr(rows.levels[0], name), getattr(expected.levels[0], name))
    assert not restored.x.flags.writeable


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("missing", ["available", "drop", "mean"])
def test_round_trip(route, missing):
    design = build(FORMULA, DATA, time="t", missing=missing, envelope="arm")
    assert_identical(route(design), design, DATA[20:])


def test_classic_round_trip():
    design = build(mixed=False)
    assert_identical(through_file(design), design, DATA)


VECTORS = {
    "text": pd.Index([f"é {i}" for i in range(48)]),
    "object text": pd.Index([f"r{i}\0" for i in range(48)], dtype=object),
    "nullable text": pd.Index([f"r{i}" for i in range(48)], dtype="string"),
    "nullable": pd.Index(range(48), dtype="Int32"),
    "float": pd.Index(np.arange(48) / 3),
    "tuples": pd.Index([("a", (i, 0.5)) for i in range(48)], tupleize_cols=False),
    "days": DAYS,
    "zone": DAYS.tz_localize("Europe/Paris").as_unit("s"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3, minutes=-30))),
    "utc": DAYS.tz_localize("UTC"),
    "dates": pd.Index(DAYS.date),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("D"),
    "years": pd.period_range("1970", periods=48, freq="Y"),
    "hours": pd.period_range("2020", periods=48, freq="2h"),
    "intervals": pd.interval_range(0, 48),
    "categories": pd.CategoricalIndex([f"v{i}" for i in range(48)], [f"v{i}" for i in range(50, -1, -1)], True),
    "uuids": pd.Index([uuid.UUID(int=i) for i in range(48)]),
    "mixed": pd.Index([None, np.nan, pd.NA, Decimal("1.5"), b"x", "a", DAYS[0], True, *range(2, 42)], dtype=object),
    "multi": pd.MultiIndex.from_arrays(
        [pd.Categorical(list("ba") * 24), DAYS.tz_localize("UTC"), [np.nan, *range(47)]], names=["a", None, 3]
    ),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_kinds_of_index(kind):
    data = study().set_axis(VECTORS[kind])
    design = build(data=data, time="t")
    assert_identical(through_file(design), design, data)


@pytest.mark.parametrize("kind", [kind for kind in VECTORS if kind not in ("mixed", "multi")])
def test_kinds_of_id_and_level(kind):
    data = study()
    data = data.assign(id=VECTORS[kind][data["id"]], t=VECTORS[kind][data["t"]])
    design = build("y1 ~ C(t)", data)
    restored = through_file(design)
    assert_identical(restored, design, data)
    assert restored.encode(data).levels[0].group.tolist() == design.group.tolist()


@pytest.mark.parametrize("kind", ["float", "days", "zone", "dates", "durations", "periods", "categories"])
def test_kinds_of_time(kind):
    design = build(time=pd.Series(VECTORS[kind], name="when").where(DATA["t"] != 2))
    assert_identical(through_file(design), design, DATA)


@pytest.mark.parametrize("route", ROUTES)
def test_callers_values_and_library_functions(route):
    names = {
        "knots": np.array([3.0, 6.0]),
        "df": np.int64(3),
        "order": ("c", "a", "b"),
        "coding": patsy.Treatment("b"),
        "xp": np,
        "math": math,
        "special": scipy.special,
        "expit": scipy.special.expit,
        "log": np.log,
        "worth": {0: 1.5, 1: 2.0, 2: 7.0, 3: math.inf},
        "name": "y2",
    }
    formula = (
        "log(y1) + xp.sqrt(Q(name) * math.pi) + special.erf(y3 / 20) ~ bs(dose, knots=knots) + bs(age, df=df)"
        " + C(arm, coding, levels=order) + expit(t.map(worth))"
    )
    design = build(formula, variables=names)
    assert_identical(route(design), design, study())


def test_a_dateutil_time_zone():
    try:
        days = DAYS.tz_localize("dateutil/Europe/Paris")
    except AttributeError:
        pytest.skip("this pandas cannot use this dateutil's zones")
    design = build(data=study().set_axis(days))
    pd.testing.assert_index_equal(through_file(design).index, design.index)


def test_state_holds_only_what_the_model_uses():
    data = DATA.assign(secret="confidential")
    meta, arrays = write_design(build(FORMULA, data, variables={"token": "confidential"}))
    assert [name for name, _ in meta["source"]["columns"]] == ["y1", "y2", "arm", "age", "dose", "t"]
    assert meta["source"]["variables"] == []
    assert "meenvelope" not in json.dumps(meta)
    assert {array.dtype.kind for array in arrays.values()} <= set("biufU")
    assert b"confidential" not in pickle.dumps(build(FORMULA, data))


def test_a_formula_that_gives_other_values_loads_but_predicts_nothing():
    design = build("y1 ~ I(dose + np.random.default_rng().normal(size=len(dose)))")
    restored = through_file(design)
    np.testing.assert_array_equal(restored.x, design.x)
    with pytest.raises(ValueError, match="no longer gives the fitted values of 'I.dose"):
        restored.encode(DATA)


def test_a_library_function_is_stored_under_its_own_name():
    meta, _ = write_design(build("y1 ~ f(dose, 2) + g(t)", variables={"f": np.power, "g": np.arctan}))
    assert [value["import"] for _, value in meta["source"]["variables"]] == [["numpy", "power"], ["numpy", "arctan"]]


def test_a_library_function_that_has_gone():
    design = build("y1 ~ f(dose)", variables={"f": np.sqrt})
    meta, arrays = write_design(design)
    meta["source"]["variables"] = [["f", {"import": ["numpy", "gone"]}]]
    restored = through_file(read_design(meta, arrays))
    assert_same(restored, design)
    with pytest.raises(ValueError, match="no longer runs.*'gone'.*The estimates stand"):
        restored.encode(DATA)


def test_the_users_own_function():
    design = build("y1 ~ double(age)")
    with pytest.raises(ValueError, match="your own function 'double'.*as a column"):
        write_design(design)
    assert_identical(pickle.loads(pickle.dumps(design)), design, DATA)
    local = build("y1 ~ f(age)", variables={"f": lambda values: 2 * values})
    np.testing.assert_array_equal(copy.deepcopy(local).encode(DATA).x, design.x)


def test_an_index_that_is_not_data():
    with pytest.raises(ValueError, match="Cannot save.*frozenset"):
        write_design(build(data=study().set_axis([frozenset([i]) for i in range(48)])))


def test_only_known_libraries_are_imported():
    meta, arrays = write_design(build())
    meta["source"]["variables"] = [["m", {"import": ["json", None]}]]
    with pytest.raises(ValueError, match="cannot be read"):
        read_design(meta, arrays)


def test_fresh_process(tmp_path):
    design = build(FORMULA, DATA)
    meta, arrays = write_design(design)
    (tmp_path / "meta.json").write_text(json.dumps(meta))
    np.savez(tmp_path / "arrays.npz", **arrays)
    DATA[20:].to_csv(tmp_path / "new.csv")
    script = (
        "import json, pathlib, sys, numpy, pandas\n"
        "from meenvelope.storage.design_state import read_design\n"
        "folder = pathlib.Path(sys.argv[1])\n"
        "meta = json.loads((folder / 'meta.json').read_text())\n"
        "design = read_design(meta, numpy.load(folder / 'arrays.npz'))\n"
        "numpy.save(folder / 'x.npy', design.encode(pandas.read_csv(folder / 'new.csv')).x)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), design.encode(DATA[20:]).x)
