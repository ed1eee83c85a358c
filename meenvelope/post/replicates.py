"""Tables and intervals from the replicates of a bootstrap."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice, check_fraction
from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.estimation.estimate import Estimate
from meenvelope.fitting.resampled import Resampled
from meenvelope.inference.contrasts import Contrasts
from meenvelope.inference.intervals import bca_interval, percentile_interval
from meenvelope.inference.resampling import Replicates
from meenvelope.post import coefficients, frames

_METHODS = ("normal", "percentile", "bca")


def _components(source: Estimate | Replicates) -> Array:
    """The lower triangles of Σ_ε and Σ_b, along the last axis."""
    matrices = (source.cov_resid, source.cov_re)
    return np.concatenate([matrix[(..., *np.tril_indices(matrix.shape[-1]))] for matrix in matrices], axis=-1)


def _coefficients(source: Estimate | Replicates) -> Array:
    """The coefficients in (response, term) order, along the last axis."""
    return source.params.swapaxes(-1, -2).reshape(*source.params.shape[:-2], -1)


def _component_index(design: Design) -> pd.MultiIndex:
    random = [f"{response}:{term}" for term in design.z_names for response in design.response_names]
    entries = [
        (matrix, names[i], names[j])
        for matrix, names in (("cov_resid", design.response_names), ("cov_re", random))
        for i, j in zip(*np.tril_indices(len(names)))
    ]
    return pd.MultiIndex.from_tuples(entries, names=["matrix", "row", "column"])


def _draws(resampled: Resampled) -> pd.Index:
    return pd.Index(resampled.replicates.draws, name="replicate", copy=True)


def dimensions(resampled: Resampled) -> pd.Series:
    return pd.Series(resampled.replicates.u, index=_draws(resampled), name="u", copy=True)


def coefficient_replicates(resampled: Resampled) -> pd.DataFrame:
    index = frames.coefficient_index(resampled.design)
    return pd.DataFrame(_coefficients(resampled.replicates), _draws(resampled), index, copy=True)


def variance_replicates(resampled: Resampled) -> pd.DataFrame:
    index = _component_index(resampled.design)
    return pd.DataFrame(_components(resampled.replicates), _draws(resampled), index)


def _with_intervals(
    frame: pd.DataFrame,
    resampled: Resampled,
    values: Callable[[Estimate | Replicates], Array],
    alpha: float,
    method: str,
) -> pd.DataFrame:
    """Put the intervals of `method` into the `contrast_frame` of some of the parameters."""
    if check_choice("method", method, _METHODS) == "normal":
        return frame
    replicates = values(resampled.replicates)
    if method == "percentile":
        limits = percentile_interval(replicates, alpha)
    else:
        limits = bca_interval(frame["coef"].to_numpy(), replicates, values(resampled.jackknife), alpha)
    frame[["ci_lower", "ci_upper"]] = np.where(frame[["std_err"]] > 0, limits, np.nan)
    return frame


def summary_frame(resampled: Resampled, alpha: float, method: str) -> pd.DataFrame:
    frame = coefficients.summary_frame(resampled, check_fraction("alpha", alpha))
    return _with_intervals(frame, resampled, _coefficients, alpha, method)


def variance_components(resampled: Resampled, alpha: float, method: str) -> pd.DataFrame:
    estimate, errors = _components(resampled.estimate), _components(resampled.replicates).std(axis=0, ddof=1)
    contrasts = Contrasts(estimate, errors, np.full(len(errors), resampled.covariances_df[0]))
    frame = frames.contrast_frame(contrasts, _component_index(resampled.design), check_fraction("alpha", alpha))
    frame = _with_intervals(frame, resampled, _components, alpha, method)
    return frame.rename(columns={"coef": "estimate"})[["estimate", "std_err", "ci_lower", "ci_upper"]]
