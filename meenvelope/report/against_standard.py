"""Saying that a table's estimates are shrunken, and by how much."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.relaxed import Relaxed
from meenvelope.fitting.separate.fits import AnyFit
from meenvelope.post.frames import ratio
from meenvelope.post.labels import printed
from meenvelope.post.notes import CONFIRM
from meenvelope.post.standard_errors import standard_errors
from meenvelope.report.tables import format_to_error

ADVICE = "To confirm an effect, use res.standard; for the best estimates, res.shrink()."


def is_shrunken(fitted: AnyFit) -> bool:
    return isinstance(fitted, Fitted) and fitted.u < fitted.r


def how_much(
    fitted: Fitted,
    rows: Array,
    names: Sequence[str],
    responses: Array,
    are_effects: bool = True,
    shown_scale: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
) -> str:
    """For (m, k) rows with their `names`, and the responses at these positions."""
    errors = standard_errors(fitted, rows)
    ours, theirs = (rows @ one.estimate.params for one in (fitted, fitted.standard))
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


def on_intervals(fitted: AnyFit) -> list[str]:
    if isinstance(fitted, Relaxed):
        return [f"Relaxed intervals aim to cover on average over the estimates, not for each one. {CONFIRM}"]
    if isinstance(fitted, Fitted) and fitted.u < fitted.r:
        return [f"The standard errors assume that the envelope with u = {fitted.u} is exact. {ADVICE}"]
    return []
