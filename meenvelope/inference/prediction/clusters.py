"""What the data say of the outer levels' effects, in the frame.

A cluster's *coefficients* are those of x and of every outer level's z, a in all: B, its own effects and those of
the clusters around it, and zero for the levels within it.
"""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.likelihood.outer import gather
from meenvelope.estimation.linalg import transposed
from meenvelope.estimation.rows.working import WorkingRows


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
