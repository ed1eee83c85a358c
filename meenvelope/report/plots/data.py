"""Plots of the data against the fit, and of each subject's influence."""

from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import check_count
from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.data.subjects import find_subjects
from meenvelope.data.time import in_natural_order
from meenvelope.design import Design
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.request import Request
from meenvelope.post.influence import Deletions
from meenvelope.post.labels import level_name, printed
from meenvelope.post.names import Names, chosen_names, response_names, term_columns
from meenvelope.report.plots import canvas
from meenvelope.report.plots.canvas import REFERENCE, Figure, label, label_points, panels

_DEFAULT_SUBJECTS = 8  # as many lines as one panel can tell apart
_MOST_PANELS = 12  # unless responses are named


def _subject_rows(design: Design, subjects: Any) -> dict[Any, Array]:
    ids = design.group_labels
    if not design.z_names and len(ids) == len(design.y):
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
    return {ids[code]: np.flatnonzero(design.group == code) for code in codes}


def trajectories(fitted: JointFit, responses: Names, chosen: Any, ax: Any) -> Figure:
    design, subjects, time = fitted.design, _subject_rows(fitted.design, chosen), fitted.design.time
    if time is None:
        time = (pd.Series(design.group).groupby(design.group).cumcount() + 1).rename("Visit")
    names, means, time = response_names(design, responses), fitted.predict(Request()), in_natural_order(time)
    observed = pd.DataFrame(design.y, means.index, means.columns)[names]
    figure, axes = panels(ax, observed.shape[1], 3, (3.6, 2.8), margin=1.2)
    ticks, time = None, time.dt.to_timestamp() if isinstance(time.dtype, pd.PeriodDtype) else time
    if isinstance(time.dtype, pd.CategoricalDtype):
        ticks, places = time.cat.categories, time.cat.codes.where(time.notna()).to_numpy(float)
    elif pd.api.types.is_timedelta64_dtype(time):
        places = (time / pd.Timedelta(days=1)).to_numpy()
        time = time.rename(f"{printed(str(time.name), False)} (days)")
    else:
        places = time.dt.tz_localize(None).to_numpy() if pd.api.types.is_datetime64_any_dtype(time) else time.to_numpy()
    for panel, response in zip(axes, observed):
        for i, (subject, rows) in enumerate(subjects.items()):
            rows = rows[np.argsort(places[rows], kind="stable")]
            color, marker, name = f"C{i % 10}", "_" if len(rows) == 1 else "", " " + label(subject, 16)
            panel.plot(places[rows], observed[response].to_numpy()[rows], "o", color=color, markersize=3)
            panel.plot(places[rows], means[response].to_numpy()[rows], color=color, marker=marker, label=name)
        panel.set_title(label(printed(response), 36), fontsize="medium")
        panel.set_xlabel(label(printed(str(time.name or "Time")), 36))
        if ticks is not None:
            panel.set_xticks(range(len(ticks)), [label(level_name(str(time.name), str(tick)), 10) for tick in ticks])
        if places.dtype.kind == "M" or ticks is not None:
            panel.tick_params(axis="x", labelrotation=45)
    if len(subjects) <= canvas.MOST_LEGEND_ENTRIES:
        entries, title = (
            axes[0].get_legend_handles_labels(),
            label(printed(str(design.group_labels.name or "Subject")), 16),
        )
        if ax is None:
            figure.legend(*entries, loc="outside right upper", title=title, frameon=False)
        else:
            axes[0].legend(title=title, fontsize="small")
    return figure


def influence(deletions: Deletions, terms: Names, responses: Names, n_labels: int, ax: Any) -> Figure:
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
        largest = {name: max(one.abs().fillna(0).max() for _, one in panels_of[name]) for name in names}
        names = sorted(names, key=lambda name: -largest[name])[:_MOST_PANELS]
    shown = [one for name in names for one in panels_of[name]]
    figure, axes = panels(ax, len(shown), 3, (3.6, 2.6))
    ids = [" ".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in index]
    places = np.arange(1, len(ids) + 1)
    points = [pd.DataFrame({"x": places, "y": values.to_numpy()}, ids).dropna() for _, values in shown]
    for panel, (title, _), own in zip(axes, shown, points):
        panel.vlines(own["x"], 0, own["y"], color="C0", linewidth=0.8, rasterized=len(own) > canvas.MOST_VECTOR_POINTS)
        panel.axhline(0, **REFERENCE)
        panel.margins(y=0.12)
        panel.set_title(label(title, 36), fontsize="medium")
        panel.set_xlabel(label(f"{printed(str(index.name or 'Row'))}, in order", 36))
        panel.set_ylabel("Cook's distance" if terms is None else "Change / SE")
    figure.draw_without_rendering()
    for panel, own in zip(axes, points):
        label_points(panel, own.iloc[np.argsort(-own["y"].abs().to_numpy())[: check_count("n_labels", n_labels, 0)]])
    return figure
