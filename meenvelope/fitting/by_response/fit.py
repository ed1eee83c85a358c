"""The `Fit` of a model for each response."""

from meenvelope.fitting.by_response import checks, hypotheses, prediction, variances
from meenvelope.fitting.by_response.state import ByResponseState


class ByResponseFit(ByResponseState):
    contrasts = hypotheses.contrasts
    wald_test = hypotheses.wald_test
    within_each = hypotheses.within_each
    over_responses = hypotheses.over_responses
    between_responses = hypotheses.between_responses
    cov_re = variances.cov_re
    random_effects_cov = variances.random_effects_cov
    row_variances = variances.row_variances
    predict = prediction.predict
    predict_with_errors = prediction.predict_with_errors
    residuals = prediction.residuals
    residual_cells = checks.residual_cells
    laid_out = checks.laid_out
    changes_without_units = checks.changes_without_units
    simulate = checks.simulate
