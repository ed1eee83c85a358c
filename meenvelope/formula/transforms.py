"""Running patsy's stateful transforms, such as center() and bs(), on rows that may hold NaN."""

import math
from collections import defaultdict
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data import limits
from meenvelope.formula.patsy_adapter import BUILTINS, new_state, spline_bounds


class InfiniteInput(ArithmeticError):
    """A transform was handed inf, in the row at position `args[0]`."""


class _Standardize:
    """patsy's standardize() without its Python loop over rows."""

    def memorize_chunk(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> None:
        x = np.asarray(x, dtype=float)
        self.shift = x.mean(axis=0) if center else 0.0
        spread = x.std(axis=0, ddof=ddof) if rescale else 1.0
        self.spread = np.where(spread > 0, spread, 1.0)  # a constant stays one, and is refused as such

    def memorize_finish(self) -> None:
        """Do nothing: all the rows come in one chunk."""

    def transform(self, x: Any, *options: Any, **named_options: Any) -> Array:
        return (np.asarray(x, dtype=float) - self.shift) / self.spread


def _check_width(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Refuse a spline's df, degree or tensor product before it is allocated."""
    given = *args[1:2], *args[3:4], kwargs.get("df"), kwargs.get("degree")
    sizes: list[Any] = [size for size in given if isinstance(size, Real)]
    width = max([math.prod(np.shape(arg)[1] for arg in args if np.ndim(arg) == 2), *sizes])
    if width > limits.MAX_COEFFICIENTS:
        raise ValueError(f"{width:,} columns are past the limit of {limits.MAX_COEFFICIENTS:,} coefficients")


class Transform:
    """One call of a stateful transform in a formula. It learns from the first rows that it is given."""

    def __init__(self, function: Any, refuses_outside: bool = True) -> None:
        """Without `refuses_outside`, a value beyond the range of bs() gives NaN."""
        standardizes = function is BUILTINS["standardize"]
        self._is_bounded = function is BUILTINS["bs"] and not refuses_outside
        self._state = _Standardize() if standardizes else new_state(function)
        self._is_spline = any(function is BUILTINS[name] for name in ("bs", "cr", "cc", "te"))
        self._shape: tuple[int, ...] | None = None

    def __call__(self, wanted: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Transform the wanted rows that hold no NaN, and give NaN for the others."""
        by_row = [np.shape(arg)[:1] == wanted.shape for arg in args]
        usable = wanted.copy()
        for values in (np.asarray(arg) for arg, is_data in zip(args, by_row) if is_data):
            if values.dtype.kind == "f":
                values = values.reshape(len(wanted), -1)
                infinite = wanted & np.isinf(values).any(axis=1)
                if infinite.any():
                    raise InfiniteInput(int(np.argmax(infinite)))
                usable &= ~np.isnan(values).any(axis=1)
        if self._is_bounded and self._shape is not None:
            low, high = spline_bounds(self._state)
            usable &= np.ravel((args[0] >= low) & (args[0] <= high))
        if not usable.any():
            return np.full((len(wanted), *(self._shape or ())), np.nan)
        if not usable.all():
            args = tuple(arg[usable] if is_data else arg for arg, is_data in zip(args, by_row))
        if self._shape is None:
            self._learn(args, kwargs)
        result = self._transform(args, kwargs)
        self._shape = np.shape(result)[1:]
        if usable.all():
            return result
        padded = np.full((len(wanted), *self._shape), np.nan)
        padded[usable] = result
        return pd.Series(padded) if padded.ndim == 1 else padded

    def _learn(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if self._is_spline:
            _check_width(args, kwargs)
        self._state.memorize_chunk(*args, **kwargs)
        self._state.memorize_finish()

    def _transform(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        try:
            return self._state.transform(*args, **kwargs)
        except NotImplementedError:
            raise ValueError(
                f"the values run from {np.min(args[0]):g} to {np.max(args[0]):g}, outside the range of the "
                "spline. Fit it with wider lower_bound= and upper_bound=, or use cr(), which extrapolates"
            ) from None


class StratifiedTransform:
    """A `Transform` for each value of `strata`. One that cannot learn from its rows gives NaN, and stops no other."""

    def __init__(self, function: Any, needs_one: bool) -> None:
        """With `needs_one`, it is an error if none can."""
        self._parts: dict[Any, Transform] = defaultdict(partial(Transform, function, refuses_outside=False))
        self._needs_one = needs_one

    def __call__(self, wanted: Array, /, *args: Any, strata: pd.Series, **kwargs: Any) -> Any:
        found, refusal = [], None
        args = tuple(arg.to_numpy() if isinstance(arg, pd.Series) else arg for arg in args)
        for label, rows in strata.groupby(strata, observed=True).indices.items():
            if wanted[rows].any():
                own = (arg.take(rows, axis=0) if np.shape(arg)[:1] == wanted.shape else arg for arg in args)
                try:
                    found.append((rows, np.asarray(self._parts[label](wanted[rows], *own, **kwargs))))
                except InfiniteInput as error:
                    raise InfiniteInput(int(rows[error.args[0]])) from None
                except ValueError as error:
                    refusal = error
                    del self._parts[label]
        if refusal is not None and self._needs_one and not found:
            raise refusal
        result = np.full((len(wanted), *max((values.shape[1:] for _, values in found), default=())), np.nan)
        for rows, values in found:
            result[rows] = values if values.ndim == result.ndim else np.nan
        return pd.Series(result) if result.ndim == 1 else result
