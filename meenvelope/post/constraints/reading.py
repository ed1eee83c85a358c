"""Reading a hypothesis, given as text or as a matrix."""

import re
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.design import Design
from meenvelope.fitting.protocol import Constraints
from meenvelope.formula.patsy_adapter import linear_constraint
from meenvelope.post.constraints.text import read_text
from meenvelope.post.names import Lookup
from meenvelope.post.terms import term_rows

_LARGEST, _SMALLEST = 1e100, 1e-100  # of a row's weights: their squares must neither overflow nor vanish
_FEW_RESPONSES = 200  # beyond these, only those that the hypothesis mentions are looked up


def _mentioned(names: Sequence[str], hypothesis: Any) -> list[int]:
    if len(names) <= _FEW_RESPONSES:
        return list(range(len(names)))
    given = hypothesis[0] if isinstance(hypothesis, tuple) and hypothesis else hypothesis
    keys = given.keys() if hasattr(given, "keys") else given if isinstance(given, list) else [given]
    text = re.sub(r"\W", "", " ".join(str(key) for key in keys if isinstance(key, (str, tuple))))
    return [j for j, name in enumerate(names) if j == 0 or re.sub(r"\W", "", name) in text]


def read_constraints(design: Design, hypothesis: Any) -> Constraints:
    """A hypothesis that names terms alone is repeated for each response."""
    terms, r = design.x_names, len(design.response_names)
    mentioned = {f"{design.response_names[j]}:": j for j in _mentioned(design.response_names, hypothesis)}
    places = {prefix + term: (j, i) for prefix, j in mentioned.items() for i, term in enumerate(terms)}
    wholes = {
        prefix + term: (prefix, term) for prefix in ("", *mentioned) for term in design.terms if term not in terms
    }
    try:
        used, weights, values = _read(hypothesis, r * len(terms), Lookup([*places, *terms, *wholes]))
        if used is not None and not wholes.keys().isdisjoint(used):
            used, weights, values = _by_coefficient(design, wholes, used, weights, values)
    except ValueError as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nName coefficients as response:term, such as {list(places)[-1]!r}, "
            f"or as terms alone to test each response; or pass a matrix with {r * len(terms)} columns in the order of "
            "cov_params()."
        ) from None
    _check_numbers(weights, values)
    if used is None:
        weights = weights.reshape(len(weights), r, -1)
        responses = np.flatnonzero(weights.any(axis=(0, 2)))
        return Constraints(weights[:, responses], responses, values, [])
    alone = [name for name in used if name not in places]
    if 0 < len(alone) < len(used):
        raise ValueError(
            f"The hypothesis names a response for some coefficients, but not for {alone[0]!r}. Write all as "
            "response:term, or none to test each response."
        )
    owners, columns = np.array([(0, terms.index(name)) if alone else places[name] for name in used]).T
    responses, owners = np.unique(owners, return_inverse=True)
    matrix = np.zeros((len(weights), len(responses), len(terms)))
    matrix[:, owners, columns] = weights
    equations = [f": {_equation(row, used, value)}" * (len(weights) > 1) for row, value in zip(weights, values)]
    return Constraints(matrix, None if alone else responses, values, equations)


def _by_coefficient(
    design: Design, wholes: dict[str, tuple[str, str]], used: list[str], weights: Array, values: Array
) -> tuple[list[str], Array, Array]:
    """An equation in whole terms, such as a factor, becomes one for each of their contrasts."""
    parts = [pd.DataFrame({name: [1.0]}) for name in used]
    for i, (prefix, term) in ((i, wholes[name]) for i, name in enumerate(used) if name in wholes):
        rows = pd.DataFrame(term_rows(design, term), columns=list(design.x_names))
        parts[i] = rows[design.columns_of(term)].add_prefix(prefix)
    names, blocks = list(dict.fromkeys(name for part in parts for name in part)), []
    for row in weights:
        own = [weight * part.reindex(columns=names, fill_value=0) for weight, part in zip(row, parts) if weight]
        if len({len(part) for part in own}) > 1:
            raise ValueError(f"{listing(compress(used, row))} have different numbers of coefficients.")
        blocks.append(np.sum(own, axis=0) if own else np.zeros((1, len(names))))
    return names, np.vstack(blocks), np.repeat(values, [len(block) for block in blocks])


def _read(hypothesis: Any, width: int, lookup: Lookup) -> tuple[list[str] | None, Array, Array]:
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
        return used, *linear_constraint(
            used or [f"b{i}" for i in range(width)], (matrix, hypothesis[1]) if is_pair else matrix
        )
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


def _equation(weights: Array, names: list[str], value: float) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(weights, names)
        if weight
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {value + 0:g}"
