"""In every format text stays text and numbers stay numbers, and a save that fails costs nothing."""

import csv
import datetime
import html
import io
import os
import re
import shutil
import subprocess

import docx
import matplotlib as mpl
import pytest
from trials import trial

from meenvelope import MultiMixedLM
from meenvelope.report.formats.escaping import latex

SUFFIXES = ["docx", "tex", "html", "md", "csv", "txt"]
CONTROLS = "a\r=1+1\x01\x1b\x85\x96\u2028\u202e\ud800z"


@pytest.fixture(scope="module")
def res():
    return MultiMixedLM.from_formula("y1 + y2 ~ arm", trial().eval("y1 = y1 - 50"), groups="id").fit()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_save_keeps_the_older_file(res, suffix, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / f"table.{suffix}").write_text("older")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.effect_table("arm").save(path)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["older"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("caption", [None, CONTROLS], ids=["title", "caption"])
def test_control_characters_reach_no_format(res, suffix, caption, tmp_path):
    path = tmp_path / f"table.{suffix}"
    res.summary(title=CONTROLS, labels={"y1": CONTROLS.replace("\ud800", "")}).save(path, caption=caption)
    text = docx.Document(path).element.xml if suffix == "docx" else path.read_bytes().decode()
    assert text.count("a =1+1 z") >= 2
    assert set(CONTROLS) & set(text) <= set("a=1+z")


def test_csv_guards_names_but_not_numbers(res):
    table = res.effect_table("arm", labels={"y2": "-2+3"})
    cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert [cell for cell in cells if cell.startswith("'")] == ["'-2+3"]
    assert any(re.fullmatch(r"-\d+\.\d+ \(.*\)", cell) for cell in cells)


@pytest.mark.parametrize("styled", [False, True])
def test_a_notebook_finds_no_mathematics_in_names(res, styled):
    name = r"\(a\) \[b\] \begin{c}d\end{c} $e$"
    nodes = re.split("<[^>]*>", res.summary(labels={"y1": name}).as_html(styled=styled))
    assert name in html.unescape("".join(nodes))
    assert not [node for node in nodes if re.search(r"[\\$].", node)]


def test_latex_keeps_what_a_sign_means():
    assert latex("1½ 2ⁿ 1① £") == r"1$\frac{1}{2}$ 2\textsuperscript{n} 1(1) \pounds{}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("name", ["(R)-warfarin £€¥©®™ 1½", " [18F] *"])
def test_latex_takes_no_name_for_an_argument(res, name, tmp_path):
    text = res.marginal_means("arm").summary(responses="y1", labels={"y1": name, "arm": name}).as_latex(standalone=True)
    (tmp_path / "t.tex").write_text(text, encoding="ascii")
    assert not subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True).returncode
    assert "U+" not in text


@pytest.mark.parametrize(("parse_math", "written"), [(True, r"\$ or \$"), (False, "$ or $")])
def test_a_plot_draws_dollar_signs(res, parse_math, written):
    with mpl.rc_context({"text.parse_math": parse_math}):
        figure = res.marginal_means("arm").plot(labels={"y1": "$ or $"})
    assert figure.axes[0].get_title() == written


def test_a_word_file_has_todays_date(res):
    properties = res.summary().as_docx().core_properties
    for date in (properties.created, properties.modified):
        assert abs(date.date() - datetime.date.today()).days <= 1
