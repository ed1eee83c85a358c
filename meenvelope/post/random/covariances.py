"""The covariances of the random effects and over time, with their labels."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.structure.residuals import Residual
from meenvelope.estimation.covariance.serial import Serial
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.problem import Problem
from meenvelope.fitting.structures import level_blocks

_MOST_TIMES = 100  # in `cov_time`; irregular times would make it as large as the data squared


def effect_index(design: Design, depth: int) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([design.levels[depth].z_names, design.response_names], names=["term", "response"])


def cov_re(fitted: Fitted, depth: int) -> pd.DataFrame:
    names, matrix = effect_index(fitted.design, depth), fitted.estimate.cov_re(depth)
    if (blocks := level_blocks(fitted.design)[depth]) is not None:
        matrix = matrix * (blocks.reshape(-1, 1) == blocks.ravel()) + 0.0  # exact zeros, and none negative
    return pd.DataFrame(matrix, names, names.copy())


def _matrices(serial: Serial, parameters: Array, times: Array) -> Array:
    """(variants, m, m): R at (m,) times."""
    variants = np.repeat(np.arange(serial.n_variants)[:, None], len(times), axis=1)
    return serial.matrices(parameters, serial.entries(np.tile(times.astype(float), (serial.n_variants, 1)), variants))


def _labelled(residual: Residual, frames: list[pd.DataFrame]) -> pd.DataFrame:
    if residual.variants is None:
        return frames[0]
    return pd.concat(frames, keys=list(residual.variants), names=[residual.variants.name])


def cov_time(fitted: Fitted) -> pd.DataFrame | None:
    design, serial = fitted.design, fitted.problem.coordinates.structure.serial
    if design.residual is None or design.residual.kind is None or design.time is None or serial is None:
        return None
    times, first = np.unique(design.residual.visit, return_index=True)
    if len(times) > _MOST_TIMES:
        return None
    labels = pd.Index(design.time.iloc[first].tolist(), name=design.time.name)
    return _labelled(
        design.residual, [pd.DataFrame(one, labels, labels) for one in _matrices(serial, fitted.estimate.serial, times)]
    )


def residual_params(problem: Problem, parameters: Array) -> pd.DataFrame | None:
    """One row for each variant."""
    residual, serial = problem.design.residual, problem.coordinates.structure.serial
    if residual is None or serial is None:
        return None
    phi, visits = serial.by_variant(parameters), () if residual.visits is None else residual.visits
    columns = {"variance": np.exp(phi[:, 0])}
    if residual.form.by_visit:
        variances = _matrices(serial, parameters, residual.places).diagonal(axis1=1, axis2=2)
        columns = {f"variance[{visits[place]}]": variances[:, j] for j, place in enumerate(residual.places)}
    columns |= serial.shape.named_correlations(phi, visits)
    return pd.DataFrame(columns, ["all"] if residual.variants is None else residual.variants.copy())
