"""Tests between subjects to which a singular fit gives far more degrees of freedom than the subjects allow.

Satterthwaite's method takes a variance that was estimated as zero as known, and then counts rows as if they were
subjects. Kenward and Roger's does not.
"""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.design import Design
from meenvelope.design.by_response.cells import indicators
from meenvelope.design.structure.levels import Level
from meenvelope.estimation.linalg import TINY
from meenvelope.fitting.protocol import Fit
from meenvelope.inference.contrasts import critical_value, two_sided_pvalue

_LEVEL, _TOO_LIBERAL = 0.01, 0.02  # a test at the first that has in truth a size above the second
_ENOUGH_DF = 20  # with so many that cannot happen
_ROUNDING = 1e-9  # of a column's length


def _spent(design: Design, level: Level) -> Array:
    """(k,): for a column that is a random term times a constant of each cluster, the number of such; else zero."""
    x, clusters = design.x, indicators(level.group, len(level.labels)).T
    spent = np.zeros(x.shape[1])
    for z in level.z.T[:, :, None]:
        constants = clusters @ (z * x) / np.maximum(clusters @ z**2, TINY)
        is_between = np.linalg.norm(x - z * constants[level.group], axis=0) < _ROUNDING * np.linalg.norm(x, axis=0)
        spent[is_between] = np.count_nonzero(is_between & design.kept_columns)
    return spent


def on_inflated_df(fitted: Fit, singular: Array, subjects: Array | int, columns: Iterable[str]) -> list[str]:
    """A note on these columns of x. `singular` marks the (r,) responses to look at, which have so many `subjects`."""
    design = fitted.design
    if fitted.cov_type != "asymptotic" or fitted.correction not in (True, "satterthwaite") or not singular.any():
        return []
    for depth, level in enumerate(design.levels):
        clusters = np.broadcast_to(len(level.labels) if depth else subjects, singular.shape)
        if clusters[singular].min() >= _ENOUGH_DF + len(design.x_names):
            continue
        spent = _spent(design, level)
        shown = (spent > 0) & np.isin(design.x_names, [name for name in columns if name != "Intercept"])
        if not shown.any():
            continue
        # With the columns that vary within clusters averaged out, these are contrasts of whole clusters.
        rows = np.linalg.lstsq(design.x[:, spent > 0], design.x, rcond=None)[0][shown[spent > 0]]
        df, allowed = fitted.coefficients.for_each_response(rows).df, np.maximum(clusters - spent[shown, None], 1)
        if (is_inflated := singular & (two_sided_pvalue(critical_value(_LEVEL, df), allowed) > _TOO_LIBERAL)).any():
            worst = np.argmax(np.where(is_inflated, df / allowed, 0))
            names = np.flatnonzero(shown)[is_inflated.any(axis=1)]
            terms = [term for term, own in design.terms.items() if np.isin(own, names).any()]
            return [
                f"The p-values of {listing(terms, 3)} are too small for "
                f"{listing(compress(design.response_names, is_inflated.sum(axis=0)), 3)}. With few subjects or "
                f"clusters, a singular random-effect covariance gives {df.flat[worst]:,.0f} degrees of freedom where "
                f'{level.name!r} allows {allowed.flat[worst]:.0f}. Fit with reml=True, correction="kenward-roger".'
            ]
    return []
