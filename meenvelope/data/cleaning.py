"""The one place where a column of any dtype becomes one of a few plain kinds.

A clean column is a new Series with a default index. It holds float64, int64, bool, dates, durations,
categories, or objects (text, as a rule). Fitting and prediction both go through `clean_column`.
"""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.data.text import XPORT_ZERO, explain_labelled, explain_text, plain_value

_NUMBERS = (numbers.Real, Decimal)


def clean_column(values: pd.Series) -> pd.Series:
    """Return a copy of a column in a plain dtype. Bytes are text, and blank text is missing."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _clean_categories(values.array)
    if dtype.kind in "iuf":
        if dtype.kind == "f" or values.hasnans:
            floats = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
            floats[floats == XPORT_ZERO] = 0
            return pd.Series(floats, copy=False)
        too_large = dtype.kind == "u" and len(values) and values.max() >= 2**63
        return pd.Series(values.to_numpy(dtype=np.uint64 if too_large else np.int64, copy=True), copy=False)
    if dtype.kind == "b" and not values.hasnans:
        return pd.Series(values.to_numpy(dtype=bool, copy=True))
    if isinstance(dtype, pd.ArrowDtype):
        return clean_column(values.array.__arrow_array__().to_pandas())
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Series(values.array.to_timestamp())
    if dtype.kind in "mMc":
        return pd.Series(values.array.copy())
    return _clean_objects(values)


def _clean_categories(values: pd.Categorical) -> pd.Series:
    if values.categories.dtype.kind not in "OSUf" or isinstance(values.categories, pd.IntervalIndex):
        return pd.Series(values.copy())
    levels = values.categories.tolist()
    plain = [plain_value(level) for level in levels]
    if all(new is old for new, old in zip(plain, levels)):
        return pd.Series(values.copy())
    merged, distinct = pd.factorize(pd.Series(plain))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[values.codes], distinct, values.ordered))


def distinct_values(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes (-1 where missing) and the distinct values as they stand."""
    if values.dtype == np.int64 and len(values) and values.is_monotonic_increasing:  # as ids mostly are
        ids = values.to_numpy()
        starts = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
        return np.repeat(np.arange(len(starts)), np.diff(starts, append=len(ids))), pd.Index(ids[starts])
    if values.dtype.kind == "S":
        values = values.astype(object)
    try:
        return pd.factorize(values)
    except TypeError:  # Stata's missing values cannot be hashed
        values = pd.Series([plain_value(value) for value in values], dtype=object, name=values.name)
    for value in values:
        if not pd.api.types.is_hashable(value):
            raise TypeError(f"Column {values.name!r} holds {show(value)}. Each cell must be one number or label.")
    return pd.factorize(values)


def _spell_stray_booleans(values: pd.Series) -> pd.Series:
    """Make text of a TRUE among measurements, which would otherwise pass for 1."""
    if values.dtype != object or infer_dtype(values, skipna=True) not in ("mixed", "mixed-integer"):
        return values
    is_boolean = np.array([isinstance(value, (bool, np.bool_)) for value in values])
    if not is_boolean.any() or values.dropna().isin([0, 1]).all():
        return values
    return values.mask(is_boolean, values.astype(str).to_numpy())


def _clean_objects(values: pd.Series) -> pd.Series:
    """Find out what a column of objects or strings holds, looking at each distinct value once."""
    codes, found = distinct_values(values)
    if not is_text(found) and (spelt := _spell_stray_booleans(values)) is not values:
        codes, found = distinct_values(spelt)
    distinct = np.array(found.to_numpy(dtype=object))
    if infer_dtype(distinct) not in ("integer", "boolean"):
        distinct = np.fromiter(map(plain_value, distinct), dtype=object, count=len(distinct))
        if (blank := pd.isna(distinct)).any():
            codes, distinct = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes], distinct[~blank]
    kind = infer_dtype(distinct)
    if kind.startswith("mixed"):
        is_number = [isinstance(value, _NUMBERS) for value in distinct]
        if all(is_number):
            kind = "floating"
        elif any(is_number) or any(isinstance(value, str) for value in distinct):  # as spreadsheets give
            distinct, kind = np.array([str(value) for value in distinct], dtype=object), "string"
    complete = codes.min(initial=0) >= 0
    if kind == "integer" and np.abs(distinct).max() >= 2**63:
        kind = "labels"
    if kind in ("integer", "boolean") and complete:
        return pd.Series(distinct.astype(np.int64 if kind == "integer" else bool)[codes])
    if kind in ("integer", "floating", "decimal", "empty"):
        return pd.Series(np.append(distinct.astype(float), np.nan)[codes])
    if kind in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        if kind.startswith("date"):
            times = pd.to_datetime(distinct, utc=len({getattr(day, "tzinfo", None) for day in distinct}) > 1)
        else:
            times = pd.to_timedelta(distinct)
        return pd.Series(times.array.take(codes, allow_fill=True))
    return pd.Series(np.append(distinct, np.nan)[codes], dtype=object)


def take(values: pd.Series, rows: Array) -> pd.Series:
    """Return the rows at sorted, distinct positions, without a copy when that is all of them."""
    return values if len(rows) == len(values) else values.iloc[rows]


def is_text(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind == "O" and infer_dtype(values, skipna=True) == "string"


def parse_numbers(values: pd.Series) -> pd.Series:
    """Turn a clean column of plain numeric text into floats. Return any other column as it is."""
    if not is_text(values):
        return values
    try:
        return pd.Series(values.to_numpy().astype(float))
    except ValueError:
        return values


def parse_dates(values: pd.Series) -> pd.Series:
    """Parse year-month-day text, the one spelling of dates that cannot be misread."""
    if not is_text(values):
        return values
    try:
        return pd.to_datetime(values, format="ISO8601")
    except ValueError:
        return values


def why_not_numeric(name: str, values: pd.Series, index: pd.Index) -> str:
    """Say what a clean column, whose rows are labelled by `index`, holds in place of numbers, and what to do."""
    present = values.dropna()
    example = f", such as {show(present.iloc[0])}" if len(present) else ""
    column = f"data[{name!r}]"
    if values.dtype.kind == "M":
        return (
            f"{name!r} holds dates{example}. Convert them to numbers, for example with "
            f"({column} - {column}.min()) / pd.Timedelta(days=1)."
        )
    if values.dtype.kind == "m":
        return (
            f"{name!r} holds durations (timedelta){example}. Convert them to numbers, for example with "
            f"{column} / pd.Timedelta(days=1)."
        )
    if isinstance(values.dtype, pd.CategoricalDtype):
        return explain_labelled(name, values, index)
    if infer_dtype(present) == "boolean":
        return f"{name!r} is boolean{example}. To treat it as a measurement, convert it with .astype(float)."
    if is_text(values):
        return explain_text(name, values, index)
    return f"{name!r} holds values that are not real numbers{example}. Convert it with .astype(float)."


def require_numbers(name: str, values: pd.Series, role: str, index: pd.Index) -> Array:
    """Return a clean column as floats, or refuse it."""
    values = parse_numbers(values)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{role} must be numeric, but {why_not_numeric(name, values, index)}")
    return values.to_numpy(dtype=float)


def refuse_infinite(name: str, values: Array, index: Any) -> None:
    """Refuse inf in a vector or matrix whose rows are labelled by `index`."""
    infinite = np.isinf(values)
    if infinite.any():
        where = tuple(np.argwhere(infinite)[0])
        raise ValueError(
            f"{name!r} is infinite ({values[where]}) in row {show(index[where[0]])}. Correct such values, "
            "or set them to NaN to treat them as missing."
        )
