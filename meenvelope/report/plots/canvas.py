"""Figures, axes and labels for the plots."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from meenvelope.report.formats.escaping import one_line

try:
    import matplotlib.pyplot as plt
    from matplotlib import ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError('Plots need matplotlib: run "pip install matplotlib", or install the "plot" extra.') from error

__all__ = ["Axes", "Figure", "ticker"]  # for the other plots, which leave importing matplotlib to this module

MOST_LEGEND_ENTRIES = 10  # there are no more colours
MOST_VECTOR_POINTS = 5000  # more are drawn as an image, which keeps a PDF small
REFERENCE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}


def label(text: object, width: int = 28) -> str:
    """Wrapped, and with no dollar sign that would start mathematics. The caller has applied the user's labels."""
    lines = textwrap.fill(one_line(text), width)
    return lines.replace("$", r"\$") if plt.rcParams["text.parse_math"] else lines


def label_points(panel: Axes, points: pd.DataFrame) -> None:
    """Write the index beside the points, whose two columns are x and y. A name that would cover another is left out.

    The figure must have been laid out.
    """
    boxes: list[Any] = []
    for name, (x, y) in zip(points.index, points.to_numpy()):
        side = 1 if x < np.mean(panel.get_xlim()) else -1
        style: dict[str, Any] = {"fontsize": "x-small", "ha": "left" if side > 0 else "right", "in_layout": False}
        text = panel.annotate(label(name, 24), (x, y), (4 * side, 2), textcoords="offset points", **style)
        if any(text.get_window_extent().overlaps(box) for box in boxes):
            text.remove()
        else:
            boxes.append(text.get_window_extent())


def panels(
    ax: Any, count: int = 1, columns: int = 1, size: tuple[float, float] = (6, 4), margin: float = 0
) -> tuple[Figure, list[Axes]]:
    """The caller's axes, or new ones of `size` each, with `margin` inches more for labels or a legend."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panels, and ax holds {len(axes)}. Pass that many axes, or plot fewer."
            )
        figure = axes[0].figure
        while not isinstance(figure, Figure):
            figure = figure.figure
        return figure, axes
    columns = min(columns, count)
    rows = -(-count // columns)
    inches = size[0] * columns + margin, size[1] * rows
    figure, grid = plt.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained")
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])
