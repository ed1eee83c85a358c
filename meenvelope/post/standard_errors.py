"""The standard model as a yardstick, without a second bootstrap."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.fitting.evidence import known_covariances
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.relaxed import Relaxed
from meenvelope.inference.contrasts import Coefficients
from meenvelope.post import frames

FAR = 1  # standard errors: a larger change can turn a p-value of 0.3 into one below 0.05


def is_stand_in(fitted: Fitted) -> bool:
    """Whether the sandwich takes the place of a bootstrap that these results do not need anyway."""
    return fitted.cov_type == "bootstrap" and not isinstance(fitted, Relaxed)


def _standard(fitted: Fitted) -> Coefficients:
    """Its own errors, or those that stand in."""
    needs_both = fitted.cov_type == "bootstrap" and not is_stand_in(fitted)
    return fitted.standard.coefficients if needs_both else fitted.stand_in


def standard_errors(fitted: Fitted, rows: Array) -> Array:
    """(m, r), for (m, k) rows."""
    found = known_covariances(fitted.analysis, "robust") if is_stand_in(fitted) else _standard(fitted)
    return found.for_each_response(rows).std_err


def where_moved(fitted: Fitted, alpha: float) -> pd.DataFrame | None:
    """The standard model's `summary_frame`, in the rows from which these estimates lie far, if there are any."""
    if fitted.is_standard:
        return None
    standard = fitted.standard
    is_far = np.abs(fitted.params - standard.params) > FAR * standard_errors(fitted, np.eye(len(fitted.params)))
    if not is_far.any():
        return None
    table = _standard(fitted).table
    return frames.contrast_frame(table, frames.coefficient_index(fitted.design), alpha)[is_far.T.ravel()]
