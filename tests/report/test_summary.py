"""Summaries."""

import csv
import io

import pytest
from numpy.testing import assert_allclose
from studies import model_of, prose

from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.simulation import simulate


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


def test_a_level_with_two_subjects_gets_a_note(study):
    data = study[0].assign(rare=(study[0]["id"] <= 2).astype(int))
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1 + rare", data, groups="id").fit(2, cov_type="robust")
    assert "Very few subjects or clusters inform 'rare'" in prose(results)
