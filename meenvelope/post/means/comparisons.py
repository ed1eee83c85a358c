"""Contrasts among the cells of a table of means, trends or other contrasts."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._typing import Array
from meenvelope._wording import listing, show, suggest, unique_names
from meenvelope.post.means.estimates import MOST_CELLS, Axis, Estimates
from meenvelope.post.means.grid import as_text
from meenvelope.post.names import Lookup, as_list

METHODS = ("pairwise", "reference", "consecutive")
# Of the terms of a sum: what is left below this is rounding, whose t statistic would be that of a real effect.
_CANCELLED = 1e-12
_CANCELLED_SLOPES = 1e-7  # numerical derivatives keep fewer digits


def contrast(source: Estimates, method: Any, across: Any, reference: Any) -> Estimates:
    """Compare the levels of the axes `across`, within each level of the others."""
    chosen = _chosen_axes(source, across)
    others = [i for i in range(len(source.axes)) if i not in chosen]
    names, weights = _weights(_Cells([source.axes[i] for i in chosen]), method, reference)
    if source.logs and np.any(np.abs(weights.sum(axis=1)) > _CANCELLED * np.abs(weights).sum(axis=1)):
        raise ValueError("With back_transform, a contrast is a ratio only if its weights sum to zero.")
    k, shape = source.rows.shape[1], [len(axis.levels) for axis in source.axes]
    rows = source.rows.reshape(*shape, k).transpose(*others, *chosen, -1).reshape(-1, weights.shape[1], k)
    _check_count(len(rows) * len(weights))
    combined, rounding = weights @ rows, _CANCELLED if source.slope is None else _CANCELLED_SLOPES
    combined[np.abs(combined) <= rounding * (np.abs(weights) @ np.abs(rows))] = 0
    by = [source.axes[i] for i in others]
    inner = by.pop().levels if source.is_contrast else []
    is_pairwise = isinstance(method, str) and method == "pairwise" and len(inner) <= 1
    names = [f"({first}) x ({second})" for first in inner for second in names] or names
    return replace(
        source,
        by=tuple(by),
        compared=(Axis("contrast", list(unique_names(names))),),
        rows=combined.reshape(-1, k),
        is_contrast=True,
        pairs_of=weights.shape[1] if is_pairwise else None,
    )


def _check_count(contrasts: int) -> None:
    if contrasts > MOST_CELLS:
        raise ValueError(f"These are {contrasts:,} contrasts; the limit is {MOST_CELLS:,}. Choose levels in at=.")


def _chosen_axes(source: Estimates, across: Any) -> list[int]:
    names = [axis.name for axis in (source.by if source.is_contrast else source.axes)]
    if across is None:
        chosen = list(range(0 if source.is_contrast else len(source.by), len(names)))
    else:
        chosen = []
        for typed in as_list(across, "variable"):
            if (name := Lookup(names).find(typed)) is None:
                advice = suggest(str(typed), names, "variables")
                raise ValueError(f"across names {show(typed)}, which is not a variable of this table. {advice}")
            chosen.append(names.index(name))
    if not chosen:
        raise ValueError("There is nothing to compare. Name a variable in specs, or for a second contrast in by.")
    return list(dict.fromkeys(chosen))


class _Cells:
    """The combinations of levels that are compared."""

    def __init__(self, axes: list[Axis]) -> None:
        self.variables = listing(axis.name for axis in axes)
        cells = list(itertools.product(*(axis.levels for axis in axes)))
        self.levels = [cell[0] if len(axes) == 1 else cell for cell in cells]
        self.names = [" ".join(_name(axis, level) for axis, level in zip(axes, cell)) for cell in cells]
        self.reference = int(np.ravel_multi_index([one.reference for one in axes], [len(one.levels) for one in axes]))

    def place(self, level: Any) -> int:
        if not (pd.api.types.is_scalar(level) or isinstance(level, tuple)) or level not in self.levels:
            raise ValueError(f"{show(level)} is not a level of {self.variables}, which has {listing(self.levels, 12)}.")
        return self.levels.index(level)


def _name(axis: Axis, level: Any) -> str:
    """A number takes its variable's name, so that "visit3 - visit1" is not read as 2."""
    if not isinstance(level, str):
        return axis.name + as_text(level)
    return f"({level})" if "-" in level else level


def _weights(cells: _Cells, method: Any, reference: Any) -> tuple[list[str], Array]:
    """The contrasts' names, and their (contrasts, cells) weights."""
    if reference is not None and not (isinstance(method, str) and method == "reference"):
        raise ValueError('reference= goes with the method "reference".')
    if not isinstance(method, str):
        return _own_weights(cells, method)
    check_choice("method", method, METHODS)
    if (count := len(cells.levels)) < 2:
        raise ValueError(f"{cells.variables} has one value here, so there is nothing to compare. Give several in at=.")
    if method == "pairwise":
        _check_count(math.comb(count, 2))
        pairs = list(itertools.combinations(range(count), 2))
    elif method == "consecutive":
        pairs = [(i + 1, i) for i in range(count - 1)]
    else:
        control = cells.reference if reference is None else cells.place(reference)
        pairs = [(i, control) for i in range(count) if i != control]
    weights = np.zeros((len(pairs), count))
    np.put_along_axis(weights, np.array(pairs), np.array([1.0, -1.0]), axis=1)
    return [f"{cells.names[i]} - {cells.names[j]}" for i, j in pairs], weights


def _own_weights(cells: _Cells, given: Any) -> tuple[list[str], Array]:
    if isinstance(given, pd.DataFrame):
        named = list(given.fillna(0).iterrows())
    elif not pd.api.types.is_list_like(given) or not len(given):
        raise TypeError(f"method must be one of {listing(METHODS)}, or weights; got {show(given)}.")
    elif not any(map(pd.api.types.is_list_like, given.values() if isinstance(given, Mapping) else given)):
        named = [("c0", given)]
    else:
        named = list(given.items()) if isinstance(given, Mapping) else [(f"c{i}", row) for i, row in enumerate(given)]
    if not named:
        raise ValueError("The table of weights has no rows.")
    return [str(name) for name, _ in named], np.array([_own_row(cells, name, row) for name, row in named])


def _own_row(cells: _Cells, name: Any, row: Any) -> Array:
    """From a weight for every cell in order, or from weights by level."""
    if isinstance(row, (Mapping, pd.Series)):
        by_place = {cells.place(level): weight for level, weight in row.items()}
        row = [by_place.get(i, 0) for i in range(len(cells.levels))]
    try:
        weights = np.asarray(row, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(cells.levels),) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(
            f"The contrast {show(name)} needs {len(cells.levels)} finite weights, not all zero, for "
            f"{listing(cells.levels, 12)}; got {show(row)}."
        )
    return weights
