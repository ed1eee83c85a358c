"""Whether one design's covariances are a special case of another's, and which variances it sets to zero."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.design.structure.levels import Level
from meenvelope.fitting.structures import level_blocks

SPANNED = 1e-12  # of a sum of squares: what is left below this is rounding


def spans(outer: Array, inner: Array) -> bool:
    """Whether the columns of `inner` are combinations of those of `outer`."""
    outer, inner = (np.linalg.qr(columns)[0] for columns in (outer, inner))
    return bool(np.sum((inner - outer @ (outer.T @ inner)) ** 2) <= SPANNED * inner.shape[1])


def _is_function(values: Array, of: Array) -> bool:
    _, first, codes = np.unique(of, return_index=True, return_inverse=True)
    return bool(np.array_equal(values[first][codes], values))


def _same_clusters(first: Array, second: Array) -> bool:
    return _is_function(first, second) and _is_function(second, first)


def _has_nested_residuals(small: Design, large: Design) -> bool:
    ours, theirs = small.residual, large.residual
    if ours is None:
        return True
    if theirs is None or small.has_cohorts != large.has_cohorts:
        return False
    if not theirs.form.holds(ours.kind):
        return False
    if ours.kind is None:
        by_visit = theirs.variant * (1 + theirs.visit.max()) + theirs.visit
        return _is_function(ours.variant, by_visit if theirs.form.by_visit else theirs.variant)
    # A correlation that decays with time is one by position only at evenly spaced visits.
    needs_same_lags = "label" not in (ours.form.time, theirs.form.time)
    return (
        _is_function(ours.variant, theirs.variant)
        and _is_function(ours.visit, theirs.visit)
        and (not needs_same_lags or spans(np.c_[theirs.visit, np.ones(len(large.y))], ours.visit[:, None]))
        and _same_clusters(small.group, large.group)
    )


def _check_residuals(small: Design, large: Design) -> None:
    weights = [np.ones(len(one.y)) if one.weights is None else one.weights / one.weights[0] for one in (small, large)]
    if not np.allclose(weights[0], weights[1]):
        raise ValueError("The fits are not nested: they have other weights.")
    if not _has_nested_residuals(small, large):
        raise ValueError(
            "The fits are not nested: the restricted one's residual structure is no special case of the other's. "
            "Compare them by AIC or BIC."
        )


def _is_absorbed(level: Level, small: Design, large: Design) -> bool:
    """With one response, R can take the place of a subject's random terms."""
    residual = large.residual
    if residual is None or large.y.shape[1] > 1 or large.weights is not None:
        return False
    if not _same_clusters(level.group, large.group):
        return False
    if residual.form.holds("unstructured"):
        return _is_function(level.z, residual.visit)
    # Added to variances that differ by visit, a constant covariance is no constant correlation.
    own = small.residual
    is_stationary = own is None or (not own.form.by_visit and _is_function(own.variant, residual.variant))
    return is_stationary and residual.form.holds("cs") and _is_function(level.z, residual.variant)


def _added_effects(
    ours: Level, our_blocks: Array | None, theirs: Level, blocks: Array | None, r: int
) -> list[int] | None:
    """For each of the larger level's blocks, how many effects the smaller lacks; None if it is no special case."""
    if blocks is None:
        return [(len(theirs.z_names) - len(ours.z_names)) * r] if spans(theirs.z, ours.z) else None
    # A structured covariance changes with the coding, so the columns themselves have to match.
    columns = range(len(theirs.z_names))
    places = [[j for j in columns if spans(theirs.z[:, [j]], own[:, None])] for own in ours.z.T]
    if not all(places):
        return None
    kept = blocks[[place[0] for place in places]]
    if not _is_function(kept.ravel(), np.zeros(kept.size) if our_blocks is None else our_blocks.ravel()):
        return None
    return [int(np.sum(blocks == label) - np.sum(kept == label)) for label in np.unique(blocks)]


def zeroed_blocks(small: Design, large: Design) -> list[int]:
    """Refuse covariances that are not nested. Returns the order of each covariance matrix that `small` sets to zero."""
    _check_residuals(small, large)
    r, theirs = large.y.shape[1], list(zip(large.levels, level_blocks(large)))
    orders = {
        level: [len(level.z_names) * r] if blocks is None else np.unique(blocks, return_counts=True)[1].tolist()
        for level, blocks in theirs
    }
    for level, own_blocks in zip(small.levels, level_blocks(small)):
        if not level.z_names or _is_absorbed(level, small, large):
            continue
        twins = [(other, blocks) for other, blocks in theirs if _same_clusters(level.group, other.group)]
        added = _added_effects(level, own_blocks, *twins[0], r) if twins else None
        if added is None:
            raise ValueError(
                "The fits are not nested: the restricted one has other groups, another random term, or a covariance "
                "that the other leaves out. Compare them by AIC or BIC."
            )
        orders[twins[0][0]] = added
    found = [order for level in orders.values() for order in level if order]
    if large.residual is not None and large.residual.kind == "car1" and not small.is_serial:
        found += [1] * large.residual.n_variants  # its correlation cannot be negative
    return found
