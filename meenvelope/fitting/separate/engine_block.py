"""A block of responses through the joint model's engine, one at a time."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.checks import Checks, Columns
from meenvelope.design.separate.cells import Slab
from meenvelope.design.separate.container import alone, own_rows
from meenvelope.design.structure.identification import check_identified
from meenvelope.design.structure.thin_visits import check_strata
from meenvelope.estimation.covariance.level_chart import SINGULAR
from meenvelope.estimation.estimate import Estimate, OptimizerRecord
from meenvelope.estimation.linalg import independent_columns, psd_inverse_root, triangular_root
from meenvelope.estimation.search.em import EM_TOLERANCE
from meenvelope.estimation.search.newton import CONVERGED, MAX_STEPS
from meenvelope.fitting.analysis import Analysis
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.options import Options
from meenvelope.fitting.problem import Problem
from meenvelope.fitting.separate.solution import NOT_CONVERGED, Solution, level_spans
from meenvelope.fitting.structures import serial_structure
from meenvelope.inference.errors.information import Information
from meenvelope.inference.errors.kenward_roger import KenwardRoger, Satterthwaite
from meenvelope.inference.separate.errors import BatchErrors

_NAME = "the response"  # in reasons, so that responses with the same fault have the same reason


def _options(reml: bool) -> Options:
    """Those of a fit at u = r. What concerns resampling or the choice of u is never read."""
    return Options(
        1, "ml", reml, n_boot=2, seed=0, n_jobs=1, maxiter=MAX_STEPS, em_tol=EM_TOLERANCE, cv_folds=2, lrt_alpha=0.05
    )


def fitted_alone(design: Design, slab: Slab, solution: Solution, i: int, reml: bool, name: str = _NAME) -> Fitted:
    """The slab's response i, as the joint model would hold its fit to that response alone."""
    own, one = alone(design, slab, i, name, solution.kept[i]), np.ones(1)
    serial = serial_structure(own)
    estimate = Estimate(
        u=1,
        params=solution.params[i, :, None],
        axes=np.eye(1),
        spread=one * solution.spread[i],
        scale=one,
        roots=tuple(solution.roots[i, span, span] for span in level_spans(design)),
        deviance=float(solution.deviance[i]),
        optimizer=OptimizerRecord("ml", 0, 0, 0.0, CONVERGED, True),
        serial=solution.serial[i, : serial.size if serial else 0],
    )
    analysis = Analysis(Problem(own, False), _options(reml), {1: [estimate]}, 1, restricted={1: estimate})
    return Fitted(analysis, 1, "asymptotic", "satterthwaite")


def _check(design: Design) -> list[str]:
    """Refuse a response as the joint model would refuse it alone, or return the doubts about it."""
    x, y = Columns(design.x, design.x_names).take(np.flatnonzero(design.kept_columns)), Columns(design.y, (_NAME,))
    counts = [len(design.y), *(len(level.labels) for level in design.levels), 1]
    for level, inside, own in zip(design.levels, counts, counts[1:]):
        if level.z_names and not 1 < own < inside:
            raise ValueError(f"its rows are in {own} of {level.name!r}, too few or too thinly for the random terms")
    inner = design.levels[0]
    checks = Checks(y, x, Columns(inner.z, inner.z_names), inner.group)
    checks.check_columns()
    checks.check_responses()
    if design.residual is None:
        return []
    check_identified(design.residual, inner, design.weights, 1)
    return check_strata(design.residual, y, x.values, inner, design.time)


class EngineModel:
    def __init__(self, design: Design, reml: bool) -> None:
        self.design, self.reml = design, reml

    def _kept(self, slab: Slab, i: int) -> Array:
        kept = self.design.kept_columns
        x = slab.take(np.array([i])).x(self.design)[0, own_rows(slab, i)[0]]
        root, square = triangular_root(x[:, kept]), np.zeros((kept.sum(),) * 2)
        square[: len(root)] = root
        kept[kept.copy()] = independent_columns(square[None])[0]
        return kept

    def solve(self, slab: Slab) -> Solution:
        solution = Solution.blank(self.design, slab)
        for i in np.flatnonzero(solution.is_fitted).tolist():
            solution.kept[i] = self._kept(slab, i)
            design = alone(self.design, slab, i, _NAME, solution.kept[i])
            try:
                solution.doubt[i] = " ".join(_check(design))
                analysis = Analysis.search(Problem(design, False), _options(self.reml))
                estimate = analysis.estimate(1)
            except ValueError as error:
                solution.reason[i] = str(error).replace(repr(_NAME), "it").replace("The response it", "It").rstrip(".")
                continue
            if not estimate.optimizer.converged:
                solution.reason[i] = f"{NOT_CONVERGED}: {estimate.optimizer.message}"
                continue
            solution.params[i], solution.spread[i], solution.deviance[i] = (
                estimate.params[:, 0],
                estimate.root[0, 0],
                estimate.deviance,
            )
            solution.roots[i], solution.serial[i, : len(estimate.serial)] = block_diag(*estimate.roots), estimate.serial
            roots = estimate.covariances(analysis.problem.coordinates).frame_roots
            solution.singular[i] = any(
                np.linalg.svd(root, compute_uv=False).min() < SINGULAR for root in roots if root.size
            )
        return solution

    def block(self, slab: Slab, solution: Solution) -> "EngineBlock":
        return EngineBlock(self, slab, solution)


def _padded(arrays: list[Array], *shape: int) -> Array:
    """One array with zeros beyond each one's own shape."""
    whole = np.zeros((len(arrays), *shape))
    for target, values in zip(whole, arrays):
        target[tuple(map(slice, values.shape))] = values
    return whole


class EngineBlock:
    """As `KernelBlock`. A response with aliased columns has zeros in its last directions."""

    def __init__(self, model: EngineModel, slab: Slab, solution: Solution) -> None:
        self.model, self._design, self.slab, self.solution = model, model.design, slab, solution
        self._fits = [fitted_alone(model.design, slab, solution, i, model.reml) for i in range(len(slab.y))]
        self._k = int(model.design.kept_columns.sum())

    def _in_user_units(self, roots: list[Array]) -> Array:
        bases = [fit.problem.coordinates.x_basis @ root * fit.estimate.root for fit, root in zip(self._fits, roots)]
        return _padded(bases, len(self._design.x_names), self._k)

    @cached_property
    def _roots(self) -> list[Array]:
        return [psd_inverse_root(fit.analysis.evaluation(fit.estimate).information) for fit in self._fits]

    @cached_property
    def basis(self) -> Array:
        return self._in_user_units(self._roots)

    def errors(self, correction: str) -> BatchErrors:
        kind, k = Satterthwaite if correction == "satterthwaite" else KenwardRoger, self._k
        found = [kind(Information(fit.analysis.evaluation(fit.estimate), hold_rank=False)) for fit in self._fits]
        roots, slopes = map(list, zip(*(one.parts for one in found)))
        growths = [np.linalg.lstsq(root, one.root, rcond=None)[0] for root, one in zip(roots, found)]
        covariance = _padded([growth @ growth.T for growth in growths], k, k)
        return BatchErrors(
            correction, self._in_user_units(roots), covariance, _padded(slopes, max(map(len, slopes)), k, k)
        )

    def _by_cluster(self, i: int, depth: int, values: Array) -> Array:
        """From the clusters that response i has to all those of the design."""
        level = self._design.levels[depth]
        spread = np.zeros((len(level.labels), *values.shape[1:]))
        spread[np.unique(level.group[own_rows(self.slab, i)[1]])] = values
        return spread

    @cached_property
    def _units(self) -> list[tuple[Array, Array]]:
        found = []
        for i, (fit, root) in enumerate(zip(self._fits, self._roots)):
            units = fit.analysis.units(fit.estimate)
            scores = np.concatenate(list(units.mean_scores())) @ root
            shares = np.concatenate([one[0] for one, _ in units.shares(root.T[None])])
            found.append(
                (
                    self._by_cluster(i, -1, scores[np.argsort(units.order)]),
                    self._by_cluster(i, -1, shares[np.argsort(units.order)]),
                )
            )
        return found

    def scores(self) -> Array:
        return _padded([scores for scores, _ in self._units], len(self._units[0][0]), self._k)

    def shares(self, directions: Array) -> Array:
        return directions[:, None] @ _padded(
            [shares for _, shares in self._units], len(self._units[0][0]), self._k, self._k
        )

    def effects(self) -> list[Array]:
        depths = range(len(self._design.levels))
        return [
            np.array([self._by_cluster(i, depth, fit.effects[depth]) for i, fit in enumerate(self._fits)])
            for depth in depths
        ]
