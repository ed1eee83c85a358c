"""Recognising a response column that stacks several measurements, as ADaM's AVAL does those of PARAMCD."""

import re
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import count, listing, show
from meenvelope.data.labels import factorize
from meenvelope.data.order import read_order
from meenvelope.data.sampling import scattered
from meenvelope.data.table import Table
from meenvelope.design.repeats import number_rows

_STANDARD_NAME = re.compile(r"PARAM(CD|N)?|[A-Z]{2}TEST(CD)?", re.IGNORECASE)  # CDISC's
_USUAL_NAME = re.compile(
    r"variable|name|parameter|measure(ment)?|outcome|analyte|test|marker"
    r"|(gene|feature|protein|peptide|probe|assay|panel|metabolite|otu|asv|taxon)[_. ]?(id|name)?",
    re.IGNORECASE,
)
_SUBJECTS = 60  # are enough to see a layout
_APART = 0.75  # the share of the variance within a visit that tells measurements from replicates
_FEWEST_NUMBERED = 8  # levels, for their means to show that they follow no course over time


class Stacking(NamedTuple):
    note: str
    is_clear: bool  # whether the name of the column or the sizes of the values leave little doubt


def _are_visits(levels: pd.Index, codes: Array, y: Array) -> bool:
    """Whether the levels have an order, as visits and replicates do. Numbered genes too, but their means jump about."""
    texts = levels.map(str)
    if not (order := read_order(sorted(texts))).is_certain:
        return False
    means = pd.Series(y).groupby(codes).mean().reindex(texts.argsort()[order.natural])
    return len(levels) < _FEWEST_NUMBERED or not means.diff().var() > means.var()


def _candidates(table: Table, positions: Array, used: Container[str]) -> Iterator[tuple[str, Array, pd.Index]]:
    """The columns of labels that are not `used`, each with its codes and levels in some rows."""
    for i, (name, kind) in enumerate(zip(table.names, table.kinds())):
        is_numbered = kind in "iu" and _USUAL_NAME.fullmatch(name)
        if name not in used and (kind in "OSU" or is_numbered or _STANDARD_NAME.fullmatch(name)):
            with suppress(TypeError, ValueError, NotImplementedError):  # an unused column may hold anything
                codes, levels = factorize(table.column_at(i).iloc[positions])
                if 1 < len(levels) <= len(positions) / 2:
                    yield name, codes, levels


def find_stacking(
    table: Table,
    positions: Array,
    used: Container[str],
    group: Array,
    visit: list[Array],
    y: Array,
    response: str,
    owner: Array | None = None,
) -> Stacking | None:
    """The (N,) arrays of `visit` tell a subject's visits apart, and `owner` the responses, if they are fitted apart."""
    rows = np.flatnonzero((scattered(group.max() + 1) < _SUBJECTS / (group.max() + 1))[group] & ~np.isnan(y))
    visits, found = number_rows([one[rows] for one in (group, *visit, owner) if one is not None]), []
    for name, codes, levels in _candidates(table, positions[rows], used):
        is_standard = bool(_STANDARD_NAME.fullmatch(name))
        is_named = is_standard or bool(_USUAL_NAME.fullmatch(name))
        within = group[rows] if is_standard and owner is None else visits
        varies = pd.Series(codes).groupby(within).nunique() > 1
        if not varies.any() or (not is_named and _are_visits(levels, codes, y[rows])):
            continue
        if owner is not None:
            index = table.index[positions[rows]]
            found += _within_responses(name, is_named, codes, owner[rows], varies.to_numpy()[visits], index)
        elif varies.mean() > 0.5:
            departures = y[rows] - pd.Series(y[rows]).groupby(visits).transform("mean")
            is_apart = departures.groupby(codes).transform("mean").var() > _APART * departures.var()
            note = (
                f"{response!r} seems to stack several measurements, one for each level of {name!r} "
                f"({listing(levels, 3)}), and the model pools them. Fit each by itself with MultiMixedLM and "
                f"response_by={name!r}, or make a column of each with data.pivot()."
            )
            found += [Stacking(note, is_standard or bool(is_apart))] * bool(is_named or is_apart)
    return max(found, key=lambda one: one.is_clear, default=None)


def _within_responses(
    name: str, is_named: bool, codes: Array, owner: Array, varies: Array, index: pd.Index
) -> list[Stacking]:
    """As one assay on several panels. `varies` marks the rows whose response and visit have several of the `codes`."""
    by_response = pd.DataFrame({"codes": codes, "varies": varies}).groupby(owner)
    is_pooled = by_response["varies"].mean() > 0.5
    if not is_pooled.any() or not (is_named or by_response["codes"].nunique().eq(1).mean() >= 0.5):
        return []
    first = np.argmax(varies & (owner == is_pooled.idxmax()))
    note = (
        f"In {count(is_pooled.sum(), 'response')}, first in row {show(index[first])}, a visit has a row for each of "
        f"several levels of {name!r}. They are pooled as if they were independent. Keep one, average them, or join "
        f"{name!r} to the column of response_by."
    )
    return [Stacking(note, False)]
