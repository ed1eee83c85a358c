"""The random effects of crossed levels given the responses, with the members of `Posterior` and `targets`."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.likelihood.evaluation import CrossedEvaluation
from meenvelope.estimation.linalg import pieces, transposed
from meenvelope.estimation.rows.crossed import as_sparse
from meenvelope.estimation.rows.source import row_source
from meenvelope.estimation.rows.working import LevelRows, WorkingRows


class CrossedPosterior:
    def __init__(self, working: WorkingRows, estimate: Estimate, root: Array | None = None) -> None:
        self.working, self.estimate, coordinates = working, estimate, working.coordinates
        data = row_source(working, standardize=False).pooled(scale=estimate.scale)
        covariances, mean = estimate.covariances(coordinates), estimate.frame_mean(coordinates)
        self._evaluation = CrossedEvaluation(data, covariances, mean=mean)
        self._precision, (k, r) = self._evaluation.precision, coordinates.offset.shape
        self._changes = np.zeros((k, r, 1)) if root is None else root.reshape(k, r, -1)
        # An error in the coefficients is partly made up for by the predicted effects.
        self._made_up = self._precision.effects(np.tensordot(working.x, self._changes, 1))

    def _to_user(self, level: int) -> Array:
        return np.kron(self.working.coordinates.z_bases[level], self.estimate.root)

    def effects(self, level: int) -> Array:
        return self._precision.effects(self._evaluation.residuals)[level][..., 0] @ self._to_user(level).T

    def _errors(self, x: Array, levels: tuple[LevelRows, ...]) -> Array:
        """(rows, r, any): a root, in the frame, of the error in predicting x B and the known clusters' effects."""
        precision, count, r = self._precision, len(x), self._changes.shape[1]
        own, others = (sparse.csr_array(sparse.kron(as_sparse(some), np.eye(r))) for some in (levels[:1], levels[1:]))
        n, qr, _ = precision.own_root.shape
        down_diagonal = transposed(precision.own_root), np.arange(n), np.arange(n + 1)
        by_subject = own @ sparse.bsr_array(down_diagonal, shape=(n * qr,) * 2)
        scores = others.toarray() - sparse.csr_array(by_subject @ precision.coupling).toarray()
        t = self._changes.shape[2]
        fixed = np.tensordot(x, self._changes, 1).reshape(-1, t) - own @ self._made_up[0].reshape(-1, t)
        fixed -= others @ np.concatenate([one.reshape(-1, t) for one in self._made_up[1:]])
        subjects = levels[0]
        z = np.where(subjects.group[:, None] >= 0, subjects.z, 0)
        loadings = np.einsum("nq,nsqr->nrs", z, precision.own_root[subjects.group].reshape(count, qr, -1, r))
        shared = [one.reshape(count, r, -1) for one in (precision.whitened(scores.T).T, fixed)]
        return np.concatenate([loadings, *shared], axis=2)

    def _pieces(self, count: int, each: int = 1) -> list[slice]:
        return pieces(count, each * self._precision.rows.width * self._changes.shape[1] ** 2)

    def covariances(self, level: int) -> Array:
        levels, found = self.working.levels, []
        q = levels[level].z.shape[1]
        for part in self._pieces(levels[level].count, q):
            group = np.repeat(np.arange(part.start, part.stop), q)
            unknown = np.full(len(group), -1)
            unit = [LevelRows(np.zeros((len(group), one.z.shape[1])), unknown, one.count) for one in levels]
            unit[level] = LevelRows(np.tile(np.eye(q), (len(group) // q, 1)), group, levels[level].count)
            errors = self._errors(np.zeros((len(group), len(self._changes))), tuple(unit))
            root = self._to_user(level) @ errors.reshape(len(group) // q, -1, errors.shape[2])
            found.append(root @ transposed(root))
        return np.concatenate(found)

    def variances(self, targets: WorkingRows, rows: Array, to_user: Array) -> Array:
        """(rows, r): the squared errors for some of the targets. `to_user` is (rows, r, r), from the frame."""
        found = np.empty((len(rows), to_user.shape[1]))
        for part in self._pieces(len(rows)):
            own = rows[part]
            levels = tuple(replace(one, z=one.z[own], group=one.group[own]) for one in targets.levels)
            found[part] = np.sum((to_user[part] @ self._errors(targets.x[own], levels)) ** 2, axis=2)
        return found

    def missing_cells(self) -> tuple[Array, Array]:
        working, root = self.working, self.estimate.root
        rows, variance = np.flatnonzero(np.isnan(working.y).any(axis=1)), np.zeros(working.y.shape)
        unseen = root @ (np.eye(len(root)) - self._precision.by_pattern[self._precision.rows.pattern[rows]])
        variance[rows] = self.variances(working, rows, unseen) + np.sum(unseen**2, axis=2)
        residual = self._evaluation.solved_residuals[0][..., 0] @ root.T
        return working.unweighted(residual), working.unweighted(working.unweighted(variance))
