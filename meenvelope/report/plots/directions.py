"""Plots of the envelope and of what it gains."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import distinct_texts
from meenvelope.post.labels import printed
from meenvelope.report.plots.canvas import REFERENCE, Axes, Figure, label, panels


def selection(scores: pd.Series, chosen: int, ax: Axes | None) -> Figure:
    figure, (ax,) = panels(ax)
    scores = scores.dropna()
    ax.plot(scores.index, scores, "o-")
    ax.plot(
        chosen,
        scores[chosen],
        "o",
        color="C3",
        markersize=12,
        fillstyle="none",
        markeredgewidth=2,
        label=f"u = {chosen}",
    )
    ax.set_xlabel("Envelope dimension u")
    ax.set_ylabel({"bicc": "Corrected BIC", "cv": "Held-out deviance"}.get(scores.name, scores.name.upper()))
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return figure


def coefficients(frames: Mapping[str, pd.DataFrame], terms: Sequence[str], units: str, ax: Any) -> Figure:
    responses = next(iter(frames.values())).index.unique("response")
    names = [label(printed(name)) for name in responses]
    row_height = 0.2 + 0.14 * max(name.count("\n") + 1 for name in names)
    columns = 2 if len(terms) == 4 else 3
    figure, axes = panels(ax, len(terms), columns, (3.0, 1.1 + row_height * len(names)), margin=2)
    places = np.arange(len(names))
    for i, (panel, term) in enumerate(zip(axes, terms)):
        for (name, frame), shift, marker, color in zip(frames.items(), (-0.15, 0.15), "os", ("C0", "C1")):
            rows = frame.xs(term, level="term")
            reach = [rows["coef"] - rows["ci_lower"], rows["ci_upper"] - rows["coef"]]  # NaN draws no bar
            panel.errorbar(rows["coef"], places + shift, xerr=reach, fmt=marker, markersize=4, color=color, label=name)
        panel.axvline(0, **REFERENCE)
        panel.set_title(label(printed(term)), fontsize="medium")
        panel.set_yticks(places, names if ax is not None or i % columns == 0 else [])
        panel.set_ylim(len(names) - 0.5, -0.5)
        panel.locator_params(axis="x", nbins=4)
        panel.set_xlabel(units)
    if ax is None:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    else:
        axes[0].legend()
    return figure


def error_ratios(ratios: Array, ax: Axes | None) -> Figure:
    figure, (ax,) = panels(ax)
    ratios = np.sort(ratios[np.isfinite(ratios)])
    ax.step(
        np.r_[ratios[0], ratios],
        np.linspace(0, 1, len(ratios) + 1),
        where="post",
        label=f"median {np.median(ratios):.2f}",
    )
    ax.axvline(1, linestyle="--", **REFERENCE)
    if ratios[-1] > 20 * min(ratios[0], 1):
        ax.set_xscale("log")
    ax.set_xlabel("Standard model's SE / envelope's SE (se_ratio; above 1 is a gain)")
    ax.set_ylabel("Share of coefficients")
    ax.legend(loc="lower right")
    return figure


def loadings(gamma: pd.DataFrame, scale: str, ax: Axes | None) -> Figure:
    r, u = gamma.shape
    names = [label(printed(name)) for name in gamma.index]
    row_height = 0.22 + 0.14 * max(name.count("\n") + 1 for name in names)
    figure, (ax,) = panels(ax, size=(1.4 + 0.6 * u, max(1 + row_height * r, 2.4)), margin=2)
    image = ax.imshow(gamma, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for (i, j), value in np.ndenumerate(gamma.to_numpy()):
        ax.text(
            j,
            i,
            f"{value:.2f}",
            ha="center",
            va="center",
            fontsize="small",
            color="white" if abs(value) > 0.6 else "black",
        )
    ax.set_xticks(range(u), list(gamma.columns))
    ax.set_yticks(range(r), names)
    ax.set_xlabel("Envelope direction")
    ax.figure.colorbar(image, ax=ax, label=scale)
    return figure


def geometry(points: pd.DataFrame, predictor: pd.Series, material: Array, immaterial: Array, ax: Axes | None) -> Figure:
    figure, (ax,) = panels(ax, size=(6, 5.5))
    y, x = points.to_numpy(), predictor.to_numpy()
    levels = np.unique(x)
    style: dict[str, Any] = {
        "s": 14,
        "alpha": float(np.clip(30 / np.sqrt(len(x)), 0.25, 0.8)),
        "linewidths": 0.8,
    }
    if len(levels) <= 4:
        for level, text, marker in zip(levels, distinct_texts(levels), "x^os"):
            ax.scatter(*y[x == level].T, marker=marker, label=" " + label(f"{predictor.name} = {text}"), **style)
    else:
        ax.figure.colorbar(ax.scatter(y[:, 0], y[:, 1], c=x, **style), ax=ax, label=label(predictor.name, 50))
    centre = np.nanmean(y, axis=0)
    for direction, line, name in ((material, "-", "Envelope"), (immaterial, "--", "Immaterial direction")):
        ax.axline(
            tuple(centre),
            tuple(centre + direction / np.linalg.norm(direction) * np.nanstd(y)),
            color="black",
            linestyle=line,
            label=name,
        )
    ax.set_xlabel(label(points.columns[0], 60))
    ax.set_ylabel(label(points.columns[1], 60))
    if np.allclose(material @ immaterial, 0):
        ax.set_aspect("equal", adjustable="datalim")
    for handle in ax.legend().legend_handles:
        if handle is not None:
            handle.set_alpha(1)
    return figure
