"""Weights that differ between the responses: which column goes with which."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import count, listing, unique_names
from meenvelope.data.alignment import two_orders
from meenvelope.data.table import Table, lacks_labels
from meenvelope.design.by_response.matrix import Reading, WideMatrix, as_numbers, read_matrix


def has_weight_for_each_cell(given: Any) -> bool:
    shape: Any = np.shape(given) if isinstance(given, (list, tuple)) else getattr(given, "shape", ())
    return isinstance(given, Mapping) or (len(shape) == 2 and shape[1] > 1)


def _stems(names: Sequence[str]) -> pd.Index:
    """Without case, and without what all begin and end with: "w_IL6" and "w_CRP" stand for "IL6" and "CRP"."""
    start, end = (len(os.path.commonprefix([name[::step] for name in names])) for step in (1, -1))
    return pd.Index([name[start : len(name) - end].casefold() for name in names])


def _weights_columns(
    names: tuple[str, ...], responses: Reading, sources: Mapping[str, tuple[str, ...]]
) -> Array | None:
    """Each response's column among named weights, by its name or that of the column behind it. None: by position."""
    own, given = responses.matrix.names, pd.Index(names)
    behind = [columns[0] if len(columns := sources.get(name, ())) == 1 else name for name in own]
    places = np.where((exact := given.get_indexer(own)) >= 0, exact, given.get_indexer(behind))
    if places.max() < 0:
        if not responses.has_names:
            return None
        if (stems := _stems(names)).is_unique:
            places = stems.get_indexer(_stems(behind))
        if places.min() < 0 and list(stems) in ([str(j + first) for j in range(len(names))] for first in (0, 1)):
            return None  # w1, w2, ... are no more than positions
    if places.min() < 0:
        raise ValueError(
            f"weights has no column for the response {own[places.argmin()]!r}; its columns are {listing(names, 4)}. "
            "Give each the name of its response."
        )
    return places


def read_weights(
    given: Any, responses: Reading, sources: Mapping[str, tuple[str, ...]], table: Table, selected: Array
) -> WideMatrix:
    """A column for each response: by name if both have names, else by position. `sources` lie behind each."""
    names, beside = responses.matrix.names, responses.match
    if isinstance(given, Mapping):
        vectors = {key: table.lookup(one, "weights").to_numpy() for key, one in given.items()}
        columns, keys = pd.DataFrame(vectors, table.index), unique_names(map(str, given))
        found = Reading(WideMatrix(as_numbers(columns, keys, "A weight", selected), selected, keys))
    else:
        found = read_matrix(given, table, selected, "weights", beside)
    weights = found.matrix
    if found.has_names and (places := _weights_columns(weights.names, responses, sources)) is not None:
        return WideMatrix(weights.values[:, places], weights.rows, names)
    if len(weights.names) != len(names):
        raise ValueError(f"weights has {count(len(weights.names), 'column')}, for {count(len(names), 'response')}.")
    return weights


def weight_columns(given: Any, responses: Reading, sources: Mapping[str, tuple[str, ...]]) -> Array | None:
    """(r,): where new rows have each response's weights, if `given` names columns. Empty for a vector."""
    if not isinstance(given, Mapping):
        return None
    columns = np.array([one if isinstance(one, str) else "" for one in given.values()], dtype=object)
    places = _weights_columns(unique_names(map(str, given)), responses, sources)
    return columns if places is None else columns[places]


def doubts_about_weights(weights: Any, responses: Reading) -> list[str]:
    """A plain vector goes with the data's rows, as `groups` does, but it may have come with the responses."""
    match, given = responses.match, weights.values() if isinstance(weights, Mapping) else [weights]
    is_reordered = match is not None and match.length == len(match.rows) and (np.diff(match.rows) < 0).any()
    if not is_reordered or not any(lacks_labels(one) and not has_weight_for_each_cell(one) for one in given):
        return []
    return [f"{two_orders('weights', 'the responses', 'the data')} They are taken in the data's order."]
