"""What a table's tests set out to show: a difference, one in a given direction, non-inferiority or equivalence."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.fitting.frames import ratio
from meenvelope.inference.contrasts import upper_pvalue
from meenvelope.post.means.estimates import Estimates
from meenvelope.post.names import response_positions

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1, "equivalence": 0}
_STATSMODELS = {"larger": "greater", "smaller": "less"}


def by_response(estimates: Estimates, given: Any, argument: str) -> list[Any]:
    """From one value for all the responses, or a dict that has each."""
    design = estimates.fitted.design
    if not isinstance(given, (Mapping, pd.Series)):
        return [given] * estimates.fitted.r
    found = dict(zip(response_positions(design, list(given.keys())).tolist(), (given[key] for key in given.keys())))  # noqa: SIM118
    if absent := [name for j, name in enumerate(design.response_names) if j not in found]:
        raise ValueError(f"{argument} has nothing for {listing(absent, 3)}. Give a value for each response.")
    return [found[j] for j in range(len(found))]


@dataclass(frozen=True, eq=False)
class Alternatives:
    """For tests that are not two-sided."""

    alternatives: list[str]  # by response
    given: list[float]  # the margins, as the user gave them
    margins: Array  # (r,): their sizes on the fitted scale

    @classmethod
    def of(cls, estimates: Estimates, alternative: Any, margin: Any) -> "Alternatives | None":
        names = [_STATSMODELS.get(str(one), one) for one in by_response(estimates, alternative, "alternative")]
        kinds = {check_choice("alternative", one, _SIGNS) for one in names}
        if kinds == {"two-sided"}:
            if margin is not None:
                raise ValueError(
                    'margin= needs a direction: alternative="greater" if high values are good, else "less".'
                )
            return None
        if len(kinds) > 1 and kinds != {"greater", "less"}:
            raise ValueError('Only "greater" and "less" can be mixed in alternative.')
        if margin is None and "equivalence" in kinds:
            raise ValueError('alternative="equivalence" needs margin=.')
        given, sizes = [], np.zeros(len(names))
        for j, (name, one) in enumerate(
            zip(estimates.fitted.design.response_names, by_response(estimates, margin, "margin"))
        ):
            inverse = estimates.inverses.get(name)
            one = float(inverse is not None) if one is None else one
            if not isinstance(one, Real) or not np.isfinite(float(one)) or (inverse is not None and one <= 0):
                kind = "a number" if inverse is None else "a ratio, such as 0.8 or 1.25"
                raise ValueError(f"The margin of {name!r} must be {kind}; got {show(one)}.")
            sizes[j] = abs(float(one) if inverse is None else np.log(float(one)) * inverse.factor)
            given.append(float(one))
        return cls(names, given, sizes)

    @property
    def is_equivalence(self) -> bool:
        return self.alternatives[0] == "equivalence"

    def signs(self, estimates: Estimates) -> Array:
        """(r cells,): the side of the fitted scale on which the alternative lies; 0 for equivalence."""
        inverses = (estimates.inverses.get(name) for name in estimates.fitted.design.response_names)
        turns = [1 if one is None else np.sign(one.factor) for one in inverses]
        return np.repeat([_SIGNS[one] * turn for one, turn in zip(self.alternatives, turns)], estimates.n_cells)

    def tested(self, estimates: Estimates, frame: pd.DataFrame) -> pd.DataFrame:
        """The two-sided table with new statistics and p-values."""
        coef, errors, signs = frame["coef"].to_numpy(), frame["std_err"].to_numpy(), self.signs(estimates)
        signs = np.where(signs == 0, np.where(coef < 0, 1, -1), signs)  # for equivalence, away from the nearer margin
        t = ratio(coef + signs * np.repeat(self.margins, estimates.n_cells), errors)
        return frame.assign(t=t, pvalue=upper_pvalue(signs * t, frame["df"].to_numpy()))
