"""Intervals and adjusted p-values from bootstrap replicates, which run along the first axis."""

import numpy as np
from scipy import special

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY


def percentile_interval(replicates: Array, alpha: float) -> Array:
    return np.quantile(replicates, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull").T


def bca_interval(estimate: Array, replicates: Array, jackknife: Array, alpha: float) -> Array:
    """Efron's (1987) bias-corrected and accelerated interval."""
    count = len(replicates)
    below = np.mean(replicates < estimate, axis=0) + np.mean(replicates == estimate, axis=0) / 2
    bias = special.ndtri(np.clip(below, 0.5 / count, 1 - 0.5 / count))
    influence = jackknife.mean(axis=0) - jackknife
    influence /= np.maximum(np.linalg.norm(influence, axis=0), TINY)
    acceleration = np.sum(influence**3, axis=0) / 6
    shifted = bias + special.ndtri([[alpha / 2], [1 - alpha / 2]])
    levels = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-12))
    return np.array([np.quantile(column, level, method="weibull") for column, level in zip(replicates.T, levels.T)])


def max_t_pvalues(estimate: Array, replicates: Array) -> Array:
    """Westfall and Young's step-down p-values for one family."""
    errors = replicates.std(axis=0, ddof=1)
    observed = np.abs(estimate) / errors
    order = np.argsort(observed)
    null = np.maximum.accumulate((np.abs(replicates - replicates.mean(axis=0)) / errors)[:, order], axis=1)
    pvalues = np.empty(len(estimate))
    exceeded = (1 + np.sum(null >= observed[order], axis=0)) / (1 + len(replicates))
    pvalues[order[::-1]] = np.maximum.accumulate(exceeded[::-1])
    return pvalues
