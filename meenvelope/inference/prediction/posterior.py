"""The fitted subjects and clusters, given their responses. Results are in the user's units.

A cluster's *coefficients* are those of x and of every outer level's z, a in all: B, its own effects and those of
the clusters around it, and zero for the levels within it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.likelihood.outer import gather
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.classed import subject_clusters
from meenvelope.estimation.rows.source import row_source
from meenvelope.estimation.rows.working import WorkingRows
from meenvelope.inference.by_subject import SubjectChunk, subject_chunks
from meenvelope.inference.prediction.crossed import CrossedPosterior


@dataclass(frozen=True)
class ClusterCoefficients:
    own: slice  # the level's rows among the a
    mean: Array  # (J, a, r)
    changes: Array  # (J, t, a, r): a root of the covariance of their error


def cluster_coefficients(working: WorkingRows, evaluation: Evaluation, changes: Array) -> list[ClusterCoefficients]:
    """For each outer level, from the innermost. `changes` is a (t, k, r) root of the covariance of B."""
    outer, (k, r) = evaluation.outer, evaluation.mean.shape
    assert outer is not None
    bounds = k + np.cumsum([0, *(level.z.shape[1] for level in working.levels[1:])])
    extra, t = bounds[-1] - k, len(changes)
    mean = np.pad(evaluation.mean, [(0, extra), (0, 0)])[None]
    changes = np.pad(changes, [(0, extra * r), (0, extra), (0, 0)])[None]
    columns = [np.concatenate([one.bucket.x, one.bucket.outer_z], axis=-1) for one in evaluation.precisions]  # type: ignore[list-item]
    found, around = [], np.zeros(len(working.y), dtype=np.intp)
    for i in reversed(range(len(outer.steps))):
        step, level, own = outer.steps[i], working.levels[i + 1], slice(bounds[i], bounds[i + 1])
        parent = np.zeros(level.count, dtype=np.intp)
        parent[level.group], around = around, level.group
        mean, changes, root = mean[parent], changes[parent], evaluation.covariances.frame_roots[i + 1]
        effects = outer.scores(i, [solved[:, None] for solved in evaluation.solved]) @ root @ root.T
        mean[:, own] = effects.reshape(level.count, -1, r)
        # The level's effects make up for part of any error in the coefficients around it, and add one of their own.
        coupling = outer.by_cluster(i, map(gather, columns, step.lowering))
        errors = -changes.reshape(*changes.shape[:2], -1) @ transposed(coupling) @ step.posterior
        errors[:, t + (own.start - k) * r : t + (own.stop - k) * r] = step.posterior
        changes[:, :, own] = errors.reshape(*changes.shape[:2], -1, r)
        found.append(ClusterCoefficients(own, mean, changes))
    return found[::-1]


class Posterior:
    def __init__(self, working: WorkingRows, estimate: Estimate, root: Array | None = None) -> None:
        """`root` is a (kr, t) root of Φ. Without it the coefficients are taken as known."""
        self.working, self.estimate, coordinates = working, estimate, working.coordinates
        k, r = coordinates.offset.shape
        self._changes = np.zeros((0, k, r)) if root is None else root.T.reshape(root.shape[1], k, r)
        self.clusters: list[ClusterCoefficients] = []
        if len(working.levels) > 1:
            data = row_source(working, standardize=False).pooled(scale=estimate.scale)
            evaluation = Evaluation(data, estimate.covariances(coordinates), mean=estimate.frame_mean(coordinates))
            self.clusters = cluster_coefficients(working, evaluation, self._changes)

    def chunks(self) -> Iterator[tuple[SubjectChunk, Array]]:
        """Subjects given their clusters' effects, and the (C, t, a, r) root of the error in their coefficients."""
        if not self.clusters:
            for chunk in subject_chunks(self.working, self.estimate, len(self._changes)):
                yield chunk, np.broadcast_to(self._changes, (len(chunk.owners), *self._changes.shape))
            return
        around, cluster = self.clusters[0], subject_clusters(self.working)[:, 0]
        for chunk in subject_chunks(self.working, self.estimate, around.changes.shape[1]):
            own = cluster[chunk.owners]
            yield replace(chunk, mean=around.mean[own, None]), around.changes[own]

    def _to_user(self, level: int) -> Array:
        return np.kron(self.working.coordinates.z_bases[level], self.estimate.root)

    def effects(self, level: int) -> Array:
        """(clusters, qr) conditional means; zero for a subject without rows."""
        to_user = self._to_user(level)
        if level:
            around = self.clusters[level - 1]
            return around.mean[:, around.own].reshape(len(around.mean), -1) @ to_user.T
        effects = np.zeros((self.working.n_groups, len(to_user)))
        for chunk, _ in self.chunks() if len(to_user) else ():
            effects[chunk.owners] = chunk.unknowns(chunk.residuals)[:, 0] @ chunk.precision.loadings.T
        return effects @ to_user.T

    def covariances(self, level: int) -> Array:
        """(clusters, qr, qr): those of the errors of `effects`."""
        to_user = self._to_user(level)
        if level:
            around = self.clusters[level - 1]
            root = around.changes[:, :, around.own].reshape(*around.changes.shape[:2], -1) @ to_user.T
            return transposed(root) @ root
        covariances = np.empty((self.working.n_groups, *to_user.shape))
        for chunk, changes in self.chunks():
            pulls = chunk.unknowns(chunk.mean_shifts(changes))
            root = np.concatenate([chunk.precision.inner_root, pulls], axis=1) @ (to_user @ chunk.precision.loadings).T
            covariances[chunk.owners] = transposed(root) @ root
        return covariances


AnyPosterior = Posterior | CrossedPosterior


def posterior_of(working: WorkingRows, estimate: Estimate, root: Array | None = None) -> AnyPosterior:
    return (CrossedPosterior if working.coordinates.structure.is_crossed else Posterior)(working, estimate, root)
