"""Finding numbers, such as -99 or 999, that probably stand for a missing value."""

import re
from collections.abc import Iterator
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
_MEASURED = 10  # distinct values that mark a measurement; a dose or a schedule has fewer, and uneven steps
# The largest share of the rows. A 9 or a -1 in more than this is a visit or a coding, and a 0 is a baseline.
_DIGIT_SHARE, _OTHER_SHARE = 0.15, 0.2


@dataclass(frozen=True)
class _Candidate:
    value: float
    gap: float  # from the ordinary values, in units of their range
    low: float  # the ends of the ordinary values
    high: float
    n_ordinary: int  # distinct ones

    @property
    def is_usual(self) -> bool:
        return _is_usual(self.value)

    @property
    def stands_out(self) -> bool:
        if not self.is_usual:
            return self.gap > _OTHER_GAP
        has_wrong_sign = self.value < 0 and (self.low > 0 or (self.low == 0 and self.value <= -7))
        return self.gap > _USUAL_GAP or has_wrong_sign


def _is_usual(value: float) -> bool:
    return _USUAL_CODE.fullmatch(f"{value:.7g}") is not None  # seven digits, as float32 keeps of 999.9


def _candidates(distinct: Array) -> Iterator[_Candidate]:
    """Set the values at each end of the sorted `distinct` against those between them."""
    n = len(distinct)
    below = next((i for i in range(min(n, _MOST_CODES)) if not _is_usual(distinct[i])), _MOST_CODES)
    above = next((i for i in range(min(n, _MOST_CODES)) if not _is_usual(distinct[-1 - i])), _MOST_CODES)
    for ends, ordinary in (
        (distinct[: below or 1], distinct[below or 1 : max(n - above, 0)]),
        (distinct[::-1][: above or 1], distinct[below : max(n - (above or 1), 0)]),
    ):
        if len(ordinary) > 1:
            low, high = float(ordinary[0]), float(ordinary[-1])
            for value in map(float, ends):
                yield _Candidate(value, max(low - value, value - high) / (high - low), low, high, len(ordinary))


def _is_code(candidate: _Candidate, values: Array, group: Array) -> bool:
    rows = np.flatnonzero(values == candidate.value)
    share = len(rows) / len(values)
    if not candidate.is_usual:
        in_several_subjects = bool((group[rows] != group[rows[0]]).any())
        return in_several_subjects and share < _OTHER_SHARE and candidate.n_ordinary >= _MEASURED
    if abs(candidate.value) < 10:
        return len(rows) > 1 and (share < _DIGIT_SHARE or candidate.n_ordinary >= _MEASURED)
    return len(rows) > 1 or candidate.gap > _OTHER_GAP


def note_on_missing_codes(name: str, values: Array, group: Array, index: pd.Index) -> str | None:
    """Describe the suspected codes among (N,) numbers, whose subjects are `group`."""
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    sample = values[spread_sample(len(values))]
    # More rows can only narrow a gap, so a sample clears most columns.
    suspects = [each for each in _candidates(_distinct(np.append(sample, ends))) if each.stands_out]
    if not any(each.is_usual or np.count_nonzero(values == each.value) > 1 for each in suspects):
        return None
    codes = [each for each in _candidates(_distinct(values)) if each.stands_out and _is_code(each, values, group)]
    if not codes:
        return None
    found = sorted(each.value for each in codes)
    rows = np.isin(values, found)
    others = values[~rows]
    shown = [int(value) if value.is_integer() else value for value in found]
    return (
        f"{name!r} is {listing(shown).replace(' and ', ' or ')} in {count(rows.sum(), 'row')}, first in row "
        f"{show(index[np.argmax(rows)])}, while its other values run from {np.nanmin(others):.4g} to "
        f"{np.nanmax(others):.4g}. If that is a code for a missing value, use .replace({shown}, np.nan) on the column."
    )


def _distinct(values: Array) -> Array:
    return np.unique(values[~np.isnan(values)])
