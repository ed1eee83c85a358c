"""The sandwich covariance by subject."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.by_subject import subject_chunks
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import transposed, triangular_factor
from meenvelope.estimation.sample import Sample
from meenvelope.inference.information import Information
from meenvelope.inference.small_sample import SmallSample
from meenvelope.inference.uncertainty import FixedDf, Uncertainty, hotelling_reference


def robust(sample: Sample, estimate: Estimate, evaluation: Evaluation, correction: bool) -> Uncertainty:
    """Proposition 4 with the observed information as bread, optionally corrected for leverage."""
    information = Information(evaluation, hold_rank=True)
    root = triangular_factor(_influence(sample, estimate, information)).T
    if not correction or not len(evaluation.free):
        return FixedDf(root)
    return _Corrected(sample, estimate, SmallSample(information), root)


def _influence(sample: Sample, estimate: Estimate, information: Information) -> Array:
    """(n, kr): each subject's first-order pull on B."""
    evaluation, chart = information.evaluation, information.chart
    bread = information.observed_inverse[:, information.moves_mean] @ information.tangent.T / 2
    by_mean = information.tangent @ bread[information.moves_mean]
    by_covariance = 2 * chart.covariance_jacobian()[:, None] * bread[information.n_free :]
    influence = np.empty((sample.n_groups, evaluation.mean.size))
    for chunk in subject_chunks(sample, estimate):
        mean, residual, random = chunk.scores()
        random = chart.basis.T @ random @ chart.basis
        covariance = np.hstack([residual[:, chart.rows, chart.columns], random[(slice(None), *chart.random_entries)]])
        influence[chunk.owners] = mean.reshape(len(mean), -1) @ by_mean + covariance @ by_covariance
    return influence - influence.mean(axis=0)


class _Corrected:
    """Undoes the shrinkage of the scores on average, as CR2 does subject by subject."""

    def __init__(self, sample: Sample, estimate: Estimate, small: SmallSample, root: Array) -> None:
        self._sample, self._estimate, self._small = sample, estimate, small
        t = small.root.shape[1]
        self._loss = small.plug_in_loss + small.from_residual / sample.n_groups
        for chunk in subject_chunks(sample, estimate, t):
            shifts = chunk.mean_shifts(small.root.T.reshape(t, *estimate.params.shape))
            solved = chunk.precision.solve(shifts).reshape(len(shifts), t, -1)
            leverage = (solved @ transposed(shifts.reshape(solved.shape))).reshape(-1, t)
            self._loss = self._loss + leverage.T @ leverage
        self.root = small.inflated(root, self._loss)

    def df(self, contrasts: Array) -> Array:
        """The effective number of subjects behind each contrast, after Bell and McCaffrey."""
        directions = self._small.unit_directions(contrasts)
        changes = (directions @ self._small.root.T).reshape(-1, *self._estimate.params.shape)
        from_residual = np.sum(directions @ self._small.from_residual * directions, axis=1)
        squares = np.zeros(len(contrasts))
        for chunk in subject_chunks(self._sample, self._estimate, len(contrasts)):
            shifts = chunk.mean_shifts(changes)
            shares = np.sum(shifts * chunk.precision.solve(shifts), axis=(2, 3))
            shares += np.outer(np.sum(chunk.rows >= 0, axis=1) / len(self._sample.y), from_residual)
            squares += np.sum(shares**2, axis=0)
        return np.maximum(self._small.kept(directions, self._loss) / np.maximum(squares, 1e-300), 1.0)

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        rank = len(contrasts)
        orthonormal = np.linalg.solve(triangular_factor((contrasts @ self._small.root).T).T, contrasts)
        return hotelling_reference(rank / np.sum(1 / self.df(orthonormal)), rank)
