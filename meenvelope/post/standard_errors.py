"""The standard model as a yardstick, without a second bootstrap."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.relaxed import Relaxed
from meenvelope.inference.contrasts import Coefficients
from meenvelope.inference.errors.information import TooLarge
from meenvelope.inference.uncertainty import FixedDf
from meenvelope.post import frames

FAR = 1  # standard errors: a larger change can turn a p-value of 0.3 into one below 0.05


def is_stand_in(fitted: Fitted) -> bool:
    """Whether the sandwich takes the place of a bootstrap that these results do not need anyway."""
    return fitted.cov_type == "bootstrap" and not isinstance(fitted, Relaxed)


def _coefficients(fitted: Fitted, standard: Fitted | None) -> Coefficients:
    """Those of `standard`, or else quick ones that take the covariances as known."""
    if standard is not None:
        try:
            return standard.coefficients
        except TooLarge:  # the envelope's fewer coefficients were within the limit
            pass
    model_based, sandwich = fitted.analysis.standard_roots()
    errors = FixedDf(model_based if fitted.cov_type == "asymptotic" else sandwich)
    return fitted.problem.coefficients(fitted.standard.estimate, errors)


def standard_errors(fitted: Fitted, rows: Array) -> Array:
    """(m, r), for (m, k) rows."""
    return _coefficients(fitted, None if is_stand_in(fitted) else fitted.standard).for_each_response(rows).std_err


def where_moved(fitted: Fitted, alpha: float) -> pd.DataFrame | None:
    """The standard model's `summary_frame`, in the rows from which these estimates lie far, if there are any."""
    if fitted.is_standard:
        return None
    standard = fitted.standard
    is_far = np.abs(fitted.params - standard.params) > FAR * standard_errors(fitted, np.eye(len(fitted.params)))
    if not is_far.any():
        return None
    table = _coefficients(fitted, standard.with_errors("robust", True) if is_stand_in(fitted) else standard).table
    return frames.contrast_frame(table, frames.coefficient_index(fitted.design), alpha)[is_far.T.ravel()]
