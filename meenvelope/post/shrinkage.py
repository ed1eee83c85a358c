"""The envelope of separate fits: each term or contrast shrunken over the responses, with its labels."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import as_seed, check_fraction
from meenvelope._parallel import run_tasks
from meenvelope._typing import Array
from meenvelope.fitting.separate.fits import SeparateFits
from meenvelope.inference.contrasts import Contrasts, critical_value
from meenvelope.inference.shrinkage.shrunken import Shrunken, shrink
from meenvelope.post import frames
from meenvelope.post.labels import labelled
from meenvelope.post.means import tables
from meenvelope.post.means.adjustment import Adjustment
from meenvelope.post.means.estimates import Estimates
from meenvelope.post.names import Names, chosen_names, term_columns

MATERIAL = 0.5  # an axis with at least this chance of an effect is called material


def shrunken_row(fits: SeparateFits, row: Array, seed: int, use_axes: bool = True) -> Shrunken:
    """For a (1, K) row, or (r, 1, K)."""
    plain = fits.for_each_response(row)
    if not len(known := np.flatnonzero((plain.std_err[0] > 0) & (plain.df[0] > 0))):
        return Shrunken.blank(fits.r)
    influence = fits.influence(known, row if row.ndim == 2 else row[known]).evened()
    estimate, errors, df = (one[0, known] for one in (plain.estimate, plain.std_err, plain.df))
    found = shrink(estimate, errors, df, influence.pooled(influence.pulls[:, 0]), np.random.default_rng(seed), use_axes)
    return found.among(known, fits.r)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    estimates: Estimates
    parts: list[Shrunken]  # for each cell

    @classmethod
    def of(cls, estimates: Estimates, rng: Any) -> "Shrinkage":
        fits, seed = estimates.fitted, as_seed(rng)
        if not isinstance(fits, SeparateFits):
            raise ValueError(
                "envelope() is for the contrasts of MultiMixedLM. For those of MixedEnvelope, use res.relaxed."
            )
        if not estimates.is_contrast and estimates.slope is None:
            raise ValueError(
                "envelope() shrinks effects towards zero, which makes no sense for means. Take a contrast first."
            )

        def known_or_new(row: Array) -> Shrunken:
            key = hashlib.sha256(np.ascontiguousarray(row + 0.0, "<f8").tobytes() + str(seed).encode()).hexdigest()
            if key not in fits.shrunken:
                fits.shrunken[key] = shrunken_row(fits, row, seed)
            return fits.shrunken[key]

        return cls(
            estimates, run_tasks(known_or_new, np.split(estimates.rows, estimates.n_cells, axis=-2), 1, "envelopes")
        )

    @property
    def labels(self) -> list[str]:
        return self.estimates.labels

    def chosen(self, terms: Names) -> list[int]:
        """Positions of cells: terms or rows of `params`, or the printed names of contrasts."""
        if terms is None:
            return list(range(len(self.parts)))
        with labelled(None):
            names = self.labels
        if [axis.name for axis in self.estimates.axes] == ["term"]:
            terms = term_columns(self.estimates.fitted.design, terms)
        return [names.index(name) for name in chosen_names(terms, names, "shrunken term")]

    @cached_property
    def plain(self) -> Contrasts:
        return self.estimates.fitted.coefficients.for_each_response(self.estimates.rows)

    def stacked(self, name: str) -> Array:
        """(cells, r)."""
        return np.array([getattr(part, name) for part in self.parts])

    def summary_frame(self, alpha: float = 0.05, with_plain: bool = False) -> pd.DataFrame:
        estimates, alpha = self.estimates, check_fraction("alpha", alpha)
        estimate, errors, weight = self.stacked("estimate"), self.stacked("std_err"), self.stacked("weight")[:, None]
        half = errors * (
            weight * critical_value(alpha, np.array(np.inf)) + (1 - weight) * critical_value(alpha, self.plain.df)
        )
        columns = {"coef": estimate, "std_err": errors, "ci_lower": estimate - half, "ci_upper": estimate + half}
        frame = pd.DataFrame(
            {name: one.T.ravel() for name, one in (columns | {"lfsr": self.stacked("lfsr")}).items()}, estimates.index
        )
        frame = tables.on_shown_scale(estimates, frame)
        if with_plain:
            plain = tables.summary_frame(estimates, Adjustment(), alpha)
            frame = frame.assign(**{f"plain_{name}": plain[name].to_numpy() for name in ("coef", "std_err", "pvalue")})
        return frame

    def column(self, name: str) -> pd.DataFrame:
        """Cells x responses."""
        values = self.summary_frame()[name].to_numpy().reshape(-1, len(self.parts)).T
        return pd.DataFrame(values, self._cells, frames.responses(self.estimates.fitted.design))

    @property
    def _cells(self) -> pd.Index:
        cells = self.estimates.cells
        return cells.rename(None) if cells.name == "term" else cells

    def ranking(self) -> Array:
        """Places in `summary_frame`, from the surest effect down."""
        strength = np.abs(frames.ratio(self.stacked("estimate"), self.stacked("std_err")))
        return np.lexsort([-strength.T.ravel(), self.stacked("lfsr").T.ravel().round(4)])

    def discoveries(self, level: float) -> pd.DataFrame:
        frame = self.summary_frame(with_plain=True).iloc[self.ranking()]
        return frame[frame["lfsr"] <= check_fraction("level", level)]

    def by_cell(self, values: list[Any], name: str) -> pd.Series:
        return pd.Series(values, self._cells, name=name)

    def _axis_index(self) -> pd.MultiIndex:
        counts = [len(part.material) for part in self.parts]
        numbers = np.concatenate([np.arange(1, count + 1) for count in counts])
        return pd.MultiIndex.from_arrays([np.repeat(self.labels, counts), numbers], names=["term", "axis"])

    def loadings(self) -> pd.DataFrame:
        values = np.hstack([part.loadings for part in self.parts])
        return pd.DataFrame(values, frames.responses(self.estimates.fitted.design), self._axis_index())

    def axes(self) -> pd.DataFrame:
        chance, seen, kept = (
            np.concatenate([getattr(one, name) for one in self.parts]) for name in ("material", "seen", "kept")
        )
        columns = {"noise_share": (self.loadings() ** 2).mean().to_numpy(), "plain": seen, "shrunken": kept}
        return pd.DataFrame(columns | {"chance_material": chance, "material": chance >= MATERIAL}, self._axis_index())
