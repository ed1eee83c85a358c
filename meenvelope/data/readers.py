"""Undoing what pandas' readers of SAS and Stata files leave in a cell."""

from typing import Any

import numpy as np
from pandas.io.stata import StataMissingValue

XPORT_ZERO = 16.0**-65  # what pd.read_sas makes of every 0 in a transport file


def decoded(value: Any) -> Any:
    """Return a byte string as text, and any other value as it is."""
    if not isinstance(value, (bytes, bytearray)):
        return value
    for encoding in ("utf-8", "cp1252"):  # SAS's two usual encodings
        try:
            return value.decode(encoding)
        except UnicodeDecodeError:
            continue
    return value.decode("latin-1")


def plain_value(value: Any) -> Any:
    """Return what a cell stands for: text for bytes, NaN for a missing-value object or a blank."""
    value = decoded(value)
    if isinstance(value, str):
        return value if value.strip() else np.nan
    if isinstance(value, StataMissingValue) or value is np.ma.masked:
        return np.nan
    return 0.0 if isinstance(value, float) and value == XPORT_ZERO else value
