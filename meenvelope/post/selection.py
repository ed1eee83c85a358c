"""Fit statistics, at one u and across all."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.estimation.search.criteria import Criterion, bic_weights, lr_pvalue
from meenvelope.fitting.joint.analysis import Analysis, deviances
from meenvelope.fitting.joint.fit import JointFit


def n_parameters(fitted: JointFit) -> int:
    return fitted.problem.pooled.n_parameters(fitted.estimate.u)


def information_criterion(fitted: JointFit, name: str) -> float:
    """AIC or BIC; NaN under REML, and for relaxed estimates, which maximise nothing."""
    if fitted.options.reml or fitted.is_relaxed:
        return np.nan
    deviance = fitted.estimate.deviance
    return float(Criterion(name).score(fitted.problem.pooled, fitted.u, deviance, deviance))


def selection_table(analysis: Analysis) -> pd.DataFrame:
    data = analysis.problem.pooled
    maxima, has_contenders = analysis.tabulated()
    fitted = deviances(maxima)
    columns: dict[str, dict[int, float] | Array] = {
        "llf": {u: -deviance / 2 for u, deviance in fitted.items()},
        "aic": Criterion("aic").scores(data, fitted),
        "bic": Criterion("bic").scores(data, fitted),
        "bicc": analysis.criterion("bicc").scores(data, fitted),
        "lr_pvalue": {u: lr_pvalue(data, u, fitted) for u in fitted},
        "weight": bic_weights(data, fitted) if has_contenders else {},
    }
    if analysis.cv_deviance is not None:
        columns["cv"] = analysis.cv_deviance
    table = pd.DataFrame({name: pd.Series(values, dtype=float) for name, values in columns.items()})
    return table.reindex(pd.RangeIndex(data.r + 1, name="u"))
