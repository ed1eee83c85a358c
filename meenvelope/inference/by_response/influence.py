"""Each unit's pull on the estimates, which gives the covariance between responses without an r x r matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY, psd_inverse_roots, transposed
from meenvelope.inference.by_response.errors import (
    FEW_DIRECTIONS,
    BatchErrors,
    BatchUnits,
    shares_in_pieces,
    variance_parts,
)

# A small arm's few subjects make most of an estimate's variance, but all subjects tell how the responses are
# correlated. So the largest shares are evened out, until this many units count alike.
_EVEN_UNITS = 30
_LEAST_SHARE = 1e-4  # of the largest: a smaller one is not raised
_MOST_POOLED = 256  # units: each costs time, and the correlations are then known to 0.06
_SHARE_STEPS = 1024
_NO_PULL = 1e-8  # of the largest singular value
_ALONE = 1e-8  # a unit whose share of the information is this near one is all that an estimate rests on
_INVOLVED = 1e-6  # of a coefficient's standard error: a smaller part in such a direction is rounding


@dataclass(frozen=True)
class Influence:
    """On m estimates of each of B responses."""

    covariance: Array  # (B, m, m): by each response's own model
    df: Array  # (B, m)
    pulls: Array  # (B, m, n)
    shares: Array  # (m, n): the part of the variance that a unit is expected to make, summed over the responses
    is_one_kind: bool = True  # not where the units are the clusters of several crossed factors

    @classmethod
    def of(cls, units: BatchUnits, errors: BatchErrors, rows: Array) -> "Influence":
        """For (B, m, K) rows."""
        directions, own = rows @ units.basis, rows @ errors.basis
        shares = np.hstack([part.sum(axis=0) for part in variance_parts(units, _unit_length(directions))]).T
        covariance = own @ errors.covariance @ transposed(own)
        return cls(covariance, errors.of_rows(rows)[1], directions @ transposed(units.scores()), np.maximum(shares, 0))

    @classmethod
    def joined(cls, parts: Sequence["Influence"], places: Sequence[Array], count: int) -> "Influence":
        """A response that no part has gets zeros."""
        first = parts[0]
        covariance, df, pulls = (np.zeros((count, *one.shape[1:])) for one in (first.covariance, first.df, first.pulls))
        whole = cls(covariance, df, pulls, np.sum([part.shares for part in parts], axis=0))
        for part, own in zip(parts, places):
            whole.covariance[own], whole.df[own], whole.pulls[own] = part.covariance, part.df, part.pulls
        return whole

    def row(self, i: int) -> "Influence":
        one = slice(i, i + 1)
        return Influence(self.covariance[:, one, one], self.df[:, one], self.pulls[:, one], self.shares[one])

    def take(self, rows: Array, responses: Array) -> "Influence":
        """A unit that none of these responses has loses its share."""
        cells = np.ix_(responses, rows)
        covariance = self.covariance[np.ix_(responses, rows, rows)]
        pulls = self.pulls[cells]
        return Influence(covariance, self.df[cells], pulls, self.shares[rows] * pulls.any(axis=0), self.is_one_kind)

    def evened(self) -> "Influence":
        """For a model under which the units share one correlation between the responses."""
        if not self.is_one_kind:
            return self
        shares = self.shares.sum(axis=0)
        ceiling = max(np.sort(shares)[-min(_EVEN_UNITS, len(shares))], _LEAST_SHARE * shares.max(), TINY)
        weights = ceiling / np.maximum(shares, ceiling)
        return replace(self, pulls=self.pulls * np.sqrt(weights), shares=self.shares * weights)

    @property
    def n_units(self) -> float:
        """As many units with equal shares would estimate a correlation as well."""
        shares = self.shares.sum(axis=0)
        return float(shares.sum() ** 2 / max(shares @ shares, TINY))

    @property
    def n_pooled(self) -> int:
        return int(np.clip(self.n_units + 0.01, 3, _MOST_POOLED))

    def pooled(self, root: Array) -> Array:
        """(any, `n_pooled`) rows of length one, from (any, n): sums of units that have the same variance."""
        shares = self.shares.sum(axis=0)
        pooling, totals = np.zeros((len(shares), self.n_pooled)), np.zeros(self.n_pooled)
        # Rounding must not decide between equal shares. The largest goes to the emptiest sum.
        shares = np.round(shares / max(shares.max(), TINY) * _SHARE_STEPS)
        for unit in np.argsort(-shares, kind="stable"):
            emptiest = totals.argmin()
            pooling[unit, emptiest] = 1
            totals[emptiest] += shares[unit]
        return _unit_length(root @ (pooling / np.sqrt(np.maximum(totals, 1))))

    def root(self) -> Array:
        """(B, m, n): of the covariance of all the estimates. Within a response that is its own model's."""
        whitener = psd_inverse_roots(self.covariance)
        white = transposed(whitener) @ self.pulls
        if white.shape[1] == 1:
            return self.covariance @ whitener @ _unit_length(white)
        left, sizes, right = np.linalg.svd(white, full_matrices=False)
        return self.covariance @ whitener @ (left * (sizes > _NO_PULL * sizes[:, :1])[:, None]) @ right


def _unit_length(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _leverages(units: BatchUnits, most_rows: int) -> tuple[Array, Array]:
    """The (B, n, m) eigenvalues and (B, n, k, m) vectors of each unit's information, but for some that are zero."""
    count, _, k = units.basis.shape
    if k <= max(FEW_DIRECTIONS, 2 * most_rows):
        return np.linalg.eigh(units.shares(np.broadcast_to(np.eye(k), (count, k, k))))
    # Its rank is at most its number of rows, so twice as many arbitrary directions tell all of it.
    probes = np.random.default_rng(0).normal(size=(2 * most_rows, k))
    parts = shares_in_pieces(units, np.broadcast_to(probes, (count, *probes.shape)))
    images = np.concatenate([shares for _, shares in parts], axis=2)
    span = transposed(np.linalg.svd(images, full_matrices=False)[2][:, :, :most_rows])
    values, vectors = np.linalg.eigh(np.linalg.pinv(probes @ span) @ images @ span)
    return values, span @ vectors


def held_changes(units: BatchUnits, most_rows: int) -> Array:
    """(n, B, K): the estimates less those without each unit; NaN for what the others cannot estimate."""
    values, vectors = _leverages(units, most_rows)
    is_lost = values > 1 - _ALONE
    steps = units.scores()[:, :, None] @ vectors / np.where(is_lost, np.inf, 1 - values)[:, :, None]
    changes = (steps @ transposed(vectors))[:, :, 0] @ transposed(units.basis)
    for response, unit, direction in np.argwhere(is_lost):
        basis = units.basis[response]
        involved = np.abs(basis @ vectors[response, unit, :, direction]) > _INVOLVED * np.linalg.norm(basis, axis=1)
        changes[response, unit, involved] = np.nan
    return changes.swapaxes(0, 1)
