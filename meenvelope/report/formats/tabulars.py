"""A summary as LaTeX that pdflatex compiles with booktabs alone, and that fits the page of an article."""

import math
import re

from meenvelope.report.formats import escaping
from meenvelope.report.formats.content import Content, Rows, TablePart, blocks

# Lengths are in ems of \footnotesize.
_LINE = 38.5  # the article class has at least this at 10, 11 and 12 points
_GAP = 0.9  # between columns
_MOST_LINES = 36  # a tabular cannot run over a page, so longer ones are cut
LONG_WORD = 15  # a longer word may be broken


def as_tabulars(content: Content) -> str:
    lines = [r"\begin{center}", rf"\textbf{{{prose(content.title)}}}\par\nopagebreak\medskip"]
    lines.append(rf"\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2}em}}")
    lines += _facts(content.facts)
    lines += [paragraph(one) + r"\medskip" for one in content.lead]
    for table in (block for one in content.sections for block in blocks([one], text_width, _LINE, _GAP)):
        lines += _table(table)
        lines += [paragraph(table.footer) + r"\medskip"] * bool(table.footer)
    return "\n".join([*lines, *map(paragraph, content.notes), r"\end{center}"])


def text_width(text: str) -> float:
    """A little more than Computer Modern needs."""
    return sum(map(_letter_width, text))


def _letter_width(letter: str) -> float:
    if not letter.isascii():
        return 4.5 if "U+" in escaping.latex(letter) else 1.0
    if letter in "MW@":
        return 1.03
    if letter.isupper() or letter in "mw%&#<>+=":
        return 0.84
    return 0.34 if letter in " .,:;'-|[]il" else 0.5 if letter.isdigit() else 0.56


def prose(text: str) -> str:
    """Names hold no spaces, so long ones may break after punctuation, or failing that anywhere."""

    def breakable(word: str) -> str:
        if text_width(word) <= LONG_WORD:
            return escaping.latex(word)
        pieces = re.findall(r"[A-Za-z0-9]{1,10}[_:.(]?|.", word)
        return r"\allowbreak{}".join(map(escaping.latex, pieces))

    return " ".join(map(breakable, escaping.one_line(text).split(" ")))


def paragraph(text: str) -> str:
    return rf"{{\raggedright {prose(text)}\par}}"


def _tabular(alignment: str, header: Rows, body: Rows, fills_line: bool = False) -> list[str]:
    top, rest = ([" & ".join(cells) + r" \\" for cells in part] for part in (header, body))
    rules = [r"\toprule", *top, *[r"\midrule"] * bool(top), *rest, r"\bottomrule"]
    if fills_line:
        start = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{alignment}@{{}}}}"
        return [start, *rules, r"\end{tabular*}\par\medskip"]
    return [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", *rules, r"\end{tabular}\par\medskip"]


def _facts(rows: Rows) -> list[str]:
    if not rows:
        return []
    if sum(max(map(text_width, column)) + _GAP for column in zip(*rows)) <= _LINE + _GAP:
        return _tabular("lllr", [], [list(map(escaping.latex, row)) for row in rows])
    pairs = [row[:2] for row in rows] + [row[2:] for row in rows if row[2]]
    return _tabular(f"lp{{{_LINE / 2}em}}", [], [list(map(prose, pair)) for pair in pairs])


def _table(table: TablePart) -> list[str]:
    """A label with no room beside its numbers goes above them."""
    count = len(table.widths) - 1
    room = _LINE - sum(table.widths[1:]) - _GAP * count

    def lines(row: list[str]) -> Rows:
        label, *numbers = map(escaping.latex, row)
        if text_width(row[0]) <= room:
            return [[label, *numbers]]
        return [[rf"\rlap{{\parbox[t]{{\linewidth}}{{\raggedright\strut {prose(row[0])}\strut}}}}"], ["", *numbers]]

    pages: list[Rows] = [[]]
    used = 0
    for row in table.body:
        height = 1 if text_width(row[0]) <= room else 1 + math.ceil(text_width(row[0]) / _LINE)
        if used and used + height > _MOST_LINES:
            pages.append([])
            used = 0
        pages[-1] += lines(row)
        used += height
    header, fills = [line for row in table.header for line in lines(row)], table.widths[0] > room
    return [line for page in pages for line in _tabular("l" + "r" * count, header, page, fills)]
