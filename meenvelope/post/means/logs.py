"""Transforming logged responses back: means to geometric means, and differences to ratios."""

import re
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._wording import listing
from meenvelope.design import Design
from meenvelope.post.names import response_names

_CALL = re.compile(r"(?:np\.|numpy\.)?log(|2|10|1p)\((.+)\)")
_SHIFTED = re.compile(r"(.+) \+ (\d+\.?\d*)")


@dataclass(frozen=True)
class Logarithm:
    """The response is log(name + shift) / log(base)."""

    name: str
    base: float = np.e
    shift: float = 0.0

    def shown(self, is_ratio: bool) -> str:
        return f"{self.name} + {self.shift:g}" if is_ratio and self.shift else self.name


def _read(response: str) -> Logarithm | None:
    call = _CALL.fullmatch(response)
    if call is None or min(accumulate((letter == "(") - (letter == ")") for letter in call[2])) < 0:
        return None
    kind, inner = call.groups()
    if kind == "1p":
        return Logarithm(inner, shift=1)
    shifted = _SHIFTED.fullmatch(inner)
    return Logarithm(shifted[1] if shifted else inner, float(kind or np.e), float(shifted[2]) if shifted else 0)


def logarithms(design: Design, wanted: Any) -> dict[str, Logarithm]:
    """True takes those logged in the formula. A response that is named and is not, is taken as a natural log."""
    if not isinstance(wanted, (bool, np.bool_)):
        return {name: _read(name) or Logarithm(f"exp({name})") for name in response_names(design, wanted)}
    found = {name: log for name in design.response_names if wanted and (log := _read(name))}
    if wanted and not found:
        raise ValueError(
            f"back_transform=True needs a response such as np.log(y); the model has {listing(design.response_names)}. "
            "If a column holds natural logarithms, name it: back_transform=['log_y']."
        )
    return found


def transformed_back(frame: pd.DataFrame, logs: dict[str, Logarithm], is_ratio: bool) -> pd.DataFrame:
    """Errors are by the delta method. The tests stay those on the log scale."""
    frame, scaled = frame.copy(), ["coef", "ci_lower", "ci_upper"]
    for response, log in logs.items():
        rows = frame.index.get_level_values(0) == response
        with np.errstate(over="ignore"):  # an interval on one degree of freedom can be that wide
            values = log.base ** frame.loc[rows, scaled].to_numpy()
        frame.loc[rows, "std_err"] *= np.log(log.base) * values[:, 0]
        frame.loc[rows, scaled] = values - (0 if is_ratio else log.shift)
    return frame
