"""Checks on what a file holds. Each returns the value, or raises a ValueError that names the key."""

from typing import Any, TypeVar

import numpy as np

from meenvelope._typing import Array
from meenvelope._wording import show

Kind = TypeVar("Kind")
_DTYPES = {"f": np.float64, "i": np.intp, "b": np.bool_, "u": np.uint8}


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def of_type(key: str, value: Any, kind: type[Kind]) -> Kind:
    require(isinstance(value, kind), f"{key} is {show(value)}")
    return value


def text_or_none(key: str, value: Any) -> str | None:
    return None if value is None else of_type(key, value, str)


def integer(key: str, value: Any, least: int, most: float = np.inf) -> int:
    require(type(value) is int and least <= value <= most, f"{key} is {show(value)}, outside {least} to {most}")
    return value


def number(key: str, value: Any, finite: bool = True) -> float:
    require(type(value) in (int, float) and (not finite or np.isfinite(float(value))), f"{key} is {show(value)}")
    return float(value)


def strings(key: str, values: Any, distinct: bool = True) -> tuple[str, ...]:
    found = tuple(of_type(key, value, str) for value in of_type(key, values, list))
    require(not distinct or len(set(found)) == len(found), f"{key} repeats a name")
    return found


def array(key: str, values: Any, shape: tuple[int | None, ...], kind: str = "f", finite: bool = True) -> Array:
    """Check an array of floats ("f"), integers ("i"), booleans ("b") or bytes ("u"). None is any length."""
    values = of_type(key, values, np.ndarray)
    fits = values.ndim == len(shape) and all(size in (None, found) for size, found in zip(shape, values.shape))
    require(fits, f"{key} has the shape {values.shape}, not {shape}")
    require(values.dtype.kind == kind, f"{key} holds {values.dtype}")
    require(not finite or np.isfinite(values).all(), f"{key} is not finite")
    return values.astype(_DTYPES[kind], copy=False)
