"""Averaging the rows of x over a reference grid, for a run of responses.

A term's columns depend on its own variables only, so each term is averaged over those alone. The grid over all
the factors, which grows exponentially with their number, is never built.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.data.sampling import spread_sample
from meenvelope.data.table import Table
from meenvelope.design.by_response.cells import indicators
from meenvelope.estimation.linalg import pieces
from meenvelope.post.means.grid.dependent import Tie
from meenvelope.post.means.grid.own_rows import OwnRows
from meenvelope.post.means.variables import Variable, Variables

_STEP = 2.0**-17  # of a variable's range: balances rounding against curvature, each near 1e-10
_SHRINK, _MOST_SHRINKS = 2.0**-4, 16  # where that step is too long, as for the log of a small value in a wide range
_SETTLED, _ROUNDING = 1e-8, 1e-14  # of a slope, the change from one step to the next; of a column, its own error
# The slope at a point, from the parabola through the next three. A jump at the point itself does not enter.
_STENCIL = (0.0, -2.5, 4.0, -1.5)


@dataclass(frozen=True, eq=False)
class Roles:
    shown: list[Variable]
    others: list[Variable]  # averaged over, or held
    observed: list[Variable]  # those of the others that take the rows' own values
    ties: dict[str, Tie]
    counted: Array  # (N,) marks the rows that give the weights
    slope: str | None


class Averages:
    def __init__(self, variables: Variables, roles: Roles, own: OwnRows) -> None:
        self._variables, self._roles, self._own = variables, roles, own

    def rows(self) -> Array:
        """(B, *levels, k)."""
        count, k = len(self._own.sizes), len(self._variables.design.x_names)
        rows = np.zeros((count, *(len(one.values) for one in self._roles.shown), k))
        for names, columns in self._variables.columns.items():
            if not names and self._roles.slope is None:
                rows[..., columns] = 1
            elif self._roles.slope is None or self._roles.slope in names:
                ties = [tie for name, tie in self._roles.ties.items() if name in names]
                names = names.union(one.name for tie in ties for one in tie.sources)
                shape = [len(one.values) if one.name in names else 1 for one in self._roles.shown]
                rows[..., columns] = self._average(names, ties, columns).reshape(count, *shape, -1)
        return rows

    def _mixture(self, crossed: list[Variable], observed: list[Variable]) -> tuple[Array, sparse.coo_array]:
        """A fitted row for each combination of the observed variables, and the (B, *crossed, those) weights, flat."""
        examples, counts = np.zeros(1, dtype=int), sparse.coo_array(self._own.sizes[:, None] * 1.0)
        if observed:
            counted, kinds = np.flatnonzero(self._roles.counted), np.full(len(self._roles.counted), -1)
            codes = np.column_stack([pd.factorize(one.column)[0][counted] for one in observed])
            _, first, inverse = np.unique(codes, axis=0, return_index=True, return_inverse=True)
            examples, kinds[counted] = counted[first], inverse.ravel()
            counts = self._own.totals(indicators(kinds, len(examples))).tocoo()
        owner, place, weights, width = counts.row, counts.col.astype(np.intp), counts.data, len(examples)
        for one in reversed(crossed):
            has = np.ones((len(self._own.sizes), len(one.values)), dtype=bool)
            if one.codes is not None and not one.is_given:
                has = self._own.totals(indicators(one.codes, len(one.values))).toarray() > 0
            entry, level = np.nonzero(has[owner])
            owner, place, weights = owner[entry], place[entry] + level * width, weights[entry]
            width *= len(one.values)
        weights = weights / np.bincount(owner, weights)[owner]
        return examples, sparse.coo_array((weights, (owner, place)), shape=(len(self._own.sizes), width))

    def _average(self, names: frozenset[str], ties: list[Tie], columns: list[int]) -> Array:
        """(B, cells, columns): some columns of x, for each cell of the shown variables among theirs."""
        shown = [one for one in self._roles.shown if one.name in names]
        crossed = [one for one in self._roles.others if one.name in names and one not in self._roles.observed]
        observed = [one for one in self._roles.observed if one.name in names]
        (examples, mixture), slope = self._mixture(crossed, observed), self._roles.slope
        held = [one for one in shown + crossed if one.codes is None and not one.is_given]
        own = {one.name: self._own.means(one) for one in held}
        # A point is evaluated once for all the responses, unless they have values of their own.
        points, owners, mixing = np.arange(mixture.shape[1]), np.zeros(mixture.shape[1], dtype=int), mixture.tocsc()
        if own or self._own.strata is not None:
            points, owners, entries = mixture.col, mixture.row, (mixture.row, np.arange(mixture.nnz))
            mixing = sparse.csc_array((mixture.data, entries), shape=(mixture.shape[0], mixture.nnz))
        shape = [*(len(one.values) for one in shown), *(len(one.values) for one in crossed), len(examples)]
        cells = math.prod(shape[: len(shown)])
        sums = np.where(mixing.sum(axis=1) > 0, 0, np.nan)[:, None] * np.ones(cells * len(columns))
        for part in pieces(len(points), cells * len(self._variables.design.x_names)):
            flat = points[part, None] + mixture.shape[1] * np.arange(cells)
            *places, example = np.unravel_index(flat.ravel(), shape)
            values = {one.name: one.values.array.take(place) for one, place in zip(shown + crossed, places)}
            owner = np.repeat(owners[part], cells)
            values |= {one.name: self._own.values(one, owner, examples[example]) for one in observed}
            values |= {name: one.take(owner) for name, one in own.items()}
            for tie in ties:
                rows = tie.rows_at([values[one.name] for one in tie.sources])
                values[tie.variable.name] = tie.variable.column.array.take(rows)
            x = self._derivative(values, owner, slope, columns) if slope else self._encode(values, owner)[:, columns]
            touched = np.unique((weights := mixing[:, part]).indices)
            sums[touched] += weights[touched] @ x.reshape(-1, sums.shape[1])
        return sums.reshape(len(sums), cells, -1)

    def _derivative(self, values: dict[str, Array], owner: Array, name: str, columns: list[int]) -> Array:
        """(points, columns). Each point's step shrinks until its slope settles."""
        low, high = (self._end(self._variables.all[name], end)[owner] for end in ("min", "max"))
        step = 2.0 ** np.round(np.log2(_STEP * np.where(high > low, high - low, 1)))
        slopes, left = self._difference(values, owner, name, step, high)[0][:, columns], np.arange(len(owner))
        for _ in range(_MOST_SHRINKS):
            step *= _SHRINK
            moving = {key: one[left] for key, one in values.items()}
            finer, noise = self._difference(moving, owner[left], name, step[left], high[left])[..., columns]
            is_moving = (np.abs(finer - slopes[left]) > _SETTLED * np.abs(finer) + noise).any(axis=1)
            left = left[is_moving]
            if not len(left):
                return slopes
            slopes[left] = finer[is_moving]
        raise ValueError(f"There is no finite slope at {name} = {show(values[name][left[0]])}. Choose others in at=.")

    def _end(self, variable: Variable, end: str) -> Array:
        """(B,): the "min" or "max"; each response's own, if they have their own transforms."""
        found = variable.column.agg(end) if self._own.strata is None else self._own.by_response(variable, end)
        return np.broadcast_to(np.array(found, dtype=float), len(self._own.sizes))

    def _difference(self, values: dict[str, Array], owner: Array, name: str, step: Array, end: Array) -> Array:
        """(2, points, k) slopes and their rounding errors. From the right, except where the data and a spline `end`."""
        point = np.asarray(values[name], dtype=float)
        steps = np.where(point + len(_STENCIL) * step > end, -step, step)
        x = np.array([self._encode(values | {name: point + i * steps}, owner) for i in range(len(_STENCIL))])
        slopes = np.tensordot(_STENCIL, x - x[1], 1) / steps[:, None]
        noise = _ROUNDING * (np.abs(x[1]) + np.abs(slopes * point[:, None]) + self._sizes) / step[:, None]
        return np.array([slopes, noise])

    @cached_property
    def _sizes(self) -> Array:
        """(k,): a spline's rounding error is that of its typical values, also where it is near zero."""
        x = self._variables.design.x
        return np.median(np.abs(x[spread_sample(len(x))]), axis=0)

    def _encode(self, values: dict[str, Array], owner: Array) -> Array:
        """(points, k). A response's first row supplies the variables on which the wanted columns do not depend.

        Where the responses have transforms of their own, a point that is beyond those of one is NaN.
        """
        own, first, strata = self._own, np.zeros_like(owner), {}
        if own.strata is not None:
            first, strata = own.listed.indices[own.listed.indptr[owner]], {own.encoder.strata: own.strata.take(owner)}
        rest = {name: own.values(one, owner, first) for name, one in self._variables.all.items()}
        frame = pd.DataFrame(rest | values | strata)
        try:
            x = own.encoder.encode(Table(frame), need_z=False, need_responses=False)[1]
        except ValueError as error:
            where = " and ".join(f"{name} = {listing(frame[name].drop_duplicates(), 4)}" for name in values)
            raise ValueError(f"Nothing can be estimated on a grid with {where}; see at=. {error}") from None
        if own.strata is None and len(undefined := np.flatnonzero(~np.isfinite(x).all(axis=1))):
            where = " and ".join(f"{name} = {show(frame[name].iloc[undefined[0]])}" for name in values)
            raise ValueError(f"Nothing can be estimated at {where}: a term has no value there. Choose others in at=.")
        return x
