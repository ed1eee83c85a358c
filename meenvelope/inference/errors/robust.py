"""The sandwich covariance by independent unit."""

from collections.abc import Iterator

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.linalg import transposed, triangular_root
from meenvelope.inference.errors.degrees import Reference, sandwich_df
from meenvelope.inference.errors.information import Information
from meenvelope.inference.errors.small_sample import SmallSample
from meenvelope.inference.errors.units import Units, squared_leverage
from meenvelope.inference.uncertainty import FixedDf, Uncertainty, forms_along, hotelling_for, squared_forms, variances


def robust(units: Units, evaluation: Evaluation, correction: bool) -> Uncertainty:
    """Proposition 4 with the observed information as bread, optionally corrected for leverage."""
    information = Information(evaluation, hold_rank=True)
    root = triangular_root(first_order_influence(units, information)).T
    if not correction or not len(evaluation.free):
        return FixedDf(root)
    return _Corrected(units, SmallSample(information), root)


def first_order_influence(units: Units, information: Information) -> Array:
    """(n, kr): each unit's first-order pull on B."""
    chart = information.chart
    bread = information.observed_root @ (information.tangent @ information.observed_root[information.moves_mean]).T / 2
    by_mean = information.tangent @ bread[information.moves_mean]
    by_covariance = chart.push(bread[information.n_free :], chart.jacobian())
    by_chunk = [2 * mean @ by_mean - covariance @ by_covariance for mean, covariance in units.scores(chart)]
    influence = np.concatenate(by_chunk)
    return influence - influence.mean(axis=0)


class _Corrected:
    def __init__(self, units: Units, small: SmallSample, root: Array) -> None:
        self._units, self._small = units, small
        self._loss = small.plug_in_loss + small.from_residual / units.count
        self._loss += squared_leverage(units, small.root)
        self.root = small.inflated(root, self._loss)

    def df(self, bases: Array, weights: Array) -> Array:
        directions = bases @ self._small.root
        squares = squared_forms(weights, self._shares(directions))
        return sandwich_df(variances(directions, weights), squares, forms_along(directions, weights, self._loss))

    def _shares(self, directions: Array) -> Iterator[Array]:
        """(f, C, b, b) for each chunk: its subjects' shares in the covariance of (f, b, t) directions."""
        from_residual = directions @ self._small.from_residual @ transposed(directions)
        for shares, rows in self._units.shares(directions @ self._small.root.T):
            yield shares + from_residual[:, None] * rows[:, None, None]

    def f_reference(self, contrasts: Array) -> Reference:
        return hotelling_for(self, contrasts, self._small.root)
