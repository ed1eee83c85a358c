"""From a fit to the law of the largest |t| in a family of its tests.

A test is a place in the table, whose rows run by response and then by cell. `signs` has the side of each test, or
is None if they are two-sided.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY
from meenvelope.fitting.protocol import Fit
from meenvelope.post.means import largest_t

Law = Callable[[Array], largest_t.Multiplicity]  # for the members at these positions of the family

_OWN_LAWS = 200  # more families than these share a law where their correlations round alike
_ROUNDED_TO = 0.02


def _of_correlation(correlation: Array, signs: Array | None) -> Law:
    if signs is not None:
        correlation = correlation * np.outer(signs, signs)
    known = cache(lambda members: largest_t.of_correlated(correlation[np.ix_(members, members)], 1 + (signs is None)))
    return lambda members: known(tuple(members))


def _correlation(covariance: Array) -> Array:
    sizes = np.sqrt(np.maximum(covariance.diagonal(axis1=-2, axis2=-1), TINY))
    return covariance / sizes[..., None] / sizes[..., None, :]


def within(fitted: Fit, rows: Array, tests: Array, signs: Array | None) -> Iterator[tuple[Array, Law]]:
    """Groups of the (families, size) tests, each with its law, for families within one response."""
    response, cell = np.divmod(tests, rows.shape[-2])
    found = np.empty((*tests.shape, tests.shape[1]))
    patterns, kinds = np.unique(cell, axis=0, return_inverse=True)
    for i, cells in enumerate(patterns):
        chosen = kinds.ravel() == i
        found[chosen] = _correlation(fitted.covariances(rows[..., cells, :])[response[chosen, 0]])
    keys = np.round(found / _ROUNDED_TO) + 0.0 if len(tests) > _OWN_LAWS else np.arange(len(tests))
    kinds = np.unique(keys.reshape(len(tests), -1), axis=0, return_inverse=True)[1].ravel()
    for members in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
        yield (
            tests[members],
            _of_correlation(found[members].mean(axis=0), None if signs is None else np.ones(tests.shape[1])),
        )


def between(fitted: Fit, rows: Array, family: Array, signs: Array | None) -> Law:
    """For a family that spans several responses."""
    root, pooled = fitted.between_responses(rows, *np.divmod(family, rows.shape[-2]))
    if pooled is None:
        return _of_correlation(_correlation(root @ root.T), None if signs is None else signs[family])
    directions = pooled if signs is None else pooled * signs[family, None]
    return lambda members: largest_t.of_rotated(directions[members], 1 + (signs is None))
