"""Positive definite stand-ins for the Hessian, which scale the optimiser's steps."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from meenvelope._typing import Array
from meenvelope.estimation.covariance.chart import Chart
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.likelihood.hessian import mean_jacobian, observed_hessian
from meenvelope.estimation.linalg import cholesky_solve

Solver = Callable[[Array], Array]

_JITTER = 1e-11  # damping that only covers rounding error
FIRST_DAMPING = 1e-3  # the least that is worth trying once the Hessian is not positive definite
_DAMPING_GROWTH, _DAMPING_TRIES = 4, 40  # together they outgrow any finite Hessian
_EXPECTED_SHARE = 0.5  # of the expected diagonal, as a floor under the scale of the damping
_RESIDUAL_FLOOR = 1e-2  # keeps a tilt between equal eigenvalues, which has no curvature, from a huge step
_RANDOM_FLOOR = 1e-3  # the same for a column of Σ_b's root that is zero


def _damped_root(matrix: Array, scale: Array, damping: float) -> tuple[Array, float]:
    """The Cholesky root after adding the least multiple of diag(scale), from `damping` up, that allows one."""
    for _ in range(_DAMPING_TRIES):
        damped = matrix.copy()
        damped.flat[:: len(matrix) + 1] += max(damping, _JITTER) * scale
        root, failed = lapack.dpotrf(damped.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return root, damping
        damping = max(_DAMPING_GROWTH * damping, FIRST_DAMPING)
    raise np.linalg.LinAlgError("the Hessian is not finite")


def newton_metric(chart: Chart, evaluation: Evaluation, damping: float) -> tuple[Solver, float]:
    """The exact Hessian, damped if it is not positive definite, and the damping used."""
    hessian = observed_hessian(chart, evaluation, convex_boundary=True).profiled(evaluation)
    scale = np.maximum(np.abs(hessian.diagonal()), _EXPECTED_SHARE * _diagonal(chart, evaluation, None))
    root, damping = _damped_root(hessian, scale, damping)
    return lambda gradient: cholesky_solve(root, gradient), damping


def _diagonal(chart: Chart, evaluation: Evaluation, random: Array | None) -> Array:
    """About the diagonal of the expected Hessian by the covariances, given Σ N_aa N_bb as `random`."""
    data = evaluation.data
    if random is None:
        inner = np.sum(chart.random.basis * (evaluation.random_precision @ chart.random.basis), axis=0)
        random = np.outer(inner, inner) / data.n_groups
    own = evaluation.residual_precision.diagonal()
    a, b = chart.residual.rows, chart.residual.columns
    c, d = chart.random.rows, chart.random.columns
    natural = chart.vector.join(
        residual=own[a] * own[b] / data.n_rows * (1 + (a == b)), random=random[c, d] * (1 + (c == d))
    )
    floor = chart.vector.join(residual=np.full(len(a), _RESIDUAL_FLOOR), random=_RANDOM_FLOOR * np.sqrt(random[c, c]))
    return 2 * natural * chart.jacobian() ** 2 + floor


def structured_metric(chart: Chart, evaluation: Evaluation) -> Solver:
    """For large qr: the expected Hessian, dense for the tilt of the envelope and diagonal for the rest."""
    random = np.zeros((len(chart.random.basis),) * 2)
    for precision in evaluation.precisions:
        inner = precision.random_diagonal(chart.random.basis)
        random += (inner.T * precision.bucket.count) @ inner
    diagonal = _diagonal(chart, evaluation, random)
    slope = chart.random.in_basis(evaluation.gradient.random, convex=True)
    diagonal[chart.random.span] += 2 * slope.diagonal()[chart.random.rows]
    tilts = chart.tilts
    if not len(tilts):
        return lambda gradient: gradient / diagonal
    jacobian = mean_jacobian(chart, evaluation)
    moved = evaluation.information @ jacobian
    absorbed = moved[evaluation.free]
    block = 2 * (jacobian.T @ moved - absorbed.T @ cholesky_solve(evaluation.free_root, absorbed))
    block.flat[:: len(tilts) + 1] += diagonal[tilts]
    root, _ = _damped_root(block, block.diagonal(), 0.0)

    def solve(gradient: Array) -> Array:
        step = gradient / diagonal
        step[tilts] = cholesky_solve(root, gradient[tilts])
        return step

    return solve
