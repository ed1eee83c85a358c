"""Likelihood-ratio tests, and whether one fitted model is a special case of another."""

import numpy as np
from scipy import special

from meenvelope._arguments import check_flag
from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.design import Design
from meenvelope.estimation.linalg import triangular_root
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.joint.problem import Problem
from meenvelope.post.comparing.covariance_nesting import SPANNED, spans, zeroed_blocks
from meenvelope.post.parameters import n_parameters

_DRAWS = 20_000  # directions, for a p-value good to about 1%
_DRAW_CELLS = 2**24  # of all the drawn matrices: large ones vary less, and get fewer draws
_SAME_VOLUME = 1e-6  # on the log scale


def boundary_pvalue(statistic: float, df: int, orders: list[int]) -> float:
    """Of the `df` parameters, those of positive semidefinite matrices of these orders are zero (Self and Liang 1987).

    The statistic is the squared length of a standard normal vector after projecting those matrices on their cone.
    That is exact for balanced data and many clusters; with few it is conservative.
    """
    if statistic <= 0:
        return 1.0
    free = df - sum(order * (order + 1) // 2 for order in orders)
    if all(order == 1 for order in orders):
        positive = np.arange(len(orders) + 1)
        tails = np.where(free + positive > 0, special.chdtrc(np.maximum(free + positive, 1), statistic), 0)
        return float(special.comb(len(orders), positive) @ tails / 2.0 ** len(orders))
    # The length of the vector is chi-square whatever its direction, so only the direction has to be drawn.
    rng, count = np.random.default_rng(0), min(_DRAWS, _DRAW_CELLS // sum(order**2 for order in orders))
    kept = rng.chisquare(free, count) if free > 0 else np.zeros(count)
    total = kept.copy()
    for order in orders:
        draws = rng.standard_normal((count, order, order))
        values = np.linalg.eigvalsh(draws + draws.swapaxes(1, 2)) / 2
        kept += np.sum(np.maximum(values, 0) ** 2, axis=1)
        total += np.sum(values**2, axis=1)
    return float(np.sum(special.chdtrc(df, statistic * total[kept > 0] / kept[kept > 0])) / count)


def check_comparable(first: JointFit, second: JointFit) -> None:
    """Refuse fits whose likelihoods are not those of the same data."""
    if any(fit.options.method != "ml" for fit in (first, second)) or first.options.reml != second.options.reml:
        raise ValueError('Comparing likelihoods needs maximum likelihood: fit both with reml=False, method="ml".')
    if any(fit.is_relaxed for fit in (first, second)):
        raise ValueError("Relaxed estimates maximise no likelihood. Compare the results of fit(), or their .standard.")
    _check_same_rows(second.design, first.design)
    if first.options.reml and not (first.u == second.u == first.r and _same_columns(first.design, second.design)):
        raise ValueError(
            "Under REML only covariance structures can be compared: the fits need the same fixed terms, coded alike, "
            "and u = r. Anything else needs maximum likelihood: fit both with reml=False."
        )


def _same_columns(ours: Design, theirs: Design) -> bool:
    """The restricted likelihood is the same for columns that span the same space with the same volume."""
    first, second = (one.x[:, one.kept_columns] for one in (ours, theirs))
    volumes = [np.log(np.abs(triangular_root(one).diagonal())).sum() for one in (first, second)]
    return first.shape == second.shape and spans(first, second) and bool(abs(volumes[0] - volumes[1]) < _SAME_VOLUME)


def likelihood_ratio_test(large: JointFit, small: JointFit, boundary: bool | None) -> tuple[float, float, int]:
    check_comparable(large, small)
    zeroed = zeroed_blocks(small.design, large.design) if n_parameters(large) > n_parameters(small) else []
    _check_same_constraints(small, large)
    df = n_parameters(large) - n_parameters(small)
    if df <= 0:
        raise ValueError(
            f"The restricted fit has {n_parameters(small)} parameters and this one {n_parameters(large)}. "
            "Call compare_lr_test on the larger fit, and pass the smaller."
        )
    _check_nested(small.problem, small.u, large.problem, large.u)
    if small.u == small.r:
        # Under the hypothesis nothing fixes the envelope, so it turns towards the noise. It cannot find more there
        # than the standard model does, whose degrees of freedom are therefore safe.
        df = n_parameters(large.standard) - n_parameters(small)
    statistic = max(small.estimate.deviance - large.estimate.deviance, 0.0)
    if boundary is None:
        boundary = not all(fit.problem.coordinates.structure.is_one_free_level for fit in (large, small))
    if zeroed and check_flag("boundary", boundary):
        return statistic, boundary_pvalue(statistic, df, zeroed), df
    return statistic, float(special.chdtrc(df, statistic)), df


def _free(problem: Problem) -> Array:
    return problem.working.x[:, : problem.design.free.shape[1]]


def _check_same_rows(ours: Design, theirs: Design) -> None:
    same_names = set(ours.response_names) == set(theirs.response_names)
    order = [ours.response_names.index(name) for name in theirs.response_names] if same_names else slice(None)
    if not np.array_equal(ours.y[:, order], theirs.y, equal_nan=True):
        advice = "Build both models from one DataFrame."
        if len(ours.y) != len(theirs.y):
            advice = f"They have {len(ours.y):,} and {len(theirs.y):,} rows: drop incomplete rows before both fits."
        raise ValueError(f"The fits must have the same responses on the same rows, in the same order. {advice}")


def _check_same_constraints(small: JointFit, large: JointFit) -> None:
    """A fit that drops a term and also constrains one that was free would be rejected for the constraint."""
    x, free = small.problem.working.x, _free(large.problem)
    if small.u == small.r or not free.size or spans(x, large.problem.working.x):
        return
    vectors, cosines, _ = np.linalg.svd(free.T @ x, full_matrices=False)
    if not spans(_free(small.problem), free @ vectors[:, cosines**2 > 1 - SPANNED]):
        raise ValueError(
            f"The envelopes are not nested: the two fits constrain different terms. The restricted fit's envelope "
            f"holds {listing(small.design.envelope_terms)}, and the other's {listing(large.design.envelope_terms)}. "
            "Leave the same terms free with envelope=, compare the .standard of both, or use wald_test_terms()."
        )


def _check_nested(small: Problem, small_u: int, large: Problem, large_u: int) -> None:
    if not spans(large.working.x, small.working.x):
        raise ValueError("The fits are not nested: the restricted one has a predictor that the other lacks.")
    if large.pooled.is_standard(large_u) or spans(_free(large), small.working.x):
        return
    same_units = small.standardize == large.standardize and not small.design.scaled
    same_scale = small_u == 0 or large.design.scaled or same_units
    if not (small_u <= large_u and same_scale and spans(_free(large), _free(small))):
        raise ValueError(
            f"The envelopes are not nested (u = {small_u} in the restricted fit, {large_u} in the other). The "
            "restricted fit needs no larger a u, no fewer terms in the envelope, and the same standardize."
        )


def common_covariance_test(fitted: JointFit) -> tuple[float, float, int]:
    """The ratio of the restricted likelihoods at u = r, with Box's correction. For group means alone it is his M test.

    At a smaller u the envelope would turn towards whatever differences chance has made.
    """
    problem, r = fitted.problem, fitted.r
    if not fitted.design.has_cohorts:
        raise ValueError('This model has one covariance. Fit it with heteroscedastic=, such as heteroscedastic="arm".')
    data, shares = problem.pooled, problem.coordinates.structure.shares
    df = np.maximum(shares * data.strata.within_df - (data.k - min(data.q, 1)) / len(shares), r)
    correction = (np.sum(1 / df) - 1 / df.sum()) * (2 * r * r + 3 * r - 1) / (6 * (r + 1) * (len(df) - 1))
    statistic = float(fitted.analysis.gain_over_common_covariance * (1 - correction))
    count = (len(df) - 1) * r * (r + 1) // 2
    return statistic, float(special.chdtrc(count, statistic)), count
