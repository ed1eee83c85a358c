"""A printable summary in four formats."""

import csv
import html
import io
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from meenvelope.report import escaping

_WIDTH = 78


@dataclass(frozen=True)
class Section:
    """A table of formatted cells. The title heads its first column."""

    title: str
    cells: pd.DataFrame
    footer: str = ""

    @property
    def rows(self) -> list[list[str]]:
        body = zip(self.cells.index, self.cells.to_numpy())
        rows = [[self.title, *self.cells.columns], *([label, *values] for label, values in body)]
        return [[escaping.one_line(cell) for cell in row] for row in rows]


class Summary:
    """Tables that print as text, show as HTML in a notebook, and export to LaTeX and CSV.

    Made by the ``summary`` methods. Names from the data come out as plain text in every format.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        sections: Sequence[Section],
        notes: Sequence[str],
        lead: Sequence[str] = (),
    ) -> None:
        self._lead = [escaping.one_line(paragraph) for paragraph in lead]
        self._title, self._facts, self._sections = title, dict(facts), list(sections)
        self._notes = [f"[{i}] {escaping.one_line(note)}" for i, note in enumerate(notes, 1)]

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The facts and then each table, as frames of formatted text."""
        return [pd.DataFrame(self._fact_rows), *(one.cells.rename_axis(one.title) for one in self._sections)]

    @property
    def _fact_rows(self) -> list[list[str]]:
        pairs = [[f"{name}:", value] for name, value in self._facts.items()] + [["", ""]]
        half = len(pairs) // 2
        return [left + right for left, right in zip(pairs[:half], pairs[half:])]

    def as_text(self) -> str:
        """Return plain text.

        Returns
        -------
        str
        """
        tables = [section.rows for section in self._sections]
        # Tables with the same headings share their column widths, so that they line up.
        widths = [_widths([row for other in tables if other[0][1:] == rows[0][1:] for row in other]) for rows in tables]
        facts = _widths(self._fact_rows) if self._facts else []
        width = max(_WIDTH, *(sum(columns) + 2 * len(columns) - 2 for columns in [*widths, facts]))
        lines = [self._title.center(width).rstrip(), "=" * width]
        for a, b, c, d in self._fact_rows:
            gap = width - sum(facts) - 4
            lines.append(f"{a:<{facts[0]}}  {b:<{facts[1] + gap}}{c:<{facts[2]}}  {d:>{facts[3]}}".rstrip())
        lines += ["-" * width] * bool(self._lead)
        for paragraph in self._lead:
            lines += textwrap.wrap(paragraph, width, break_on_hyphens=False)
        for section, rows, columns in zip(self._sections, tables, widths):
            lines += ["-" * width] * (lines[-1] != "=" * width) + _aligned(rows, columns, width)
            lines += textwrap.wrap(escaping.one_line(section.footer), width)
        lines.append("=" * width)
        for note in self._notes:
            lines += textwrap.wrap(note, width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return HTML tables.

        Returns
        -------
        str
        """

        def text(value: str) -> str:
            # A notebook would typeset what lies between two dollar signs in one element.
            return html.escape(value).replace("$", "<span>$</span>")

        def row(cells: Sequence[str], headings: Sequence[int]) -> str:
            left = ' style="text-align: left"'
            parts = (
                f"<th{left * (i == 0)}>{text(cell)}</th>" if i in headings else f"<td>{text(cell)}</td>"
                for i, cell in enumerate(cells)
            )
            return f"<tr>{''.join(parts)}</tr>"

        lines = ['<table class="simpletable">', f"<caption>{text(self._title)}</caption>"]
        lines += [*(row(cells, (0, 2)) for cells in self._fact_rows), "</table>"]
        lines += [f"<p>{text(paragraph)}</p>" for paragraph in self._lead]
        for section in self._sections:
            header, *body = section.rows
            lines += ['<table class="simpletable">', f"<thead>{row(header, range(len(header)))}</thead>"]
            lines += [*(row(cells, (0,)) for cells in body), "</table>"]
            lines += [f"<p>{text(section.footer)}</p>"] * bool(section.footer)
        return "\n".join([*lines, f"<p>{'<br>'.join(map(text, self._notes))}</p>"])

    def as_latex(self) -> str:
        """Return LaTeX tables, which need the booktabs package.

        Returns
        -------
        str
        """

        def tabular(alignment: str, header: list[list[str]], body: list[list[str]]) -> list[str]:
            top, rest = ([" & ".join(map(escaping.latex, cells)) + r" \\" for cells in part] for part in (header, body))
            rules = [r"\toprule", *top, *[r"\midrule"] * len(top), *rest, r"\bottomrule"]
            return [rf"\begin{{tabular}}{{{alignment}}}", *rules, r"\end{tabular}\par\medskip"]

        lines = [r"\begin{center}", rf"\textbf{{{escaping.latex(self._title)}}}\par\medskip"]
        lines += tabular("lllr", [], self._fact_rows)
        lines += [escaping.latex(paragraph) + r"\par\medskip" for paragraph in self._lead]
        for section in self._sections:
            header, *body = section.rows
            lines += tabular("l" + "r" * (len(header) - 1), [header], body)
            lines += [escaping.latex(section.footer) + r"\par\medskip"] * bool(section.footer)
        return "\n".join([*lines, r"\end{center}", *(rf"\noindent {escaping.latex(note)}\par" for note in self._notes)])

    def as_csv(self) -> str:
        """Return the tables one below another, separated by blank lines.

        Returns
        -------
        str
        """
        rows = [[self._title], *self._fact_rows, *([paragraph] for paragraph in self._lead)]
        for section in self._sections:
            rows += [[], *section.rows, *[[section.footer]] * bool(section.footer)]
        rows += [[], *([note] for note in self._notes)]
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows([escaping.spreadsheet(cell) for cell in row] for row in rows)
        return output.getvalue()


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows)]


def _aligned(rows: list[list[str]], widths: list[int], total: int) -> list[str]:
    spare = total - sum(widths)
    gap = min(spare // max(len(widths) - 1, 1), 6)
    first = widths[0] + spare - gap * (len(widths) - 1)
    return [
        (row[0].ljust(first) + "".join(cell.rjust(w + gap) for cell, w in zip(row[1:], widths[1:]))).rstrip()
        for row in rows
    ]
