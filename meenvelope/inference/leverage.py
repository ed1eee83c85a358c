"""What each subject contributes to the coefficients when the covariances are taken as known.

Unlike the corrected errors, this needs no Hessian, so it is cheap and has no limit on the size of the model.
"""

from collections.abc import Iterator

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.linalg import TINY, psd_inverse_root, transposed, triangular_root
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.inference.by_subject import subject_chunks
from meenvelope.inference.forms import quadratic_forms, squared_forms, variances


def subject_shares(working: WorkingRows, estimate: Estimate, changes: Array) -> Iterator[tuple[Array, Array]]:
    """For each chunk, its subjects' (f, C, b, b) information on (f, b, kr) changes of B, and their (C,) rows."""
    f, b, _ = changes.shape
    for chunk in subject_chunks(working, estimate, f * b):
        shifts = chunk.mean_shifts(changes.reshape(-1, *estimate.params.shape))
        solved = chunk.precision.solve(shifts).reshape(len(shifts), f, b, -1)
        yield (solved @ transposed(shifts.reshape(solved.shape))).swapaxes(0, 1), np.sum(chunk.rows >= 0, axis=1)


def squared_leverage(working: WorkingRows, estimate: Estimate, root: Array) -> Array:
    """(t, t): the sum of the subjects' squared information, in the coordinates of a (kr, t) root of Φ."""
    total = np.zeros((root.shape[1],) * 2)
    for shares, _ in subject_shares(working, estimate, root.T[None]):
        stacked = shares.reshape(-1, len(total))
        total += stacked.T @ stacked
    return total


def sandwich_root(working: WorkingRows, estimate: Estimate, covariance: Array) -> Array:
    """(kr, t): a root of the sandwich covariance of B, whose model-based `covariance` is (kr, kr)."""
    scores = []
    for chunk in subject_chunks(working, estimate):
        by_subject = transposed(chunk.precision.bucket.x[:, 0]) @ chunk.solved[:, 0]
        scores.append(triangular_root(by_subject.reshape(len(by_subject), -1)))
    return covariance @ triangular_root(np.concatenate(scores)).T


class EffectiveSubjects:
    """How many subjects stand behind a contrast's generalised least squares estimate, after Bell and McCaffrey."""

    def __init__(self, working: WorkingRows, estimate: Estimate, information: Array) -> None:
        self._working, self._estimate = working, estimate
        self.root = psd_inverse_root(information)  # (kr, t)
        self._loss = squared_leverage(working, estimate, self.root)

    def df(self, bases: Array, weights: Array) -> Array:
        """(m, f), as `Uncertainty.df`: the count, less the share that fitting the coefficients uses up."""
        directions = bases @ self.root
        shares = subject_shares(self._working, self._estimate, directions @ self.root.T)
        squares = squared_forms(weights, (batch for batch, _ in shares))
        total = variances(directions, weights)
        kept = total - quadratic_forms(weights, directions @ self._loss @ transposed(directions))
        return total * kept / np.maximum(squares, TINY)
