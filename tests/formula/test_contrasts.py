"""Contrasts that would mean something else, and spellings from other languages."""

import numpy as np
import pandas as pd
import pytest
from design_helpers import build, study

from meenvelope import DataWarning

DATA = study()
WEEKS = ["Week 2", "Week 4", "Week 8", "Week 12"]


def with_visits(levels, convert=lambda values: values):
    return DATA.assign(visit=convert(DATA["t"].map(dict(enumerate(levels)))))


def without(data, t):
    return data.assign(y1=data["y1"].mask(data["t"] == t))


@pytest.mark.parametrize("contrast", ["Poly", "Poly([2, 4, 8, 12])", "Diff", "Helmert()", "[[-3], [-1], [1], [3]]"])
@pytest.mark.parametrize(
    "data, order",
    [
        (with_visits(WEEKS), "'Week 12', 'Week 2', 'Week 4' and 'Week 8'"),
        (with_visits(WEEKS, pd.Categorical), "'Week 12', 'Week 2'"),
        (with_visits(WEEKS, lambda values: pd.Categorical(values, ordered=True)), "'Week 12', 'Week 2'"),
        (with_visits(["none", "low", "mid", "high"]), "'high', 'low', 'mid' and 'none'"),
        (with_visits(["12/01/2019", "01/01/2020", "02/01/2020", "03/01/2020"]), "'01/01/2020'"),
        (with_visits(["Day -7", "Day -1", "Day 1", "Day 7"]), "'Day -1', 'Day -7'"),
    ],
)
def test_an_order_that_is_only_alphabetical(contrast, data, order):
    with pytest.warns(DataWarning, match=f"only alphabetical. The levels in use are {order}"):
        build(f"y1 ~ C(visit, {contrast})", data)


@pytest.mark.parametrize(
    "term, data",
    [
        (f"C(visit, Poly, levels={WEEKS})", with_visits(WEEKS)),
        ("C(visit, Poly)", with_visits(WEEKS, lambda values: pd.Categorical(values, WEEKS))),
        ("C(visit, Poly)", with_visits(["V1", "V2", "V3", "V4"])),
        ("C(t, Poly)", DATA),
    ],
)
def test_an_order_that_is_known(term, data):
    design = build(f"y1 ~ {term}", data)
    np.testing.assert_allclose(design.x[:4, 1], np.array([-3, -1, 1, 3]) / np.sqrt(20))
    assert design.notes == ()


def test_poly_on_uneven_steps():
    assert "equally spaced" in build("y1 ~ C(visit, Poly)", with_visits([2, 4, 8, 12])).notes[0]
    with pytest.warns(DataWarning, match="A level between the others has no rows.*'V1', 'V3' and 'V4'"):
        build("y1 ~ C(visit, Poly)", without(with_visits(["V1", "V2", "V3", "V4"]), 1))


@pytest.mark.parametrize(
    "contrast, data, levels",
    [
        ("Treatment(1)", without(with_visits([1, 2, 3, 4]), 0), "2, 3 and 4"),
        ("Sum(omit=1)", without(with_visits([1, 2, 3, 4]), 0), "2, 3 and 4"),
        ("Treatment(0)", without(with_visits([0.0, 2.0, 3.0, 4.0]), 0), "2.0, 3.0 and 4.0"),
        ("Treatment(1)", with_visits(list("1234")), "'1', '2', '3' and '4'"),
    ],
)
def test_a_number_that_is_not_a_level(contrast, data, levels):
    with pytest.raises(ValueError, match=f"names the level [01], which no row in use has.*{levels}"):
        build(f"y1 ~ C(visit, {contrast})", data)


@pytest.mark.parametrize(
    "position, data, picked",
    [
        (0, with_visits([1, 2, 3, 4]), "1"),
        (2, with_visits(WEEKS), "'Week 4'"),
        (1, without(with_visits(list("abcd")), 0), "'c'"),
    ],
)
def test_a_position_that_may_mislead(position, data, picked):
    with pytest.warns(DataWarning, match=f"read as a position and picks {picked}"):
        build(f"y1 ~ C(visit, Treatment({position}))", data)


def test_a_position_among_plain_labels():
    assert build("y1 ~ C(arm, Treatment(1))").x_names[1:] == ("C(arm, Treatment(1))[T.a]", "C(arm, Treatment(1))[T.c]")


@pytest.mark.parametrize(
    "term, advice",
    [
        ("C(arm, 'b')", "C(arm, Treatment('b'))"),
        ("C(t, 2)", "C(t, Treatment(2))"),
        ("C(arm, ['c', 'b', 'a'])", "C(arm, levels=['c', 'b', 'a'])"),
        ("C(arm, ref='b')", "C(arm, Treatment('b'))"),
        ("C(arm, base='b')", "C(arm, Treatment('b'))"),
        ("C(arm, Treatment(ref='b'))", "Treatment('b')"),
        ("C(arm, ordered=True)", "levels="),
        ("C(arm, levels=c('a', 'b'))", "[1, 2, 3]"),
        ("C(arm, contr.sum)", "C(x, Sum)"),
        ("C(arm, contr.treatment(3))", "Treatment("),
        ("relevel(factor(arm), ref='b')", "Treatment("),
        ("as.factor(t)", "C()"),
        ("as.numeric(t)", "astype(float)"),
        ("offset(log(age))", "I(y1 - x)"),
        ("ifelse(t > 0, 1, 0)", "np.where"),
        ("I(smoker == TRUE)", "True"),
        ("I(arm %in% 'a')", "isin"),
        ("data$age", "name alone"),
        ("i.arm", "C(arm)"),
        ("ib2.t", "C(t, Treatment(2))"),
        ("arm#t", "a:b"),
        ("np.log(arm)", "holds text, such as 'a' in row 0, and no numbers"),
    ],
)
def test_habits_from_r_and_stata(term, advice):
    with pytest.raises(ValueError) as caught:
        build(f"y1 ~ {term}")
    assert advice in str(caught.value) and "to_numeric" not in str(caught.value)
