"""A table of linear combinations of the terms, the same for every response: means, trends or their contrasts."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.fitting.fitted import Fitted
from meenvelope.post.means.grid import WEIGHTS, Grid, as_text
from meenvelope.post.means.logs import Logarithm, logarithms
from meenvelope.post.means.variables import Variables

MOST_CELLS = 20_000  # far more than is read, and some tens of megabytes


@dataclass(frozen=True)
class Axis:
    name: str
    levels: list[Any]
    reference: int = 0


@dataclass(frozen=True, eq=False)
class Estimates:
    fitted: Fitted
    by: tuple[Axis, ...]
    compared: tuple[Axis, ...]  # the variables that contrasts compare; for contrasts, the one axis of their names
    rows: Array  # (cells, k), with the last axis varying fastest
    notes: tuple[str, ...] = ()
    slope: str | None = None  # the variable of a trend
    logs: dict[str, Logarithm] = field(default_factory=dict)  # the responses to transform back
    is_contrast: bool = False
    pairs_of: int | None = None  # the number of means, if the contrasts are all their pairs

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.by + self.compared

    @property
    def cells(self) -> pd.Index:
        if not self.axes:
            return pd.Index(["overall"])
        return product_index(self.axes)

    @property
    def index(self) -> pd.Index:
        return product_index((Axis("response", list(self.fitted.design.response_names)), *self.axes))

    @property
    def labels(self) -> list[str]:
        """A line of text for each cell."""
        parts = [[f"{axis.name} = {as_text(level)}" for level in axis.levels] for axis in self.axes]
        if self.is_contrast:
            parts[-1] = self.compared[0].levels
        cells = np.ndindex(*map(len, parts))
        return [", ".join(part[i] for part, i in zip(parts, cell)) or "overall" for cell in cells]


def product_index(axes: tuple[Axis, ...]) -> pd.Index:
    """Levels keep their order, and so the index counts as sorted and `.loc` does not warn."""
    if len(axes) == 1:
        return pd.Index(axes[0].levels, name=axes[0].name)
    codes = np.indices([len(axis.levels) for axis in axes]).reshape(len(axes), -1)
    return pd.MultiIndex([axis.levels for axis in axes], list(codes), names=[axis.name for axis in axes])


def marginal(
    fitted: Fitted, specs: Any, by: Any, at: Any, weights: str, *, trend: Any = None, back_transform: Any = False
) -> Estimates:
    """Means, or with `trend` slopes in that variable."""
    check_choice("weights", weights, WEIGHTS)
    variables = Variables(fitted.design)
    compared, groups = variables.find(specs, "specs"), variables.find(by, "by")
    shown = groups + compared
    if repeated := [name for name in shown if shown.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is named twice in specs and by. Name it once.")
    slope = None if trend is None else variables.find([trend], "var")[0]
    if slope is not None and (variables.all[slope].is_discrete or variables.all[slope].column.dtype.kind in "mM"):
        raise ValueError(
            f"{slope!r} is not a numeric covariate in this model, so it has no slope. Compare its levels with "
            f"marginal_means({slope!r}).contrast()."
        )
    variables.set_values(at)
    axes = tuple(Axis(name, variables.all[name].values.tolist(), variables.all[name].reference) for name in shown)
    if (cells := math.prod(len(axis.levels) for axis in axes)) > MOST_CELLS:
        raise ValueError(f"{listing(shown)} make {cells:,} cells; the limit is {MOST_CELLS:,}. Choose levels in at=.")
    logs, grid = logarithms(fitted.design, back_transform), Grid(variables, shown, weights)
    rows = grid.rows(slope).reshape(cells, -1)
    notes = (*grid.notes(), *_on_interactions(variables, compared, shown, slope))
    return Estimates(fitted, axes[: len(groups)], axes[len(groups) :], rows, notes, slope, logs)


def _on_interactions(variables: Variables, compared: list[str], shown: list[str], slope: str | None) -> list[str]:
    terms = [names for names in variables.columns if names & set(compared) and (slope is None or slope in names)]
    stated = {name for name, one in variables.all.items() if one.is_given and len(one.values) == 1} | {*shown, slope}
    hidden = [name for name in variables.all if name not in stated and any(name in names for names in terms)]
    if not hidden:
        return []
    return [f"The differences depend on {', '.join(hidden)} through an interaction; by= and at= show how."]
