"""The coefficient table and what follows from it."""

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope.fitting import frames
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.protocol import Fit
from meenvelope.inference.resampling.intervals import max_t_pvalues
from meenvelope.post.means import tables
from meenvelope.post.means.adjustment import METHODS, Adjustment

_FAMILYWISE = ("max-t", "mvt", "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel")
_ADJUSTMENTS = (*_FAMILYWISE, "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky")
FAR = 1  # standard errors: a larger change can turn a p-value of 0.3 into one below 0.05


def summary_frame(fitted: Fit, alpha: float = 0.05) -> pd.DataFrame:
    return frames.contrast_frame(fitted.coefficients.table, frames.coefficient_index(fitted.design), alpha)


def column(fitted: Fit, name: str) -> pd.DataFrame:
    """One column of `summary_frame`, as terms x responses."""
    return frames.column_by_term(fitted.design, summary_frame(fitted), name)


def cov_params(fitted: JointFit) -> pd.DataFrame:
    index = frames.coefficient_index(fitted.design)
    root = fitted.coefficients.root(np.eye(len(index)))
    return pd.DataFrame(root @ root.T, index, index.copy())


def se_ratio(fitted: JointFit) -> pd.DataFrame:
    if is_stand_in(fitted):
        ours, theirs = fitted.replicates, fitted.standard.replicates
        errors = [one.take(other.draws).params.std(axis=0, ddof=1) for one, other in ((theirs, ours), (ours, theirs))]
    else:
        errors = [one.coefficients.table.std_err for one in (fitted.standard, fitted)]
    return frames.by_term(fitted.design, fitted.problem.estimability.mark_coefficients(frames.ratio(*errors)))


def adjusted_pvalues(fitted: Fit, method: str) -> pd.DataFrame:
    """A response that has no test does not count."""
    from statsmodels.stats.multitest import multipletests

    design, method = fitted.design, check_choice("method", method, _ADJUSTMENTS)
    if method in METHODS:
        found = tables.summary_frame(tables.of_terms(fitted, design.x_names), Adjustment(method, "responses"), 0.05)
        return frames.column_by_term(design, found, "pvalue")
    pvalues = column(fitted, "pvalue").to_numpy(copy=True)
    draws = fitted.replicate_params if method == "max-t" else np.zeros(0)
    for j, is_test in enumerate(np.isfinite(pvalues)):
        if method != "max-t":
            with np.errstate(divide="ignore"):  # Sidak's formula at a p-value of one
                pvalues[j, is_test] = multipletests(pvalues[j, is_test], method=method)[1] if is_test.any() else []
        elif is_test.all():
            pvalues[j] = np.maximum(pvalues[j], max_t_pvalues(fitted.raw_params[j], draws[:, j]))
    return frames.by_term(design, pvalues)


def is_stand_in(fitted: JointFit) -> bool:
    """Whether the sandwich takes the place of a bootstrap that these results do not need anyway."""
    return fitted.cov_type == "bootstrap" and not fitted.is_relaxed


def where_moved(fitted: JointFit, alpha: float) -> pd.DataFrame | None:
    """The standard model's `summary_frame`, in the rows from which these estimates lie far, if there are any."""
    if fitted.is_standard:
        return None
    standard = fitted.standard
    is_far = np.abs(fitted.params - standard.params) > FAR * fitted.yardstick.table.std_err
    if not is_far.any():
        return None
    table = (fitted.stand_in if is_stand_in(fitted) else fitted.yardstick).table
    return frames.contrast_frame(table, frames.coefficient_index(fitted.design), alpha)[is_far.T.ravel()]
