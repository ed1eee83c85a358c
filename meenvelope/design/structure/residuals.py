"""The residuals' structure over time, and their weights."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.data.cleaning import clean_column, is_text, parse_dates, parse_numbers, require_numbers
from meenvelope.data.labels import factorize, known_codes, match_labels, reorder, sort_subjects

RESIDUALS = ("ar1", "car1", "toeplitz", "unstructured")
BY_POSITION = ("toeplitz", "unstructured")  # a visit is its position among the distinct times
_WHOLE = 1e-8  # a lag this close to a whole number is one


@dataclass(frozen=True, eq=False)
class Residual:
    kind: str | None  # one of RESIDUALS, or None where only the variance differs between the variants
    visit: Array  # (N,) floats: the time since `origin`, or the position in `visits`
    visits: pd.Index | None  # for BY_POSITION and for categories
    origin: pd.Series | None  # otherwise the first time, as one value of the column's own kind
    variant: Array  # (N,) codes into `variants`
    variants: pd.Index | None  # the levels of `residual_by`, and its name

    @property
    def n_variants(self) -> int:
        return 1 if self.variants is None else len(self.variants)

    def take(self, rows: Array) -> "Residual":
        return replace(self, visit=self.visit[rows], variant=self.variant[rows])

    def read_visits(self, time: pd.Series) -> Array:
        """Times as `visit` holds them; NaN where one is missing."""
        if self.visits is not None:
            return np.append(np.arange(len(self.visits)), np.nan)[_codes(time, self.visits, "time")]
        assert self.origin is not None
        time = parse_dates(parse_numbers(clean_column(time.astype(object) if time.dtype == "category" else time)))
        try:
            lags = time - self.origin.iloc[0]
            lags = (lags / pd.Timedelta(days=1) if lags.dtype.kind == "m" else lags).to_numpy(float)
        except TypeError:
            first = show(self.origin.iloc[0])
            raise ValueError(f"The time {show(time.iloc[0])} is not of the fitted kind, such as {first}.") from None
        if self.kind == "ar1":
            if len(broken := np.flatnonzero(np.abs(lags - np.round(lags)) > _WHOLE)):
                raise ValueError(
                    f'residual="ar1" counts whole steps of {self.origin.name!r}, but {show(time.iloc[broken[0]])} is '
                    f'{abs(lags[broken[0]]):g} from {show(self.origin.iloc[0])}. Use "car1", which takes any times.'
                )
            return np.round(lags)
        return lags

    def read_variants(self, values: pd.Series) -> Array:
        assert self.variants is not None
        return _codes(values, self.variants, "level")


def _codes(values: pd.Series, known: pd.Index, noun: str) -> Array:
    def refusal(unknown: pd.Index) -> ValueError:
        return ValueError(
            f"{known.name!r} has the {noun} {listing(unknown, 3)}, for which the residual covariance was "
            f"not estimated. The fitted ones are {listing(known)}."
        )

    return known_codes(values, known, refusal)


def in_any_order(time: pd.Series) -> pd.Series:
    """Give visits named by text an order, for a structure that does not depend on it: "Week 2" before "Week 12"."""
    time = clean_column(time).rename(time.name)
    if isinstance(time.dtype, pd.CategoricalDtype):
        return time.cat.as_ordered()
    if not is_text(parse_dates(parse_numbers(time))):
        return time
    names = sorted(time.dropna().unique(), key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return time.astype(pd.CategoricalDtype(names, ordered=True))


def _refuse_missing(values: pd.Series, missing: Array, index: pd.Index, needs: str) -> None:
    if missing.any():
        raise ValueError(
            f"{values.name!r} is missing in {missing.sum():,} rows, first in row {show(index[missing.argmax()])}. "
            f"{needs} needs it in every row: fill it in, or drop those rows."
        )


def read_residual(
    kind: str | None, time: pd.Series | None, given: pd.Series | None, by: pd.Series | None, index: pd.Index
) -> Residual | None:
    """From the kept rows' clean `time`, the same as it was `given`, and `residual_by`."""
    if kind is None and by is None:
        return None
    variant, variants = np.zeros(len(index), dtype=np.intp), None
    if by is not None:
        by = by.rename("residual_by" if by.name is None else str(by.name))
        variant, variants = sort_subjects(*factorize(by))
        _refuse_missing(by, variant < 0, index, "residual_by")
        if isinstance(by.dtype, pd.CategoricalDtype):
            variant, variants = reorder(variant, variants, np.argsort(match_labels(variants, by.cat.categories)))
        variants = variants.rename(by.name)
    if kind is None:
        return Residual(None, np.zeros(len(index)), None, None, variant, variants)
    if time is None or given is None:
        raise ValueError(
            f'residual="{kind}" needs to know when each row was measured. Pass time=, such as time="visit".'
        )
    _refuse_missing(time, time.isna().to_numpy(), index, f'residual="{kind}"')
    time = time.astype(int) if time.dtype.kind == "b" else time
    visits, origin = None, None
    if isinstance(time.dtype, pd.CategoricalDtype):  # a category without rows is still a step in time
        visits = (time if kind in BY_POSITION else clean_column(given)).cat.categories.rename(time.name)
    elif kind in BY_POSITION:
        visits = pd.Index(time.unique(), name=time.name).sort_values()
    else:
        origin = time.iloc[[time.argmin()]].reset_index(drop=True)
    residual = Residual(kind, np.zeros(0), visits, origin, variant, variants)
    return replace(residual, visit=residual.read_visits(time))


def read_weights(values: pd.Series, index: pd.Index) -> Array:
    name = "weights" if values.name is None else str(values.name)
    weights = require_numbers(name, clean_column(values), "A weight", index)
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights > 0)))):
        fault = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        raise ValueError(
            f"Weights are precisions, so each must be a positive number, but {name!r} is {fault} in row "
            f"{show(index[bad[0]])} ({len(bad):,} such rows in all). Correct those weights, or drop the rows."
        )
    return weights
