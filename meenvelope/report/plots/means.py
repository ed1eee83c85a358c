"""Plots of marginal means and of their contrasts. Each response has a panel, and so a scale, of its own."""

import itertools
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.post.labels import level_name, printed
from meenvelope.post.means import tables
from meenvelope.post.means.adjustment import Adjustment
from meenvelope.post.means.estimates import MOST_VISITS, Axis, Estimates, natural_cells, over_observed
from meenvelope.post.means.tables import baselines, summary_frame
from meenvelope.post.names import Names
from meenvelope.report.conclusion import is_shrunken
from meenvelope.report.means import interval_heading, is_adjusted, quantity, shown_name, shown_responses
from meenvelope.report.plots.canvas import REFERENCE, Axes, Figure, label, panels

_MARKERS = "os^Dv<>PX*"  # with the colours, so that lines differ in grey print too
_MOST_COUNTED = 6  # lines with a row of counts each
_DODGE = 0.25  # of the space between points, over which the lines' bars are spread


def plot(
    estimates: Estimates,
    adjustment: Adjustment,
    responses: Names,
    alpha: float,
    show_counts: bool,
    baseline: Any,
    ax: Any,
) -> Figure:
    estimates = over_observed(estimates, [axis.name for axis in estimates.by[:1] or estimates.compared[-1:]])
    design, frame = estimates.fitted.design, summary_frame(estimates, adjustment, alpha)
    values = frame[["coef", "ci_lower", "ci_upper"]].to_numpy().reshape(len(design.response_names), -1, 3)
    chosen = shown_responses(estimates.fitted, responses, frame["pvalue"] if estimates.is_contrast else None)[0]
    shown = {design.response_names[j]: np.where(np.isinf(values[j]), values[j, :, :1], values[j]) for j in chosen}
    kind = " simultaneous" * is_adjusted(estimates, adjustment) + " one-sided" * bool(np.isinf(values).any())
    caption = f"{quantity(estimates)}, with {interval_heading(adjustment, alpha)}{kind} intervals"
    caption += ", shrunken" * is_shrunken(estimates.fitted)
    if estimates.is_contrast:
        return _panels_of_contrasts(estimates, shown, caption, ax)
    return _profiles(estimates, shown, caption, show_counts, baselines(estimates, baseline), ax)


def _columns(count: int) -> int:
    return 2 if count == 4 else 3 if count <= 9 else 4


def _reach(values: Array) -> list[Array]:
    """Below and above, for (points, 3) estimates and limits. NaN draws no bar."""
    return [values[:, 0] - values[:, 1], values[:, 2] - values[:, 0]]


def _horizontal(estimates: Estimates, axes: tuple[Axis, ...]) -> int:
    """The model's time, or what else varies within subjects; otherwise the first of `by`, or the last variable."""
    time = estimates.fitted.design.sources.columns.get("time")
    places = [*range(len(estimates.by)), *reversed(range(len(axes)))]
    candidates = sorted(places, key=lambda i: (axes[i].name != time, not axes[i].is_within))
    return next((i for i in candidates if len(axes[i].levels) > 1), 0)


def _profiles(
    estimates: Estimates, shown: dict[str, Array], caption: str, show_counts: bool, starts: dict[str, float], ax: Any
) -> Figure:
    axes = estimates.axes or (Axis("", ["overall"]),)
    along = _horizontal(estimates, axes)
    levels, others = axes[along].levels, axes[:along] + axes[along + 1 :]
    lines = [", ".join(cell) for cell in itertools.product(*(axis.printed for axis in others))]
    is_numeric = all(isinstance(level, Real) and not isinstance(level, bool) and pd.notna(level) for level in levels)
    places = np.array(levels, dtype=float) if is_numeric else np.argsort(axes[along].natural).astype(float)
    order, as_band = np.argsort(places), is_numeric and len(levels) > MOST_VISITS
    spacing = np.diff(places[order]).min() if len(levels) > 1 else 1
    shifts = _DODGE * spacing * (np.arange(len(lines)) - (len(lines) - 1) / 2) / len(lines)
    ticks, names = places[order], [axes[along].printed[j] for j in order]
    start = _baseline_place(estimates, axes[along], ticks, is_numeric) if starts else None
    n, disregarded = tables.in_cells(estimates)
    has_counts = show_counts and not disregarded and bool(estimates.axes) and len(lines) <= _MOST_COUNTED
    size = max(2.9, 0.45 * len(levels) * has_counts + 0.8), 2.4 + 0.2 * len(lines) * has_counts
    figure, drawn = panels(ax, len(shown), _columns(len(shown)), size, margin=1.8)

    def by_lines(values: Array) -> Array:
        """(lines, points, any), from (cells, any)."""
        values = np.moveaxis(values.reshape(*(len(axis.levels) for axis in axes), -1), along, -2)
        return values.reshape(len(lines), len(levels), -1)[:, order]

    for panel, (response, values) in zip(drawn, shown.items()):
        by_line = by_lines(values)
        for i, (name, line) in enumerate((lines[j], by_line[j]) for j in natural_cells(others)):
            style: dict[str, Any] = {"color": f"C{i % 10}", "label": " " + label(name, 16)}
            if as_band:
                panel.plot(places[order], line[:, 0], **style)
                panel.fill_between(places[order], line[:, 1], line[:, 2], color=style["color"], alpha=0.2, linewidth=0)
            else:
                shape = _MARKERS[i % len(_MARKERS)] + "-" * (len(lines) > 1 or is_numeric or axes[along].is_within)
                panel.errorbar(places[order] + shifts[i], line[:, 0], _reach(line), fmt=shape, markersize=4, **style)
            if start is not None and response in starts:
                panel.plot([start[0], ticks[0] + shifts[i]], [starts[response], line[0, 0]], ":", color=style["color"])
        if response in starts:
            mark: dict[str, Any] = {"color": "0.3", "label": " Baseline"}
            if start is None:
                panel.axhline(starts[response], linestyle="--", linewidth=0.8, **mark)
            else:
                panel.plot(start[0], starts[response], "D", markersize=4, **mark)
        if not as_band:
            first = [] if start is None else [start]
            _ticks(panel, np.r_[[one[0] for one in first], ticks], [*(one[1] for one in first), *names], spacing)
        panel.set_title(label(shown_name(estimates, response), 32), fontsize="medium")
        panel.set_xlabel(label(printed(axes[along].name), 32))
        if has_counts:
            own = by_lines(n[estimates.fitted.design.response_names.index(response)])
            _count_rows(panel, ticks, own[natural_cells(others), :, 0])
    legend: dict[str, Any] = {"title": label(", ".join(printed(axis.name) for axis in others), 16), "frameon": False}
    if ax is None:
        figure.supylabel(label(caption, 64 if len(shown) > 3 else 28), fontsize="medium")
        if others or starts:
            figure.legend(*drawn[0].get_legend_handles_labels(), loc="outside right upper", **legend)
    else:
        drawn[0].set_ylabel(label(caption))
        if others or starts:
            drawn[0].legend(fontsize="small", **legend)
    return figure


def _baseline_place(estimates: Estimates, axis: Axis, ticks: Array, is_numeric: bool) -> tuple[float, str] | None:
    """Its place and name on the axis of time; None if that is not known, or the axis is another."""
    fitted = estimates.fitted
    time = None if fitted.own is None else fitted.own.baseline
    if not is_numeric:
        text = "Baseline" if time is None else str(time)
        return (ticks[0] - 1, level_name(axis.name, text)) if axis.is_within else None
    if isinstance(time, Real) and axis.name == fitted.design.sources.columns.get("time") and float(time) < ticks[0]:
        return float(time), level_name(axis.name, f"{float(time):g}")
    return None


def _count_rows(panel: Axes, places: Array, n: Array) -> None:
    """The (lines, points) subjects, in the lines' colours, beneath the axis' own label."""
    style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": "x-small"}
    beneath = "data", panel.xaxis.label
    for i, row in enumerate(n):
        shift, style["color"] = (0, -3 - 10 * i), f"C{i % 10}"
        panel.annotate("n", (0, 0), shift, ("axes fraction", panel.xaxis.label), ha="right", style="italic", **style)
        for place, count in zip(places, row):
            panel.annotate(f"{count:,}", (place, 0), shift, beneath, ha="center", annotation_clip=False, **style)


def _ticks(panel: Axes, places: Array, names: list[str], spacing: float) -> None:
    crowded = len(names) * max(map(len, names)) > 28  # characters that fit under a panel
    texts = [label(name, 14) for name in names]
    panel.set_xticks(places, texts, rotation=45 * crowded, ha="right" if crowded else "center")
    panel.set_xlim(places.min() - spacing / 2, places.max() + spacing / 2)


def _panels_of_contrasts(estimates: Estimates, shown: dict[str, Array], caption: str, ax: Any) -> Figure:
    order, labels = natural_cells(estimates.axes), estimates.labels
    rows, shown = [label(labels[i], 36) for i in order], {name: values[order] for name, values in shown.items()}
    as_strips = len(rows) == 1 and ax is None  # one line for each response, as in a manuscript
    columns = 1 if as_strips else _columns(len(shown))
    height = 0.8 + len(rows) * (0.1 + 0.15 * max(text.count("\n") + 1 for text in rows))
    size = (4.0, 0.5 + 0.9 / len(shown)) if as_strips else (2.6, height + 0.4 / len(shown))
    figure, drawn = panels(ax, len(shown), columns, size, margin=2.4)
    places = np.arange(len(rows))
    for i, (panel, (response, values)) in enumerate(zip(drawn, shown.items())):
        name = label(shown_name(estimates, response), 30)
        panel.errorbar(values[:, 0], places, xerr=_reach(values), fmt="o", markersize=4)
        is_ratio = response in estimates.inverses
        panel.axvline(float(is_ratio), **REFERENCE)
        _centre(panel, values, is_ratio)
        panel.set_ylim(len(rows) - 0.5, -0.5)
        if as_strips:
            panel.set_yticks(places, [name])
            panel.spines[["left", "right", "top"]].set_visible(False)
            panel.tick_params(axis="y", length=0)
            panel.tick_params(axis="x", labelsize="small")
        else:
            panel.set_yticks(places, rows if ax is not None or i % columns == 0 else [])
            panel.set_title(name, fontsize="medium")
    if as_strips:
        drawn[0].set_title(label(estimates.labels[0], 50), fontsize="medium")
    if ax is None and not as_strips:
        figure.supxlabel(label(caption, 64), fontsize="medium")
    else:
        drawn[-1].set_xlabel(label(caption, 64 if ax is None else 28))
    return figure


def _centre(panel: Axes, values: Array, is_ratio: bool) -> None:
    """Put "no effect" in the middle, so that it lines up between panels. Ratios get a log scale."""
    with np.errstate(divide="ignore"):
        sizes = np.abs(np.log(values) if is_ratio else values)
    reach = 1.1 * sizes[np.isfinite(sizes)].max(initial=0) or 1
    if is_ratio:
        panel.set_xscale("log")
        low, high = np.exp(-0.7 * reach), np.exp(0.7 * reach)
        ticks = [_rounded(low) if low < 0.5 else 1 - _rounded(1 - low), 1, 1 + _rounded(high - 1)]
        panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.minorticks_off()
        panel.set_xlim(np.exp(-reach), np.exp(reach))
    else:
        panel.set_xlim(-reach, reach)
        panel.locator_params(axis="x", nbins=4)


def _rounded(value: float) -> float:
    """To one digit, for a tick."""
    return float(f"{value:.1g}")
