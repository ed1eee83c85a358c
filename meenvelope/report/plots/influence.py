"""The plot of each subject's influence."""

from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_count
from meenvelope.post.influence import Deletions
from meenvelope.post.labels import printed
from meenvelope.post.names import Names, chosen_names, term_columns
from meenvelope.report.plots.canvas import MOST_VECTOR_POINTS, REFERENCE, Figure, label, label_points, panels

_MOST_PANELS = 12  # unless responses are named


def plot(deletions: Deletions, terms: Names, responses: Names, n_labels: int, ax: Any) -> Figure:
    design, index = deletions.fitted.design, deletions.index
    if terms is None:
        panels_of = {name: [(printed(name), one)] for name, one in deletions.cooks_distance().items()}
    else:
        frame, columns = deletions.frame(deletions.in_errors()), term_columns(design, terms)
        panels_of = {
            name: [(f"{printed(name, False)}: {printed(one)}", frame[name, one]) for one in columns]
            for name in deletions.names
        }
    if responses is not None:
        names = chosen_names(responses, deletions.names, "response")
    elif len(names := deletions.names) > _MOST_PANELS:
        names = sorted(names, key=lambda name: -max(one.abs().fillna(0).max() for _, one in panels_of[name]))[
            :_MOST_PANELS
        ]
    shown = [one for name in names for one in panels_of[name]]
    figure, axes = panels(ax, len(shown), 3, (3.6, 2.6))
    ids = [" ".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in index]
    points = [
        pd.DataFrame({"x": np.arange(1, len(ids) + 1), "y": values.to_numpy()}, ids).dropna() for _, values in shown
    ]
    for panel, (title, _), own in zip(axes, shown, points):
        panel.vlines(own["x"], 0, own["y"], color="C0", linewidth=0.8, rasterized=len(own) > MOST_VECTOR_POINTS)
        panel.axhline(0, **REFERENCE)
        panel.margins(y=0.12)
        panel.set_title(label(title, 36), fontsize="medium")
        panel.set(
            xlabel=label(f"{printed(str(index.name or 'Row'))}, in order", 36),
            ylabel="Cook's distance" if terms is None else "Change / SE",
        )
    figure.draw_without_rendering()
    for panel, own in zip(axes, points):
        label_points(panel, own.iloc[np.argsort(-own["y"].abs().to_numpy())[: check_count("n_labels", n_labels, 0)]])
    return figure
