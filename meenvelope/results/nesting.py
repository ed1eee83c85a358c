"""Whether one fitted model is a special case of another."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.results.study import Study


def _spans(outer: Array, inner: Array) -> bool:
    """For working columns, which are orthogonal."""
    left = inner - outer @ (outer.T @ inner / np.sum(outer**2, axis=0)[:, None])
    return bool(np.sum(left**2) <= 1e-12 * np.sum(inner**2))


def _free(study: Study) -> Array:
    return study.sample.x[:, : study.design.free.shape[1]]


def check_nested(small: Study, small_u: int, large: Study, large_u: int) -> None:
    ours, theirs = small.design, large.design
    same_names = set(ours.response_names) == set(theirs.response_names)
    order = [ours.response_names.index(name) for name in theirs.response_names] if same_names else slice(None)
    if not np.array_equal(ours.y[:, order], theirs.y, equal_nan=True):
        raise ValueError(
            "The fits must have the same responses on the same rows, in the same order. "
            + (
                "Build both models from one DataFrame."
                if len(ours.y) == len(theirs.y)
                else f"They have {len(ours.y):,} and {len(theirs.y):,} rows: drop incomplete rows before both fits."
            )
        )
    if not _spans(large.sample.x, small.sample.x):
        raise ValueError("The fits are not nested: the restricted one has a predictor that the other lacks.")
    if small.is_mixed and not (np.array_equal(ours.group, theirs.group) and _spans(large.sample.z, small.sample.z)):
        raise ValueError("The fits are not nested: the restricted one has other groups or another random term.")
    if large_u == theirs.y.shape[1] or _spans(_free(large), small.sample.x):
        return
    same_scale = small_u == 0 or small.standardize == large.standardize
    if not (small_u <= large_u and same_scale and _spans(_free(large), _free(small))):
        raise ValueError(
            f"The envelopes are not nested (u = {small_u} in the restricted fit, {large_u} in the other). The "
            "restricted fit needs no larger a u, no fewer terms in the envelope, and the same standardize."
        )
