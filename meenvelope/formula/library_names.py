"""Finding a library's function by name, so that a saved formula runs under other versions of the library."""

import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

# Each of numpy's names with one that means the same.
_REMOVED_IN_2 = {
    "in1d": "isin",
    "trapz": "trapezoid",
    "row_stack": "vstack",
    "product": "prod",
    "cumproduct": "cumprod",
    "alltrue": "all",
    "sometrue": "any",
    "round_": "round",
    "float_": "float64",
    "NaN": "nan",
    "NAN": "nan",
    "Inf": "inf",
    "Infinity": "inf",
    "infty": "inf",
}
_ADDED_IN_2 = {
    "pow": "power",
    "concat": "concatenate",
    "trapezoid": "trapz",
    "bool": "bool_",
    "permute_dims": "transpose",
    "bitwise_invert": "invert",
    "bitwise_left_shift": "left_shift",
    "bitwise_right_shift": "right_shift",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}


def available_name(module: ModuleType, name: str) -> str:
    """Return the name under which this installation has an attribute of a module."""
    if module is not np or name in vars(np):
        return name
    return (_REMOVED_IN_2 | _ADDED_IN_2).get(name, name)


@dataclass(frozen=True)
class Imported:
    """A module, or an attribute of one, that a saved formula uses. It is imported only when the formula runs."""

    module: str
    attribute: str | None


def with_imports(value: Any) -> Any:
    """Return a saved value with each `Imported` replaced by what it names."""
    if type(value) in (list, tuple):
        return type(value)(map(with_imports, value))
    if type(value) is dict:
        return {key: with_imports(item) for key, item in value.items()}
    if not isinstance(value, Imported):
        return value
    try:
        module = importlib.import_module(value.module)
        return module if value.attribute is None else getattr(module, available_name(module, value.attribute))
    except (ImportError, AttributeError) as error:
        raise ValueError(f"A function that it uses is not installed: {error}.") from error
