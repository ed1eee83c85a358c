"""New rows, encoded for prediction."""

from dataclasses import dataclass

import pandas as pd

from meenvelope._typing import Array


@dataclass(frozen=True, eq=False)
class NewRows:
    """One row for every row of the new data, in its order.

    Attributes
    ----------
    x : ndarray
        Fixed-effect columns. A row is NaN where a predictor is missing.
    z : ndarray or None
        Random-effect columns, likewise. None if the data have neither these columns nor subject ids.
    y : ndarray or None
        Responses with NaN for missing cells, if they were asked for.
    labels : Index or None
        Subject ids, if the data have them.
    group : ndarray
        Codes into the design's `group_labels`; -1 where the subject is unseen or its id is missing.
    index : Index
        The index of the new data.
    """

    x: Array
    z: Array | None
    y: Array | None
    labels: pd.Index | None
    group: Array
    index: pd.Index
