"""Reading new rows for a model from arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.data.matrix import Matrix


@dataclass(frozen=True)
class ArrayEncoder:
    """How the arrays of a fit were given."""

    named: tuple[str, ...]  # the arguments that had column names, by which new frames are then read
    default_z: bool  # whether z is the default random intercept

    def read(self, matrix: Matrix, index: pd.Index, names: tuple[str, ...]) -> Array:
        """Read new rows of an argument. A row in which a predictor is missing is all NaN."""
        values = matrix.read(index, names, by_name=matrix.argument in self.named and matrix.names is not None)
        if matrix.argument != "endog":
            values[np.isnan(values).any(axis=1)] = np.nan
        return values
