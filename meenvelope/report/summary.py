"""A printable summary, and its exports."""

import copy
import csv
import io
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from meenvelope._arguments import check_choice, check_flag
from meenvelope._docstrings import documented
from meenvelope._replacing import replacing
from meenvelope.report.formats import escaping, latex, markup
from meenvelope.report.formats.content import STANDARD_ROW, Content, Section


@documented
class Summary:
    """Tables that print as text, show as HTML in a notebook, and export to LaTeX, Word, Markdown and CSV.

    Made by the ``summary`` methods. Names from the data come out as plain text in every format.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        sections: Sequence[Section],
        notes: Sequence[str],
        lead: Sequence[str] = (),
        is_one_table: bool = False,
    ) -> None:
        self._is_one_table = is_one_table  # made for a manuscript: it is complete and styled unasked
        self._lead = [escaping.one_line(paragraph) for paragraph in lead]
        self._title = escaping.one_line(title)
        self._facts = {escaping.one_line(name): escaping.one_line(value) for name, value in facts.items()}
        self._sections = [replace(one, footer=escaping.one_line(one.footer)) for one in sections]
        self._notes = [f"[{i}] {escaping.one_line(note)}" for i, note in enumerate(notes, 1)]

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The facts and then each table, as frames of formatted text, without the rows "(standard)"."""
        tables = [one.cells.rename_axis([*[None] * (one.cells.index.nlevels - 1), one.title]) for one in self._sections]
        return [pd.DataFrame(self._fact_rows), *(one[one.index.get_level_values(-1) != STANDARD_ROW] for one in tables)]

    @property
    def _fact_rows(self) -> list[list[str]]:
        pairs = [[f"{name}:", value] for name, value in self._facts.items()] + [["", ""]]
        half = len(pairs) // 2
        return [left + right for left, right in zip(pairs[:half], pairs[half:])]

    @property
    def _content(self) -> Content:
        return Content(self._title, self._fact_rows, self._lead, self._sections, self._notes)

    def as_text(self) -> str:
        """Return plain text, at most 80 columns wide; a table of effects may take 120."""
        return markup.as_text(self._content, self._is_one_table)

    def as_html(self, *, styled: bool = False) -> str:
        """Return HTML tables.

        Parameters
        ----------
        styled : bool
            In the manner of a journal, with the style included. A table of effects always is.
        """
        is_styled = check_flag("styled", styled) or self._is_one_table
        return (markup.as_styled_html if is_styled else markup.as_plain_html)(self._content)

    def as_latex(self, *, caption: str | None = None, label: str | None = None, standalone: bool = False) -> str:
        """Return LaTeX that fits the page of an article.

        With any argument, and for a table of effects, this is a complete table: numbered, with its caption and notes,
        true minus signs and aligned decimals. It breaks between pages, and needs the packages booktabs, longtable and
        array. Otherwise it is bare tabulars, which need booktabs alone.

        A character that pdflatex cannot set, such as a Chinese one, is shown by its code: [U+4E2D].

        Parameters
        ----------
        caption : str, optional
            Plain text; by default the title.
        label : str, optional
            For references, such as ``"tab:effects"``.
        standalone : bool
            Return a whole document.
        """
        if not (check_flag("standalone", standalone) or self._is_one_table) and caption is None and label is None:
            return latex.as_tabulars(self._content)
        return latex.as_longtable(self._captioned(caption), label, standalone)

    def _captioned(self, caption: str | None) -> Content:
        return self._content if caption is None else replace(self._content, title=escaping.one_line(caption))

    def as_markdown(self) -> str:
        """Return Markdown, with pipe tables as GitHub and pandoc read them."""
        return markup.as_markdown(self._content)

    def as_docx(self) -> Any:
        """Return a Word document. This needs python-docx, which is the ``word`` extra.

        Returns
        -------
        docx.document.Document
        """
        from meenvelope.report.formats.word import as_docx

        return as_docx(self._content)

    def save(self, path: str | os.PathLike[str], *, caption: str | None = None, label: str | None = None) -> None:
        """Write the table in the format that the file's name ends in. If that fails, an older file stays as it was.

        Parameters
        ----------
        path : str or path-like
            ``.docx``; ``.tex``, a complete table to input; ``.html``, a styled page; ``.md``; ``.csv``; or ``.txt``.
        caption, label : str, optional
            As in `as_latex`. The caption serves every format.
        """
        titled = copy.copy(self)
        titled._title = self._captioned(caption).title
        texts = {
            ".tex": lambda: latex.as_longtable(titled._content, label, False),
            ".html": lambda: markup.as_page(titled._content),
            ".md": titled.as_markdown,
            ".csv": titled.as_csv,
            ".txt": titled.as_text,
        }
        suffix = check_choice("suffix", Path(path).suffix.lower(), [".docx", *texts])
        content = io.BytesIO()  # on a full disk, python-docx would leave its archive open
        if suffix == ".docx":
            titled.as_docx().save(content)
        else:
            content.write(texts[suffix]().encode())
        with replacing(path) as file:
            file.write(content.getvalue())

    def as_csv(self) -> str:
        """Return the tables one below another, separated by blank lines."""
        rows = [[self._title], *self._fact_rows, *([paragraph] for paragraph in self._lead)]
        for section in self._sections:
            rows += [[], *section.flat_rows, *[[section.footer]] * bool(section.footer)]
        rows += [[], *([note] for note in self._notes)]
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows([escaping.spreadsheet(cell) for cell in row] for row in rows)
        return output.getvalue()


class Printable(ABC):
    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
