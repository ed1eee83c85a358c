"""Reconciling a formula's bars with `groups` and `re_formula`."""

from typing import Any

import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.cleaning import take
from meenvelope.data.labels import same_values
from meenvelope.data.subjects import read_groups
from meenvelope.data.table import Table
from meenvelope.design.structure.grouping import Factor, Grouping
from meenvelope.formula.syntax import Formula, given_twice
from meenvelope.over_time import PLANNED


def _position_of(ids: pd.Series, formula: Formula, table: Table) -> int | None:
    """The factor after a bar that these ids name: its own column, or the last of several."""
    named = [i for i, group in enumerate(formula.groups) if group and same_values(ids, table[group[-1]])]
    return min(named, key=lambda i: len(formula.groups[i]), default=None)


def subject_terms(
    formula: Formula, groups: Any, re_formula: str | None, residual: str | None, has_variances: bool, table: Table
) -> str | None:
    """`re_formula`, or its default where the subjects of `groups` have no bar of their own.

    `has_variances` says that rows differ in their variance, which is a model even with one row a subject.
    """
    named = [bar for bar in formula.bars if bar.group]
    if groups is None and not named:
        raise ValueError(
            "The model needs subjects: pass groups='id', or add '+ (1 | id)' to the formula. For independent "
            "rows, use ResponseEnvelope, or MultiMixedLM without residual= and residual_by=."
        )
    ids = read_groups(groups, table) if groups is not None and named else None
    if named and (ids is None or _position_of(ids, formula, table) is not None):
        if () in formula.groups:
            raise ValueError(given_twice(f"{named[0].text} | {':'.join(named[0].group)}", re_formula))
        return re_formula
    if ids is not None and () not in formula.groups and (residual is None or re_formula is not None):
        outer = ":".join(named[0].group)
        raise ValueError(
            f"The formula groups by {outer!r}, but groups= gives other ids ({ids.name!r}). For nested levels, "
            f"write both in the formula, as (1 | {outer}/{ids.name}), or give the subjects their re_formula."
        )
    if re_formula is None and residual in PLANNED:
        return "0"
    if re_formula is None and not named and has_variances and read_groups(groups, table).dropna().is_unique:
        return "0"
    return "1" if re_formula is None and named else re_formula


def read_grouping(formula: Formula, groups: Any, table: Table, selected: Array) -> Grouping:
    """With a factor for each of `formula.groups`."""
    ids, factors = None if groups is None else read_groups(groups, table), []
    for group in formula.groups:
        if group:
            factors.append(Factor(":".join(group), {name: take(table[name], selected) for name in group}))
            continue
        assert ids is not None
        name = ids.name if ids.name in table else _only_column_of(ids, table) or ids.name
        factors.append(Factor(name, {name: take(ids, selected)}, name in table and same_values(ids, table[name])))
    if () in formula.groups:
        return Grouping(factors, formula.groups.index(()))
    return Grouping(factors, None if ids is None else _position_of(ids, formula, table))


def _only_column_of(ids: pd.Series, table: Table) -> str | None:
    """Return the column that an unnamed array of ids was taken from, if just one holds them."""
    found = []
    for position, name in enumerate(table.names):
        column = table.column_at(position)
        try:
            if same_values(ids.iloc[:20], column.iloc[:20]) and same_values(ids, column):
                found.append(name)
        except (TypeError, ValueError):  # a column that the model does not use may hold anything
            continue
    return found[0] if len(found) == 1 else None
