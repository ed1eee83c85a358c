"""The printed summary of an envelope for many responses."""

import numpy as np
import pandas as pd

from meenvelope._arguments import check_count, check_fraction
from meenvelope._wording import count, listing
from meenvelope.inference.shrinkage.shrunken import MOST_WEIGHT, RESPONSES, UNITS
from meenvelope.post.labels import printed_notes
from meenvelope.post.names import Names, response_positions
from meenvelope.post.notes import fit_notes
from meenvelope.post.shrinkage import MATERIAL, Shrinkage
from meenvelope.report.describe import method_facts
from meenvelope.report.formats.content import Section
from meenvelope.report.means import on_inverses, shown_name
from meenvelope.report.summary import Summary
from meenvelope.report.tables import format_pvalue, format_to_error

_LEAD = (
    "Shrunken estimates borrow strength from all the responses; plain ones are each response's own. lfsr is the chance "
    "that the effect is zero or has the other sign. The intervals cover on average over the responses, not for each "
    "one: confirm an effect with the plain results."
)


def _overview(shrinkage: Shrinkage, level: float) -> Section:
    cells = {}
    for label, part, plain, errors in zip(
        shrinkage.labels, shrinkage.parts, shrinkage.plain.estimate, shrinkage.plain.std_err
    ):
        known = np.isfinite(part.estimate)
        sizes = [np.linalg.norm(one[known] / errors[known]) for one in (part.estimate, plain)]
        cells[label] = {
            "responses": f"{known.sum():,}",
            f"lfsr <= {level:g}": f"{np.count_nonzero(part.lfsr <= level):,}",
            "size kept": f"{sizes[0] / sizes[1]:.0%}" if sizes[1] else "",
            "axes": str(len(part.material)),
            "material": str(np.count_nonzero(part.material >= MATERIAL)),
            "noise held": f"{np.sum(part.loadings[known] ** 2) / max(known.sum(), 1):.0%}",
        }
    footer = "Size kept: the shrunken estimates over the plain ones, in root mean square. Noise held: by the axes."
    return Section("Term", pd.DataFrame.from_dict(cells, orient="index"), footer)


def _on_weights(shrinkage: Shrinkage) -> list[str]:
    weights = shrinkage.stacked("weight")
    if not len(few := np.flatnonzero((weights < MOST_WEIGHT) & np.isfinite(shrinkage.stacked("estimate")).any(axis=1))):
        return []
    part = shrinkage.parts[few[weights[few].argmin()]]
    sizes = count(np.isfinite(part.estimate).sum(), "response"), count(int(part.n_units), "subject")
    return [
        f"With {sizes[0]} and in effect {sizes[1]} there is little to borrow, so the estimates of "
        f"{listing([shrinkage.labels[i] for i in few], 3)} stay near the plain ones: they move {part.weight:.0%} "
        f"of the way that the model suggests. From {RESPONSES[1]} responses and {UNITS[1]} subjects they move "
        f"{MOST_WEIGHT:.0%}."
    ]


def summarize(shrinkage: Shrinkage, alpha: float, title: str | None, level: float, n: int, responses: Names) -> Summary:
    estimates, frame, n = shrinkage.estimates, shrinkage.summary_frame(alpha, with_plain=True), check_count("n", n, 1)
    design, cells = estimates.fitted.design, len(shrinkage.parts)
    ranking = shrinkage.ranking()
    ranking = ranking[np.isfinite(frame["lfsr"].to_numpy()[ranking])]
    sections, shown = [_overview(shrinkage, check_fraction("level", level))], dict[str, None]()
    for i, label in enumerate(shrinkage.labels):
        places = (
            ranking[ranking % cells == i][:n]
            if responses is None
            else response_positions(design, responses) * cells + i
        )
        rows, names = frame.iloc[places], [design.response_names[j] for j in places // cells]
        errors = rows["plain_std_err"]
        plain, error, estimate, own, low, high = (
            format_to_error(rows[name], errors)
            for name in ("plain_coef", "plain_std_err", "coef", "std_err", "ci_lower", "ci_upper")
        )
        columns = {
            "plain (SE)": [one and f"{one} ({other})" for one, other in zip(plain, error)],
            "shrunken (SE)": [one and f"{one} ({other})" for one, other in zip(estimate, own)],
            f"{100 * (1 - alpha):g}% interval": [one and f"({one}, {other})" for one, other in zip(low, high)],
            "lfsr": [format_pvalue(value) for value in rows["lfsr"]],
        }
        sections.append(Section(label, pd.DataFrame(columns, [shown_name(estimates, name) for name in names])))
        shown |= dict.fromkeys(names)
    notes = [f"Shown for each term are the {n} responses with the smallest lfsr."] * (
        responses is None and estimates.fitted.r > n
    )
    notes += [*printed_notes(estimates.notes), *on_inverses(estimates, list(shown)), *fit_notes(estimates.fitted)]
    title = "Envelope for Many Responses" if title is None else title
    return Summary(title, method_facts(estimates.fitted), sections, notes, [_LEAD, *_on_weights(shrinkage)])
