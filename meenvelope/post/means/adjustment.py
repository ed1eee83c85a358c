"""P-values and simultaneous intervals for families of tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.inference.contrasts import critical_value
from meenvelope.post.means import largest_t
from meenvelope.post.means.estimates import Estimates

METHODS = ("none", "tukey", "mvt", "mvt-stepdown", "bonferroni", "sidak", "holm", "fdr_bh", "fdr_by")
# The axes of (response, by, contrast) that one family spans.
_SPANS = {"contrasts": (2,), "responses": (0,), "both": (0, 2), "all": (0, 1, 2)}
_LARGEST_FAMILY = {"mvt": 1000, "mvt-stepdown": 100}  # each then takes some seconds


@dataclass(frozen=True)
class Adjustment:
    method: str = "none"
    over: str = "contrasts"

    def changed(self, estimates: Estimates, method: str | None, over: str | None) -> "Adjustment":
        """With the user's arguments, checked. Tukey's method as a default gives way where it does not apply."""
        over = check_choice("over", self.over if over is None else over, _SPANS)
        fits_tukey = estimates.pairs_of is not None and over == "contrasts"
        if method is None:
            method = "mvt" if self.method == "tukey" and not fits_tukey else self.method
            if method == "none" and over != self.over:
                raise ValueError(f'over={over!r} needs a method too, such as adjust="mvt" or "holm".')
        method = check_choice("adjust", "fdr_bh" if method == "fdr" else method, METHODS)
        if method == "tukey" and not fits_tukey:
            raise ValueError(
                'adjust="tukey" is for all pairs of means of one response: contrast("pairwise") with '
                'over="contrasts". adjust="mvt" does the same for any family.'
            )
        return Adjustment(method, over)


def families(estimates: Estimates, over: str) -> Array:
    """(families, size): places in the table, whose rows run by response and then by cell."""
    r, groups = estimates.fitted.r, int(np.prod([len(axis.levels) for axis in estimates.by]))
    places, span = np.arange(r * len(estimates.rows)).reshape(r, groups, -1), _SPANS[over]
    return np.moveaxis(places, span, range(-len(span), 0)).reshape(-1, int(np.prod([places.shape[i] for i in span])))


def adjusted(estimates: Estimates, frame: pd.DataFrame, adjustment: Adjustment, alpha: float) -> pd.DataFrame:
    """The unadjusted table with new p-values and intervals. What the model fixes is no test, and is not counted."""
    if adjustment.method == "none":
        return frame
    t, df, pvalues = (frame[name].to_numpy(copy=True) for name in ("t", "df", "pvalue"))
    critical = critical_value(alpha, df)
    with single_threaded():
        for family in families(estimates, adjustment.over):
            tests = family[np.isfinite(pvalues[family])]
            if len(tests) < 2:
                continue
            if adjustment.method in ("tukey", "mvt", "mvt-stepdown"):
                found = _by_largest_t(estimates, tests, t[tests], df[tests], adjustment.method, alpha)
            else:
                found = _by_pvalues(pvalues[tests], df[tests], adjustment.method, alpha)
            pvalues[tests], critical[tests] = found
    half = critical * frame["std_err"]
    return frame.assign(pvalue=pvalues, ci_lower=frame["coef"] - half, ci_upper=frame["coef"] + half)


def _by_pvalues(pvalues: Array, df: Array, method: str, alpha: float) -> tuple[Array, Array]:
    """Stepwise methods have no intervals of their own, and take Bonferroni's."""
    from statsmodels.stats.multitest import multipletests

    each = -np.expm1(np.log1p(-alpha) / len(pvalues)) if method == "sidak" else alpha / len(pvalues)
    if method == "holm":  # statsmodels collects garbage at each call of this one, which takes 0.1 s
        order, found = np.argsort(pvalues), np.empty(len(pvalues))
        found[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
        return found, critical_value(each, df)
    with np.errstate(divide="ignore"):  # Sidak's formula at a p-value of one
        return multipletests(pvalues, method=method)[1], critical_value(each, df)


def _by_largest_t(
    estimates: Estimates, tests: Array, t: Array, df: Array, method: str, alpha: float
) -> tuple[Array, Array]:
    if method == "tukey":
        law = largest_t.of_pairs(estimates.pairs_of)
        return largest_t.pvalues(law, t, df), largest_t.critical_values(law, alpha, df)
    if len(tests) > _LARGEST_FAMILY[method]:
        raise ValueError(
            f"adjust={method!r} takes families of up to {_LARGEST_FAMILY[method]:,} tests, and this has "
            f'{len(tests):,}. Use adjust="holm".'
        )
    correlation = _correlation(estimates, tests)
    law = largest_t.of_correlated(correlation)
    pvalues = largest_t.pvalues(law, t, df)
    if method == "mvt-stepdown":  # each test faces only those that are less significant
        order = np.argsort(pvalues, kind="stable")
        for step in range(1, len(order)):
            left, test = order[step:], order[step : step + 1]
            smaller = largest_t.pvalues(largest_t.of_correlated(correlation[np.ix_(left, left)]), t[test], df[test])
            pvalues[test] = np.clip(smaller, pvalues[order[step - 1]], pvalues[test])
    return pvalues, largest_t.critical_values(law, alpha, df)


def _correlation(estimates: Estimates, tests: Array) -> Array:
    """(tests, tests)."""
    response, cell = np.divmod(tests, len(estimates.rows))
    matrix = np.eye(estimates.fitted.r)[response][:, :, None] * estimates.rows[cell][:, None]  # (tests, r, k)
    root = estimates.fitted.coefficients.root(matrix.reshape(len(tests), -1))
    root = root / np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T
