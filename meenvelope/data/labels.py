"""Subject ids and factor levels: from values to integer codes, in an order that the dtype does not affect."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import distinct_texts
from meenvelope.data.cleaning import clean_column, distinct_values, is_text
from meenvelope.data.text import decoded


def as_index(values: list) -> pd.Index:
    """Return a flat index, also of tuples. Bytes are text, as in a clean column."""
    return pd.Index([decoded(value) for value in values], tupleize_cols=False)


def factorize(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes (-1 where missing) and the distinct clean values, in order of appearance."""
    codes, found = distinct_values(values)
    if isinstance(found, pd.CategoricalIndex):
        found = found.categories.take(found.codes)
    if found.dtype == np.int64:
        return codes, found
    # Cleaning comes second, when no missing value is left to turn large integer ids into floats.
    merged, distinct = pd.factorize(clean_column(pd.Series(found)))
    return np.append(merged, -1)[codes], distinct


def sort_order(labels: pd.Index) -> Array:
    try:
        return labels.argsort()
    except TypeError:  # values of several types
        return labels.map(repr).argsort()


def reorder(codes: Array, labels: pd.Index, order: Array) -> tuple[Array, pd.Index]:
    """Put the labels in the given order, leave out those that no code uses, and renumber the codes."""
    used = np.bincount(codes + 1, minlength=len(labels) + 1)[1:] > 0
    order = order[used[order]]
    if np.array_equal(order, np.arange(len(labels))):
        return codes, labels
    renumbered = np.full(len(labels) + 1, -1)
    renumbered[order] = np.arange(len(order))
    return renumbered[codes], labels[order]


def _as_numbers(labels: pd.Index) -> pd.Index:
    """Return the number that each string spells, or NaN."""
    return pd.Index(pd.to_numeric(labels.to_numpy(dtype=object), errors="coerce"))


def sort_subjects(codes: Array, labels: pd.Index) -> tuple[Array, pd.Index]:
    """Sort ids by value, so that 2 comes before 10 whether they are integers, floats or text."""
    if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    order = sort_order(labels)
    if is_text(labels):
        labels = pd.Index(labels.tolist())
        order = order[np.argsort(_as_numbers(labels).to_numpy()[order], kind="stable")]
    return reorder(codes, labels, order)


def match_labels(labels: pd.Index, known: pd.Index) -> Array:
    """Return the position in `known` of each distinct label, or -1. 3, 3.0 and "3" are the same label."""
    if not len(labels):
        return np.empty(0, dtype=np.intp)
    if is_text(labels) != is_text(known):
        if is_text(known) and labels.dtype.kind in "iuf":
            numbers = _as_numbers(known)
            unambiguous = np.flatnonzero(~numbers.duplicated(keep=False))
            return np.append(unambiguous, -1)[numbers[unambiguous].get_indexer(labels)]
        if known.dtype.kind in "iuf":
            labels = _as_numbers(labels)
        elif known.dtype.kind == "M":
            labels = pd.to_datetime(labels, format="ISO8601", errors="coerce")
    if "b" in (labels.dtype.kind, known.dtype.kind):  # pandas never matches True with 1
        labels, known = (side.astype(int) if side.dtype.kind == "b" else side for side in (labels, known))
    return known.get_indexer(labels)


def _as_r_name(text: str) -> str:
    """What R's readers make of a column's name: "7-a" becomes "X7.a"."""
    return re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else "X" + text)


def match_spellings(labels: pd.Index, known: pd.Index) -> Array:
    """As `match_labels`, and allowing for padding, or for R's having renamed one side, where that finds more."""
    best = match_labels(labels, known)
    if (best >= 0).all() or not (is_text(labels) or is_text(known)):
        return best
    own, other = (pd.Index([text.strip() for text in distinct_texts(side)], dtype=object) for side in (labels, known))
    for wanted, given in ((own, other), (own.map(_as_r_name), other), (own, other.map(_as_r_name))):
        if wanted.is_unique and given.is_unique:
            found = given.get_indexer(wanted)
            best = found if np.sum(found >= 0) > np.sum(best >= 0) else best
    return best


def known_codes(values: pd.Series, known: pd.Index, refusal: Callable[[pd.Index], Exception]) -> Array:
    """Return each value's position in `known`, or -1 where missing. `refusal` makes the error for unknown labels."""
    codes, found = factorize(values)
    positions = match_labels(found, known)
    if (positions < 0).any():
        raise refusal(found[positions < 0])
    return np.append(positions, -1)[codes]


def same_values(values: pd.Series, column: pd.Series) -> bool:
    """Whether both hold the same value in every row, whatever their dtypes."""
    if values.array.equals(column.array):
        return True
    (codes, labels), (other_codes, other_labels) = factorize(values), factorize(column)
    if not np.array_equal(codes, other_codes):
        return False
    return np.array_equal(match_labels(other_labels, labels), np.arange(len(labels)))
