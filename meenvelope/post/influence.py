"""How far each independent unit moves the estimates: they less those of the fit without it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meenvelope._arguments import check_flag
from meenvelope._typing import Array
from meenvelope.estimation.linalg import psd_inverse_roots
from meenvelope.fitting import frames
from meenvelope.fitting.protocol import Fit
from meenvelope.post.names import Names, response_positions

_MOST_VALUES = 50_000_000  # units x coefficients, which take 400 MB


@dataclass(frozen=True, eq=False)
class Deletions:
    fitted: Fit
    responses: Array  # (B,) positions
    changes: Array  # (n, B, K); NaN for what the rest cannot estimate
    is_exact: bool

    @property
    def index(self) -> pd.Index:
        design = self.fitted.design
        return (design.levels[-1].index if design.has_subjects else design.index).copy()

    @property
    def names(self) -> list[str]:
        return [self.fitted.design.response_names[j] for j in self.responses]

    def frame(self, values: Array) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([self.names, self.fitted.design.x_names], names=["response", "term"])
        return pd.DataFrame(values.reshape(len(values), -1), self.index, columns, copy=True)

    def in_errors(self) -> Array:
        return frames.ratio(self.changes, self.fitted.coefficients.table.std_err.T[self.responses])

    def largest(self) -> pd.DataFrame:
        scaled, units = self.in_errors(), np.arange(len(self.changes))
        sizes = np.nan_to_num(np.abs(scaled), nan=-1).reshape(len(units), -1)
        response, term = np.unravel_index(sizes.argmax(axis=1), scaled.shape[1:])
        columns = {
            "response": np.array(self.names, dtype=object)[response],
            "term": np.array(self.fitted.design.x_names, dtype=object)[term],
            "dfbeta": self.changes[units, response, term],
            "dfbetas": scaled[units, response, term],
            "cooks_distance": self.cooks_distance().to_numpy()[units, response],
        }
        # A unit without which nothing can be fitted comes first.
        ranks = np.where(np.isnan(self.changes).all(axis=(1, 2)), np.inf, sizes.max(axis=1))
        return pd.DataFrame(columns, self.index).iloc[np.argsort(-ranks, kind="stable")]

    def cooks_distance(self) -> pd.DataFrame:
        fitted, k = self.fitted, len(self.fitted.design.x_names)
        covariances = fitted.covariances(np.eye(k))[self.responses]
        is_known = np.isfinite(self.changes)
        usual = np.count_nonzero(is_known, axis=0) > 0
        distances = _distances(self.changes, covariances, usual)
        for unit in np.flatnonzero((is_known != usual).any(axis=(1, 2))):
            distances[unit] = _distances(self.changes[unit], covariances, is_known[unit])
        return pd.DataFrame(distances, self.index, self.names)


def _distances(changes: Array, covariances: Array, is_known: Array) -> Array:
    """(..., B): Cook's, over the (B, K) known coefficients of (..., B, K) changes."""
    whiteners = psd_inverse_roots(np.where(is_known[:, None] & is_known[..., None], covariances, 0))
    white = np.where(is_known, changes, 0)[..., None, :] @ whiteners
    return frames.ratio(np.sum(white**2, axis=(-2, -1)), np.count_nonzero(whiteners.any(axis=1), axis=1))


def deletions(fitted: Fit, responses: Names, refit: bool | None) -> Deletions:
    design, chosen = fitted.design, response_positions(fitted.design, responses)
    design.require_units("get_influence()", "Use outliers().")
    n, k = len(design.levels[-1].labels), len(design.x_names)
    if n * k * len(chosen) > _MOST_VALUES:
        raise ValueError(f"The influence on {len(chosen):,} responses is too large a table. Choose some in responses=.")
    refit = None if refit is None else check_flag("refit", refit)
    return Deletions(fitted, chosen, *fitted.changes_without_units(chosen, refit))
