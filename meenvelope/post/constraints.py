"""Reading a hypothesis, given as text or as a matrix."""

from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.formula.patsy_adapter import linear_constraint


def _by_label(matrix: Any, names: list[str]) -> Any:
    """Put the columns of a labelled matrix in order. A coefficient that is not named counts as zero."""
    if not isinstance(matrix, (pd.DataFrame, pd.Series)):
        return matrix
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([f"{response}:{term}" for response, term in frame.columns], axis=1)
    if pd.api.types.is_integer_dtype(frame.columns):
        return frame.to_numpy(float)
    if unknown := [name for name in frame.columns if name not in names]:
        raise ValueError(f"The hypothesis names {unknown[0]!r}, which is not a coefficient such as {names[-1]!r}.")
    return frame.reindex(columns=names).fillna(0).to_numpy(float)


def read_constraints(design: Design, hypothesis: Any) -> tuple[Array, Array]:
    """The (m, r k) matrix, in (response, term) order, and its (m,) values."""
    names = [f"{response}:{term}" for response in design.response_names for term in design.x_names]
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        hypothesis = _by_label(hypothesis[0], names), hypothesis[1]
    hypothesis = _by_label(hypothesis, names)
    try:
        matrix, values = linear_constraint(names, hypothesis)
    except ValueError as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nName coefficients as response:term, such as {names[-1]!r}, "
            f"or pass a matrix with {len(names)} columns in the order of cov_params()."
        ) from None
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("The hypothesis has a missing or infinite value.")
    if not matrix.any(axis=1).all():
        raise ValueError("A row of the hypothesis involves no coefficient.")
    return matrix, values
