"""The models."""

from numpy.testing import assert_allclose

from meenvelope import MixedEnvelope


def test_formulas_see_the_callers_names(study):
    def half(values):
        return values / 2

    data = study[0]
    model = MixedEnvelope.from_formula("half(y1) + y2 ~ x1 + (1 | id)", data)
    assert_allclose(model.endog[:, 0], half(data["y1"]))


def test_results_keep_the_model_that_was_fitted(study):
    class Trial(MixedEnvelope):
        pass

    model = Trial.from_formula("y1 + y2 ~ x1", study[0], groups="id")
    results = model.fit(1)
    assert isinstance(model, Trial)
    assert all(one.model is model for one in (results, results.standard, results.get_robustcov_results()))
