"""Positive definite stand-ins for the Hessian, which scale the optimiser's steps."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from meenvelope._typing import Array
from meenvelope.estimation.buckets import Reduced
from meenvelope.estimation.chart import Chart
from meenvelope.estimation.curvature import curvature
from meenvelope.estimation.likelihood import Evaluation
from meenvelope.estimation.linalg import cholesky_solve

Solver = Callable[[Array], Array]


def affords_hessian(data: Reduced) -> bool:
    return data.n_covariance_parameters <= 1500 and data.hessian_cost < 20 * data.evaluation_cost


def _damped_root(matrix: Array, scale: Array, damping: float) -> tuple[Array, float]:
    """The Cholesky factor after adding the least multiple of diag(scale), from `damping` up, that allows one."""
    for _ in range(40):
        damped = matrix.copy()
        damped.flat[:: len(matrix) + 1] += max(damping, 1e-11) * scale
        root, failed = lapack.dpotrf(damped.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return root, damping
        damping = max(4 * damping, 1e-3)
    raise np.linalg.LinAlgError("the Hessian is not finite")


def newton_metric(chart: Chart, evaluation: Evaluation, damping: float) -> tuple[Solver, float]:
    """The exact Hessian, damped if it is not positive definite, and the damping used."""
    second = curvature(evaluation, chart.basis)
    hessian = chart.hessian(evaluation, second, convex_boundary=True).profiled(evaluation)
    scale = np.maximum(np.abs(hessian.diagonal()), 0.5 * _diagonal(chart, evaluation, None))
    root, damping = _damped_root(hessian, scale, damping)
    return lambda gradient: cholesky_solve(root, gradient), damping


def _diagonal(chart: Chart, evaluation: Evaluation, random: Array | None) -> Array:
    """About the diagonal of the expected Hessian by the covariances, given Σ N_aa N_bb as `random`."""
    data = evaluation.data
    if random is None:
        inner = np.sum(chart.basis * (evaluation.random_precision @ chart.basis), axis=0)
        random = np.outer(inner, inner) / data.n_groups
    own = evaluation.residual_precision.diagonal()
    a, b = chart.rows, chart.columns
    c, d = chart.random_entries
    natural = np.concatenate([own[a] * own[b] / data.n_rows * (1 + (a == b)), random[c, d] * (1 + (c == d))])
    floor = np.concatenate([np.full(chart.split, 1e-2), 1e-3 * np.sqrt(random[c, c])])
    return 2 * natural * chart.covariance_jacobian() ** 2 + floor


def structured_metric(chart: Chart, evaluation: Evaluation) -> Solver:
    """For large qr: the expected Hessian, dense for the tilt of the envelope and diagonal for the rest."""
    random = np.zeros((len(chart.basis),) * 2)
    for precision in evaluation.precisions:
        inner = precision.random_diagonal(chart.basis)
        random += (inner.T * precision.bucket.count) @ inner
    diagonal = _diagonal(chart, evaluation, random)
    diagonal[chart.split :] += 2 * chart.random_slope(evaluation, convex=True).diagonal()[chart.random_entries[0]]
    tilts = chart.tilts
    if not len(tilts):
        return lambda gradient: gradient / diagonal
    jacobian = chart.mean_jacobian(evaluation)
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
