"""Any fit's random effects, and how much of each response's variance each level and the residual make."""

import pandas as pd

from meenvelope._wording import unique_names
from meenvelope.fitting import frames
from meenvelope.fitting.frames import effect_index
from meenvelope.fitting.protocol import Fit


def variances(fitted: Fit) -> pd.DataFrame:
    """Responses x components. One that differs between rows is averaged over the response's rows."""
    levels = fitted.design.levels
    values = fitted.row_variances()
    last, *names = unique_names(["Residual", *(level.name for level in levels)])
    frame = pd.DataFrame(values, frames.responses(fitted.design), [*names, last])
    return frame.loc[:, [*(bool(level.z_names) for level in levels), True]]


def variance_fractions(fitted: Fit) -> pd.DataFrame:
    found = variances(fitted)
    return found.div(found.sum(axis=1, skipna=False), axis=0)


def random_effects(fitted: Fit, depth: int) -> pd.DataFrame:
    """For the level at this position."""
    index = fitted.design.levels[depth].index
    effects = fitted.effects[depth].transpose(1, 2, 0).reshape(len(index), -1)
    return pd.DataFrame(effects, index.copy(), effect_index(fitted.design, depth), copy=True)
