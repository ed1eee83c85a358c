"""Which columns the envelope constrains."""

import numpy as np
import pytest
from design_helpers import build, from_arrays, study


def projector(matrix):
    return matrix @ np.linalg.pinv(matrix)


def assert_free_span(design, *columns):
    np.testing.assert_allclose(projector(design.x @ design.free), projector(np.column_stack(columns)), atol=1e-9)
    assert abs(np.linalg.det(np.hstack([design.free, design.constrained]))) == pytest.approx(1)
    assert set(design.constrained.flat) <= {0, 1} and (design.constrained.sum(axis=0) == 1).all()


@pytest.mark.parametrize(
    "terms",
    ["C(arm)", "0 + C(arm)", "C(arm, Treatment('c'))", "C(arm, Sum)", "C(arm, levels=['c', 'x', 'a', 'b'])"],
)
def test_every_coding_leaves_only_the_constant_free(terms):
    design = build(f"y1 + y2 ~ {terms} + t")
    assert_free_span(design, np.ones(48))
    np.testing.assert_allclose(projector(design.x), projector(build("y1 + y2 ~ arm + t").x), atol=1e-9)
    assert len(design.envelope_terms) == 2


def test_a_spline_basis_spans_the_constant():
    assert_free_span(build("y1 ~ 0 + bs(dose, df=5, include_intercept=True)"), np.ones(48))


def test_no_constant_leaves_nothing_free():
    design = build("y1 ~ 0 + t + age")
    assert design.free.shape == (2, 0)
    np.testing.assert_array_equal(design.constrained, np.eye(2))


@pytest.mark.parametrize("intercept", ["1", "0"])
@pytest.mark.parametrize("envelope", ["C(arm)", ["arm"], ("C( arm )",)])
def test_partial_envelope(intercept, envelope):
    data = study()
    design = build(f"y1 + y2 ~ {intercept} + C(arm) + t", data, envelope=envelope)
    assert design.envelope_terms == ("C(arm)",)
    assert_free_span(design, np.ones(48), data["t"])


def test_free_dummies_already_span_the_constant():
    design = build("y1 ~ 0 + arm + t", envelope="t")
    np.testing.assert_array_equal(np.hstack([design.free, design.constrained]), np.eye(4))


def test_columns_and_interactions_by_name():
    formula = "y1 ~ smoker + arm * t"
    assert build(formula, envelope=["t:arm", "smoker[T.True]"]).envelope_terms == ("smoker", "arm:t")
    design = build(formula, envelope="arm[T.b]")
    assert design.envelope_terms == ("arm[T.b]",)
    np.testing.assert_array_equal((design.x @ design.constrained)[:, 0], study()["arm"] == "b")


@pytest.mark.parametrize("constant", [1.0, 5.0])
def test_a_constant_anywhere_in_an_array(constant):
    data = study()
    design = from_arrays(data["y1"], np.column_stack([data["t"], np.full(48, constant), data["age"]]))
    assert_free_span(design, np.ones(48))


def test_a_constant_made_of_unequal_weights():
    data = study()
    share = data["dose"] / 10
    assert_free_span(from_arrays(data["y1"], np.column_stack([3 * share, data["t"], 7 - 7 * share])), np.ones(48))


@pytest.mark.parametrize(
    "envelope, expected",
    [
        ("agee", "Did you mean 'age'"),
        ("Intercept", "never constrained"),
        ([], "nothing to put in the envelope"),
        ("dose", r"could mean 'np.log\(dose\)' and 'I\(dose \*\* 2\)'"),
    ],
)
def test_refused_names(envelope, expected):
    with pytest.raises(ValueError, match=expected):
        build("y1 ~ age + np.log(dose) + I(dose**2)", envelope=envelope)
