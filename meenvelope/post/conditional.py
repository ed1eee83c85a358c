"""The random effects and the missing cells of the fitted subjects, given their responses."""

from typing import Any

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.fitting.fitted import Fitted
from meenvelope.inference import prediction
from meenvelope.post import frames
from meenvelope.post.prediction import Request, predict


def random_effects(fitted: Fitted) -> pd.DataFrame:
    return pd.DataFrame(
        fitted.effects, fitted.design.group_labels.copy(), frames.random_index(fitted.design), copy=True
    )


def random_effects_cov(fitted: Fitted) -> dict[Any, pd.DataFrame]:
    index = frames.random_index(fitted.design)
    with single_threaded():
        covariances = prediction.random_effect_covariances(fitted.problem.working, fitted.estimate)
    return {
        subject: pd.DataFrame(matrix, index, index) for subject, matrix in zip(fitted.design.group_labels, covariances)
    }


def _missing_cells(fitted: Fitted, root: Array | None) -> tuple[Array, Array]:
    if fitted.design.missing == "mean":
        raise ValueError('With missing="mean" the cells were filled before the fit. Use missing="available".')
    with single_threaded():
        return prediction.missing_cells(fitted.problem.working, fitted.estimate, root)


def fill_missing(fitted: Fitted) -> pd.DataFrame:
    y = fitted.design.y
    filled = predict(fitted, Request()).to_numpy() + _missing_cells(fitted, None)[0]
    return frames.by_row(fitted.design, np.where(np.isnan(y), filled, y))


def fill_missing_se(fitted: Fitted) -> pd.DataFrame:
    variances = _missing_cells(fitted, fitted.coefficients.uncertainty.root)[1]
    return frames.by_row(fitted.design, np.sqrt(variances) * np.isnan(fitted.design.y))
