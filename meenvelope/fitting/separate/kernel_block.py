"""A block of responses through the batched kernel."""

from functools import cached_property

import numpy as np

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.separate.cells import Slab
from meenvelope.estimation.batched.moments import BatchRows, Moments, WorkingBatch
from meenvelope.estimation.batched.search import Pattern, maximize
from meenvelope.estimation.covariance.level_chart import SINGULAR
from meenvelope.estimation.linalg import triangular_root
from meenvelope.fitting.separate.solution import NOT_CONVERGED, Solution
from meenvelope.inference.separate.errors import BatchErrors
from meenvelope.inference.separate.kernel import KernelFits

_MOST_TERMS = 3  # random ones: the kernel's starts, and the cost of each, grow too fast beyond this
_NO_VARIANCE = 1e-10  # of the variance that the predictors leave: less within subjects is rounding
_EXACT = 1e-12  # of a response's size: less left by the predictors is rounding


def is_common(design: Design) -> bool:
    """Whether the kernel takes the model."""
    return len(design.levels) == 1 and design.residual is None and len(design.z_names) <= _MOST_TERMS


class KernelModel:
    """What all the blocks share."""

    def __init__(self, design: Design, n_series: int, reml: bool) -> None:
        """`n_series` counts the subjects, once for each response if those are stacked."""
        self.design, self.reml, self.columns = design, reml, design.kept_columns
        level = design.levels[0]
        self.pattern = Pattern(
            np.arange(len(level.blocks)) if design.re_structure == "diagonal" else np.array(level.blocks)
        )
        # A typical subject's Z'Z is the identity within each block of correlated terms.
        self.z_basis = np.zeros((self.pattern.q,) * 2)
        for block in self.pattern.blocks:
            self.z_basis[np.ix_(block, block)] = np.linalg.inv(triangular_root(level.z[:, block])) * np.sqrt(n_series)

    def batch(self, slab: Slab) -> WorkingBatch:
        design, weights = self.design, np.ones((1, slab.y.shape[1])) if slab.weights is None else slab.weights
        x, z = slab.x(design)[..., self.columns], slab.z(design, 0)
        return WorkingBatch(BatchRows(x, z, slab.y, weights, slab.group, len(design.group_labels)), self.z_basis)

    def solve(self, slab: Slab) -> Solution:
        solution = Solution.blank(self.design, slab)
        if not len(left := np.flatnonzero(solution.is_fitted)):
            return solution
        with np.errstate(all="ignore"):
            batch = self.batch(slab.take(left))
            moments = batch.moments()
            solution.reason[left] = _reasons(batch, moments)
            if not (is_sound := solution.is_fitted[left]).any():
                return solution
            if not is_sound.all():
                batch = self.batch(slab.take(left := left[is_sound]))
                moments = batch.moments()
            roots, converged = maximize(moments, self.pattern, self.reml)
            fits = KernelFits(batch, moments, roots, self.pattern, self.reml)
        converged &= np.isfinite(fits.deviance)
        solution.reason[left[~converged]], done = NOT_CONVERGED, left[converged]
        solution.params[done] = 0
        solution.params[np.ix_(done, self.columns)] = fits.params[converged]
        solution.kept[np.ix_(left, self.columns)] = batch.kept
        solution.spread[done], solution.deviance[done] = fits.spread[converged], fits.deviance[converged]
        solution.roots[done] = (self.z_basis @ roots * (fits.spread / np.sqrt(batch.mean_weight))[:, None, None])[
            converged
        ]
        solution.singular[done] = np.linalg.svd(roots[converged], compute_uv=False).min(axis=1, initial=1) < SINGULAR
        return solution

    def block(self, slab: Slab, solution: Solution) -> "KernelBlock":
        return KernelBlock(self, slab, solution)


def _reasons(batch: WorkingBatch, moments: Moments) -> Array:
    """(B,): why a response's likelihood has no maximum or does not identify its variances; else empty."""
    within, q = moments.within[:, :-1, :-1], batch.z.shape[1]
    values, vectors = np.linalg.eigh(within[: len(batch.x)])
    varies = values > _NO_VARIANCE
    fitted = np.sum((moments.within[:, -1:, :-1] @ vectors)[:, 0] ** 2 / np.where(varies, values, np.inf), axis=1)
    spent = np.count_nonzero(batch.roots.diagonal(axis1=1, axis2=2), axis=(1, 2))  # on the subjects' own terms
    between = within.shape[1] - varies.sum(axis=1)  # columns of x that those terms span
    faults = {
        "it has too few rows for the predictors": moments.n_rows <= moments.rank,
        "the predictors fit it exactly": batch.scale <= _EXACT * batch.size,
        "it has too few rows a subject for the random terms": moments.n_rows <= spent + moments.rank - between,
        "it has too few subjects for the predictors": (q > 0) & (spent < between + q),
        "it does not vary within subjects, beyond the model's terms": moments.within[:, -1, -1] - fitted
        <= _NO_VARIANCE * moments.n_rows,
    }
    return np.select([np.broadcast_to(one, fitted.shape) for one in faults.values()], list(faults), "").astype(object)


class KernelBlock:
    """Fitted responses, rebuilt from their rows and estimates."""

    def __init__(self, model: KernelModel, slab: Slab, solution: Solution) -> None:
        self.model, self.slab, self.solution = model, slab, solution
        batch = model.batch(slab)
        roots = (
            np.linalg.inv(model.z_basis)
            @ solution.roots
            * (np.sqrt(batch.mean_weight) / solution.spread)[:, None, None]
        )
        self._fits = KernelFits(batch, batch.moments(), roots, model.pattern, model.reml)

    def scores(self) -> Array:
        return self._fits.scores()

    def shares(self, directions: Array) -> Array:
        return self._fits.shares(directions)

    @cached_property
    def basis(self) -> Array:
        basis = np.zeros((len(self.slab.y), len(self.model.columns), self._fits.basis.shape[2]))
        basis[:, self.model.columns] = self._fits.basis
        return basis

    def errors(self, correction: str) -> BatchErrors:
        return BatchErrors(correction, self.basis, *self._fits.corrections(correction))

    def effects(self) -> list[Array]:
        """(B, clusters, q) for each level."""
        return [self._fits.effects() @ self.model.z_basis.T]
