"""Attributes, options and summaries."""

import csv
import io
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools import sm_exceptions
from studies import model_of, with_holes

import meenvelope
from meenvelope import ConvergenceWarning, MixedEnvelope, ResponseEnvelope
from meenvelope.simulation import paper_simulation, simulate


def prose(results):
    return " ".join(str(results.summary()).split())


def test_the_envelope_decomposition(castle_fit):
    fit = castle_fit
    basis = np.hstack([fit.gamma, fit.gamma0])
    assert_allclose(basis.T @ basis, np.eye(6), atol=1e-12)
    assert_allclose(fit.gamma @ fit.eta, fit.params[1:].T, atol=1e-12)
    assert_allclose(fit.gamma @ fit.omega @ fit.gamma.T + fit.gamma0 @ fit.omega0 @ fit.gamma0.T, fit.cov_resid)
    assert (fit.gamma.max() == fit.gamma.abs().max()).all()
    assert fit.cov_re.index[1] == ("Intercept", "np.log(robbery)")
    assert (fit.nobs, fit.n_groups, fit.df_modelwc) == (550, 50, 6 + 16 + 21 + 21)
    assert fit.bic == pytest.approx(fit.selection["bic"].min())
    assert fit.optimizer.gradient_norm < 1e-4 < 1 < fit.optimizer.starts
    assert fit.model.blocks[1].Y.shape == (11, 6)


def test_results_never_change(study):
    data = study[0].copy()
    results, twin = (model_of(frame, study[1]).fit(3, n_boot=5) for frame in (data, study[0]))
    data.iloc[:, 2:] = 0.0
    for name in ("params", "bse", "gamma", "cov_re", "random_effects", "fittedvalues", "selection"):
        frame = getattr(results, name)
        frame.iloc[:] = 0.0
        assert getattr(results, name).equals(getattr(twin, name))
    results.model.fit(0)
    assert str(results.summary()) == str(twin.summary())
    with pytest.raises(AttributeError):
        results.u = 2


def test_the_summary_has_every_part(castle_fit):
    text = prose(castle_fit)
    row = castle_fit.summary_frame().loc["np.log(motor)", "post"]
    for part in ("4 of 6 (BIC)", "u = 4 * 2321.15", "chi2(8) = 25.55", "Variance components", "take u = 4 as given"):
        assert part in text
    assert f"post {row['coef']:.4f} {row['std_err']:.4f} {row['t']:.2f}" in text
    assert max(map(len, str(castle_fit.summary()).splitlines())) <= 80
    summary = castle_fit.summary()
    assert len(summary.tables) == summary.as_html().count("<table") == summary.as_latex().count(r"\toprule") == 9
    assert "gains nothing" in prose(castle_fit.standard.get_robustcov_results())
    assert "fits much worse" in prose(castle_fit.at(1).get_robustcov_results())


def test_small_and_large_numbers_keep_their_digits(study):
    data = study[0].assign(x1=study[0]["x1"] * 1e9, x2=study[0]["x2"] / 1e9)
    results = model_of(data, study[1]).fit(3, cov_type="asymptotic")
    cells = results.summary().tables[1]
    assert_allclose(cells["std err"].astype(float), results.bse["y1"], rtol=5e-3)


def test_text_stays_text(study):
    data = study[0].rename(columns={"y1": "<b>x</b>", "y2": "=1+1", "x1": "50%_a"})
    model = MixedEnvelope.from_formula("Q('<b>x</b>') + Q('=1+1') ~ Q('50%_a')", data, groups="id")
    results = model.fit(1, n_boot=5)
    for summary in (results.summary(), results.bootstrap().summary(), results.compare_mixedlm().summary()):
        assert "<b>" not in summary.as_html()
        assert "&lt;b&gt;x&lt;/b&gt;" in summary.as_html()
        assert r"50\%\_a" in summary.as_latex()
        assert r"\textless{}b\textgreater{}" in summary.as_latex()
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert "'=1+1" in cells
        assert not any(cell.startswith(("=", "'-")) for cell in cells)


def test_no_random_effects_in_truth_gives_a_note_and_the_classic_fit():
    data, truth = simulate(30, 2, 1, 0, 1, rng=0)
    data[["y1", "y2", "x1"]] -= data.groupby("id")[["y1", "y2", "x1"]].transform("mean") * 0.9
    mixed = MixedEnvelope.from_formula(truth.formula, data, groups="id").fit(1, cov_type="asymptotic")
    classic = ResponseEnvelope.from_formula(truth.formula, data).fit(1)
    assert mixed.converged
    assert mixed.llf == pytest.approx(classic.llf)
    assert_allclose(mixed.params, classic.params, atol=1e-6)
    assert "singular (rank 0 of 2)" in prose(mixed)


def test_no_convergence_gives_one_named_warning(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model_of(*study).fit(maxiter=1, cov_type="asymptotic")
    assert [(warning.category, warning.filename) for warning in caught] == [(ConvergenceWarning, __file__)]
    assert issubclass(ConvergenceWarning, sm_exceptions.ConvergenceWarning)
    assert not results.converged
    assert "did not converge: the step limit" in prose(results)


def test_an_unbounded_likelihood_is_not_converged():
    data, truth = paper_simulation(rng=1)
    # This leaves 12 degrees of freedom in complete visits, which 9 responses and 3 predictors fit exactly.
    data = with_holes(data, truth.params.columns, 0.1)
    with pytest.warns(ConvergenceWarning, match="may have no maximum"):
        results = model_of(data, truth).fit(10)
    assert not results.converged


def test_a_level_with_two_subjects_gets_a_note(study):
    data = study[0].assign(rare=(study[0]["id"] <= 2).astype(int))
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1 + rare", data, groups="id").fit(2, cov_type="robust")
    assert "Very few subjects inform 'rare'" in prose(results)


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


def test_bad_arguments_to_results(fit):
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.conf_int(95)
    with pytest.raises(ValueError, match="'cluster' and 'parametric'"):
        fit.bootstrap(kind="wild")
    with pytest.raises(ValueError, match="'subject' and 'population'"):
        fit.predict(level=0)
    with pytest.raises(ValueError, match="from 0 to 3"):
        fit.at(4)


def test_formulas_see_the_callers_names(study):
    def half(values):
        return values / 2

    data = study[0]
    model = MixedEnvelope.from_formula("half(y1) + y2 ~ x1 + (1 | id)", data)
    assert_allclose(model.endog[:, 0], half(data["y1"]))


def test_public_names_have_docstrings():
    for module in (meenvelope, meenvelope.comparison, meenvelope.datasets, meenvelope.simulation):
        for name in set(module.__all__) - {"__version__"}:
            public = getattr(module, name)
            assert public.__doc__, name
            if isinstance(public, type) and not issubclass(public, Warning):
                members = [getattr(public, member) for member in dir(public) if not member.startswith("_")]
                assert all(member.__doc__ for member in members if callable(member) or isinstance(member, property)), (
                    name
                )
