"""The table of a trial's effects: a row for each outcome and visit."""

import itertools

import pandas as pd

from meenvelope._typing import Array
from meenvelope.fitting.frames import few_subjects_note
from meenvelope.post.labels import printed, printed_notes
from meenvelope.post.means import tables
from meenvelope.post.means.adjustment import Adjustment
from meenvelope.post.means.effects import Effects
from meenvelope.post.means.estimates import natural_cells
from meenvelope.post.means.tables import summary_frame
from meenvelope.post.means.variables import Variables
from meenvelope.post.names import Names
from meenvelope.post.notes import fit_notes
from meenvelope.report import means as shared
from meenvelope.report.describe import method_facts
from meenvelope.report.formats.content import Section
from meenvelope.report.summary import Summary
from meenvelope.report.tables import format_alike, format_pvalue

Columns = dict[tuple[str, str], list[str]]


def _of_response(
    effects: Effects, frames: list[pd.DataFrame], n: Array, is_ratio: bool, headings: tuple[str, str]
) -> Columns:
    """`frames` are one response's means, differences and adjusted differences, and `n` its (visits, arms) subjects."""
    (means, plain, adjusted), arms, (estimate, interval) = frames, effects.means.compared[0].printed, headings
    sizes = means["std_err"] if is_ratio else pd.concat([means["std_err"], plain["std_err"]])
    mean, error = (format_alike(means[name], sizes) for name in ("coef", "std_err"))
    sizes = plain["std_err"] if is_ratio else sizes
    value, low, high = (format_alike(plain[name], sizes) for name in ("coef", "ci_lower", "ci_upper"))
    order = [effects.reference, *(i for i in effects.means.compared[0].natural if i != effects.reference)]
    columns: Columns = {}
    for i in order:
        columns[arms[i], "n"] = [f"{count:,}" for count in n[:, i]]
        columns[arms[i], "Mean (SE)"] = [f"{a} ({b})" if a else "not est." for a, b in zip(mean, error)][i :: len(arms)]
    for i in order[1:]:
        own, name = slice(i - (i > effects.reference), None, len(arms) - 1), f"{arms[i]} vs {arms[effects.reference]}"
        columns[name, estimate] = [cell or "not est." for cell in value[own]]
        columns[name, interval] = [f"({a}, {b})" if a else "" for a, b in zip(low[own], high[own])]
        for heading, frame in (("p", plain), ("Adj. p", adjusted)):
            columns[name, heading] = [format_pvalue(one) for one in frame["pvalue"].to_numpy()[own]]
    return columns


def _on_model(effects: Effects, disregarded: list[str]) -> list[str]:
    shown = [axis.name for axis in effects.means.axes]
    others = [printed(name, False) for name in Variables(effects.means.fitted.design).all if name not in shown]
    subjects = "subjects" if effects.means.fitted.design.has_subjects else "rows"
    if len(effects.means.fitted.design.levels) > 1:
        subjects = f"levels of {printed(tables.counted_level(effects.means).name, False)}"
    at_any = f" at any {' or '.join(printed(name, False) for name in disregarded)}" * bool(disregarded)
    return [
        f"n: {subjects} with the outcome observed{at_any}. Means are those of the model"
        + (f", adjusted for {', '.join(others)}." if others else ", which has no covariates."),
        *printed_notes(effects.differences.notes),
    ]


def effect_table(
    effects: Effects, adjustment: Adjustment, alpha: float, title: str | None, responses: Names, interaction: bool
) -> Summary:
    means, differences, fitted = effects.means, effects.differences, effects.means.fitted
    frames = [summary_frame(means, Adjustment(), alpha)]
    frames += [summary_frame(differences, one, alpha) for one in (adjustment.unadjusted, adjustment)]
    chosen, on_choice = shared.shown_responses(fitted, responses, frames[1]["pvalue"])
    names, (n, disregarded) = [fitted.design.response_names[j] for j in chosen], tables.in_cells(means)
    are_ratios = [name in means.inverses for name in names]
    estimate = "Ratio" if all(are_ratios) else "Estimate" if any(are_ratios) else "Difference"
    headings = estimate, f"{shared.interval_heading(adjustment, alpha)} CI"
    pvalues = effects.interaction_pvalues() if interaction else None
    visits = [", ".join(cell) for cell in itertools.product(*(axis.printed for axis in means.by))]
    order = natural_cells(means.by)
    parts = []
    for j, name, is_ratio in zip(chosen, names, are_ratios):
        own = [frame.iloc[j * len(frame) // fitted.r : (j + 1) * len(frame) // fitted.r] for frame in frames]
        part = pd.DataFrame(_of_response(effects, own, n[j].reshape(len(visits), -1), is_ratio, headings)).iloc[order]
        if pvalues is not None:
            part["Interaction", "p"] = [format_pvalue(pvalues[j]), *[""] * (len(part) - 1)]
        outcome = shared.shown_name(means, name) + "; ratios" * (is_ratio and estimate == "Estimate")
        index = pd.MultiIndex.from_product([[outcome], [visits[i] for i in order]]) if means.by else [outcome]
        parts.append(part.set_axis(index))
    cells = pd.concat(parts)
    if not shared.is_adjusted(differences, adjustment):
        cells = cells.drop(columns="Adj. p", level=1)
    by = " and ".join(printed(axis.name) for axis in means.by)
    df = frames[1]["df"].to_numpy().reshape(fitted.r, -1)[chosen].ravel()
    notes = [
        *on_choice,
        *_on_model(effects, disregarded),
        *shared.on_inverses(means, names),
        *shared.on_sides(differences, adjustment, chosen),
        *(
            f"Adj. p: {note[0].lower()}{note[1:]}" if note.startswith("Adjusted") else note
            for note in shared.on_adjustment(differences, adjustment, False)
        ),
        *[f"Interaction: the test that the effect is the same at each {by}, not adjusted."] * interaction,
        *few_subjects_note(pd.Series(df, differences.labels * len(names))),
        *shared.on_fixed(differences, frames[1]["std_err"].to_numpy()),
        *shared.on_shrinkage(differences, chosen),
        *fit_notes(fitted),
    ]
    default = f"Effect of {printed(means.compared[0].name)}" + f", by {by}" * bool(by)
    section = Section("Outcome" + f", {by}" * bool(by), cells)
    return Summary(default if title is None else title, method_facts(fitted), [section], notes, is_one_table=True)
