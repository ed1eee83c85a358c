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
from meenvelope.inference.intervals import bca_interval, bootstrap_df, percentile_interval
from meenvelope.inference.resampling import Replicates
from meenvelope.post import frames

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
    index = frames.coefficient_index(resampled.analysis.problem.design)
    return pd.DataFrame(_coefficients(resampled.replicates), _draws(resampled), index, copy=True)


def variance_replicates(resampled: Resampled) -> pd.DataFrame:
    index = _component_index(resampled.analysis.problem.design)
    return pd.DataFrame(_components(resampled.replicates), _draws(resampled), index)


def _table(
    resampled: Resampled, values: Callable[[Estimate | Replicates], Array], index: pd.Index, alpha: float, method: str
) -> pd.DataFrame:
    """The `contrast_frame` of some of the parameters, with intervals by `method`."""
    alpha, estimate, replicates = (
        check_fraction("alpha", alpha),
        values(resampled.estimate),
        values(resampled.replicates),
    )
    df = np.full(len(estimate), bootstrap_df(resampled.analysis.problem.working.n_groups, len(replicates)))
    frame = frames.contrast_frame(Contrasts(estimate, replicates.std(axis=0, ddof=1), df), index, alpha)
    if check_choice("method", method, _METHODS) == "percentile":
        frame[["ci_lower", "ci_upper"]] = percentile_interval(replicates, alpha)
    elif method == "bca":
        frame[["ci_lower", "ci_upper"]] = bca_interval(estimate, replicates, values(resampled.jackknife), alpha)
    return frame


def summary_frame(resampled: Resampled, alpha: float, method: str) -> pd.DataFrame:
    return _table(resampled, _coefficients, frames.coefficient_index(resampled.analysis.problem.design), alpha, method)


def variance_components(resampled: Resampled, alpha: float, method: str) -> pd.DataFrame:
    frame = _table(resampled, _components, _component_index(resampled.analysis.problem.design), alpha, method)
    return frame.rename(columns={"coef": "estimate"})[["estimate", "std_err", "ci_lower", "ci_upper"]]
