"""Plots of shrunken results."""

from typing import Any

import numpy as np

from meenvelope._arguments import check_fraction
from meenvelope.post.labels import printed
from meenvelope.post.names import Names
from meenvelope.post.shrinkage import MATERIAL, Shrinkage
from meenvelope.report.plots.canvas import MOST_VECTOR_POINTS, REFERENCE, Figure, label, panels

_MOST_NAMED = 25  # responses in the map of loadings


def against_plain(shrinkage: Shrinkage, terms: Names, level: float, ax: Any) -> Figure:
    chosen, level = shrinkage.chosen(terms), check_fraction("level", level)
    figure, axes = panels(ax, len(chosen), 3, (3.8, 3.8))
    for panel, i in zip(axes, chosen):
        part, errors = shrinkage.parts[i], shrinkage.plain.std_err[i]
        for marks, colour, sign in ((part.lfsr > level, "0.6", ">"), (part.lfsr <= level, "C3", "≤")):
            plain, shrunken = (one[marks] / errors[marks] for one in (shrinkage.plain.estimate[i], part.estimate))
            text, is_many = f"lfsr {sign} {level:g} ({marks.sum():,})", len(errors) > MOST_VECTOR_POINTS
            panel.plot(plain, shrunken, ".", color=colour, markersize=4, label=text, rasterized=is_many)
        panel.axline((0, 0), slope=1, **REFERENCE)
        panel.axhline(0, **REFERENCE)
        panel.set(xlabel="Plain estimate / its SE", ylabel="Shrunken estimate / the same SE", ylim=panel.get_xlim())
        panel.set_title(label(shrinkage.labels[i], 36), fontsize="medium")
        panel.legend(frameon=False, fontsize="small", loc="upper left")
    return figure


def axes(shrinkage: Shrinkage, term: str | None, ax: Any) -> Figure:
    i = shrinkage.chosen(term)[0]
    part, names = shrinkage.parts[i].axes, shrinkage.estimates.fitted.design.response_names
    if not len(part.material):
        raise ValueError(
            f"No axis was found for {shrinkage.labels[i]!r}: the responses are too few, or too little correlated."
        )
    figure, (noise, effect, loadings) = panels(ax, 3, 3, (3.6, 4.2), margin=1)
    numbers, is_material = np.arange(1, len(part.material) + 1), part.material >= MATERIAL
    shares = 100 * np.nanmean(part.loadings**2, axis=0)
    for marks, colour, name in ((is_material, "C3", "material"), (~is_material, "0.6", "immaterial")):
        if marks.any():
            noise.bar(numbers[marks], shares[marks], color=colour, label=name)
    noise.set(ylabel="Share of the noise, %")
    effect.plot(numbers, part.seen, "o", color="0.3", fillstyle="none", label="plain")
    effect.plot(numbers, part.kept, ".", color="C0", label="shrunken")
    effect.axhline(0, **REFERENCE)
    effect.set(ylabel="Effect along the axis / its SE")
    effect.set_title(label(shrinkage.labels[i], 36), fontsize="medium")
    for panel in (noise, effect):
        panel.legend(frameon=False, fontsize="small")
    # Each axis in turn names the responses that load on it most.
    sizes = np.nan_to_num(np.abs(part.loadings), nan=-1)
    ranked = dict.fromkeys(np.argsort(-sizes, axis=0, kind="stable")[:_MOST_NAMED].ravel())
    rows = sorted([j for j in ranked if sizes[j, 0] >= 0][:_MOST_NAMED], key=lambda j: sizes[j].argmax())
    extent = 0.5, len(numbers) + 0.5, len(rows) - 0.5, -0.5
    image = loadings.imshow(part.loadings[rows], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", extent=extent)
    loadings.set_yticks(range(len(rows)), [label(printed(names[j], False)[:28], 28) for j in rows], fontsize="x-small")
    figure.colorbar(image, ax=loadings, label="Loading")
    for panel in (noise, effect, loadings):
        panel.set(xlabel="Axis", xticks=numbers)
    return figure
