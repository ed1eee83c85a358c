"""Finding numbers, such as -99 or 999, that probably stand for a missing value."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import count, listing, show
from meenvelope.data.sampling import spread_sample

# Runs of one digit, and 95 to 98 or 995 to 998 for "refused" and its kin; 99.9 and 999.99 too.
_USUAL_CODE = re.compile(r"-[1-9]|9|-?(?:9+[5-9](?:\.9+)?|([678])\1+)|-10{2,}")
_MOST_CODES = 4  # at one end of a column: refused, unknown, not asked, not applicable
# The least distance from the other values, in units of their range.
_USUAL_GAP = 0.5  # for a usual code that recurs: 99 among ages of 30 to 70
_OTHER_GAP = 1.0  # for a usual code that occurs once, and for any other value that recurs
_STEPS = 2  # the least distance in the other values' mean steps: 95 to 98 are ordinary beside 99 and 100
_MEASURED = 10  # distinct values that mark a measurement; a dose or a schedule has fewer, and uneven steps
# The largest share of the rows. A 9 or a -1 in more than this is a visit or a coding, and a 0 is a baseline.
_USUAL_SHARE, _DIGIT_SHARE, _OTHER_SHARE = 0.5, 0.15, 0.2


def is_usual_code(value: float) -> bool:
    return _USUAL_CODE.fullmatch(f"{value:.7g}") is not None  # seven digits, as float32 keeps of 999.9


@dataclass(frozen=True)
class _End:
    """Some values at one end of a column, set against its ordinary ones."""

    values: Array  # distinct, with the nearest to the ordinary ones last
    ordinary: Array  # distinct and sorted; at least two

    @property
    def is_usual(self) -> bool:
        return is_usual_code(self.values[-1])

    @property
    def gap(self) -> float:
        low, high, nearest = float(self.ordinary[0]), float(self.ordinary[-1]), float(self.values[-1])
        return max(low - nearest, nearest - high) / (high - low)

    @property
    def stands_out(self) -> bool:
        if self.gap <= _STEPS / (len(self.ordinary) - 1):
            return False
        if not self.is_usual:
            return self.gap > _OTHER_GAP
        has_wrong_sign = self.values[-1] < 0 <= self.ordinary[0]
        return self.gap > _USUAL_GAP or bool(has_wrong_sign)

    @property
    def is_in_tail(self) -> bool:
        """Whether skewed counts could reach the value: it is to their largest as that is to their middle, or less."""
        are_counts = self.ordinary[0] >= 0 and not (self.ordinary % 1).any()
        return bool(are_counts and 0 < self.values[-1] * np.median(self.ordinary) < self.ordinary[-1] ** 2)

    def holds_codes(self, column: Array, group: Array) -> bool:
        """Judge by how often the values occur in the (N,) column, and in how many of its subjects."""
        rows = np.flatnonzero(np.isin(column, self.values))
        share, n_subjects = len(rows) / len(column), len(np.unique(group[rows]))
        is_measured, is_far = len(self.ordinary) >= _MEASURED, self.gap > _OTHER_GAP
        if self.is_usual and abs(self.values[-1]) >= 10:
            return share < _USUAL_SHARE and (len(rows) > 1 or (is_far and not self.is_in_tail))
        if n_subjects > group.max() / 2 and not (self.is_usual and is_measured and is_far):
            return False  # a visit that most subjects have
        if self.is_usual:
            is_likely = is_far or abs(self.values[-1]) == 9  # a -1 or a -2 is often just a small score
            return len(rows) > 1 and (is_measured or (is_likely and share < _DIGIT_SHARE))
        return n_subjects > 1 and share < _OTHER_SHARE and is_measured


def _far_ends(values: Array) -> list[_End]:
    """Cut off as many values as stand out: at each end, a run of usual codes or one other value."""
    distinct = np.unique(values[~np.isnan(values)].astype(float))
    sides = distinct, distinct[::-1]
    longest = [max(1, len(list(itertools.takewhile(is_usual_code, side[:_MOST_CODES])))) for side in sides]
    for cuts in sorted(itertools.product(*(range(most + 1) for most in longest)), key=sum, reverse=True):
        ordinary = distinct[cuts[0] : max(len(distinct) - cuts[1], 0)]
        ends = [_End(side[:cut], ordinary) for side, cut in zip(sides, cuts) if cut]
        if len(ordinary) > 1 and all(end.stands_out for end in ends):
            return ends
    return []


def note_on_missing_codes(name: str, values: Array, group: Array, index: pd.Index) -> str | None:
    """Describe the suspected codes among (N,) numbers, whose subjects are `group`."""
    extremes = [np.fmin.reduce(values), np.fmax.reduce(values)]
    # More rows can only narrow a gap, so a sample clears most columns.
    suspects = _far_ends(np.append(values[spread_sample(len(values))], extremes))
    if not any(end.is_usual or np.count_nonzero(values == end.values[0]) > 1 for end in suspects):
        return None
    found = sorted(float(code) for end in _far_ends(values) if end.holds_codes(values, group) for code in end.values)
    if not found:
        return None
    rows = np.isin(values, found)
    others = values[~rows]
    shown = [int(value) if value.is_integer() else value for value in found]
    return (
        f"{name!r} is {listing(shown).replace(' and ', ' or ')} in {count(rows.sum(), 'row')}, first in row "
        f"{show(index[np.argmax(rows)])}, while its other values run from {np.nanmin(others):.4g} to "
        f"{np.nanmax(others):.4g}. If that is a code for a missing value, use .replace({shown}, np.nan) on the column."
    )
