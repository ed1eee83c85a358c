"""The rows from which each response's reference grid takes its levels, means and weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from meenvelope._typing import Array
from meenvelope.design.by_response.baseline import BASELINE
from meenvelope.design.by_response.cells import StackedCells
from meenvelope.design.by_response.container import ByResponseDesign
from meenvelope.formula.encoder import FormulaEncoder
from meenvelope.post.means.variables import Variable


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Those of B responses, among the N rows of some `Variables`."""

    members: Array | sparse.csr_array  # (B, N)
    encoder: FormulaEncoder
    strata: Array | None = None  # (B,) their values in the encoder's column of strata
    baselines: Array | None = None  # (B, N), if the variable of that name is only a stand-in

    def totals(self, columns: sparse.csr_array) -> sparse.csr_array:
        """(B, c): the sums of (N, c) columns over each response's rows."""
        return sparse.csr_array(self.members @ columns)

    @cached_property
    def listed(self) -> sparse.csr_array:
        return sparse.csr_array(self.members)

    @cached_property
    def sizes(self) -> Array:
        return np.ravel(self.members.sum(axis=1))

    def values(self, variable: Variable, owner: Array, rows: Array) -> Array:
        """For pairs of a response and a row."""
        if self.baselines is not None and variable.name == BASELINE:
            return self.baselines[owner, rows]
        return variable.column.array.take(rows)

    def by_response(self, variable: Variable, statistic: str) -> Array:
        """(B,): the "min", "max" or "mean" of a number."""
        owner = np.repeat(np.arange(len(self.sizes)), self.sizes.astype(int))
        values = pd.Series(self.values(variable, owner, self.listed.indices))
        return values.groupby(owner).agg(statistic).reindex(range(len(self.sizes))).array

    def means(self, variable: Variable) -> Array:
        """(B,)."""
        if self.strata is not None or variable.column.dtype.kind in "mM" or variable.column.hasnans:
            return self.by_response(variable, "mean")
        return pd.Series(self.members @ variable.column.to_numpy(float) / np.maximum(self.sizes, 1)).array

    def alone(self, i: int) -> tuple["OwnRows", Array]:
        """Response i among its own rows, and those."""
        rows = self.listed[[i]].indices
        strata = None if self.strata is None else self.strata[[i]]
        return replace(self, members=np.ones((1, len(rows))), strata=strata, baselines=None), rows


def own_rows(design: ByResponseDesign) -> Iterator[OwnRows]:
    """For runs of the responses, in their order."""
    cells, encoder = design.cells, design.encoder
    if isinstance(cells, StackedCells):
        strata = encoder.fitted_column(str(encoder.strata)).array.take(cells.first_rows)
        yield OwnRows(cells.members(np.arange(len(cells.names))), encoder, strata)
        return
    for responses in cells.blocks(len(design.rows.x_names) if cells.has_own_columns else 1):
        if (own := cells.own_columns(responses)) is None:
            yield OwnRows(cells.members(responses), encoder)
        else:
            yield OwnRows(own.seen, own.encoder(design.rows), np.arange(len(responses)), own.baselines)
