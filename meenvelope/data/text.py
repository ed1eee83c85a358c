"""Recognising text that was probably meant as something else."""

import re
import unicodedata

import pandas as pd

from meenvelope._wording import count, listing, show

_PLAIN_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DECIMAL_COMMA = r"\s*[-+]?[\d. ]*,\d+(?:[eE][-+]?\d+)?\s*"
_THOUSANDS = r"\s*[-+]?\d{1,3}(?:,\d{3})+(?:\.\d*)?\s*"
# A number as people write it: padded, censored, in brackets, with separators, a currency or a per cent sign.
_WRITTEN_NUMBER = r"[\s<>=≤≥$€£¥('−+-]*[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[\s%$€£)-]*"
_DATE = r"\s*(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{2,4})(?:[ T]\d.*)?\s*"
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\s\x00-\x1f\u200b-\u200f\ufeff]+|\.\s*$")
ALIKE = "only in case or spaces, or in how they are typed"
_MISSING_MARKS = {".", "?", "n/a", "na", "nan", "null", "#n/a", "<na>"}


def _matching(distinct: pd.Series, pattern: str) -> pd.Series:
    return distinct[distinct.str.fullmatch(pattern).to_numpy(dtype=bool)]


def _unreadable(distinct: pd.Series) -> pd.Series:
    return distinct.drop(_matching(distinct, _PLAIN_NUMBER).index)


def explain_text(name: str, distinct: pd.Series) -> str:
    """Say why a column with these distinct strings is not numeric, and how to make it so."""
    odd = _unreadable(distinct.str.strip())
    if odd.empty:
        return f"{name!r} holds numbers as text, such as {show(distinct.iloc[0])}. Use pd.to_numeric."
    if len(dates := _matching(odd, _DATE)) > len(distinct) / 2:
        return (
            f"{name!r} holds dates as text, such as {show(dates.iloc[0])}. Convert them with pd.to_datetime, "
            "then to numbers such as days since the start."
        )
    thousands, commas = _matching(odd, _THOUSANDS), _matching(odd, _DECIMAL_COMMA)
    if len(commas.index.difference(thousands.index)):
        return (
            f"{name!r} holds text that looks like numbers with decimal commas, such as "
            f"{show(commas.iloc[0])}. Read the file with decimal=','."
        )
    if len(thousands):
        return (
            f"{name!r} holds text such as {show(thousands.iloc[0])}. Read the file with thousands=',' if "
            "the commas separate thousands, or with decimal=',' if they are decimal commas."
        )
    if (odd == name).any():
        return f"{name!r} holds its own name as text. Remove the repeated header row and read the file again."
    return (
        f"{name!r} holds text that is not a plain number: {listing(odd, 3)}. Correct those values, or "
        "mark them as missing with na_values= or pd.to_numeric(..., errors='coerce')."
    )


def fold(text: str) -> str:
    """Remove what a reader would overlook: case, spaces, invisible characters, Unicode form, a last dot."""
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", text).casefold())


def _near_duplicates(distinct: pd.Series) -> list[str]:
    """Return the first set of strings that read the same."""
    folded = distinct.map(fold)
    repeated = folded[folded.duplicated()]
    return [] if repeated.empty else distinct[folded == repeated.iloc[0]].tolist()


def doubts_about_levels(name: str, levels: pd.Index, declared: bool) -> list[str]:
    """Return notes on the text levels of a predictor. `declared` says that the user asked for a factor."""
    distinct, doubts = pd.Series(levels, dtype=object), []
    if alike := _near_duplicates(distinct):
        doubts.append(
            f"The levels {listing(alike)} of {name!r} differ {ALIKE}, and are kept apart. To merge them, "
            "use .str.strip().str.lower() or .replace()."
        )
    if declared:
        return doubts
    marks = distinct[distinct.str.strip().str.casefold().isin(_MISSING_MARKS)]
    if len(_matching(distinct, f"{_WRITTEN_NUMBER}|{_DATE}")) > (len(distinct) - len(marks)) / 2:
        doubts.append(
            f"The predictor {name!r} looks numeric but is used as a factor with "
            f"{count(len(distinct), 'level')}: {explain_text(name, distinct)} "
            "If it is a factor, wrap it in C()."
        )
    elif len(marks):
        doubts.append(
            f"The level {show(marks.iloc[0])} of {name!r} looks like a mark for a missing value. If it is, "
            "read the file with na_values=; if not, wrap the predictor in C()."
        )
    return doubts


def doubts_about_ids(name: str, labels: pd.Index) -> list[str]:
    """Return notes on text ids that may split one subject, or join several."""
    distinct = pd.Series(labels, dtype=object)
    if alike := _near_duplicates(distinct):
        return [
            f"The ids {listing(alike)} in {name!r} differ {ALIKE}, and count as different subjects. To "
            "merge them, use .str.strip().str.lower() or .replace()."
        ]
    odd = _unreadable(distinct)
    if len(odd) < len(distinct):
        values = distinct.drop(odd.index).astype(float)
        repeated = values[values.duplicated() & (values.abs() < 2**53)]
        if len(repeated):
            return [
                f"The ids {listing(distinct[values.index[values == repeated.iloc[0]]])} in {name!r} are one "
                "number written in several ways, and count as different subjects. To merge them, use "
                "pd.to_numeric."
            ]
    if len(odd) > len(distinct) / 5:
        odd = odd[odd.str.strip().str.casefold().isin(_MISSING_MARKS)]
    if odd.empty:
        return []
    return [
        f"Some ids in {name!r} are unlike the rest, and each counts as a subject: {listing(odd, 3)}. "
        "Correct them, or set them to NaN if they stand for a missing id."
    ]
