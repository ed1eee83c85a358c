"""Giving a new column the kind of values that the fitted one had, so that a formula computes the same."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from meenvelope._wording import show
from meenvelope.data.cleaning import clean_column, is_text, parse_dates, parse_numbers, refuse_infinite, require_numbers
from meenvelope.data.labels import factorize, match_labels


def conform(name: str, values: pd.Series, fitted: pd.Series, index: pd.Index) -> pd.Series:
    """Clean a new column after the pattern of the clean, fitted one. `index` labels the new rows."""
    column = clean_column(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = clean_column(column.astype(object))
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        known = _spelt_as(column, fitted.dtype.categories)
        return column if known is None else known.astype(fitted.dtype)
    if fitted.dtype.kind in "iuf":
        return _numbers(name, column, fitted.dtype, index)
    if fitted.dtype.kind in "mM":
        return _times(name, column, fitted)
    if infer_dtype(fitted, skipna=True) == "boolean":
        known = _spelt_as(column, pd.Index([False, True])) if column.dtype.kind in "iuf" else None
    else:
        known = _spelt_as(column, factorize(fitted)[1]) if is_text(fitted) and not is_text(column) else None
    return column if known is None else clean_column(known)


def _spelt_as(column: pd.Series, known: pd.Index) -> pd.Series | None:
    """Return the known label for each value, or None if some value has none."""
    codes, found = factorize(column)
    positions = match_labels(found, known)
    if (positions < 0).any():
        return None
    return pd.Series(np.append(known.to_numpy(dtype=object)[positions], np.nan)[codes], dtype=object)


def _numbers(name: str, column: pd.Series, fitted: np.dtype, index: pd.Index) -> pd.Series:
    column = column.astype(np.int64) if column.dtype.kind == "b" else parse_numbers(column)
    numbers = require_numbers(name, column, "A column that was fitted as numbers", index)
    refuse_infinite(name, numbers, index)
    if fitted.kind == "f":
        return pd.Series(numbers)
    whole = column.dtype.kind == "f" and (numbers % 1 == 0).all() and (np.abs(numbers) < 2**53).all()
    return column.astype(np.int64) if whole else column


def _times(name: str, column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Use the fitted resolution and time zone, on which `.astype(int)` and `.dt.hour` depend."""
    if column.isna().all():
        return pd.Series(pd.NaT, index=column.index, dtype=fitted.dtype)
    column = parse_dates(column) if fitted.dtype.kind == "M" else column
    zone = getattr(fitted.dtype, "tz", None)
    if column.dtype.kind != fitted.dtype.kind:
        kind, call = ("dates", "pd.to_datetime") if fitted.dtype.kind == "M" else ("durations", "pd.to_timedelta")
        raise ValueError(
            f"{name!r} held {kind} in the fit, but now holds {show(column.dropna().iloc[0])}. Convert it with {call}."
        )
    if (getattr(column.dtype, "tz", None) is None) != (zone is None):
        raise ValueError(
            f"{name!r} had {'no' if zone is None else 'a'} time zone in the fit, but now holds "
            f"{show(column.dropna().iloc[0])}. Convert it with .dt.tz_localize({zone and str(zone)!r})."
        )
    return (column if zone is None else column.dt.tz_convert(zone)).dt.as_unit(fitted.dt.unit)
