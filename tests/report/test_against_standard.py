"""What the joint model's output says of the standard model and of MixedLM."""

import csv
import io
import re

import numpy as np
import pytest
from trials import fit_trial, said, trial

from meenvelope import MixedEnvelope
from meenvelope.fitting.joint.analysis import Analysis
from meenvelope.report.conclusion import ADVICE


def csv_rows(summary):
    return [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(summary.as_csv())) if row]


@pytest.mark.parametrize("u", [0, 1, 4, 6])
def test_the_standard_estimate_follows_each_one_that_moved(castle_fit, u):
    res = castle_fit.at(u).get_robustcov_results("robust")
    standard, rows = res.standard.summary_frame(), csv_rows(res.summary())
    moved = standard[(res.summary_frame()["coef"] - standard["coef"]).abs() > standard["std_err"]]
    places = [i for i, row in enumerate(rows) if row[0] == "(standard)"]
    assert [rows[i - 1][0] for i in places] == moved.index.get_level_values("term").tolist()
    assert bool(places) == (u < 6)
    shown = np.array([rows[i][1:3] for i in places], dtype=float).reshape(-1, 2)
    np.testing.assert_allclose(shown, moved[["coef", "std_err"]], atol=5e-5)
    assert res.summary().tables[1].index.equals(res.params.index)


def test_that_takes_no_second_bootstrap(monkeypatch):
    res = MixedEnvelope.from_formula("y1 + y2 + y3 ~ arm + visit + age", trial(), groups="id").fit(1, n_boot=20)
    original, dimensions = Analysis.bootstrap, set()

    def spy(self, plan, n_jobs):
        dimensions.add(plan.u)
        return original(self, plan, n_jobs)

    monkeypatch.setattr(Analysis, "bootstrap", spy)
    assert "(standard)" in res.summary(labels={"arm": "Group"}).as_html()
    assert dimensions == {1}


@pytest.mark.parametrize("u", range(6))
def test_a_summary_opens_with_two_sentences(castle_fit, u):
    lead = re.search("<p>(.*?)</p>", castle_fit.at(u).get_robustcov_results("asymptotic").summary().as_html())[1]
    assert lead.endswith(ADVICE) and len(lead.split(". ")) == 2


def test_the_ratio_of_errors_is_se_ratio():
    res = fit_trial("y1 + y2 + y3 ~ visit + age", u=1)
    ratios = res.se_ratio[1:].to_numpy()
    assert f"about {np.median(ratios):.2f} in the median, and {ratios.max():.2f} at most" in said(res)


@pytest.mark.parametrize(("u", "models"), [(1, ["mixedlm", "standard", "envelope"]), (2, ["mixedlm", "standard"])])
def test_the_comparison_has_one_block_for_each_response(u, models):
    compared = fit_trial("y1 + y2 ~ arm", u=u).compare_mixedlm()
    assert str(compared).count("SE ratio\n") == 2
    for block in compared.summary().tables[1:]:
        table = compared.table.loc[block.index.name]
        assert block.index[:: len(models)].tolist() == table.index.tolist()
        for i, model in enumerate(models):
            rows = block[i :: len(models)]
            assert set(rows["model"].str.lower()) == {model}
            np.testing.assert_allclose(
                rows[["coef", "std err"]].astype(float), table[model][["coef", "std_err"]], atol=5e-5
            )
            if model != models[-1]:
                np.testing.assert_allclose(rows["SE ratio"].astype(float), table[model, "se_ratio"], atol=5e-3)
