"""Predictions for fitted or new rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope._warnings import DataWarning, warn
from meenvelope.data.subjects import find_subjects
from meenvelope.design import NewRows
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.fitting.fitted import Fitted
from meenvelope.inference import prediction
from meenvelope.post import frames


@dataclass(frozen=True)
class Request:
    """The arguments of `predict`."""

    exog: Any = None
    level: str = "subject"
    history: Any = None
    groups: Any = None
    exog_re: Any = None


@dataclass(frozen=True)
class Prediction:
    """Everything is (rows, r)."""

    mean: pd.DataFrame
    mean_variance: Array
    mean_df: Array
    obs_variance: Array
    obs_df: Array


@dataclass(frozen=True)
class _Source:
    """Rows that tell about subjects' random effects, and for each row to predict its subject there, or -1."""

    working: WorkingRows
    effects: Array
    group: Array


def _history_source(fitted: Fitted, history: Any, rows: NewRows) -> _Source:
    design = fitted.design
    if design.formula is None:
        if not isinstance(history, Mapping) or not {"endog", "exog"} <= set(history) <= {
            "endog",
            "exog",
            "groups",
            "exog_re",
        }:
            raise ValueError("For a model from arrays, history is a dict of endog, exog, groups and, if used, exog_re.")
        rest = {name: values for name, values in history.items() if name != "exog"}
        past = design.encode(history["exog"], need_groups=True, need_responses=True, **rest)
    else:
        past = design.encode(history, need_groups=True, need_responses=True)
    assert past.y is not None and past.z is not None and past.labels is not None and rows.labels is not None
    past_labels = past.labels.to_flat_index()
    usable = np.isfinite(np.hstack([past.x, past.z])).all(axis=1) & ~np.isnan(past.y).all(axis=1) & past_labels.notna()
    if not usable.any():
        raise ValueError("No row of history has a subject, all its predictors and a response.")
    codes, subjects = past_labels[usable].factorize()
    group = find_subjects(pd.Series(rows.labels.to_flat_index()), subjects)[1]
    if np.all(group < 0):
        raise ValueError(f"No subject in history, such as {subjects[0]!r}, is among the rows to predict.")
    working = fitted.problem.working_rows_of(past.y[usable], past.x[usable], past.z[usable], codes)
    return _Source(working, prediction.random_effects(working, fitted.estimate), group)


def _rows(fitted: Fitted, request: Request) -> tuple[NewRows, list[_Source]]:
    design = fitted.design
    exog, history, groups, exog_re = request.exog, request.history, request.groups, request.exog_re
    by_subject = check_choice("level", request.level, ("subject", "population")) == "subject" and bool(design.z_names)
    if history is not None and (exog is None or not by_subject):
        raise ValueError('history needs new rows to predict, a model with random effects, and level="subject".')
    if exog is not None and by_subject and design.lacks_group_column:
        if history is not None:
            raise ValueError("history needs the subjects in a column: build the model with groups= as its name.")
        if groups is None:
            warn(
                "The model's groups are not a column of the data, so these are population predictions. "
                'Pass groups= for subjects\' predictions, or level="population".',
                DataWarning,
            )
    if exog is not None:
        rows = design.encode(exog, need_groups=history is not None, groups=groups, exog_re=exog_re)
    elif groups is None and exog_re is None:
        rows = NewRows(design.x, design.z, None, None, design.group, design.index)
    else:
        raise ValueError("groups and exog_re describe new rows: pass those as exog.")
    sources = [] if history is None else [_history_source(fitted, history, rows)]
    group = np.where(sources[0].group >= 0, -1, rows.group) if sources else rows.group
    if by_subject and np.any(group >= 0):
        sources.append(_Source(fitted.problem.working, fitted.effects, group))
    return rows, sources


def _mean(fitted: Fitted, rows: NewRows, sources: list[_Source]) -> pd.DataFrame:
    mean = rows.x @ fitted.estimate.params
    for source in sources:
        assert rows.z is not None
        known = source.group >= 0
        effects = source.effects.reshape(len(source.effects), -1, fitted.r)
        mean[known] += np.einsum("nq,nqr->nr", rows.z[known], effects[source.group[known]])
    return frames.by_row(fitted.design, mean, rows.index)


def predict(fitted: Fitted, request: Request) -> pd.DataFrame:
    return _mean(fitted, *_rows(fitted, request))


def residuals(fitted: Fitted, level: str = "subject") -> pd.DataFrame:
    return fitted.design.y - predict(fitted, Request(level=level))


def predict_with_errors(fitted: Fitted, request: Request) -> Prediction:
    rows, sources = _rows(fitted, request)
    design, estimate, coordinates = fitted.design, fitted.estimate, fitted.problem.coordinates
    if rows.z is None and design.z_names:
        raise ValueError(
            f"Prediction intervals need the random-effect columns of the new rows: {', '.join(design.z_names)}."
        )
    z = np.zeros((len(rows.x), 0)) if rows.z is None else rows.z
    coefficients = fitted.coefficients
    by_subject = np.any([source.group >= 0 for source in sources], axis=0) | np.zeros(len(z), dtype=bool)
    fewest = fitted.covariances_df
    variance, df = np.empty((len(z), fitted.r)), np.tile(fewest, (len(z), 1))
    population = coefficients.for_each_response(rows.x[~by_subject])
    variance[~by_subject] = population.std_err**2
    df[~by_subject] = population.df
    for source in sources:
        known = source.group >= 0
        with single_threaded():
            variance[known] = prediction.subject_variances(
                source.working,
                estimate,
                rows.x[known] @ coordinates.x_basis,
                z[known] @ coordinates.z_basis,
                source.group[known],
                coefficients.uncertainty.root,
            )
    noise = np.where(by_subject[:, None], 0, prediction.new_subject_variances(estimate, z))
    noise += estimate.cov_resid.diagonal()
    return Prediction(_mean(fitted, rows, sources), variance, df, variance + noise, np.fmin(df, fewest))
