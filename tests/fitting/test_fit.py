"""The options of fit, and its warnings."""

import warnings

import pytest
from statsmodels.tools import sm_exceptions
from studies import model_of, prose, with_holes

from meenvelope import ConvergenceWarning, DataWarning, PerformanceWarning
from meenvelope.fitting.joint.analysis import Analysis
from meenvelope.simulation import paper_simulation, simulate


def test_no_convergence_gives_one_named_warning(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model_of(*study).fit(maxiter=1, cov_type="asymptotic")
    assert [(warning.category, warning.filename) for warning in caught] == [(ConvergenceWarning, __file__)]
    assert issubclass(ConvergenceWarning, sm_exceptions.ConvergenceWarning)
    assert not results.converged
    assert "did not converge: the step limit" in prose(results)


@pytest.mark.slow
def test_an_unbounded_likelihood_is_not_converged():
    data, truth = paper_simulation(rng=1)
    # This leaves 12 degrees of freedom in complete visits, which 9 responses and 3 predictors fit exactly.
    data = with_holes(data, truth.params.columns, 0.1)
    with pytest.warns(ConvergenceWarning, match="may have no maximum"):
        results = model_of(data, truth).fit(10)
    assert not results.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"u": u}, "integer from 0 to 3") for u in (-1, 4, 1.5, True, None, "BIC")),
        ({"method": "newton"}, "'ml' and 'em'"),
        ({"cov_type": "HC1"}, "'bootstrap', 'asymptotic' and 'robust'"),
        ({"reml": "yes"}, "True or False"),
        ({"reml": True, "method": "em"}, "no REML form"),
        ({"n_boot": 1}, "at least 2"),
        ({"rng": "seed"}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"u": "cv", "cv_folds": 41}, "40 subjects"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.model.fit(**options)


def test_errors_that_are_too_large_and_a_long_search_are_named_before_it_starts(monkeypatch):
    monkeypatch.setattr(Analysis, "run", None)
    model = model_of(*simulate(100, 76, rng=0))
    with pytest.raises(ValueError, match=r"5,852 covariance parameters.*MultiMixedLM"):
        model.fit(cov_type="robust")
    with pytest.raises(PerformanceWarning, match=r"minutes or more.*MultiMixedLM"):  # warnings are errors here
        model.fit()


def test_a_warning_about_the_data_points_at_the_users_line(study):
    data, truth = study
    with pytest.warns(DataWarning) as caught:
        model_of(data.assign(x2=(data["x2"] > 0).map({True: "a", False: "A"})), truth)
    assert {warning.filename for warning in caught} == {model_of.__code__.co_filename}
