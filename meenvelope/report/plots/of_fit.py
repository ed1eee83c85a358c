"""Choosing from a fit what each plot shows."""

from typing import Any, cast

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._wording import show
from meenvelope.data.subjects import find_subjects
from meenvelope.data.time import in_natural_order
from meenvelope.fitting.by_response.fit import ByResponseFit
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.joint.lags import Lags, correlation_by_lag
from meenvelope.fitting.joint.prediction import predict, residuals
from meenvelope.fitting.protocol import Fit
from meenvelope.fitting.request import Request
from meenvelope.post import parameters, variances
from meenvelope.post.coefficients import se_ratio, summary_frame
from meenvelope.post.labels import printed
from meenvelope.post.names import Names, response_names, response_positions, term_columns
from meenvelope.post.parameters import selection_table
from meenvelope.report.plots import data, directions
from meenvelope.report.plots.canvas import Axes, Figure

_DEFAULT_SUBJECTS = 8  # as many lines as one panel can tell apart
_MOST_DIAGNOSED = 20  # responses, each with a row of panels
_SHARED_AXIS = 5  # the largest ratio of standard deviations at which one axis still shows every response's effects


def selection(fitted: JointFit, criterion: str, ax: Axes | None) -> Figure:
    table = selection_table(fitted.analysis)
    check_choice("criterion", criterion, [name for name in ("bic", "aic", "bicc", "cv") if name in table])
    return directions.selection(table[criterion], fitted.u, ax)


def coefficients(fitted: JointFit, terms: Names, alpha: float, scale: str, ax: Any) -> Figure:
    columns, name = term_columns(fitted.design, terms), "Relaxed" if fitted.is_relaxed else "Envelope"
    frames = {
        f"{name} (u = {fitted.u})": summary_frame(fitted, alpha),
        "Standard": summary_frame(fitted.standard, alpha),
    }
    spreads = pd.Series(np.nanstd(fitted.design.y, axis=0, ddof=1), fitted.design.response_names)
    check_choice("scale", scale, ("auto", "sd", "raw"))
    if scale == "raw" or (scale == "auto" and spreads.max() <= _SHARED_AXIS * spreads.min()):
        return directions.coefficients(frames, columns, "Coefficient, in the response's units", ax)
    scaled = {
        name: frame[["coef", "ci_lower", "ci_upper"]].div(spreads, axis=0, level=0) for name, frame in frames.items()
    }
    return directions.coefficients(scaled, columns, "Coefficient / SD of the response", ax)


def _require_envelope(fitted: JointFit, what: str) -> None:
    if fitted.u == 0:
        raise ValueError(f"At u = 0 the envelope is empty, so there are no {what} to plot.")


def error_ratios(fitted: JointFit, terms: Names, ax: Axes | None) -> Figure:
    if not fitted.is_relaxed:
        _require_envelope(fitted, "error ratios")
    return directions.error_ratios(se_ratio(fitted).loc[term_columns(fitted.design, terms)].to_numpy().ravel(), ax)


def loadings(fitted: JointFit, ax: Axes | None) -> Figure:
    _require_envelope(fitted, "loadings")
    has_units = fitted.problem.standardize or fitted.design.scaled
    scale = "Loading on the standardised response\n(gamma / its scale)" if has_units else "Loading"
    return directions.loadings(parameters.loadings(fitted), scale, ax)


def geometry(fitted: JointFit, term: str | None, level: str, ax: Axes | None) -> Figure:
    if (fitted.r, fitted.u) != (2, 1):
        raise ValueError(f"This plot needs two responses and u = 1; the fit has {fitted.r} and u = {fitted.u}.")
    design, params = fitted.design, fitted.estimate.params
    term = term_columns(design, term)[0]
    j = design.x_names.index(term)
    if np.isnan(fitted.params[j, 0]):
        raise ValueError(f"{term!r} cannot be estimated, because a cell is empty. Name another term.")
    x = design.x[:, j]
    check_choice("level", level, ("population", "subject"))
    points = (
        residuals(fitted, len(design.levels) * (level == "population"))
        + design.x.mean(axis=0) @ params
        + np.outer(x - x.mean(), params[j])
    )
    removed = ["the other terms"] * bool(np.ptp(np.delete(design.x, j, axis=1), axis=0).any())
    removed += ["the random effects"] * (level == "subject" and bool(design.z_names))
    points = points.rename(columns=printed).add_suffix(f", adjusted for {' and '.join(removed)}" * bool(removed))
    parameters.require_axes(fitted)
    material, immaterial = (parameters.basis(fitted, inside).to_numpy()[:, 0] for inside in (True, False))
    return directions.geometry(points, pd.Series(x, name=printed(term)), material, immaterial, ax)


def trajectories(fitted: JointFit, responses: Names, subjects: Any, ax: Any) -> Figure:
    design, ids = fitted.design, fitted.design.group_labels
    if not design.z_names and len(ids) == len(design.y):
        raise ValueError("A model without groups has no trajectories.")
    if subjects is None:
        codes = np.unique(np.linspace(0, len(ids) - 1, _DEFAULT_SUBJECTS).astype(int))
    else:
        subjects = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
        codes = find_subjects(pd.Series(subjects), ids)[1]
        if np.any(codes < 0):
            raise ValueError(
                f"The model has no subject {subjects[codes.argmin()]!r}; its ids look like {show(ids[0])}."
            )
    time = design.time
    if time is None:
        time = (pd.Series(design.group).groupby(design.group).cumcount() + 1).rename("Visit")
    rows = {ids[code]: np.flatnonzero(design.group == code) for code in codes}
    names, means = response_names(design, responses), predict(fitted, Request())
    observed = pd.DataFrame(design.y, means.index, means.columns)
    return data.trajectories(in_natural_order(time), observed[names], means[names], rows, ids.name, ax)


def _diagnosed(fitted: JointFit, names: list[str]) -> list[pd.DataFrame | None]:
    effects = variances.random_effects(fitted, fitted.design.subject) if fitted.design.z_names else None
    lags = correlation_by_lag(fitted, names) or (None, None)
    return [predict(fitted, Request())[names], residuals(fitted)[names], effects, *lags]


def diagnostics(fitted: Fit, responses: Names, ax: Any) -> Figure:
    names = response_names(fitted.design, responses)
    if not isinstance(fitted, ByResponseFit):
        parts = [_diagnosed(cast(JointFit, fitted), names)]
    elif responses is None and fitted.r > _MOST_DIAGNOSED:
        raise ValueError(f"There are {fitted.r:,} responses. Name those to plot in responses=.")
    else:
        chosen = (
            np.flatnonzero(fitted.solution.is_fitted) if responses is None else response_positions(fitted.design, names)
        )
        parts = [_diagnosed(one, list(one.design.response_names)) for one in map(fitted.alone, chosen.tolist())]
    means, errors, effects, correlation, pairs = (
        pd.concat(known, axis=1) if (known := [one.reset_index(drop=True) for one in own if one is not None]) else None
        for own in zip(*parts)
    )
    lags = (
        None
        if pairs is None or correlation is None
        else Lags(*(one.rename(lambda i: i + 1) for one in (correlation, pairs)))
    )
    return data.diagnostics(means, errors, effects, lags, ax)
