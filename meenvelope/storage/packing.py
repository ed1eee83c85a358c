"""Plain Python, numpy and pandas values as JSON and arrays that load without pickle.

A *value* is null, a boolean, an integer, a finite float or a string as it stands, or an object with one key:

- ``float``, ``decimal``, ``uuid``, ``date``, ``bytes``: the value as text. ``na``: "NA" or "NaT".
- ``list``, ``tuple``, ``set``: a list of values. ``range``: [start, stop, step].
  ``dict``: [key, value] pairs.
- ``array``: the name of an array. ``objects``: [shape, values]. ``scalar``: a vector of that one value.
- ``index``: ``names``, ``levels`` (vectors), their ``freqs``, and ``codes`` (arrays; null for a flat index).
- ``range_index``: [start, stop, step, name]. ``series``: [vector, index, name].
- ``contrast``: [name of a patsy contrast, its arguments].
- ``import``: [module, attribute or null], from the libraries in `LIBRARIES` only.

A *vector* is an object whose ``kind`` is one of:

- ``numbers``: ``array``. ``times``: ``array`` of int64 in UTC, numpy ``dtype``, ``tz`` or null.
- ``periods``: ``array`` of ordinals, ``dtype``. ``intervals``: ``left`` and ``right`` vectors, ``closed``.
- ``categories``: ``array`` of codes, ``categories`` vector, ``ordered``.
- ``text``: ``array`` of codes into the array ``distinct``, pandas ``dtype``.
- ``objects``: ``values``, ``dtype``.
"""

import datetime
import math
import re
import sys
import uuid
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.formula.library_names import Imported
from meenvelope.formula.patsy_adapter import contrast_arguments

LIBRARIES = ("builtins", "datetime", "math", "numpy", "pandas", "patsy", "scipy", "statsmodels")
# Where functions imported by name are looked for: public homes, which outlast the modules that define them.
_HOMES = ("numpy", "scipy.special", "scipy.stats", "patsy.builtins", "pandas", "math", "datetime", "builtins")


class NotPlain(Exception):
    """A value cannot be written as data."""


class Packer:
    """Turns values into JSON, and collects the arrays that the JSON refers to."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def _store(self, array: Array) -> str:
        name = str(len(self.arrays))
        self.arrays[name] = np.asarray(array)
        return name

    def value(self, value: Any) -> Any:
        if isinstance(value, (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64)):
            return {"na": "NaT"} if pd.isna(value) else {"scalar": self.vector(pd.Series([value]))}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": str(value)}
        if value is None or type(value) in (bool, int, str):
            return value
        if value is pd.NA:
            return {"na": "NA"}
        for tag, kind in (("decimal", Decimal), ("uuid", uuid.UUID), ("date", datetime.date)):
            if isinstance(value, kind):
                return {tag: str(value)}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, (pd.Period, pd.Interval)):
            return {"scalar": self.vector(pd.Series([value]))}
        return self._collection(value)

    def _collection(self, value: Any) -> dict[str, Any]:
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if type(value) in (list, tuple, set):
            return {type(value).__name__: [self.value(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[self.value(key), self.value(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "biufU":
                return {"array": self._store(value)}
            return {"objects": [list(value.shape), [self.value(item) for item in value.flat]]}
        if isinstance(value, pd.RangeIndex):
            return {"range_index": [value.start, value.stop, value.step, self.value(value.name)]}
        if isinstance(value, pd.Index):
            return {"index": self._index(value)}
        if isinstance(value, pd.Series):
            return {"series": [self.vector(value), self.value(value.index), self.value(value.name)]}
        if (arguments := contrast_arguments(value)) is not None:
            return {"contrast": [type(value).__name__, self.value(arguments)]}
        return {"import": _import_path(value)}

    def _index(self, index: pd.Index) -> dict[str, Any]:
        levels, codes = [index], None
        if isinstance(index, pd.MultiIndex):
            index = index.remove_unused_levels()
            levels, codes = index.levels, [self._store(level_codes) for level_codes in index.codes]
        return {
            "names": [self.value(name) for name in index.names],
            "levels": [self.vector(level) for level in levels],
            "freqs": [getattr(level, "freqstr", None) if level.dtype.kind in "mM" else None for level in levels],
            "codes": codes,
        }

    def vector(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        dtype, array = values.dtype, values.array
        if isinstance(dtype, pd.CategoricalDtype):
            extra = {"categories": self.vector(dtype.categories), "ordered": bool(dtype.ordered)}
            return {"kind": "categories", "array": self._store(array.codes), **extra}
        if isinstance(dtype, pd.PeriodDtype):
            return {"kind": "periods", "array": self._store(array.asi8), "dtype": str(dtype)}
        if isinstance(dtype, pd.IntervalDtype):
            sides = {"left": self.vector(array.left), "right": self.vector(array.right)}
            return {"kind": "intervals", "closed": array.closed, **sides}
        if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
            extra = {"dtype": f"{dtype.kind}8[{array.unit}]", "tz": _zone_name(getattr(dtype, "tz", None))}
            return {"kind": "times", "array": self._store(array.asi8), **extra}
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return {"kind": "numbers", "array": self._store(values.to_numpy())}
        if pd.api.types.infer_dtype(values.to_numpy(dtype=object), skipna=False) == "string":
            codes, distinct = pd.factorize(values)
            text = np.array(distinct.tolist(), dtype=str)
            if text.tolist() == distinct.tolist():  # numpy drops NUL characters at the end of a string
                stored = {"array": self._store(codes.astype(np.int32)), "distinct": self._store(text)}
                return {"kind": "text", "dtype": str(dtype), **stored}
        return {"kind": "objects", "dtype": str(dtype), "values": [self.value(item) for item in values]}


def _zone_name(zone: Any) -> str | None:
    if zone is None:
        return None
    offset = zone.utcoffset(None)
    if offset is not None and not hasattr(zone, "key"):
        return str(datetime.timezone(offset))
    from_dateutil = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    return f"dateutil/{from_dateutil[1]}" if from_dateutil else str(zone)


def _import_path(value: Any) -> list[str | None]:
    if isinstance(value, Imported):
        return [value.module, value.attribute]
    name = str(getattr(value, "__name__", ""))
    if isinstance(value, ModuleType) and name.partition(".")[0] in LIBRARIES:
        return [name, None]
    for home in _HOMES:
        members = vars(sys.modules[home]) if home in sys.modules else {}
        for attribute in (name, *members):  # its own name first: an alias, as pow for power, may be new
            if attribute in members and members[attribute] is value and not attribute.startswith("_"):
                return [home, attribute]
    raise NotPlain(show(value))
