"""The one reading of `time`: its order, its steps, and how far apart two times lie."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.data.cleaning import clean_column, is_text, parse_dates, parse_numbers, refuse_infinite
from meenvelope.data.order import by_digits, order_in_use, read_order

_WHOLE = 1e-8  # a lag this close to a whole number is one
_EVEN = 1.15  # the longest step over the shortest, in a schedule that counts as even: months have 28 to 31 days


def is_categorical(time: pd.Series) -> bool:
    return isinstance(time.dtype, pd.CategoricalDtype)


def as_values(time: pd.Series) -> pd.Series:
    """Numbers, dates, durations or periods, if the column or its categories hold or spell those."""
    time = time.astype(object) if is_categorical(time) else time
    if pd.api.types.infer_dtype(time, skipna=True) == "period":
        return pd.Series(pd.PeriodIndex(time))
    return parse_dates(parse_numbers(clean_column(time)))


def has_distances(time: pd.Series) -> bool:
    return time.dtype.kind in "iufbmM" or isinstance(time.dtype, pd.PeriodDtype)


def in_natural_order(time: pd.Series) -> pd.Series:
    """With categories that were sorted as text put in the order that their labels stand for."""
    if not is_categorical(time) or not (order := read_order(time.cat.categories, True)).is_wrong:
        return time
    return time.cat.reorder_categories(time.cat.categories[order.natural])


def clean_time(values: pd.Series, index: pd.Index, needs_order: bool = True) -> tuple[pd.Series, list[str]]:
    """Return values as `as_values` gives them, or ordered categories, and any doubt about their order."""
    name, doubts = "time" if values.name is None else str(values.name), []
    if is_categorical(values) and (values.cat.ordered or not needs_order):
        time = clean_column(values).cat.as_ordered()
        if needs_order and (order := read_order(time.cat.categories, True)).is_doubtful:
            time = in_natural_order(time)
            doubts.append(
                f"The categories of {name!r} are sorted alphabetically"
                + (", so they were put in order of time. " if order.is_wrong else ". ")
                + f"{order_in_use(time.cat.categories)} Give the order with pd.Categorical(..., categories=[...])."
            )
    elif is_text(time := as_values(values)) and not needs_order:
        time = time.astype(pd.CategoricalDtype(sorted(time.dropna().unique(), key=by_digits), ordered=True))
    elif not has_distances(time):
        raise ValueError(
            f"The time column {name!r} holds values such as {show(time.dropna().iloc[0])}, whose order "
            "is not known. Convert it with pd.to_numeric, pd.to_datetime(..., format=...) or "
            "pd.Categorical(..., categories=[...], ordered=True)."
        )
    elif time.dtype.kind == "f":
        refuse_infinite(name, time.to_numpy(), index)
    return time.set_axis(index).rename(name), doubts


def rank_in_time(values: pd.Series) -> Array:
    """(N,) numbers that rise with time; NaN where it is missing, or its order is not known."""
    if is_categorical(values) and values.cat.ordered:
        return in_natural_order(values).cat.codes.replace(-1, np.nan).to_numpy(float)
    if has_distances(time := as_values(values)):
        return time.rank().to_numpy(float)
    order = read_order(labels := sorted(time.dropna().unique(), key=str))
    return time.map({labels[j]: i for i, j in enumerate(order.natural) if order.is_certain}).to_numpy(float)


def is_whole(lags: Array) -> Array:
    """True also where a lag is missing."""
    return ~(np.abs(lags - np.round(lags)) > _WHOLE)


def elapsed(time: pd.Series, origin: pd.Series, by_calendar: bool | None = None) -> Array:
    """How far each time lies from the one value of `origin`: in its own unit, in periods, or for dates in days.

    `by_calendar` counts a day on which the clocks change as one. By default that is done if it makes all days whole.
    """
    time, first = as_values(time), origin.iloc[0]
    try:
        if isinstance(origin.dtype, pd.PeriodDtype):
            periods = time if isinstance(time.dtype, pd.PeriodDtype) else time.dt.to_period(origin.dt.freq)
            if periods.dtype != origin.dtype:
                raise TypeError
            return np.where(periods.isna(), np.nan, periods.array.asi8 - first.ordinal)
        lags = clean_column(time) - first
        lags = (lags / pd.Timedelta(days=1) if lags.dtype.kind == "m" else lags).to_numpy(float)
    except (TypeError, AttributeError):
        raise ValueError(f"The time {show(time.iloc[0])} is not of the fitted kind, such as {show(first)}.") from None
    if getattr(origin.dtype, "tz", None) is None:
        return lags
    local = time.dt.tz_convert(origin.dt.tz).dt.tz_localize(None) - first.tz_localize(None)
    days = (local / pd.Timedelta(days=1)).to_numpy(float)
    by_calendar = bool(is_whole(days).all()) if by_calendar is None else by_calendar
    return np.where(by_calendar & is_whole(days), days, lags)


def unit_of(time: pd.Series) -> str:
    """The distance that `elapsed` counts as 1."""
    if isinstance(time.dtype, pd.PeriodDtype):
        return f"one period ({time.array.freqstr}) of {time.name}"
    return "a day" if time.dtype.kind in "mM" else f"one unit of {time.name}"


def is_uneven(visits: pd.Index) -> bool:
    """Whether these times, in order, are known to lie unequally far apart."""
    values = as_values(pd.Series(visits))
    if len(values) < 3 or not has_distances(values):
        return False
    steps = np.abs(np.diff(elapsed(values, values.iloc[:1])))
    return bool(steps.max() > _EVEN * steps.min())
