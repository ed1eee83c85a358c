"""A forest plot: all the contrasts on one scale, with their numbers beside them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_choice
from meenvelope._typing import Array
from meenvelope.post.labels import printed, unit_of
from meenvelope.post.means.adjustment import Adjustment
from meenvelope.post.means.estimates import Estimates, natural_cells
from meenvelope.post.means.tables import effect_sizes, summary_frame
from meenvelope.post.names import Names
from meenvelope.report.conclusion import is_shrunken
from meenvelope.report.means import interval_heading, is_adjusted, shown_name, shown_responses
from meenvelope.report.plots.canvas import REFERENCE, Axes, Figure, label, panels, ticker
from meenvelope.report.tables import format_alike

_MOST_ROWS = 200  # a taller figure cannot be read
_ROW = 0.21  # inches for a line of text


def _scale(estimates: Estimates, names: list[str], scale: str) -> str:
    """Similar spreads do not show that responses share a unit. Only the labels can say so."""
    ratios = [name in estimates.inverses for name in names]
    if check_choice("scale", scale, ("auto", "raw", "sd")) == "sd" or estimates.standardizer is not None:
        return "sd"
    if all(ratios):
        return "ratio"
    if scale == "raw" and any(ratios):
        raise ValueError(
            'Ratios and differences cannot share an axis. Choose responses of one kind, or use scale="sd".'
        )
    units = {unit_of(name) for name in names}
    has_one_unit = len(units) == 1 and None not in units and not any(ratios)
    return "raw" if scale == "raw" or len(names) == 1 or has_one_unit else "sd"


def _numbers(frame: pd.DataFrame) -> list[str]:
    value, low, high = (format_alike(frame[name], frame["std_err"]) for name in ("coef", "ci_lower", "ci_upper"))
    texts = (f"{a} ({b}, {c})" if b else a or "not est." for a, b, c in zip(value, low, high))
    return [text.replace("-", "\u2212").replace("inf", "\u221e") for text in texts]


def plot(
    estimates: Estimates,
    adjustment: Adjustment,
    responses: Names,
    alpha: float,
    scale: str,
    simultaneous: bool,
    ax: Axes | None,
) -> Figure:
    design, order, labels = estimates.fitted.design, natural_cells(estimates.axes), estimates.labels
    is_simultaneous = simultaneous and is_adjusted(estimates, adjustment)
    adjustment = adjustment if is_simultaneous else adjustment.unadjusted
    own = summary_frame(estimates, adjustment, alpha)
    chosen = shown_responses(estimates.fitted, responses, own["pvalue"])[0]
    if len(chosen) * len(labels) > _MOST_ROWS:
        raise ValueError(
            f"These are {len(chosen) * len(labels):,} rows, and a forest plot takes {_MOST_ROWS}. Choose responses."
        )
    names = [design.response_names[j] for j in chosen]
    kind = _scale(estimates, names, scale)
    drawn = own
    if kind == "sd" and estimates.standardizer is None:  # a mere change of scale, so that the bars match the numbers
        drawn = summary_frame(effect_sizes(estimates, "total", np.inf), adjustment, alpha)
    one_contrast = len(estimates.compared) == 1 and len(estimates.compared[0].levels) == 1 and estimates.is_contrast
    title = estimates.compared[0].printed[0] if one_contrast else None
    if one_contrast and estimates.by:
        labels = replace(estimates, compared=(), is_contrast=False).labels
    lines: list[tuple[str, str, int]] = []  # the label, the numbers, and the place in the table or -1 for a heading
    for j, name in zip(chosen, names):
        places = j * len(labels) + order
        texts = [shown_name(estimates, name)] if len(labels) == 1 else [labels[i] for i in order]
        lines += [(shown_name(estimates, name), "", -1)] * (len(labels) > 1)
        lines += zip(texts, _numbers(own.iloc[places]), places)
    wrapped = [label(text, 40) for text, _, _ in lines]
    heights = np.array([1 + 0.7 * text.count("\n") for text in wrapped])
    y = np.cumsum(heights) - heights / 2
    widths = (
        max(len(part) for text in column for part in text.split("\n"))
        for column in (wrapped, [one[1] for one in lines])
    )
    figure, (panel,) = panels(ax, size=(3.6, 1.2 + _ROW * heights.sum()), margin=0.075 * sum(widths))
    is_row = np.array([place >= 0 for _, _, place in lines])
    values = drawn[["coef", "ci_lower", "ci_upper"]].to_numpy()[[place for _, _, place in lines if place >= 0]]
    _draw(panel, values, y[is_row], kind == "ratio", _margins(adjustment, chosen, kind))
    panel.set_yticks(y, wrapped, fontsize="small")
    for text, bold in zip(panel.get_yticklabels(), ~is_row):
        text.set_fontweight("bold" if bold else "normal")
    panel.set_ylim(heights.sum(), 0)
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "annotation_clip": False}
    for height, (_, numbers, _) in zip(y[is_row], (one for one in lines if one[2] >= 0)):
        panel.annotate(numbers, (1, height), (8, 0), ("axes fraction", "data"), va="center", **style)
    heading = f"Estimate ({interval_heading(adjustment, alpha)}{' simultaneous' * is_simultaneous} CI)"
    heading += ",\nin own units" * (drawn is not own)
    panel.annotate(heading, (1, 1), (8, 3), "axes fraction", fontweight="bold", **style)
    quantity = "Difference"
    if estimates.slope is not None:
        quantity = f"{'Difference in slope' if estimates.is_contrast else 'Slope'} in {printed(estimates.slope)}"
    unit = unit_of(names[0]) if len({unit_of(name) for name in names}) == 1 else None
    axis = {
        "ratio": "Ratio (log scale)",
        "sd": f"{quantity}, in standard deviations",
        "raw": quantity + f" ({unit})" * bool(unit),
    }
    panel.set_xlabel(label(axis[kind] + ", shrunken" * is_shrunken(estimates.fitted), 44))
    if title is not None:
        panel.set_title(label(title, 40), fontsize="medium")
    panel.spines[["left", "right", "top"]].set_visible(False)
    panel.tick_params(axis="y", length=0)
    return figure


def _margins(adjustment: Adjustment, chosen: Array, kind: str) -> list[float]:
    """Where to draw the margin of non-inferiority or equivalence, if the responses share one."""
    sides = adjustment.sides
    if sides is None or kind == "sd" or not sides.margins[chosen[0]]:
        return []
    if len({(sides.alternatives[j], sides.given[j]) for j in chosen}) > 1:
        return []
    margin = abs(sides.given[chosen[0]])
    low, high = sorted([margin, 1 / margin]) if kind == "ratio" else (-margin, margin)
    return {"greater": [low], "less": [high], "equivalence": [low, high]}[sides.alternatives[chosen[0]]]


def _draw(panel: Axes, values: Array, y: Array, is_ratio: bool, margins: list[float]) -> None:
    """For (rows, 3) estimates and limits. An open end is an arrow to the edge."""
    forward, back = (np.log, np.exp) if is_ratio else (np.asarray, np.asarray)
    with np.errstate(divide="ignore"):
        scaled = forward(values)
    seen = np.r_[0, scaled[np.isfinite(scaled)], forward(margins)]
    edges = back(np.array([seen.min(), seen.max()]) + np.array([-0.06, 0.06]) * (np.ptp(seen) or 1))
    low, high = np.clip(values[:, 1:], *edges).T
    panel.errorbar(values[:, 0], y, xerr=[values[:, 0] - low, high - values[:, 0]], fmt="s", markersize=4, color="0.15")
    for side, marker in enumerate("<>"):
        if (is_open := np.isinf(scaled[:, 1 + side])).any():
            ends = np.full(is_open.sum(), edges[side])
            panel.plot(ends, y[is_open], marker, color="0.15", markersize=4, clip_on=False)
    panel.axvline(float(is_ratio), **REFERENCE)
    for margin in margins:
        panel.axvline(margin, linestyle="--", **REFERENCE)
    if is_ratio:
        panel.set_xscale("log")
        is_narrow = edges[1] / edges[0] < 4
        multiples = (1, 2, 5) if edges[1] / edges[0] < 300 else (1,)
        panel.xaxis.set_major_locator(ticker.MaxNLocator(5) if is_narrow else ticker.LogLocator(subs=multiples))
        panel.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        panel.minorticks_off()
    panel.set_xlim(*edges)
