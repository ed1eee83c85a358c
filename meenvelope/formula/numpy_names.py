"""numpy's functions that only some supported versions have, so that a saved formula runs under all of them."""

from types import ModuleType

import numpy as np

# Each name with one that means the same.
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
