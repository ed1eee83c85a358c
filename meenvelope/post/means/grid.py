"""The reference grid: the rows of x, averaged, that stand for each cell of a table of means or trends.

A term's columns depend on its own variables only, so each term is averaged over those alone. The grid over all
the factors, which grows exponentially with their number, is never built.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.estimation.linalg import row_blocks
from meenvelope.post.means.variables import Variable, Variables

WEIGHTS = ("equal", "proportional", "counterfactual")

_STEP = 2.0**-17  # of a variable's range: balances rounding against curvature, each near 1e-10
# The slope at a point, from the parabola through the next three. A jump at the point itself does not enter.
_STENCIL = (0.0, -2.5, 4.0, -1.5)


class Grid:
    """`shown` are the variables of the table, of which the last varies fastest."""

    def __init__(self, variables: Variables, shown: Sequence[str], weights: str) -> None:
        self._variables, self._weights = variables, weights
        self._shown = [variables.all[name] for name in shown]
        self._others = [one for name, one in variables.all.items() if name not in shown]
        self._observed = [one for one in self._others if self._follows_the_data(one)]
        self._counted = np.ones(len(variables.design.x), dtype=bool)
        for one in variables.all.values():
            if weights == "proportional" and one.codes is not None:
                self._counted &= one.codes >= 0
        if self._observed and not self._counted.any():
            raise ValueError("No fitted row has the levels in at, so there are no proportional weights.")

    def _follows_the_data(self, variable: Variable) -> bool:
        if self._weights == "counterfactual":
            return not variable.is_given
        return self._weights == "proportional" and variable.codes is not None

    def rows(self, slope: str | None = None) -> Array:
        """(*levels, k): each cell's combination of the terms, or its derivative in the variable `slope`."""
        rows = np.zeros((*(len(one.values) for one in self._shown), len(self._variables.design.x_names)))
        for names, columns in self._variables.columns.items():
            if not names and slope is None:
                rows[..., columns] = 1
            elif slope is None or slope in names:
                shape = [len(one.values) if one.name in names else 1 for one in self._shown]
                rows[..., columns] = self._average(names, columns, slope).reshape(*shape, -1)
        return rows

    def _average(self, names: frozenset[str], columns: list[int], slope: str | None) -> Array:
        """(cells, columns): some columns of x, for each cell of the shown variables among theirs."""
        shown = [one for one in self._shown if one.name in names]
        crossed = shown + [one for one in self._others if one.name in names and one not in self._observed]
        observed = [one for one in self._observed if one.name in names]
        examples, shares = self._distinct_rows(observed)
        shape = [*(len(one.values) for one in crossed), len(examples)]
        total, cells = math.prod(shape), math.prod(shape[: len(shown)])
        sums = np.zeros((cells, len(columns)))
        for part in row_blocks(total, len(self._variables.design.x_names)):
            points = np.arange(*part.indices(total))
            *places, example = np.unravel_index(points, shape)
            values = {one.name: one.values.array.take(place) for one, place in zip(crossed, places)}
            values |= {one.name: one.column.array.take(examples[example]) for one in observed}
            x = self._encode(values) if slope is None else self._derivative(values, slope)
            np.add.at(sums, points // (total // cells), x[:, columns] * shares[example, None])
        return sums / math.prod(shape[len(shown) : -1])

    def _distinct_rows(self, variables: list[Variable]) -> tuple[Array, Array]:
        """One fitted row for each combination of the variables' values, and the share of rows like it."""
        if not variables:
            return np.zeros(1, dtype=int), np.ones(1)
        counted = np.flatnonzero(self._counted)
        codes = np.column_stack([pd.factorize(one.column)[0][counted] for one in variables])
        _, first, counts = np.unique(codes, axis=0, return_index=True, return_counts=True)
        return counted[first], counts / len(counted)

    def _derivative(self, values: dict[str, Array], name: str) -> Array:
        """(points, k): from the right, except at the end of the data, where a spline may end too."""
        column, point = self._variables.all[name].column, np.asarray(values[name], dtype=float)
        step = _STEP * (float(column.max()) - float(column.min()))
        steps = np.where(point + len(_STENCIL) * step > column.max(), -step, step)
        x = [self._encode(values | {name: point + i * steps}) for i in range(len(_STENCIL))]
        return np.tensordot(_STENCIL, np.array(x) - x[1], 1) / steps[:, None]

    def _encode(self, values: dict[str, Array]) -> Array:
        """(points, k). Any fitted row can supply the variables on which the wanted columns do not depend."""
        first = np.zeros(len(next(iter(values.values()))), dtype=int)
        frame = pd.DataFrame({name: one.column.array.take(first) for name, one in self._variables.all.items()} | values)
        try:
            x = self._variables.design.encode(frame).x
        except ValueError as error:
            where = " and ".join(f"{name} = {listing(frame[name].drop_duplicates(), 4)}" for name in values)
            raise ValueError(f"Nothing can be estimated on a grid with {where}; see at=. {error}") from None
        if len(undefined := np.flatnonzero(~np.isfinite(x).all(axis=1))):
            where = " and ".join(f"{name} = {show(frame[name].iloc[undefined[0]])}" for name in values)
            raise ValueError(f"Nothing can be estimated at {where}: a term has no value there. Choose others in at=.")
        return x

    def notes(self) -> list[str]:
        """What was averaged over, what was held fixed, and what lies outside the data."""
        rest = [one for one in self._others if one not in self._observed]
        held = [one for one in rest if len(one.values) == 1]
        notes = []
        if self._observed:
            how = "as observed in" if self._weights == "counterfactual" else "with weights proportional to"
            names = ", ".join(one.name for one in self._observed)
            notes.append(f"Averaged over {names}, {how} the {self._counted.sum():,} rows.")
        if equal := [one for one in rest if one not in held]:
            names = ", ".join(one.name + (f" ({_values(one)})" if one.is_given else "") for one in equal)
            notes.append(f"Averaged over the levels of {names}, with equal weights.")
        held += [one for one in self._shown if one.codes is None and not one.is_given]
        for words, given in (("Held at the mean of the rows", False), ("Held at", True)):
            if settings := [f"{one.name} = {_values(one)}" for one in held if one.is_given == given]:
                notes.append(f"{words}: {', '.join(settings)}.")
        for one in self._variables.all.values():
            if not one.is_discrete and one.is_given:
                low, high = one.column.min(), one.column.max()
                if not one.values.between(low, high).all():
                    notes.append(f"Extrapolated: the data have {one.name} from {as_text(low)} to {as_text(high)}.")
        return notes


def as_text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, (float, np.floating)) else str(value)


def _values(variable: Variable) -> str:
    return ", ".join(map(as_text, variable.values))
