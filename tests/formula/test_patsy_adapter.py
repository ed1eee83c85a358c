"""What the package relies on in patsy beyond its documented interface."""

import numpy as np
import patsy
import pytest
from patsy.builtins import C, center

from meenvelope.formula import patsy_adapter as adapter


def test_a_bar_binds_less_tightly_than_a_sum():
    left, right = adapter.parse_tree("y ~ a + (1 + np.log(t+1) | id)").children
    bar = right.children[1]
    assert (left.kind, left.code, right.kind, bar.kind) == ("PYTHON_EXPR", "y", "+", "|")
    assert bar.children[0].terms() == ((), ("np.log(t + 1)",))
    assert bar.children[0].text == "1 + np.log(t+1)"


def test_a_rebuilt_node_expands_as_written():
    (right,) = adapter.parse_tree("a * b - 1").children
    assert right.terms() == (("a",), ("b",), ("a", "b"))
    assert right.with_children(right.children[1:]).terms() == ()


@pytest.mark.parametrize("text", ["y ~ (a", "y ~ a +", "y ~ a)", "y ~ 'a"])
def test_broken_formulas_are_value_errors(text):
    with pytest.raises(ValueError):
        adapter.parse_tree(text)


def test_the_arguments_of_c_are_read_back():
    declared = adapter.as_declared(C([1, 2], patsy.Sum, levels=[2, 1]))
    assert (declared.data, declared.contrast, declared.levels) == ([1, 2], patsy.Sum, [2, 1])
    assert adapter.as_declared([1, 2]) is None


def test_a_stateful_transform_remembers():
    assert adapter.is_stateful(center)
    assert not adapter.is_stateful(np.log)
    state = adapter.new_state(center)
    state.memorize_chunk(np.array([1.0, 3.0]))
    state.memorize_finish()
    assert state.transform(np.array([5.0])) == 3


@pytest.mark.parametrize("contrast", [patsy.Treatment("b"), patsy.Sum("a"), patsy.Poly([1, 2, 4]), patsy.Helmert()])
def test_a_contrast_is_rebuilt_from_its_arguments(contrast):
    rebuilt = adapter.make_contrast(type(contrast).__name__, adapter.contrast_arguments(contrast))
    expected, found = (one.code_without_intercept(list("abc")).matrix for one in (contrast, rebuilt))
    np.testing.assert_array_equal(found, expected)


def test_a_factor_gets_all_its_levels_only_without_an_intercept():
    factors = {"arm": (None, ["a", "b", "c"])}
    for terms, width in (([(), ("arm",)], 2), ([("arm",)], 3)):
        (subterm,) = adapter.code_terms(terms, {}, factors)["arm",]
        assert subterm["arm"].matrix.shape == (3, width)
    assert adapter.code_terms([("t",)], {"t": 2}, {}) == {("t",): [{"t": None}]}
