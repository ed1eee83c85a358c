"""Plots of the residuals and the random effects, against what the model assumes of them."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from meenvelope._typing import Array
from meenvelope.fitting.by_response.fit import ByResponseFit
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.joint.lags import Lags, correlation_by_lag
from meenvelope.fitting.protocol import Fit
from meenvelope.fitting.request import Request
from meenvelope.post import variances
from meenvelope.post.labels import printed
from meenvelope.post.names import Names, response_names, response_positions
from meenvelope.report.plots.canvas import MOST_LEGEND_ENTRIES, MOST_VECTOR_POINTS, Axes, Figure, label, panels

_MOST_DIAGNOSED = 20  # responses, each with a row of panels


def _diagnosed(fitted: JointFit, names: list[str]) -> list[pd.DataFrame | None]:
    effects = variances.random_effects(fitted, fitted.design.subject) if fitted.design.z_names else None
    lags = correlation_by_lag(fitted, names) or (None, None)
    return [fitted.predict(Request())[names], fitted.residuals(0)[names], effects, *lags]


def plot(fitted: Fit, responses: Names, ax: Any) -> Figure:
    names = response_names(fitted.design, responses)
    if not isinstance(fitted, ByResponseFit):
        parts = [_diagnosed(cast(JointFit, fitted), names)]
    elif responses is None and fitted.r > _MOST_DIAGNOSED:
        raise ValueError(f"There are {fitted.r:,} responses. Name those to plot in responses=.")
    else:
        chosen = np.flatnonzero(fitted.is_fitted) if responses is None else response_positions(fitted.design, names)
        parts = [_diagnosed(one, list(one.design.response_names)) for one in map(fitted.alone, chosen.tolist())]
    means, errors, effects, correlation, pairs = (
        pd.concat(known, axis=1) if (known := [one.reset_index(drop=True) for one in own if one is not None]) else None
        for own in zip(*parts)
    )
    lags = None
    if pairs is not None and correlation is not None:
        lags = Lags(*(one.rename(lambda i: i + 1) for one in (correlation, pairs)))
    return _draw(means, errors, effects, lags, ax)


def _standardized(values: Array) -> Array:
    spread = np.nanstd(values)
    return values / spread if spread > 0 else values


def _normal_quantiles(ax: Axes, values: Array, name: str | None = None) -> None:
    ordered = np.sort(_standardized(values[np.isfinite(values)]))
    quantiles = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    shown = (np.arange(len(ordered)) % (1 + len(ordered) // MOST_VECTOR_POINTS) == 0) | (np.abs(quantiles) > 2.5)
    ax.plot(quantiles[shown], ordered[shown], ".", markersize=3, label=name)
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)


def _by_lag(ax: Axes, lags: Lags) -> None:
    """The band holds 95% of the correlations of independent residuals."""
    band = special.ndtri(0.975) / np.sqrt(lags.pairs.min(axis=1))
    edges = np.append(band.index - 0.5, band.index[-1] + 0.5)
    ax.stairs(band, edges, baseline=-band, fill=True, color="0.9")
    for response, values in lags.correlation.items():
        ax.plot(values, "o-", markersize=3, linewidth=0.8, label=" " + label(printed(response), 22))
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(xticks=band.index, xlabel="Lag, in visits", ylabel="Correlation")
    ax.set_title("Residual correlation left, by lag", fontsize="medium")
    if 1 < lags.pairs.shape[1] <= MOST_LEGEND_ENTRIES:
        legend = ax.legend(fontsize="small", ncols=2, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        legend.set_in_layout(False)


def _draw(
    fitted: pd.DataFrame, residuals: pd.DataFrame, effects: pd.DataFrame | None, lags: Lags | None, ax: Any
) -> Figure:
    titles = ["Residuals against fitted values", "Residuals, normal quantiles", "Random effects, normal quantiles"]
    width = 2 if effects is None else 3
    count = width * fitted.shape[1]
    has_lags = lags is not None and (ax is None or np.size(ax) != count)
    figure, axes = panels(ax, count + has_lags, width, (3.3, 2.1), margin=0.6)
    if lags is not None and has_lags:
        _by_lag(axes[count], lags)
    for i, response in enumerate(fitted):
        row, errors = axes[width * i : width * (i + 1)], residuals[response].to_numpy()
        means, as_image = fitted[response].to_numpy(), len(errors) > MOST_VECTOR_POINTS
        row[0].plot(means, _standardized(errors), ".", markersize=3, alpha=0.4, rasterized=as_image)
        row[0].axhline(0, color="0.5", linewidth=0.8)
        row[0].set_ylabel(label(printed(response), 22))
        _normal_quantiles(row[1], errors)
        if effects is not None:
            for term, values in effects.xs(response, axis=1, level="response").items():
                _normal_quantiles(row[2], values.to_numpy(), " " + label(printed(term), 20))
            if i == 0:
                row[2].legend(fontsize="small")
    for panel, title in zip(axes[:width], titles):
        panel.set_title(title, fontsize="medium")
    for panel, name in zip(axes[count - width : count], ("Fitted value", "Normal quantile", "Normal quantile")):
        panel.set_xlabel(name)
    return figure
