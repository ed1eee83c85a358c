"""What a summary holds, whatever its format, and how a wide table is cut to fit a page."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from meenvelope.report import escaping

Rows = list[list[str]]

_LONGEST_HEADING = 16  # characters on one line above a column of numbers


@dataclass(frozen=True)
class Section:
    """A table of formatted cells. The title heads its first column."""

    title: str
    cells: pd.DataFrame
    footer: str = ""

    @property
    def rows(self) -> Rows:
        body = zip(self.cells.index, self.cells.to_numpy())
        rows = [[self.title, *self.cells.columns], *([label, *values] for label, values in body)]
        return [[escaping.one_line(cell) for cell in row] for row in rows]


@dataclass(frozen=True)
class Content:
    title: str
    facts: Rows  # two names and values to a row
    lead: list[str]
    sections: list[Section]
    notes: list[str]


@dataclass(frozen=True)
class Block:
    """The labels of a section with as many of its columns as fit."""

    header: Rows  # several lines if a heading is long
    body: Rows
    widths: list[float]  # shared by tables with the same headings, so that they line up
    footer: str


def blocks(sections: Sequence[Section], measure: Callable[[str], float], room: float, gap: float) -> list[Block]:
    """`room` is for the columns of numbers, each with a `gap` before it."""
    tables = []
    widths: dict[tuple[str, ...], list[float]] = {}
    for section in sections:
        (title, *headings), *body = section.rows
        wrapped = [[title], *(textwrap.wrap(one, _LONGEST_HEADING, break_on_hyphens=False) or [""] for one in headings)]
        height = max(map(len, wrapped))
        header = [list(line) for line in zip(*([""] * (height - len(lines)) + lines for lines in wrapped))]
        own = [max(map(measure, column)) for column in zip(*header, *body)]
        key = tuple(headings)
        widths[key] = [max(pair) for pair in zip(own, widths.get(key, own))]
        tables.append((key, own, header, body, section.footer))
    found = []
    for key, own, header, body, footer in tables:
        used = widths[key] if len(_parts(widths[key], room, gap)) == 1 else own
        parts = _parts(used, room, gap)
        for columns in parts:
            top, rest = ([[row[j] for j in columns] for row in rows] for rows in (header, body))
            shown = [used[j] for j in columns]
            found.append(Block([line for line in top if any(line)], rest, shown, footer * (columns is parts[-1])))
    return found


def _parts(widths: list[float], room: float, gap: float) -> list[list[int]]:
    """The columns of each block. All start with the labels."""
    parts, used = [[0]], 0.0
    for j, width in enumerate(widths[1:], 1):
        if used and used + gap + width > room:
            parts.append([0])
            used = 0
        parts[-1].append(j)
        used += gap + width
    return parts
