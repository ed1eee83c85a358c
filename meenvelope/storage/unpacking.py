"""Reading back the values that `packing` writes."""

import contextlib
import datetime
import re
import uuid
import warnings
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.data.limits import MAX_CELLS
from meenvelope.formula.library_names import Imported
from meenvelope.formula.patsy_adapter import CONTRASTS, make_contrast
from meenvelope.storage import fields
from meenvelope.storage.packing import LIBRARIES

Result = TypeVar("Result")

_CLOCK = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
# The old name of each, and the new one.
OF_PERIODS = _CLOCK | {"A": "Y"}
OF_DATES = (
    _CLOCK
    | {name: f"{name}E" for name in ("M", "BM", "SM", "CBM", "Q", "BQ")}
    | {"A": "YE", "BA": "BYE", "AS": "YS", "BAS": "BYS", "BH": "bh", "CBH": "cbh"}
)
_FROM_TEXT: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "decimal": Decimal,
    "uuid": uuid.UUID,
    "date": datetime.date.fromisoformat,
    "bytes": bytes.fromhex,
    "na": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
}
_COLLECTIONS = {"list": list, "tuple": tuple, "set": set}


def with_either_name(use: Callable[[str], Result], frequency: str, renamed: dict[str, str]) -> Result:
    """Call `use` with a frequency such as "2H" or "Y-DEC", under the name that this pandas knows."""

    def rename(names: dict[str, str]) -> str:
        return re.sub("[A-Za-z]+", lambda unit: names.get(unit[0], unit[0]), frequency, count=1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of names that a later pandas will drop
        try:
            return use(rename(renamed))
        except (TypeError, ValueError):
            return use(rename({new: old for old, new in renamed.items()}))


class Unpacker:
    """Turns JSON and the arrays that it refers to into values."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = arrays

    def value(self, packed: Any) -> Any:
        if not isinstance(packed, dict):
            return packed
        ((tag, content),) = packed.items()
        if tag in _FROM_TEXT:
            return _FROM_TEXT[tag](content)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](map(self.value, content))
        match tag, content:
            case "range", _ if len(range(*content)) <= MAX_CELLS:
                return range(*content)
            case "dict", _:
                return {self.value(key): self.value(item) for key, item in content}
            case "array", _:
                return self.arrays[content]
            case "objects", [shape, items]:
                return self._objects(items).reshape(shape)
            case "scalar", _:
                return self.vector(content).iloc[0]
            case "range_index", [start, stop, step, name] if len(range(start, stop, step)) <= MAX_CELLS:
                return pd.RangeIndex(start, stop, step, name=self.value(name))
            case "index", _:
                return self._index(content)
            case "series", [values, index, name]:
                return self.vector(values).set_axis(self.value(index)).rename(self.value(name))
            case "contrast", [name, arguments] if name in CONTRASTS:
                return make_contrast(name, self.value(arguments))
            case "import", [home, attribute] if home.partition(".")[0] in LIBRARIES:
                return Imported(home, fields.text_or_none("import", attribute))
        raise ValueError(f"The saved design holds a value that cannot be read: {show(packed)}.")

    def _objects(self, items: list[Any]) -> Array:
        return np.fromiter(map(self.value, items), dtype=object, count=len(items))

    def _index(self, packed: dict[str, Any]) -> pd.Index:
        names = [self.value(name) for name in packed["names"]]
        levels = [_to_index(self.vector(level)) for level in packed["levels"]]
        for level, freq in zip(levels, packed["freqs"]):
            if freq is not None:
                with contextlib.suppress(ValueError):  # a custom calendar
                    with_either_name(partial(setattr, level, "freq"), freq, OF_DATES)
        if packed["codes"] is None:
            return levels[0].set_names(names)
        return pd.MultiIndex(levels, [np.array(self.arrays[name]) for name in packed["codes"]], names=names)

    def vector(self, packed: dict[str, Any]) -> pd.Series:
        array: Any = np.array(self.arrays[packed["array"]]) if "array" in packed else None
        fields.require(array is None or array.ndim == 1, "a column has several dimensions")
        match packed["kind"]:
            case "numbers":
                return pd.Series(array)
            case "times" if re.fullmatch(r"[mM]8\[(s|ms|us|ns)\]", packed["dtype"]) and array.dtype == np.int64:
                times = pd.Series(array.view(packed["dtype"]))
                return times if packed["tz"] is None else times.dt.tz_localize("UTC").dt.tz_convert(packed["tz"])
            case "periods":
                dtype = with_either_name(pd.PeriodDtype, packed["dtype"].removeprefix("period[")[:-1], OF_PERIODS)
                return pd.Series(pd.arrays.PeriodArray(array, dtype=dtype))
            case "intervals":
                sides = self.vector(packed["left"]), self.vector(packed["right"])
                return pd.Series(pd.arrays.IntervalArray.from_arrays(*sides, closed=packed["closed"]))
            case "categories":
                categories = _to_index(self.vector(packed["categories"]))
                return pd.Series(pd.Categorical.from_codes(array, categories, ordered=packed["ordered"]))
            case "text":
                text = np.append(self.arrays[packed["distinct"]].astype(object), np.nan)
                return _with_dtype(text[array], packed["dtype"])
            case "objects":
                return _with_dtype(self._objects(packed["values"]), packed["dtype"])
        raise ValueError(f"The saved design holds a column that cannot be read: {show(packed)}.")


def _to_index(values: pd.Series) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _with_dtype(objects: Array, name: str) -> pd.Series:
    """Restore a pandas dtype. Where this installation lacks it, the values stay objects."""
    values = pd.Series(objects, dtype=object)
    try:
        dtype = pd.api.types.pandas_dtype(name)
        return values if isinstance(dtype, np.dtype) else values.astype(dtype)
    except (TypeError, ImportError, NotImplementedError):
        return values
