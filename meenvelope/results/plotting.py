"""The plots of a result. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from meenvelope.design.subjects import find_subjects
from meenvelope.design.wording import show, suggest
from meenvelope.results.options import check_choice
from meenvelope.results.prediction import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_SUBJECTS = 8


def _chosen(wanted: Any, known: Sequence[str], noun: str) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise ValueError(f"Name at least one {noun} to plot.")
    for name in names:
        if name not in known:
            raise ValueError(f"The model has no {noun} {name!r}. {suggest(str(name), known, noun + 's')}")
    return names


class Plots(Predictions):
    def _terms(self, terms: str | Sequence[str] | None) -> list[str]:
        design = self._design
        if terms is None:
            return list(self.eta.columns)
        known = list(dict.fromkeys([*design.terms, *design.x_names]))
        return [name for term in _chosen(terms, known, "term") for name in design.columns_of(term)]

    def _responses(self, responses: str | Sequence[str] | None) -> list[str]:
        names = self._design.response_names
        return list(names) if responses is None else _chosen(responses, names, "response")

    def plot_selection(self, criterion: str = "bic", *, ax: "Axes | None" = None) -> "Figure":
        """Plot a criterion across ``u``, with this fit marked.

        Parameters
        ----------
        criterion : {"bic", "aic", "bicc", "cv"}
            A column of `selection`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import envelope_plots

        table = self.selection
        check_choice("criterion", criterion, [name for name in ("bic", "aic", "bicc", "cv") if name in table])
        return envelope_plots.selection(table[criterion], self.u, ax)

    def plot_coefficients(
        self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Plot coefficients and intervals beside the standard model's, one panel a term.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or rows of `params`; by default those in the envelope.
        alpha : float
            One minus the confidence level.
        ax : Axes or sequence of Axes, optional
            One for each term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import envelope_plots

        terms = self._terms(terms)
        frames = {
            f"Envelope (u = {self.u})": self.summary_frame(alpha),
            "Standard": self.standard.summary_frame(alpha),
        }
        return envelope_plots.coefficients(frames, terms, ax)

    def plot_se_ratio(self, terms: str | Sequence[str] | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the empirical distribution of `se_ratio`, as in Figure 3 of the paper.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or rows of `params`; by default those in the envelope.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import envelope_plots

        self._require_envelope("error ratios")
        return envelope_plots.error_ratios(self.se_ratio.loc[self._terms(terms)].to_numpy().ravel(), ax)

    def _require_envelope(self, what: str) -> None:
        if self.u == 0:
            raise ValueError(f"At u = 0 the envelope is empty, so there are no {what} to plot.")

    def plot_loadings(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the envelope's basis as a heat map, on the scale on which it is orthonormal.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import envelope_plots

        self._require_envelope("loadings")
        return envelope_plots.loadings(self.gamma.div(self._estimate.scale, axis=0), ax)

    def plot_geometry(self, term: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot two responses with the envelope and its complement, as in Figure 1 of the paper.

        The points are the responses less the random effects and the other terms. The model must have two
        responses and ``u = 1``.

        Parameters
        ----------
        term : str, optional
            The row of `params` that colours the points; by default the first in the envelope.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import envelope_plots

        if (self._r, self.u) != (2, 1):
            raise ValueError(f"This plot needs two responses and u = 1; the fit has {self._r} and u = {self.u}.")
        design, params = self._design, self._estimate.params
        term = self._terms(term)[0]
        j = design.x_names.index(term)
        x = design.x[:, j]
        points = self.resid + design.x.mean(axis=0) @ params + np.outer(x - x.mean(), params[j])
        return envelope_plots.geometry(
            points, pd.Series(x, name=term), self.gamma.to_numpy()[:, 0], self.gamma0.to_numpy()[:, 0], ax
        )

    def plot_trajectories(
        self,
        responses: str | Sequence[str] | None = None,
        subjects: Sequence[Any] | None = None,
        *,
        ax: Any = None,
    ) -> "Figure":
        """Plot subjects' responses and fitted values over time, one panel a response.

        The horizontal axis is the model's ``time``, or without one the order of each subject's rows.

        Parameters
        ----------
        responses : str or list of str, optional
            By default all.
        subjects : list, optional
            By default eight, evenly spread over the sorted ids.
        ax : Axes or sequence of Axes, optional
            One for each response.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import data_plots

        design, ids = self._design, self._design.group_labels
        if not design.z_names:
            raise ValueError("A model without groups has no trajectories.")
        if subjects is None:
            codes = np.unique(np.linspace(0, len(ids) - 1, _DEFAULT_SUBJECTS).astype(int))
        else:
            subjects = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
            codes = find_subjects(pd.Series(subjects), ids)[1]
            if np.any(codes < 0):
                raise ValueError(
                    f"The model has no subject {subjects[codes.argmin()]!r}; its ids look like {show(ids[0])}."
                )
        time = design.time
        if time is None:
            time = (pd.Series(design.group).groupby(design.group).cumcount() + 1).rename("Visit")
        rows = {ids[code]: np.flatnonzero(design.group == code) for code in codes}
        names, fitted = self._responses(responses), self.fittedvalues
        return data_plots.trajectories(time, (fitted + self.resid.to_numpy())[names], fitted[names], rows, ids.name, ax)

    def plot_diagnostics(self, responses: str | Sequence[str] | None = None, *, ax: Any = None) -> "Figure":
        """Plot residuals against fitted values, and normal quantiles of the residuals and random effects.

        Each residual and random effect is divided by the standard deviation of its own kind.

        Parameters
        ----------
        responses : str or list of str, optional
            One row of panels for each; by default all.
        ax : sequence of Axes, optional
            Three for each response, or two without random effects.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from meenvelope.report import data_plots

        names = self._responses(responses)
        effects = self.random_effects if self._design.z_names else None
        return data_plots.diagnostics(self.fittedvalues[names], self.resid[names], effects, ax)
