"""pandas' names for frequencies, many of which changed between versions 2.1 and 3."""

import re
import warnings
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_CLOCK = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
# The old name of each, and the new one.
OF_PERIODS = _CLOCK | {"A": "Y"}
OF_DATES = (
    _CLOCK
    | {name: f"{name}E" for name in ("M", "BM", "SM", "CBM", "Q", "BQ")}
    | {"A": "YE", "BA": "BYE", "AS": "YS", "BAS": "BYS", "BH": "bh", "CBH": "cbh"}
)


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
