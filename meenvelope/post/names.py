"""Finding the terms and responses that a user names."""

from collections.abc import Sequence
from typing import Any

from meenvelope._wording import suggest
from meenvelope.design import Design


def _chosen(wanted: Any, known: Sequence[str], noun: str) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise ValueError(f"Name at least one {noun} to plot.")
    for name in names:
        if name not in known:
            raise ValueError(f"The model has no {noun} {name!r}. {suggest(str(name), known, noun + 's')}")
    return names


def term_columns(design: Design, terms: str | Sequence[str] | None) -> list[str]:
    """The rows of `params` for terms or such rows; by default those in the envelope."""
    if terms is None:
        return design.constrained_names
    known = list(dict.fromkeys([*design.terms, *design.x_names]))
    return [name for term in _chosen(terms, known, "term") for name in design.columns_of(term)]


def response_names(design: Design, responses: str | Sequence[str] | None) -> list[str]:
    names = design.response_names
    return list(names) if responses is None else _chosen(responses, names, "response")
