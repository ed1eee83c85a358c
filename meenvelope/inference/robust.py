"""The sandwich covariance by subject."""

from collections.abc import Iterator

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.linalg import TINY, transposed, triangular_root
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.inference.by_subject import subject_chunks
from meenvelope.inference.forms import squared_forms, variances
from meenvelope.inference.information import Information
from meenvelope.inference.leverage import squared_leverage, subject_shares
from meenvelope.inference.small_sample import SmallSample
from meenvelope.inference.uncertainty import FixedDf, Uncertainty, hotelling_for


def robust(working: WorkingRows, estimate: Estimate, evaluation: Evaluation, correction: bool) -> Uncertainty:
    """Proposition 4 with the observed information as bread, optionally corrected for leverage."""
    information = Information(evaluation, hold_rank=True)
    root = triangular_root(_influence(working, estimate, information)).T
    if not correction or not len(evaluation.free):
        return FixedDf(root)
    return _Corrected(working, estimate, SmallSample(information), root)


def _influence(working: WorkingRows, estimate: Estimate, information: Information) -> Array:
    """(n, kr): each subject's first-order pull on B."""
    evaluation, chart = information.evaluation, information.chart
    bread = information.observed_root @ (information.tangent @ information.observed_root[information.moves_mean]).T / 2
    by_mean = information.tangent @ bread[information.moves_mean]
    by_covariance = 2 * chart.jacobian()[:, None] * bread[information.n_free :]
    influence = np.empty((working.n_groups, evaluation.mean.size))
    for chunk in subject_chunks(working, estimate):
        mean, residual, random = chunk.scores()
        covariance = chart.vector.pack(residual=residual, random=chart.random.basis.T @ random @ chart.random.basis)
        influence[chunk.owners] = mean.reshape(len(mean), -1) @ by_mean + covariance @ by_covariance
    return influence - influence.mean(axis=0)


class _Corrected:
    """Undoes the shrinkage of the scores on average, as CR2 does subject by subject."""

    def __init__(self, working: WorkingRows, estimate: Estimate, small: SmallSample, root: Array) -> None:
        self._working, self._estimate, self._small = working, estimate, small
        self._loss = small.plug_in_loss + small.from_residual / working.n_groups
        self._loss += squared_leverage(working, estimate, small.root)
        self.root = small.inflated(root, self._loss)

    def df(self, bases: Array, weights: Array) -> Array:
        """The effective number of subjects behind each contrast, after Bell and McCaffrey."""
        directions = bases @ self._small.root
        squares = squared_forms(weights, self._shares(directions))
        effective = variances(directions, weights) ** 2 / np.maximum(squares, TINY)
        return np.maximum(self._small.kept(directions, weights, self._loss) * effective, 1.0)

    def _shares(self, directions: Array) -> Iterator[Array]:
        """(f, C, b, b) for each chunk: its subjects' shares in the covariance of (f, b, t) directions."""
        from_residual = directions @ self._small.from_residual @ transposed(directions)
        for shares, rows in subject_shares(self._working, self._estimate, directions @ self._small.root.T):
            yield shares + from_residual[:, None] * rows[:, None, None] / len(self._working.y)

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        return hotelling_for(self, contrasts, self._small.root)
