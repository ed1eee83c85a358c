"""The posterior of the effects, by Gibbs sampling of g = a + f, with the prior and each value's total variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY
from meenvelope.inference.shrinkage import prior
from meenvelope.inference.shrinkage.axes import Axes
from meenvelope.inference.shrinkage.prior import KERNEL, VARIANCES, Priors, bins_of

_BURN_IN, _SWEEPS = 20, 150  # successive sweeps are nearly independent
_CHAINS, _CHAIN_CELLS = (4, 8), 4000  # the fewest and most chains, and chains times responses between those
_LEAST_DF, _NORMAL_DF = 2.0, 1e4
_LEAST_SPREAD = 0.05  # of the log of the noise's scale: D is never known better


@dataclass(frozen=True)
class Posterior:
    mean: Array  # (r,) of θ
    sd: Array
    positive: Array  # the chance that θ > 0
    negative: Array
    material: Array  # (K,): the chance that a is not zero
    seen: Array  # (K,): the mean of a + f
    kept: Array  # (K,): the mean of a


class _Effects(NamedTuple):
    """Given x and the prior. Each is (kinds, chains, any): a common part alone, a large part too, or neither."""

    chance: Array
    mean: Array
    variance: Array


def _pick(weights: Array, rng: np.random.Generator) -> Array:
    """One position in each row."""
    totals = np.cumsum(weights, axis=1)
    return np.count_nonzero(totals < rng.random((len(totals), 1)) * totals[:, -1:], axis=1)


class _Values:
    """The (chains, any) values of one kind, at one sweep."""

    def __init__(self, x: Array, priors: Priors) -> None:
        self._x, self._priors, self._bins = x, priors, bins_of(x)
        logs = priors.log_posterior(self._bins)
        peaks = logs.max(axis=2)
        self._odds = np.exp(logs - peaks[..., None])
        self.evidence = peaks + np.log(self._odds.sum(axis=2))  # (chains, common)
        self._kernel = KERNEL[: self._bins.max(initial=0) + 1]
        self._rows = self._bins + len(self._kernel) * np.arange(len(x))[:, None]

    def choose(self, common: Array, rng: np.random.Generator) -> None:
        self._chosen = common, _pick(self._odds[np.arange(len(common)), common], rng)

    def variances(self, rng: np.random.Generator) -> Array:
        totals = np.cumsum(self._priors.weights[self._chosen][:, None] * self._kernel, axis=2).reshape(
            -1, len(VARIANCES)
        )
        steps = (totals / totals[:, -1:] + np.arange(len(totals))[:, None]).ravel()
        found = np.searchsorted(steps, self._rows + rng.random(self._x.shape), side="right") - self._rows * len(
            VARIANCES
        )
        return VARIANCES[np.minimum(found, len(VARIANCES) - 1)]

    def effects(self) -> _Effects:
        total, *sums = (
            (self._priors.parts[self._chosen] @ self._kernel.T)
            .transpose(2, 1, 0, 3)
            .reshape(4, self._priors.parts.shape[2], -1)
        )
        share, square, variance = sums / np.maximum(total, TINY)
        tables = total / total.sum(axis=0), 1 - share, np.maximum(square - share**2, 0), variance
        chance, factor, factor_variance, variance = (table.take(self._rows, axis=1) for table in tables)
        is_zero = variance == 0
        return _Effects(
            chance,
            np.where(is_zero, 0, factor * self._x),
            np.where(is_zero, 0, variance + factor_variance * self._x**2),
        )


def sample(z: Array, axes: Axes, df: float, rng: np.random.Generator) -> Posterior:
    """`df` are those of the responses' standard errors."""
    (r, k), root = axes.loadings.shape, np.sqrt(axes.left)
    loadings, z, df = axes.loadings / root[:, None], z / root, min(df, _NORMAL_DF)
    of_responses = Priors(prior.OF_RESPONSES, max(df - k, _LEAST_DF), np.hypot(axes.spread, _LEAST_SPREAD))
    of_axes, chains = Priors(prior.OF_AXES, max(df, _LEAST_DF), 0), int(np.clip(_CHAIN_CELLS // r, *_CHAINS))
    weights, g_weights = np.ones((chains, r)), np.zeros((chains, k)) + 1 / VARIANCES[-1]
    sums, axis_sums, squares = np.zeros((4, r)), np.zeros((3, k)), loadings.T**2
    for sweep in range(-_BURN_IN, _SWEEPS):
        precision = loadings.T * weights[:, None] @ loadings + g_weights[:, None] * np.eye(k)
        shaken = np.linalg.cholesky(precision) @ rng.standard_normal((chains, k, 1))
        g = np.linalg.solve(precision, (weights * z @ loadings)[..., None] + shaken)[..., 0]
        own, along = _Values(z - g @ loadings.T, of_responses), _Values(g, of_axes)
        logs = own.evidence + along.evidence + np.log(prior.COMMON_PRIOR)
        common = _pick(np.exp(logs - logs.max(axis=1, keepdims=True)), rng)
        own.choose(common, rng)
        along.choose(common, rng)
        weights, g_weights = 1 / own.variances(rng), 1 / along.variances(rng)
        if sweep < 0:
            continue
        s, a = own.effects(), along.effects()
        kind = np.minimum(np.count_nonzero(a.chance.cumsum(axis=0) < rng.random(g.shape), axis=0), len(a.chance) - 1)
        mean = s.mean + np.choose(kind, a.mean) @ loadings.T
        variance = s.variance + np.choose(kind, a.variance) @ squares
        above, signed = special.ndtr(mean / np.sqrt(np.maximum(variance, TINY))), s.chance * (variance > 0)
        gap = mean - z  # about z, so that a large effect keeps the digits of its variance
        parts = (s.chance, gap), (s.chance, gap**2 + variance), (signed, above), (signed, 1 - above)
        sums += [np.einsum("pcr,pcr->r", *pair) for pair in parts]
        axis_sums += [
            np.sum(a.chance * (a.variance > 0), axis=(0, 1)),
            g.sum(axis=0),
            np.sum(a.chance * a.mean, axis=(0, 1)),
        ]
    (gap, square, positive, negative), axis_means = sums / (chains * _SWEEPS), axis_sums / (chains * _SWEEPS)
    return Posterior((z + gap) * root, np.sqrt(np.maximum(square - gap**2, 0)) * root, positive, negative, *axis_means)
