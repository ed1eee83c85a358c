"""Tables fit a terminal and a page."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
from trials import fit_trial, trial

from meenvelope.report.formats.content import Section
from meenvelope.report.formats.escaping import latex
from meenvelope.report.summary import Summary

NAMES = [
    "Six-minute walking distance ≥ 300 m, change from baseline to the last visit attended (m)",
    "β2_microglobulin_concentration_in_serum_µg_per_mL_central_laboratory",
    "Größe ± Δ% m² 血压",
]


@pytest.fixture(scope="module")
def summaries():
    data = trial(responses=4).rename(columns=dict(zip(["y1", "y2", "y3"], NAMES)) | {"age": "age_at_randomisation"})
    data["arm"] = data["arm"].replace({"high": "HIGH DOSE ≥ 20 MG TWICE DAILY WITH MEALS"})
    data["y4"] *= 1e9
    left = " + ".join([*(f"Q({name!r})" for name in NAMES), "y4"])
    right = "C(arm, Treatment('placebo')) * C(visit) * sex + age_at_randomisation"
    res = fit_trial(f"{left} ~ {right}", data, u=2, standardize=True, re_formula="~I((visit - 2) * 1000 / 365.25)")
    means = res.marginal_means("arm", by="visit")
    cells = res.marginal_means(["arm", "visit", "sex"], at={"sex": "f"})
    return [
        res.summary(title=NAMES[0]),
        res.relaxed.summary(responses="y4", terms="sex"),
        res.summary_by_term("sex"),
        res.anova().summary(),
        means.summary(),
        means.contrast("reference", over="both").summary(),
        cells.contrast().summary(responses="y4"),
        fit_trial(f"Q({NAMES[2]!r}) + y4 ~ arm", data).compare_mixedlm().summary(),
    ]


def test_text_fits_80_columns_and_loses_no_cell(summaries):
    for summary in summaries:
        text = summary.as_text()
        assert max(map(len, text.splitlines())) <= 80
        squeezed = "".join(text.split())
        for table in summary.tables[1:]:
            assert all("".join(cell.split()) in squeezed for cell in [*table.index, *table.to_numpy().ravel()])


def test_a_table_that_must_be_cut_is_cut_evenly_and_keeps_its_labels_beside_the_numbers():
    cells = pd.DataFrame("-0.1234", ["row"], list("abcdefghijk"))
    lines = [line.split() for line in str(Summary("Title", {}, [Section("", cells)], [])).splitlines()]
    assert [len(words) - 1 for words in lines if words[0] == "row"] == [6, 5]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", [10, 11, 12])
def test_latex_compiles_and_fits_an_article(summaries, size, tmp_path):
    letters = latex(
        "".join(map(chr, [*range(32, 127), *range(160, 384), *range(0x391, 0x3CA), *range(0x2010, 0x2090)]))
    )
    body = "\n".join([*(summary.as_latex() for summary in summaries), rf"\setbox0\hbox{{{letters}}}"])
    head = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "tables.tex").write_text(f"{head}\n{body}\n\\end{{document}}", encoding="ascii")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"], cwd=tmp_path, capture_output=True
    )
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-1000:]
    assert not re.findall("Overfull.*", log)


def test_symbols_are_typeset():
    assert latex("β ≥ 2 µg/m² é --") == r"$\beta$ $\geq$ 2 $\mu$g/m$^{2}$ \'{e} -{}-"


def test_a_summary_of_some_terms_and_responses():
    res = fit_trial("y1 + y2 + np.log(y3+1) ~ arm + I(age**2)")
    tables = res.summary(terms=["I(age**2)", "arm[T.low]"], responses=["np.log(y3+1)", "y1"]).tables
    assert [table.index.name for table in tables[1:3]] == ["np.log(y3 + 1)", "y1"]
    assert tables[2].equals(res.summary().tables[1].loc[["I(age ** 2)", "arm[T.low]"]])
    with pytest.raises(ValueError, match="no response 'y9'"):
        res.summary(responses="y9")


def test_compact_tables_have_a_row_for_each_response():
    res = fit_trial("y1 + y2 + y3 ~ sex + age")
    contrasts = res.marginal_means("sex").contrast("reference", adjust="holm", over="responses")
    by_term, by_means = res.summary_by_term("sex").tables[1], contrasts.summary(simultaneous=False).tables[1]
    assert list(by_term.index) == ["y1", "y2", "y3"] and by_term.equals(by_means)
    row, adjusted = res.summary_frame().loc["y2", "sex[T.m]"], res.adjusted_pvalues("holm").loc["sex[T.m]", "y2"]
    assert by_term.loc["y2", ["estimate", "95% interval", "p", "adj. p"]].tolist() == [
        f"{row['coef']:.2f}",
        f"({row['ci_lower']:.2f}, {row['ci_upper']:.2f})",
        f"{row['pvalue']:.3f}",
        f"{adjusted:.3f}",
    ]
    assert "simultaneous, by Bonferroni's" in " ".join(str(contrasts).split())
    assert "Not adjusted for the number of responses" in str(res.marginal_means("sex").contrast())
