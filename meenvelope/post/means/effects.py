"""The numbers of a trial's table: each arm's mean at each visit, and the differences from the reference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.fitting.protocol import Fit
from meenvelope.post.means.back_transform import with_ratios
from meenvelope.post.means.comparisons import contrast
from meenvelope.post.means.estimates import MOST_VISITS, Estimates, marginal, over_observed
from meenvelope.post.means.variables import Variables

_DEPENDENT = 1e-9  # of a contrast's length: no more is left of one that follows from the others


@dataclass(frozen=True)
class Effects:
    means: Estimates
    differences: Estimates
    reference: int  # its place among the arms

    @classmethod
    def of(
        cls, fitted: Fit, factor: Any, by: Any, at: Any, weights: str, reference: Any, back_transform: Any
    ) -> "Effects":
        if not isinstance(factor, str):
            raise TypeError(f'factor must be the name of one variable, such as "arm"; got {factor!r}.')
        back_transform = (with_ratios(fitted) or False) if back_transform is None else back_transform
        means = marginal(fitted, factor, by, at, weights, back_transform=back_transform)
        variables = Variables(fitted.design).all
        if many := [
            axis.name for axis in means.axes if axis.is_held and variables[axis.name].column.nunique() > MOST_VISITS
        ]:
            raise ValueError(
                f"{many[0]!r} is a covariate with many values. Choose some, as in at={{{many[0]!r}: [1, 2]}}."
            )
        means = over_observed(means, [axis.name for axis in means.axes])
        arms, differences = means.compared[0], contrast(means, "reference", None, reference)
        return cls(means, differences, arms.reference if reference is None else arms.levels.index(reference))

    def interaction_pvalues(self) -> Array:
        """(r,): that the differences are the same at every level of `by`."""
        by, rows, count = self.differences.by, self.differences.rows, len(self.differences.compared[0].levels)
        if self.differences.n_cells == count:
            raise ValueError("interaction=True needs by=, with several levels.")
        rows = rows.reshape(-1, self.differences.n_cells // count, count, rows.shape[-1])
        sizes = np.abs(rows).max(axis=(1, 2), keepdims=True)
        changes = np.nan_to_num(rows[:, 1:] - rows[:, :1])
        changes = np.where(np.abs(changes) > _DEPENDENT * sizes, changes, 0).reshape(len(rows), -1, rows.shape[-1])
        if not changes.any():
            names = listing([self.means.compared[0].name, *(axis.name for axis in by)])
            raise ValueError(f"The model has no interaction of {names}. Add it to the formula.")
        independent = np.array([_independent(one) for one in changes])
        independent = independent[:, independent.any(axis=(0, 2))]
        return self.means.fitted.within_each(independent[0] if len(rows) == 1 else independent)["pvalue"].to_numpy()


def _independent(rows: Array) -> Array:
    """As many of the rows as are independent, in their order, and then zeros."""
    scaled = rows / np.where(rows.any(axis=0), np.abs(rows).max(axis=0), 1)
    triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)])
    return np.vstack([rows[kept], np.zeros((len(rows) - len(kept), rows.shape[1]))])
