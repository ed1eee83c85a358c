"""Tables and intervals from the replicates of a bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice, check_fraction
from meenvelope._typing import Array
from meenvelope.fitting import frames
from meenvelope.fitting.joint.fit import Resampled
from meenvelope.fitting.joint.problem import Problem
from meenvelope.fitting.joint.variances import residual_params
from meenvelope.inference.contrasts import Contrasts
from meenvelope.inference.resampling.draws import Replicates
from meenvelope.inference.resampling.intervals import bca_interval, percentile_interval
from meenvelope.inference.resampling.refit import Replicate
from meenvelope.post import coefficients

_METHODS = ("normal", "percentile", "bca")


def _components(source: Replicate | Replicates, problem: Problem) -> Array:
    """The lower triangles of Σ_ε and of each Σ_b, then the parameters of R, along the last axis."""
    matrices = [source.cov_resid, *source.cov_re]
    parts = [matrix[(..., *np.tril_indices(matrix.shape[-1]))] for matrix in matrices]
    if problem.coordinates.structure.serial is not None:
        shown = [residual_params(problem, one) for one in np.atleast_2d(source.serial)]
        parts.append(np.array(shown).reshape(*source.serial.shape[:-1], -1))
    return np.concatenate(parts, axis=-1)


def _coefficients(source: Replicates, problem: Problem) -> Array:
    """The coefficients in (response, term) order, along the last axis."""
    params = problem.estimability.mark_coefficients(source.params)
    return params.swapaxes(-1, -2).reshape(*params.shape[:-2], -1)


def _component_index(resampled: Resampled) -> pd.MultiIndex:
    design, matrices = resampled.design, {"cov_resid": list(resampled.design.response_names)}
    for depth, level in enumerate(design.levels):
        effects = [f"{response}:{term}" for term in level.z_names for response in design.response_names]
        matrices["cov_re" if depth == design.subject else f"cov_re[{level.name}]"] = effects
    entries = [
        (matrix, names[i], names[j]) for matrix, names in matrices.items() for i, j in zip(*np.tril_indices(len(names)))
    ]
    if (shown := residual_params(resampled.problem, resampled.estimate.serial)) is not None:
        entries += [("residual_params", str(row), column) for row in shown.index for column in shown]
    return pd.MultiIndex.from_tuples(entries, names=["matrix", "row", "column"])


def _draws(resampled: Resampled) -> pd.Index:
    return pd.Index(resampled.replicates.draws, name="replicate", copy=True)


def dimensions(resampled: Resampled) -> pd.Series:
    return pd.Series(resampled.replicates.u, index=_draws(resampled), name="u", copy=True)


def coefficient_replicates(resampled: Resampled) -> pd.DataFrame:
    index = frames.coefficient_index(resampled.design)
    return pd.DataFrame(_coefficients(resampled.replicates, resampled.problem), _draws(resampled), index, copy=True)


def _for_variances(resampled: Resampled) -> Resampled:
    """The same resamples, fitted further if they were stopped on the coefficients."""
    plan = replace(resampled.plan, for_variances=True)
    return replace(resampled, plan=plan) if resampled.replicates.is_rough else resampled


def variance_replicates(resampled: Resampled) -> pd.DataFrame:
    resampled = _for_variances(resampled)
    index = _component_index(resampled)
    return pd.DataFrame(_components(resampled.replicates, resampled.problem), _draws(resampled), index)


def _with_intervals(
    frame: pd.DataFrame,
    resampled: Resampled,
    values: Callable[[Replicates], Array],
    alpha: float,
    method: str,
) -> pd.DataFrame:
    """Put the intervals of `method` into the `contrast_frame` of some of the parameters."""
    if check_choice("method", method, _METHODS) == "normal":
        return frame
    replicates = np.nan_to_num(values(resampled.replicates))  # what cannot be estimated is blanked below
    if method == "percentile":
        limits = percentile_interval(replicates, alpha)
    else:
        limits = bca_interval(
            frame["coef"].fillna(0).to_numpy(), replicates, np.nan_to_num(values(resampled.jackknife)), alpha
        )
    frame[["ci_lower", "ci_upper"]] = np.where(frame[["std_err"]] > 0, limits, np.nan)
    return frame


def summary_frame(resampled: Resampled, alpha: float, method: str) -> pd.DataFrame:
    frame = coefficients.summary_frame(resampled, check_fraction("alpha", alpha))
    return _with_intervals(frame, resampled, partial(_coefficients, problem=resampled.problem), alpha, method)


def variance_components(resampled: Resampled, alpha: float, method: str) -> pd.DataFrame:
    alpha, resampled = check_fraction("alpha", alpha), _for_variances(resampled)
    components = partial(_components, problem=resampled.problem)
    estimate = components(Replicate.of(resampled.estimate))
    errors = components(resampled.replicates).std(axis=0, ddof=1)
    contrasts = Contrasts(estimate, errors, np.full(len(errors), resampled.covariances_df[0]))
    frame = frames.contrast_frame(contrasts, _component_index(resampled), alpha)
    frame = _with_intervals(frame, resampled, components, alpha, method)
    return frame.rename(columns={"coef": "estimate"})[["estimate", "std_err", "ci_lower", "ci_upper"]]
