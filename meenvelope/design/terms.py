"""From the values of factors to the columns of a design matrix, coded as patsy codes them."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import patsy

from meenvelope._typing import Array
from meenvelope.design.factors import Factor, is_missing
from meenvelope.design.syntax import Term, factors_of
from meenvelope.design.wording import listing, show, unique_names


def term_name(term: Term, factors: Mapping[str, Factor]) -> str:
    return ":".join(factors[code].name for code in term) or "Intercept"


def least_widths(terms: tuple[Term, ...], factors: Mapping[str, Factor]) -> dict[str, int]:
    """Return a lower bound on each term's columns, known before any contrast matrix is built."""
    widths = {code: f.width if f.levels is None else len(f.levels) - 1 for code, f in factors.items()}
    return {term_name(term, factors): math.prod(widths[code] for code in term) for term in terms}


class Coding:
    """The columns of the fixed or the random part of a formula."""

    def __init__(self, terms: tuple[Term, ...], factors: Mapping[str, Factor]) -> None:
        self.factors = {code: factors[code] for code in factors_of(terms)}
        # Each column is a product over (factor, its contrast column or its own column's position).
        self._products: list[list[tuple[str, Array | int]]] = []
        self.positions: dict[Term, tuple[int, ...]] = {}
        self._lookups = {code: patsy.LookupFactor(f"f{i}") for i, code in enumerate(self.factors)}
        codes = {lookup: code for code, lookup in self._lookups.items()}
        names: list[str] = []
        for term, subterms in self._ask_patsy(terms).items():
            start = len(names)
            for subterm in subterms:
                choices = [self._choices(codes[factor], subterm) for factor in subterm.factors]
                for backwards in itertools.product(*reversed(choices)):  # the first factor varies fastest
                    names.append(":".join(name for name, _ in reversed(backwards)) or "Intercept")
                    self._products.append([part for _, part in reversed(backwards)])
            self.positions[tuple(codes[factor] for factor in term.factors)] = tuple(range(start, len(names)))
        self.names = unique_names(names)
        self.term_names = unique_names(term_name(term, factors) for term in self.positions)
        self.terms = dict(zip(self.term_names, self.positions.values()))

    def _ask_patsy(self, terms: tuple[Term, ...]) -> dict:
        """Let patsy order the terms and choose the contrasts, from stand-ins that have no rows."""
        stand_ins = {}
        for code, factor in self.factors.items():
            key = self._lookups[code].name()  # not the code, which could clash with patsy's column names
            if factor.levels is None:
                stand_ins[key] = np.empty((0, factor.width))
            elif len(factor.levels) == 1:
                raise ValueError(
                    f"{factor.name!r} is constant: it has the one level {show(factor.levels[0])} in the rows "
                    "that are used. Remove it from the formula."
                )
            else:
                stand_ins[key] = patsy.builtins.C([], factor.contrast, factor.levels.tolist())
        lookups = [patsy.Term([self._lookups[code] for code in term]) for term in terms]
        try:
            infos = patsy.design_matrix_builders([lookups], lambda: [stand_ins], patsy.EvalEnvironment([]))
        except (patsy.PatsyError, ValueError, TypeError) as error:
            custom = [(f, f.levels) for f in self.factors.values() if f.levels is not None and f.contrast is not None]
            levels = "".join(f" {f.name!r} has the levels {listing(known)}." for f, known in custom)
            raise ValueError(f"Cannot code the formula's factors: {error}.{levels}") from None
        return infos[0].term_codings

    def _choices(self, code: str, subterm: patsy.SubtermInfo) -> list[tuple[str, tuple[str, Array | int]]]:
        """List a factor's columns in a subterm, each as its name and its part in a product."""
        factor = self.factors[code]
        if factor.levels is None:
            suffixes = [f"[{i}]" for i in range(factor.width)] if factor.width > 1 else [""]
            return [(factor.name + suffix, (code, i)) for i, suffix in enumerate(suffixes)]
        contrast = subterm.contrast_matrices[self._lookups[code]]
        if len(contrast.matrix) != len(factor.levels):
            raise ValueError(
                f"The contrast of {factor.name!r} has {len(contrast.matrix)} rows, but the levels in use are "
                f"{listing(factor.levels)}. Give it one row a level."
            )
        pairs = zip(contrast.column_suffixes, contrast.matrix.T)
        return [(factor.name + suffix, (code, column)) for suffix, column in pairs]

    @property
    def widths(self) -> dict[str, int]:
        return {name: len(columns) for name, columns in self.terms.items()}

    def build(self, values: Mapping[str, Array], n_rows: int) -> Array:
        """Return the matrix. A row in which any factor is missing is all NaN."""
        matrix = np.ones((n_rows, len(self.names)), order="F")
        with np.errstate(over="ignore", invalid="ignore"):
            for column, product in zip(matrix.T, self._products):
                for code, part in product:
                    column *= values[code][:, part] if isinstance(part, int) else part[values[code]]
        for code in self.factors:
            matrix[is_missing(values[code])] = np.nan
        return matrix

    def empty_cells(self, values: Mapping[str, Array]) -> list[str]:
        """Describe an empty cell of each interaction that has one."""
        found = []
        for term, name in zip(self.positions, self.term_names):
            levels = {code: known for code in term if (known := self.factors[code].levels) is not None}
            shape = [len(known) for known in levels.values()]
            if len(shape) < 2:
                continue
            cells = np.ravel_multi_index([values[code] for code in levels], shape)
            empty = np.flatnonzero(np.bincount(cells, minlength=math.prod(shape)) == 0)
            if len(empty):
                cell = zip(levels.items(), np.unravel_index(empty[0], shape))
                where = " and ".join(f"{self.factors[c].name} = {show(known[i])}" for (c, known), i in cell)
                found.append(
                    f"The interaction {name!r} has an empty cell: no row has {where}. Merge levels or remove "
                    "the interaction."
                )
        return found
