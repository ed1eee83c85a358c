"""A summary as one numbered LaTeX table, with a caption and notes, that breaks between pages."""

import re

from meenvelope.report.formats import escaping
from meenvelope.report.formats.content import Content, TablePart, blocks, merged, runs
from meenvelope.report.formats.escaping import is_number
from meenvelope.report.formats.tabulars import LONG_WORD, paragraph, prose, text_width

# Sizes, with their widths in ems. The first two fit the article class; the others fit between margins of one inch, and
# reach into wider ones.
_LINES = (("small", 35.5), ("footnotesize", 38.5), ("footnotesize", 50), ("scriptsize", 56))
_GAP, _INDENT = 0.8, 0.8  # ems
_TIGHT = 0.88  # widths are estimated from above
_PREAMBLE = r"""\documentclass{article}
\usepackage{booktabs, longtable, array}
\begin{document}
"""


def as_longtable(content: Content, label: str | None, standalone: bool) -> str:
    if label is not None and not re.fullmatch(r"[A-Za-z0-9:._-]+", label):
        raise ValueError(f"A LaTeX label has only letters, digits and : . _ -; got {label!r}.")
    sections = merged(content.sections)
    labels = (word for one in sections for row in one.rows if len(row) > 1 for word in row[0].split())
    least = _INDENT + min(max(map(text_width, labels), default=0), LONG_WORD)
    for size, line in _LINES:  # noqa: B007  (the first size that needs no cut, or else the last)
        tables = [block for one in sections for block in blocks([one], _cell_width, line - least, _GAP)]
        if len(tables) == len(sections):
            break
    caption = rf"\caption{{{prose(content.title)}}}" + ("" if label is None else rf"\label{{{label}}}") + r"\\"
    lines = ["% Needs \\usepackage{booktabs, longtable, array}, and two runs to align", r"\begingroup"]
    lines.append(
        rf"\{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}"
        r"\setlength{\LTcapwidth}{\linewidth}\setlength{\LTpost}{1ex}"
    )
    lines.append(r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}")
    for i, table in enumerate(tables):
        lines += [*_table(table, line, least, [caption] * (i == 0)), *[r"\addtocounter{table}{-1}"] * (i > 0)]
        lines += [r"\noindent" + paragraph(table.footer)] * bool(table.footer)
    lines += [] if tables else [r"\begin{longtable}{l}", caption, r"\end{longtable}"]
    lines += [r"\setlength{\parindent}{0pt}", *map(paragraph, content.foot), r"\endgroup"]
    text = "\n".join(lines) + "\n"
    return _PREAMBLE + text + "\\end{document}\n" if standalone else text


def _cell_width(text: str) -> float:
    return text_width(text) + 0.5 * text.count("-") * is_number(text)


def _halves(cell: str) -> tuple[str, str]:
    """Before the first decimal point of a number, and from it on. An interval is cut at its comma."""
    cut = cell.index(", ") if cell.startswith("(") and ", " in cell else len(re.split(r"[. e%]", cell)[0])
    return cell[:cut], cell[cut:]


def _number(text: str) -> str:
    return escaping.latex(text).replace("-", "$-$").replace("inf", r"$\infty$").replace(" ", "~")


def _cell(cell: str) -> str:
    if cell and not is_number(cell):
        return rf"\multicolumn{{2}}{{c}}{{{escaping.latex(cell)}}}"
    return " & ".join(map(_number, _halves(cell)))


def _table(table: TablePart, line: float, least: float, caption: list[str]) -> list[str]:
    """Each column of numbers is two, which meet at the decimal point."""
    count, numbers = len(table.widths) - 1, 0.0
    for j, width in enumerate(table.widths[1:], 1):
        halves = [_halves(row[j]) for row in table.body if len(row) > 1 and is_number(row[j])]
        numbers += _GAP + max(width, sum(max(map(_cell_width, side)) for side in zip(*halves)))
    first = max(min(table.widths[0] + _INDENT, line - numbers), least)
    head, start = [r"\toprule"], 2
    if any(table.spanners):
        spans, rules = runs(table.spanners[1:]), []
        for _, size in spans:
            rules.append(rf"\cmidrule(lr){{{start}-{start + 2 * size - 1}}}")
            start += 2 * size
        spanning = [rf"\multicolumn{{{2 * size}}}{{c}}{{{escaping.latex(name)}}}" for name, size in spans]
        head += [" & ".join(["", *spanning]) + r" \\", "".join(rules)]
    for name, *headings in table.header:
        cells = [rf"\multicolumn{{2}}{{c}}{{{escaping.latex(one)}}}" for one in headings]
        head.append(" & ".join([f"{{{prose(name)}}}", *cells]) + r" \\")  # a rule would take (...) for its argument
    head.append(r"\midrule")
    body: list[str] = []
    for name, *cells in table.body:
        if table.has_groups and not cells:
            wide = rf"@{{}}>{{\raggedright\arraybackslash}}p{{{first + _TIGHT * numbers:.1f}em}}@{{}}"
            body += [r"\addlinespace"] * bool(body)
            body.append(rf"\multicolumn{{{1 + 2 * count}}}{{{wide}}}{{\textbf{{{prose(name)}}}}} \\*")
        else:
            indent = rf"\hspace*{{{_INDENT}em}}" * table.has_groups
            body.append(" & ".join([indent + prose(name), *map(_cell, cells)]) + r" \\")
    columns = rf"@{{}}>{{\raggedright\arraybackslash}}p{{{first:.1f}em}}" + "r@{}l" * count + "@{}"
    ends = [r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
    return [rf"\begin{{longtable}}{{{columns}}}", *caption, *head, *ends, *body, r"\end{longtable}"]
