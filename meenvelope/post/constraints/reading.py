"""Reading a hypothesis, given as text or as a matrix."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import show
from meenvelope.design import Design
from meenvelope.formula.patsy_adapter import linear_constraint
from meenvelope.post.constraints.text import read_text
from meenvelope.post.names import Lookup

_LARGEST, _SMALLEST = 1e100, 1e-100  # of a row's weights: their squares must neither overflow nor vanish


class Constraints(NamedTuple):
    matrix: Array  # (m, r k), in (response, term) order
    values: Array  # (m,)
    labels: list[str] | None  # for a hypothesis that was applied to each response


def read_constraints(design: Design, hypothesis: Any) -> Constraints:
    """A hypothesis that names terms alone is repeated for each response."""
    names = [f"{response}:{term}" for response in design.response_names for term in design.x_names]
    try:
        used, weights, values = _read(hypothesis, names, Lookup([*names, *design.x_names]))
    except ValueError as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nName coefficients as response:term, such as {names[-1]!r}, or "
            f"as terms alone to test each response; or pass a matrix with {len(names)} columns in the order of "
            "cov_params()."
        ) from None
    _check_numbers(weights, values)
    if used is None:
        return Constraints(weights, values, None)
    alone = [name for name in used if name not in names]
    if not alone:
        return Constraints(_in_order(weights, used, names), values, None)
    if len(alone) < len(used):
        raise ValueError(
            f"The hypothesis names a response for some coefficients, but not for {alone[0]!r}. Write all as "
            "response:term, or none to test each response."
        )
    rows, r = _in_order(weights, used, list(design.x_names)), len(design.response_names)
    equations = [f": {_equation(row, used, value)}" for row, value in zip(weights, values)] if len(rows) > 1 else [""]
    labels = [response + equation for response in design.response_names for equation in equations]
    return Constraints(np.kron(np.eye(r), rows), np.tile(values, r), labels)


def _read(hypothesis: Any, names: list[str], lookup: Lookup) -> tuple[list[str] | None, Array, Array]:
    """The names used, their (m, used) weights and the (m,) values. An unlabelled matrix uses no names."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list) and texts and isinstance(texts[0], str):
        if not all(isinstance(text, str) for text in texts):
            raise ValueError("the list mixes text with other things.")
        return read_text(texts, lookup)
    if isinstance(hypothesis, Mapping) and hypothesis and all(isinstance(key, str) for key in hypothesis):
        hypothesis = pd.DataFrame(np.eye(len(hypothesis)), columns=list(hypothesis)), list(hypothesis.values())
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    used, matrix = _by_label(hypothesis[0] if is_pair else hypothesis, lookup)
    try:
        return used, *linear_constraint(used or names, (matrix, hypothesis[1]) if is_pair else matrix)
    except (TypeError, IndexError, OverflowError, AssertionError):
        raise ValueError(f"{show(hypothesis)} is neither text nor a matrix of numbers.") from None


def _by_label(matrix: Any, lookup: Lookup) -> tuple[list[str] | None, Any]:
    """The coefficients that a labelled matrix names, and its numbers. A blank counts as zero."""
    if not isinstance(matrix, (pd.DataFrame, pd.Series)):
        return None, matrix
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if pd.api.types.is_integer_dtype(frame.columns):
        return None, frame.to_numpy(float)
    used = []
    for label in frame.columns:
        typed = ":".join(map(str, label)) if isinstance(label, tuple) else label
        if (name := lookup.find(typed)) is None:
            raise ValueError(f"it names {show(typed)}, which is not a coefficient.")
        if name in used:
            raise ValueError(f"it has two columns for {name!r}.")
        used.append(name)
    return used, frame.astype(float).fillna(0).to_numpy()


def _check_numbers(weights: Array, values: Array) -> None:
    if not (np.isfinite(weights).all() and np.isfinite(values).all()):
        raise ValueError("The hypothesis has a missing or infinite value.")
    sizes = np.abs(weights).max(axis=1, initial=0)
    if not len(sizes) or not sizes.all():
        raise ValueError("A row of the hypothesis involves no coefficient.")
    if sizes.max() > _LARGEST or sizes.min() < _SMALLEST or np.any(np.abs(values) > _LARGEST * sizes):
        raise ValueError("The hypothesis has numbers too large or too small to compute with. Rescale it.")


def _in_order(weights: Array, used: list[str], names: list[str]) -> Array:
    """(m, names). A coefficient that is not named counts as zero."""
    matrix = np.zeros((len(weights), len(names)))
    matrix[:, [names.index(name) for name in used]] = weights
    return matrix


def _equation(weights: Array, names: list[str], value: float) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(weights, names)
        if weight
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {value + 0:g}"
