"""Saying that a table's estimates are shrunken, and by how much."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.fitting.frames import ratio
from meenvelope.fitting.protocol import Fit
from meenvelope.post.labels import printed
from meenvelope.post.notes import CONFIRM
from meenvelope.report.tables import format_to_error

ADVICE = "To confirm an effect, use res.standard; for the best estimates, res.shrink()."


def is_shrunken(fitted: Fit) -> bool:
    return fitted.u < fitted.r


def how_much(
    fitted: Fit,
    rows: Array,
    names: Sequence[str],
    responses: Array,
    are_effects: bool = True,
    shown_scale: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
) -> str:
    """For (m, k) rows with their `names`, and the responses at these positions."""
    errors = fitted.yardstick.for_each_response(rows).std_err
    ours, theirs = (rows @ one.raw_params for one in (fitted, fitted.unshrunken))
    own, plain = (np.nan_to_num(ratio(one, errors))[:, responses] for one in (ours, theirs))
    if not plain.any():
        return "The estimates are shrunken."
    size = f", to {np.linalg.norm(own) / np.linalg.norm(plain):.0%} of the standard model's in overall size"
    row, place = np.unravel_index(np.abs(own - plain).argmax(), own.shape)
    j, texts = responses[place], []
    for values in (ours, theirs):
        columns = dict.fromkeys(("coef", "ci_lower", "ci_upper"), values.T.ravel()) | {"std_err": errors.T.ravel()}
        frame = pd.DataFrame(columns, np.repeat(fitted.design.response_names, len(rows)))
        frame = (frame if shown_scale is None else shown_scale(frame)).iloc[[j * len(rows) + row]]
        texts += format_to_error(frame["coef"], frame["std_err"])
    return (
        f"The estimates are shrunken{size if are_effects else ' towards each other'}. The largest change is "
        f"{abs(own - plain)[row, place]:.1f} standard errors, in {printed(fitted.design.response_names[j], False)}, "
        f"{names[row]}: {texts[0]} where the standard model has {texts[1]}."
    )


def on_intervals(fitted: Fit) -> list[str]:
    if fitted.is_relaxed:
        return [f"Relaxed intervals aim to cover on average over the estimates, not for each one. {CONFIRM}"]
    if is_shrunken(fitted):
        return [f"The standard errors assume that the envelope with u = {fitted.u} is exact. {ADVICE}"]
    return []
