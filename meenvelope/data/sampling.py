"""A fixed sample of rows, with which a check can clear large data without reading them all."""

from functools import lru_cache

import numpy as np

from meenvelope._typing import Array

_SAMPLE_ROWS = 4000  # costs microseconds, and meets every level that holds a few rows in a thousand


@lru_cache(maxsize=8)
def spread_sample(n_rows: int) -> Array:
    """Return sorted, read-only positions throughout the rows: all of them if they are few."""
    rows = np.arange(min(n_rows, _SAMPLE_ROWS))
    if n_rows > _SAMPLE_ROWS:
        rows = np.unique((scattered(_SAMPLE_ROWS) * n_rows).astype(np.intp))
    rows.flags.writeable = False
    return rows


def scattered(n: int) -> Array:
    """Return (n,) fractions with an irrational stride, as every m-th row or subject could be of one visit or arm."""
    multiples = np.arange(n) * np.sqrt(2)
    return multiples - np.floor(multiples)
