"""From the ids of a model's grouping factors to its levels, innermost first."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.data.labels import factorize, sort_subjects
from meenvelope.data.layout import explain_gaps
from meenvelope.data.sampling import scattered
from meenvelope.design.checks import Columns
from meenvelope.design.repeats import number_rows
from meenvelope.design.structure.levels import Level, are_crossed
from meenvelope.formula.random_coding import GroupColumns


@dataclass(frozen=True)
class Factor:
    """A grouping factor, before any row is dropped."""

    name: str
    ids: Mapping[str, pd.Series]  # by the name of each column that it is made of
    in_data: bool = True  # whether new data will have those columns


class Grouping:
    """`subject` is the position of the factor that `groups` names; by default the subject is the innermost."""

    def __init__(self, factors: Sequence[Factor], subject: int | None = None) -> None:
        self._factors, self._subject = factors, subject
        ids = {name: values for factor in factors for name, values in factor.ids.items()}
        self._coded = {name: factorize(values) for name, values in ids.items()}

    @property
    def missing(self) -> dict[str, Array]:
        return {name: codes < 0 for name, (codes, _) in self._coded.items()}

    def _codes(self, factor: Factor) -> Array:
        codes = [self._coded[name][0] for name in factor.ids]
        return codes[0] if len(codes) == 1 else np.where(np.min(codes, axis=0) < 0, -1, number_rows(codes))

    @property
    def subjects(self) -> Array | None:
        """A code for each row's subject, if the model has any. A missing id is -1."""
        factors = self._factors if self._subject is None else [self._factors[self._subject]]
        return max(map(self._codes, factors), key=lambda codes: codes.max(initial=0), default=None)

    def within_subject(self) -> list[tuple[str, Array]]:
        """The factors that lie in the subject, or all if none is named, the coarsest first. A missing id is -1."""
        found = [(factor.name, self._codes(factor)) for factor in self._factors]
        if self._subject is not None:
            subject = found[self._subject][1]
            found = [(name, one) for name, one in found if pd.Series(subject).groupby(one).nunique().loc[0:].max() == 1]
        return sorted(found, key=lambda pair: len(np.unique(pair[1])))

    def advice_on_gaps(self, columns: Mapping[str, pd.Series]) -> list[str]:
        """Say how to fill in an id, or clean columns of predictors, recorded on only some of a subject's rows."""
        if not self._coded:
            return []
        name, (codes, labels) = max(self._coded.items(), key=lambda item: len(item[1][1]))
        if np.count_nonzero(codes >= 0) == len(labels) < len(codes) and codes[0] >= 0:
            return [
                f"Each id in {name!r} is on one row only. If the blank rows below it are that subject's, as with "
                f"merged cells, fill them with data[{name!r}].ffill()."
            ]
        gappy = (explain_gaps(column, values, name, codes) for column, values in columns.items() if values.hasnans)
        return [advice for advice in gappy if advice is not None][:1]

    def levels(self, rows: Array, z: Columns, parts: Sequence[GroupColumns]) -> tuple[tuple[Level, ...], int]:
        """The levels of the kept rows, and the subject's position among them. `parts` go with the factors."""
        if not self._factors:
            return (Level.of_rows(len(rows)),), 0
        levels = []
        for factor, (start, names, blocks) in zip(self._factors, parts):
            codes, labels = self._clusters(factor, rows, bool(names))
            columns = tuple(factor.ids) if factor.in_data else ()
            levels.append(Level(codes, labels, z.values[:, start : start + len(names)], names, blocks, columns, start))
        ordered = sorted(levels, key=lambda level: -len(level.labels))
        check_levels(ordered)
        if empty := [level for level in ordered[1:] if not level.z_names]:
            raise ValueError(
                f"{empty[0].name!r} holds the level {ordered[0].name!r}, so it needs random terms of its own."
            )
        return tuple(ordered), 0 if self._subject is None else ordered.index(levels[self._subject])

    def _clusters(self, factor: Factor, rows: Array, has_terms: bool) -> tuple[Array, pd.Index]:
        coded = (self._coded[name] for name in factor.ids)
        (codes, labels), *others = (
            sort_subjects(every if len(rows) == len(every) else every[rows], found) for every, found in coded
        )
        if others:
            parts = [labels]
            for more, known in others:
                keys, codes = np.unique(codes * len(known) + more, return_inverse=True)
                parts = [*(part[keys // len(known)] for part in parts), known[keys % len(known)]]
            labels = pd.MultiIndex.from_arrays(parts).to_flat_index()
        noun = "subject" if len(self._factors) == 1 else "cluster"
        if len(labels) == 1:
            advice = "Check groups=, or use ResponseEnvelope or MultiMixedLM for a model without random effects."
            raise ValueError(
                f"There is only one {noun}: {factor.name!r} is {show(labels[0])} in every row that is used. "
                + (advice if len(self._factors) == 1 else "Remove that level.")
            )
        if len(labels) == len(codes) and (has_terms or len(self._factors) > 1):
            advice = (
                "Check groups=, or bring wide data to one row a visit with pd.wide_to_long. For independent rows, "
                "leave out the random terms and groups=, and use ResponseEnvelope or MultiMixedLM."
            )
            raise ValueError(
                f"There is only one row for every {noun} in {factor.name!r}, so random effects cannot be told "
                "from residuals. " + (advice if len(self._factors) == 1 else "Remove that level.")
            )
        return codes, labels.rename(factor.name)


def check_levels(levels: Sequence[Level]) -> None:
    for inner, outer in itertools.combinations(levels, 2):
        if len(inner.labels) == len(outer.labels) and inner.lies_in(outer):
            raise ValueError(
                f"{inner.name!r} and {outer.name!r} group the rows alike, so their random effects cannot be told "
                "apart. Keep one."
            )
    if are_crossed(levels) and (empty := [level.name for level in levels if not level.z_names]):
        raise ValueError(f"Among crossed factors each needs random terms of its own, and {empty[0]!r} has none.")


def _restarts(ids: Level, groups: Level) -> bool:
    """Whether groups of different sizes each have the first so many ids, with several rows for each."""
    own, group = np.divmod(np.unique(ids.group * len(groups.labels) + groups.group), len(groups.labels))
    counts, highest = np.bincount(group), np.zeros(len(groups.labels), dtype=np.intp)
    np.maximum.at(highest, group, own)
    return bool(np.array_equal(highest + 1, counts) and np.ptp(counts) and 2 * len(own) <= len(ids.group))


def on_crossing(levels: Sequence[Level]) -> tuple[list[str], list[str]]:
    """Notes and doubts. Ids that restart in each site look crossed with the sites."""
    pairs = [(inner, outer) for inner, outer in itertools.combinations(levels, 2) if not inner.lies_in(outer)]
    doubts = [
        f"{ids.name!r} and {groups.name!r} are fitted as crossed, but {ids.name!r} seems to start again in each "
        f"{groups.name!r}. If those are different subjects, write (1 | {groups.name}/{ids.name})."
        for pair in pairs
        for ids, groups in (pair, pair[::-1])
        if _restarts(ids, groups)
    ]
    notes = [
        f"{inner.name!r} and {outer.name!r} are crossed: a value of one is the same wherever it occurs. If ids merely "
        "restart in each group, write (1 | group/id)."
        for inner, outer in pairs[:1]
    ]
    return ([], doubts[:1]) if doubts else (notes, [])


def doubts_about_confounding(levels: Sequence[Level], x: Columns, terms: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Name a random term whose effects the fixed terms could all stand for, as the arms do for one batch an arm."""
    doubts, k = [], len(x.names)
    for level in (one for one in levels if len(one.labels) <= k):
        for name, z in zip(level.z_names, level.z.T):
            effects = z * np.exp(scattered(len(level.labels)))[level.group]  # if x fits these, it fits any
            found = Columns(np.column_stack([x.values, effects]), (*x.names, name)).dependences()
            if found and found[-1].column == k:
                fixed = [term for term, own in terms.items() if set(own) & set(found[-1].columns)]
                doubts.append(
                    f"The random {name} of {level.name!r} is confounded with the fixed {listing(fixed, 4)}: no degrees "
                    f"of freedom are left for its variance, and tests that compare levels of {level.name!r} mean "
                    "nothing. Remove one of the two; the other then stands for both."
                )
    return doubts
