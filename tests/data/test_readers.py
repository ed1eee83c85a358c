"""What pandas reads from SAS, Stata, SPSS and Excel files gives the design of plain text and NaN, or a remark."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from design_helpers import assert_same, build, from_arrays, study, with_value

from meenvelope import DataWarning
from meenvelope.design import SubjectBlocks

DATA = study().drop(columns="smoker")
BLANK = with_value(DATA, "arm", [0, 1, 2, 3], "")
LABELLED = with_value(DATA, "age", [4, 5, 6, 7], 99)


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    file.seek(0)
    return pd.read_stata(file, **options)


def through_excel(data):
    pytest.importorskip("openpyxl")
    file = io.BytesIO()
    data.to_excel(file, index=False)
    return pd.read_excel(file)


def with_cell(data, column, row, value):
    values = data[column].astype(object)
    values[row] = value
    return data.assign(**{column: values})


def test_a_sas_transport_file(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    data = BLANK.assign(id=BLANK["id"].map("S{:02}".format))
    pyreadstat.write_xport(data, str(tmp_path / "a.xpt"), file_format_version=5)
    formula = "y1 + y2 ~ C(arm, Treatment('b')) + I(t == 0) + dose"
    design = build(formula, pd.read_sas(tmp_path / "a.xpt", encoding=None))
    assert_same(design, build(formula, data))
    assert design.group_labels[0] == "S02"


def test_zero_as_read_from_a_transport_file():
    data = DATA.assign(t=DATA["t"].astype(float).replace(0.0, 5.397605346934028e-79))
    assert build("y1 ~ C(t, Treatment(1))", data).x_names[1] == "C(t, Treatment(1))[T.0.0]"
    with pytest.raises(ValueError, match="infinite.*'t' is 0.0"):
        build("y1 ~ np.log(t)", data)


@pytest.mark.parametrize(
    "convert",
    [
        lambda text: text.map(str.encode),
        lambda text: text.map(lambda cell: cell.encode("cp1252")),
        lambda text: text.map(lambda cell: bytearray(cell.encode())),
        lambda text: text.map(str.encode).astype("category"),
        lambda text: text.map(str.encode).where(text.index % 2 == 0, text.astype(object)),
        lambda text: text.map(lambda cell: cell.encode() or b"  "),
        lambda text: np.array([cell.encode() for cell in text]),
    ],
)
def test_bytes_are_text(convert):
    data = BLANK.assign(arm=BLANK["arm"].replace("c", "é"), id=BLANK["id"].map("s{}".format).where(DATA.index != 9, ""))
    data = data.assign(when=data["t"].map("2020-01-1{}".format), arm=data["arm"].astype(object))
    raw = data.assign(**{name: convert(data[name]) for name in ("arm", "id", "when")})
    design, expected = build(data=raw, time="when"), build(data=data, time="when")
    assert_same(design, expected)
    assert design.notes == expected.notes
    assert design.encode(raw[4:6]).levels[0].group.tolist() == design.group[:2].tolist()
    assert SubjectBlocks(design)[b"s2"].Y.index.tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(
    "term",
    ["I(arm == b'b')", "arm.isin(chosen)", "arm.isin(array)", "I(arm.str.decode('ascii') == 'b')", "I(arm == 'b')"],
)
def test_bytes_in_a_formula(term):
    raw = DATA.assign(arm=DATA["arm"].map(str.encode), y1=DATA["y1"].map(lambda y: str(y).encode()))
    design = build(
        f"y1 ~ {term}", raw.rename(columns=str.encode), variables={"chosen": [b"b"], "array": np.array([b"b"])}
    )
    assert_same(design, build("y1 ~ I(arm == 'b')", DATA), names=False)


def test_statas_missing_value_objects():
    data = with_value(with_value(DATA.astype({"id": float}), "y1", [2], np.nan), "dose", [5], np.nan)
    data = with_value(data, "id", [9], np.nan)
    raw = through_stata(data, convert_missing=True)
    assert raw["y1"].dtype == object
    assert_same(build("y1 + y2 ~ dose", raw), build("y1 + y2 ~ dose", data))
    assert_same(*(from_arrays(each[["y1", "y2"]], each[["dose"]], each["id"]) for each in (raw, data)))


@pytest.mark.parametrize("keep", [slice(None), slice(8, None)])
def test_a_stata_number_with_one_value_label(keep):
    data = through_stata(LABELLED, {"age": {99: "Refused"}})[keep]
    with pytest.warns(DataWarning, match="'age' looks numeric.*'Refused'" + (" in row 4" if not keep.start else "")):
        build("y1 ~ age", data)
    with pytest.raises(ValueError, match="'age' is categorical, with labels among its numbers"):
        build("age ~ t", data)


def test_a_value_label_that_no_row_has():
    with pytest.warns(DataWarning, match=r"'age' looks numeric.*astype\(float\)"):
        build("y1 ~ age", through_stata(study(n=30), {"age": {99: "Refused"}}))


def test_an_spss_number_with_one_value_label(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(LABELLED, str(tmp_path / "a.sav"), variable_value_labels={"age": {99: "Refused"}})
    with pytest.warns(DataWarning, match="'Refused' in row 4"):
        build("y1 ~ age", pd.read_spss(tmp_path / "a.sav"))


def test_factors_that_are_meant_stay_quiet():
    data = through_stata(DATA, {"t": {0: "start", 1: "1 month", 2: "2 months", 3: "end"}})
    assert build("y1 ~ t", data).notes == ()
    assert build("y1 ~ t", DATA.astype({"t": "category"})).notes == ()
    assert build("y1 ~ t", DATA.assign(t=pd.Categorical.from_codes(DATA["t"], ["0", "1", "2", "3+"]))).notes == ()


@pytest.mark.parametrize("stray", [datetime.datetime(2020, 1, 2), datetime.time(8, 30), True, 1j, "n.d.", b"ND"])
def test_a_stray_cell_among_numbers(stray):
    data = with_cell(DATA, "t", 7, stray).set_axis(range(100, 148))
    shown = stray.decode() if isinstance(stray, bytes) else str(stray)
    with pytest.warns(DataWarning, match=f"'t' looks numeric.*'{shown}' in row 107"):
        build("y1 ~ t", data)
    with pytest.raises(ValueError, match=f"'{shown}' in row 107"):
        build("t ~ dose", data)


def test_more_kinds_of_stray_than_of_number():
    data = DATA.assign(t=DATA["t"] % 2)
    for row, comment in enumerate(["see notes", "lost", "refused"], 5):
        data = with_cell(data, "t", row, comment)
    with pytest.warns(DataWarning, match="first 'see notes' in row 5"):
        build("y1 ~ t", data)


def test_one_comma_among_decimal_points():
    with pytest.raises(ValueError, match="'1,5' in row 7. Correct those values"):
        build("y1 ~ t", with_cell(DATA, "y1", 7, "1,5"))


def test_a_number_that_excel_made_a_date():
    with pytest.warns(DataWarning, match="'2020-01-02 00:00:00' in row 7"):
        build("y1 ~ t", through_excel(with_cell(DATA, "t", 7, datetime.datetime(2020, 1, 2))))


def test_a_row_of_units():
    def read(units):
        header, rest = DATA[["id", "t", "y1"]].to_csv(index=False).split("\n", 1)
        return pd.read_csv(io.StringIO(f"{header}\n{units}\n{rest}"))

    with pytest.raises(ValueError, match=r"'kg' in row 0.*skiprows=\[1\]"):
        build("y1 ~ t", read("no.,weeks,kg"))
    with pytest.warns(DataWarning, match=r"'weeks' in row 0.*skiprows=\[1\]"):
        build("y1 ~ t", read(",weeks,kg"))
