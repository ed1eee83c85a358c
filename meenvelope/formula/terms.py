"""From the values of operands to the columns of a design matrix, coded as patsy codes them."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from meenvelope._typing import Array
from meenvelope._wording import listing, show, unique_names
from meenvelope.formula.operands import Operand, is_missing
from meenvelope.formula.patsy_adapter import Subterm, Term, code_terms
from meenvelope.formula.syntax import Bar, operands_of

_MOST_FACTORS = 10  # in one interaction: patsy weighs every subset of them, and they make over 1,000 cells


def term_name(term: Term, operands: Mapping[str, Operand]) -> str:
    return ":".join(operands[code].name for code in term) or "Intercept"


def least_widths(terms: tuple[Term, ...], operands: Mapping[str, Operand]) -> dict[str, int]:
    """Return a lower bound on each term's columns, known before any contrast matrix is built."""
    widths = {code: f.width if f.levels is None else len(f.levels) - 1 for code, f in operands.items()}
    return {term_name(term, operands): math.prod(widths[code] for code in term) for term in terms}


class Coding:
    """The columns of the fixed or the random part of a formula."""

    def __init__(self, terms: tuple[Term, ...], operands: Mapping[str, Operand]) -> None:
        self.operands = {code: operands[code] for code in operands_of(terms)}
        # Each column is a product over (operand, its contrast column or its own column's position).
        self._products: list[list[tuple[str, Array | int]]] = []
        self.positions: dict[Term, tuple[int, ...]] = {}
        names: list[str] = []
        for term, subterms in self._code(terms).items():
            start = len(names)
            for subterm in subterms:
                choices = [self._choices(code, contrast) for code, contrast in subterm.items()]
                for backwards in itertools.product(*reversed(choices)):  # the first operand varies fastest
                    names.append(":".join(name for name, _ in reversed(backwards)) or "Intercept")
                    self._products.append([part for _, part in reversed(backwards)])
            self.positions[term] = tuple(range(start, len(names)))
        self.names = unique_names(names)
        self.term_names = unique_names(term_name(term, operands) for term in self.positions)
        self.terms = dict(zip(self.term_names, self.positions.values()))

    def _code(self, terms: tuple[Term, ...]) -> dict[Term, list[Subterm]]:
        widths, factors = {}, {}
        for code, operand in self.operands.items():
            if operand.levels is None:
                widths[code] = operand.width
            elif len(operand.levels) == 1:
                raise ValueError(
                    f"{operand.name!r} is constant: it has the one level {show(operand.levels[0])} in the rows "
                    "that are used. Remove it from the formula."
                )
            else:
                factors[code] = operand.contrast, operand.levels.tolist()
        for term in terms:
            if sum(code in factors for code in term) > _MOST_FACTORS:
                raise ValueError(
                    f"The interaction {show(term_name(term, self.operands))} has more than {_MOST_FACTORS} factors. "
                    "Use fewer, or combine them into one column."
                )
        try:
            return code_terms(terms, widths, factors)
        except ValueError as error:
            custom = [(f, f.levels) for f in self.operands.values() if f.levels is not None and f.contrast is not None]
            levels = "".join(f" {f.name!r} has the levels {listing(known)}." for f, known in custom)
            raise ValueError(f"Cannot code the formula's factors: {error}.{levels}") from None

    def _choices(self, code: str, contrast: Any) -> list[tuple[str, tuple[str, Array | int]]]:
        """List an operand's columns in a subterm, each as its name and its part in a product."""
        operand = self.operands[code]
        if operand.levels is None:
            suffixes = [f"[{i}]" for i in range(operand.width)] if operand.width > 1 else [""]
            return [(operand.name + suffix, (code, i)) for i, suffix in enumerate(suffixes)]
        if len(contrast.matrix) != len(operand.levels):
            raise ValueError(
                f"The contrast of {operand.name!r} has {len(contrast.matrix)} rows, but the levels in use are "
                f"{listing(operand.levels)}. Give it one row a level."
            )
        pairs = zip(contrast.column_suffixes, contrast.matrix.T)
        return [(operand.name + suffix, (code, column)) for suffix, column in pairs]

    @property
    def widths(self) -> dict[str, int]:
        return {name: len(columns) for name, columns in self.terms.items()}

    def build(self, values: Mapping[str, Array], n_rows: int) -> Array:
        """Return the matrix. A row in which any operand is missing is all NaN."""
        matrix = np.empty((n_rows, len(self.names)), order="F")
        with np.errstate(over="ignore", invalid="ignore"):
            for column, product in zip(matrix.T, self._products):
                parts = (
                    values[code][:, part] if isinstance(part, int) else part[values[code]] for code, part in product
                )
                column[:] = next(parts, 1.0)
                for part in parts:
                    column *= part
        for code in self.operands:
            matrix[is_missing(values[code])] = np.nan
        return matrix


class GroupColumns(NamedTuple):
    """The random terms of one grouping factor."""

    start: int  # among all the columns
    names: tuple[str, ...]
    blocks: tuple[int, ...]  # for each column; only those that share a number are correlated


class RandomCoding:
    def __init__(self, bars: tuple[Bar, ...], operands: Mapping[str, Operand]) -> None:
        self.codings = [Coding(bar.terms, operands) for bar in bars if bar.terms]
        self.operands = {code: operand for coding in self.codings for code, operand in coding.operands.items()}
        self.names: tuple[str, ...] = ()
        self.widths: dict[str, int] = {}
        self.groups: dict[tuple[str, ...], GroupColumns] = {}
        codings = iter(self.codings)
        for bar in bars:
            start, names, blocks = self.groups.setdefault(bar.group, GroupColumns(len(self.names), (), ()))
            if bar.terms:
                coding = next(codings)
                for i, (term, width) in enumerate(coding.widths.items()):
                    blocks += (len(names) + (0 if bar.correlated else i),) * width
                    self.widths[term] = self.widths.get(term, 0) + width
                if repeated := [name for name in coding.names if name in names]:
                    raise ValueError(
                        f"The random term {repeated[0]!r} is given twice for {':'.join(bar.group)!r}. To leave out "
                        "an intercept, write (0 + t | id)."
                    )
                self.groups[bar.group] = GroupColumns(start, names + coding.names, blocks)
                self.names += coding.names

    def build(self, values: Mapping[str, Array], n_rows: int) -> Array:
        parts = [coding.build(values, n_rows) for coding in self.codings]
        return parts[0] if len(parts) == 1 else np.hstack([np.empty((n_rows, 0)), *parts])
