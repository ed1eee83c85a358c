"""How much of each response's variance, about its fixed effects, each level and the residual make."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import unique_names
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.separate.fits import AnyFit, SeparateFits
from meenvelope.fitting.separate.solution import level_spans
from meenvelope.post import frames


def _averages(zs: list[Array], seen: Array, roots: list[Array], noise: Array) -> Array:
    """(B, levels + 1), over the (B, M) places that are `seen`. `roots` are (B, q, any), and `noise` is (B, M)."""
    parts = [np.sum((z @ root) ** 2, axis=2) for z, root in zip(zs, roots)]
    return np.column_stack([np.sum(np.where(seen, one, 0), axis=1) / seen.sum(axis=1) for one in (*parts, noise)])


def residual_variances(fitted: Fitted) -> Array:
    """(N, r)."""
    design, serial = fitted.design, fitted.problem.coordinates.structure.serial
    multiples = np.ones(len(design.y)) if design.weights is None else 1 / design.weights
    if design.residual is not None and serial is not None:
        entries = serial.entries(design.residual.visit[:, None], design.residual.variant[:, None])
        multiples = multiples * serial.matrices(fitted.estimate.serial, entries)[:, 0, 0]
    return multiples[:, None] * fitted.estimate.residual_variances[fitted.problem.working.cohort]


def _of_joint(fitted: Fitted) -> Array:
    design, estimate = fitted.design, fitted.estimate
    roots = [root.reshape(len(root) // fitted.r, fitted.r, root.shape[1]).swapaxes(0, 1) for root in estimate.roots]
    noise = residual_variances(fitted).T
    return _averages([level.z[None] for level in design.levels], ~np.isnan(design.y.T), roots, noise)


def _of_separate(fits: SeparateFits) -> Array:
    design, solution = fits.design, fits.solution
    found = np.full((fits.r, len(design.levels) + 1), np.nan)
    for block in fits.plan:
        if design.residual is not None:
            found[block] = [_of_joint(fits.alone(j))[0] for j in block]
            continue
        slab, roots = fits.data.slab(block), [solution.roots[block, span, span] for span in level_spans(design)]
        with np.errstate(divide="ignore"):  # a missing cell may have any weight
            noise = solution.spread[block, None] ** 2 / (1 if slab.weights is None else slab.weights)
        zs = [slab.z(design, depth) for depth in range(len(design.levels))]
        found[block] = _averages(zs, ~np.isnan(slab.y), roots, noise)
    return found


def variances(fitted: AnyFit) -> pd.DataFrame:
    """Responses x components. One that differs between rows is averaged over the response's rows."""
    levels = fitted.design.levels
    values = _of_separate(fitted) if isinstance(fitted, SeparateFits) else _of_joint(fitted)
    last, *names = unique_names(["Residual", *(level.name for level in levels)])
    frame = pd.DataFrame(values, frames.responses(fitted.design), [*names, last])
    return frame.loc[:, [*(bool(level.z_names) for level in levels), True]]


def variance_fractions(fitted: AnyFit) -> pd.DataFrame:
    found = variances(fitted)
    return found.div(found.sum(axis=1, skipna=False), axis=0)
