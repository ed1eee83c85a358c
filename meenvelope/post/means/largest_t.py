"""The law of the largest |t| in a family, with the same relative accuracy however far out in the tail.

A family is described by its *multiplicity*: for normal statistics, P(max |Z| > x) / P(|Z| > x). That lies between
one and the family's size, and is smooth in x, so a short table of it serves every t and every df.
With one of `sides`, the same holds without the absolute values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import special

from meenvelope._typing import Array
from meenvelope.estimation.linalg import pieces
from meenvelope.inference.contrasts import critical_value, upper_pvalue

_FAR = (7.0, 8.0, 10.0, 13.0, 18.0, 24.0, 30.0)  # beyond 30, tail probabilities underflow
_EXACT_KNOTS = np.r_[np.arange(0, 6.6, 0.05), _FAR]
_BELOW_ZERO = (-4, -3, -2, -1.5, -1, -0.5)  # for one side
_SAMPLED_KNOTS = np.r_[_BELOW_ZERO, np.arange(0, 6.1, 0.3), _FAR]
# The largest family of each class, and log2 of its draws: p-values are then within about 1% of their size. Small
# families need few draws, and the largest must do with few.
_LOG2_DRAWS = {4: 13, 16: 15, 64: 16, 256: 14, 1024: 13}
_NODES = 200  # over the log of the estimated error: enough down to half a degree of freedom
_NORMAL_DF = 1e8  # stands for infinity
_SETTLED = 1e-7  # relative change in a critical value
_MOST_STEPS = 100
_EXACT_DF = 256  # critical values for more tests than these are interpolated over their df
_ROTATED_KNOTS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 8, 13])
_ROTATED_DRAWS, _ROTATED_CELLS = (1024, 8192), 2**24  # the fewest and most draws, and draws times tests between those
_SINGLE = 1e-6  # the rounding of a cosine in single precision


def _interpolated(knots: Array, values: Array) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.log(values))
    return lambda x: np.exp(spline(np.clip(x, knots[0], knots[-1])))


@dataclass(frozen=True)
class Multiplicity:
    at: Callable[[Array], Array]
    sides: int = 2


@cache
def of_pairs(means: int) -> Multiplicity:
    """Tukey's: for all differences among independent means of equal variance, by quadrature over the largest."""
    spread, offsets = np.sqrt(2) * _EXACT_KNOTS[1:, None], np.linspace(-9, 9, 241)
    largest = spread / 2 + offsets
    below = special.ndtr(largest)
    some_far = -np.expm1(special.xlog1py(means - 1, -special.ndtr(largest - spread) / below))
    density = means * np.exp(-(largest**2) / 2) / np.sqrt(2 * np.pi) * below ** (means - 1)
    tail = np.sum(density * some_far, axis=1) * (offsets[1] - offsets[0])
    return Multiplicity(_interpolated(_EXACT_KNOTS, np.r_[1, tail / (2 * special.ndtr(-_EXACT_KNOTS[1:]))]))


@lru_cache(maxsize=3)
def _draws(size: int) -> tuple[Array, Array, Array]:
    """Fixed quasi-random numbers: (draws,) uniforms, (knots, draws) normal tails and (size, draws) normals."""
    from scipy.stats import qmc

    points = qmc.Sobol(size + 2, scramble=False).random_base2(_LOG2_DRAWS[size])
    uniform = ((points + np.random.default_rng(0).random(size + 2)) % 1).T
    tails = -special.ndtri(np.outer(special.ndtr(-_SAMPLED_KNOTS), 1 - uniform[1]))
    return uniform[0].copy(), tails.astype(np.float32), special.ndtri(uniform[2:]).astype(np.float32, order="C")


def of_correlated(correlation: Array, sides: int = 2) -> Multiplicity:
    """For any (size, size) correlation, also a singular one.

    Each draw has one member beyond x by construction. If S members are, the multiplicity is size * E[1 / S].
    """
    size = len(correlation)
    uniform, tails, normal = _draws(min(limit for limit in _LOG2_DRAWS if limit >= size))
    member = (uniform * size).astype(int)
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root is unique, so the draws do not depend on the signs that LAPACK gives the eigenvectors.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    z = root.astype(np.float32) @ normal[:size]  # (size, draws), as is the next
    pull = correlation.astype(np.float32).take(member, axis=1)
    rest = z - pull * z[member, np.arange(len(member))]
    first, size_of = (len(_BELOW_ZERO), np.abs) if sides == 2 else (0, np.asarray)
    knots = _SAMPLED_KNOTS[first:]
    beyond = (size_of(rest + pull * tail) >= x for x, tail in zip(knots.tolist(), tails[first:]))
    counts = (one.sum(axis=0, dtype=np.int16) for one in beyond)
    values = np.array([size * np.mean(1 / np.maximum(count, 1), dtype=float) for count in counts])
    return Multiplicity(_interpolated(knots, values), sides)


def of_rotated(directions: Array, sides: int = 2) -> Multiplicity:
    """For more tests than the n units that their correlation rests on: (size, n) rows of length one.

    A normal vector with so singular a correlation would move all the tests together by its length, which the true
    one does not. So the draws are directions, and a test is beyond x if its cosine is as rare as that.
    """
    (size, n), rng = directions.shape, np.random.default_rng(0)
    directions, count = directions.astype(np.float32), int(np.clip(_ROTATED_CELLS // size, *_ROTATED_DRAWS))
    member, uniform = np.arange(count) * size // count, rng.random(count)
    tails = np.outer(2 * special.ndtr(-_ROTATED_KNOTS), np.append(1 - uniform, 1))
    sines = np.sqrt(special.betaincinv((n - 1) / 2, 1 / 2, tails)).astype(np.float32)
    cosines, sums = np.sqrt(1 - sines**2), np.zeros(len(_ROTATED_KNOTS))
    for part in pieces(count, 8 * size):  # small enough for the cache
        own = directions[member[part]]
        rest = rng.standard_normal(own.shape, dtype=np.float32)
        rest -= own * np.sum(rest * own, axis=1, keepdims=True)
        along, across = own @ directions.T, rest / np.linalg.norm(rest, axis=1, keepdims=True) @ directions.T
        for i, (cosine, sine) in enumerate(zip(cosines, sines)):
            found = cosine[part, None] * along + sine[part, None] * across
            found = (np.abs(found) if sides == 2 else found) >= cosine[-1] * (1 - _SINGLE)
            sums[i] += np.sum(1 / np.maximum(np.count_nonzero(found, axis=1), 1))
    return Multiplicity(_interpolated(_ROTATED_KNOTS, size * sums / count), sides)


def _factor(multiplicity: Multiplicity, t: Array, df: Array) -> Array:
    """(m,): P(max |T| > t) / P(|T| > t), the multiplicity averaged over the errors s for which |Z| > t s."""
    t, df = t[:, None], np.minimum(df, _NORMAL_DF)[:, None]
    # The density of log s peaks where s² = df / (df + t²), and has a long left tail when df is small.
    width = 8 / np.sqrt(2 * df)
    low, high = -width - 25 / df, np.minimum(width, 4)
    log_s = -np.log1p(np.maximum(t, 0) ** 2 / df) / 2 + low + (high - low) * np.linspace(0, 1, _NODES)
    x = t * np.exp(log_s)
    log_weights = df * (log_s - np.expm1(2 * log_s) / 2) + special.log_ndtr(-x)
    return np.maximum(np.sum(special.softmax(log_weights, axis=1) * multiplicity.at(x), axis=1), 1)


def pvalues(multiplicity: Multiplicity, t: Array, df: Array) -> Array:
    """(m,). Each statistic is judged on its own degrees of freedom."""
    t = np.abs(t) if multiplicity.sides == 2 else t
    factors = [_factor(multiplicity, t[part], df[part]) for part in pieces(len(t), _NODES)]
    return np.minimum(multiplicity.sides * upper_pvalue(t, df) * np.concatenate(factors), 1)


def with_own_errors(multiplicity: Multiplicity, plain: Array, alpha: float) -> tuple[Array, float]:
    """For tests that share no estimated error: the adjusted p-values, and the level at which to take each."""

    def factor(pvalues: Array) -> Array:
        return np.maximum(multiplicity.at(-special.ndtri(pvalues / multiplicity.sides)), 1)

    each = np.array(alpha)
    for _ in range(_MOST_STEPS):
        each = alpha / factor(each)
    # No adjusted p-value may pass that of a weaker test, as the sampling error in the multiplicity would let it.
    order, found = np.argsort(plain), np.empty(len(plain))
    found[order] = np.minimum(np.maximum.accumulate((plain * factor(plain))[order]), 1)
    return found, float(each)


def critical_values(multiplicity: Multiplicity, alpha: float, df: Array) -> Array:
    """(m,). The factor changes slowly with t, so substituting it back converges."""
    critical = critical_value(alpha, df)  # a start
    if len(df) > _EXACT_DF:
        knots = np.geomspace(min(df.min(), _NORMAL_DF / 2), min(1.01 * df.max(), _NORMAL_DF), _EXACT_DF)
        ratios = critical_values(multiplicity, alpha, knots) / critical_value(alpha, knots)
        return critical * _interpolated(np.log(knots), ratios)(np.log(df))
    for _ in range(_MOST_STEPS):
        previous, each = critical, alpha / multiplicity.sides / _factor(multiplicity, critical, df)
        critical = -special.stdtrit(np.minimum(df, _NORMAL_DF), each)
        if np.all(np.abs(critical - previous) < _SETTLED * critical):
            break
    return critical
