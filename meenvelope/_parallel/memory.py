"""Sparing a loop the page faults of its own temporary arrays."""

from functools import cache

import numpy as np

_RETAINED_BYTES = 2**24  # more than one evaluation frees, and within the 32 MB that glibc heeds


@cache
def retain_freed_memory() -> None:
    """glibc hands free memory back beyond twice the largest block that it has seen freed. So show it a large one.

    The block is never touched. Without it, a fresh process can spend half of each evaluation on page faults.
    """
    np.empty(_RETAINED_BYTES, dtype=np.uint8)
