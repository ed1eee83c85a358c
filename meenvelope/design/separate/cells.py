"""Which rows of the design each response has, and its values there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from meenvelope._typing import Array
from meenvelope.design.container import Design
from meenvelope.design.separate.matrix import WideMatrix

_SAME_SUM = 1e-9  # of the sum of a response's absolute values
_UNPACKED = 4096  # responses at a time


@dataclass(frozen=True)
class Slab:
    """B responses in M places. What they all share has a first axis of length one."""

    responses: Array  # (B,) positions
    rows: Array  # (B, M) of the design; any row where `y` is NaN
    y: Array  # (B, M)
    weights: Array | None  # (B, M)
    group: Array  # (M,) each place's subject

    def take(self, chosen: Array) -> "Slab":
        def own(values: Array) -> Array:
            return values[chosen] if len(values) > 1 else values

        weights = None if self.weights is None else own(self.weights)
        return Slab(self.responses[chosen], own(self.rows), self.y[chosen], weights, self.group)

    def x(self, design: Design) -> Array:
        """(B, M, K) predictors."""
        return design.x[self.rows]

    def z(self, design: Design, depth: int) -> Array:
        """(B, M, q) random terms of a level."""
        return design.levels[depth].z[self.rows]


def indicators(codes: Array, count: int) -> sparse.csr_array:
    """(N, count), for `totals`. A code of -1 has no column."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count))


def checksums(y: Array) -> Array:
    """(B,): changed by a change of any value, or of the order of the rows."""
    return np.abs(np.where(np.isnan(y), 0, y)) @ np.sqrt(np.arange(1, y.shape[1] + 1))


@dataclass(frozen=True, eq=False)
class WideCells:
    """Every response has every row, unless its value is missing."""

    y: WideMatrix
    weights: WideMatrix | None
    seen: Array  # (r, N / 8) packed bits
    sums: Array | None  # (r,) checksums, if `y` is on disk where it could be changed

    @classmethod
    def of(cls, y: WideMatrix, weights: WideMatrix | None) -> "WideCells":
        on_disk = isinstance(y.values, np.memmap)
        parts = [
            (np.packbits(~np.isnan(one), axis=1), checksums(one) if on_disk else np.zeros(0)) for _, one in y.pieces()
        ]
        seen, sums = map(np.concatenate, zip(*parts))
        return cls(y, weights, seen, sums if on_disk else None)

    @property
    def names(self) -> tuple[str, ...]:
        return self.y.names

    @cached_property
    def is_complete(self) -> Array:
        """(r,) marks the responses that have every row."""
        return np.all(self.seen == np.packbits(np.ones(len(self.y.rows), dtype=bool)), axis=1)

    @property
    def n_places(self) -> int:
        return len(self.y.rows)

    def slab(self, design: Design, responses: Array) -> Slab:
        y = self.y.read(responses)
        if self.sums is not None and not np.allclose(checksums(y), self.sums[responses], rtol=_SAME_SUM, atol=0):
            raise ValueError("The memmap of the responses has changed since the model was built. Build it again.")
        weights = design.weights if self.weights is None else self.weights.read(responses)
        weights = None if weights is None else np.atleast_2d(weights)
        return Slab(responses, np.arange(y.shape[1])[None], y, weights, design.levels[0].group)

    def check_unchanged(self, design: Design) -> None:
        for part in range(0, len(self.names) * (self.sums is not None), _UNPACKED):
            self.slab(design, np.arange(part, min(part + _UNPACKED, len(self.names))))

    def totals(self, columns: sparse.csr_array) -> sparse.csr_array:
        """(r, c): the sums of (N, c) columns over each response's rows."""
        masks = (
            np.unpackbits(self.seen[i : i + _UNPACKED], axis=1, count=self.n_places)
            for i in range(0, len(self.seen), _UNPACKED)
        )
        return sparse.csr_array(sparse.vstack([sparse.csr_array(mask @ columns) for mask in masks]))


@dataclass(frozen=True, eq=False)
class StackedCells:
    """Each row belongs to one response, and its value is the design's y."""

    names: tuple[str, ...]
    owner: Array  # (N,) codes into `names`
    source: Array | None = None  # (N,) codes into `index`, if the user's data were wide and have been stacked
    index: pd.Index | None = None

    @cached_property
    def _members(self) -> sparse.csr_array:
        count = len(self.owner)
        return sparse.csr_array((np.ones(count), (self.owner, np.arange(count))), shape=(len(self.names), count))

    @property
    def is_complete(self) -> Array:
        return np.zeros(len(self.names), dtype=bool)

    @property
    def n_places(self) -> int:
        return int(np.diff(self._members.indptr).max())

    @property
    def first_rows(self) -> Array:
        """(r,) a row of each response; any row if it has none."""
        return self._members.indices[np.minimum(self._members.indptr[:-1], len(self.owner) - 1)]

    def slab(self, design: Design, responses: Array) -> Slab:
        """A subject gets as many places as it has rows of any one response."""
        members = self._members[responses].tocoo()
        owner, rows, level = members.row.astype(np.intp), members.col, design.levels[0]
        group = level.group[rows]
        turn = pd.Series(rows).groupby(owner * len(level.labels) + group).cumcount().to_numpy()
        sizes = np.zeros(len(level.labels), dtype=np.intp)
        np.maximum.at(sizes, group, turn + 1)
        places = owner, (np.cumsum(sizes) - sizes)[group] + turn
        table, y = (
            np.zeros((len(responses), sizes.sum()), dtype=np.intp),
            np.full((len(responses), sizes.sum()), np.nan),
        )
        table[places], y[places] = rows, design.y[rows, 0]
        weights = None if design.weights is None else design.weights[table]
        return Slab(responses, table, y, weights, np.repeat(np.arange(len(sizes)), sizes))

    def totals(self, columns: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(self._members @ columns)


Cells = WideCells | StackedCells
