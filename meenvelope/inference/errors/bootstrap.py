"""Standard errors from the replicates of a bootstrap."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.linalg import triangular_root
from meenvelope.estimation.rows.working import Coordinates
from meenvelope.inference.errors.degrees import Reference
from meenvelope.inference.errors.units import EffectiveUnits
from meenvelope.inference.uncertainty import hotelling_for

# Resampling cannot see the error of what one subject alone informs. At one degree of freedom, a level held by one
# of 200 subjects would still be found significant in a third of studies.
_LEAST_DF = 0.5


def bootstrap_df(subjects_df: Array | float, n_replicates: int) -> Array:
    """A bootstrap variance is uncertain both from the subjects and from the number of replicates."""
    return 1 / (1 / np.maximum(subjects_df, _LEAST_DF) + 1 / (n_replicates - 1))


def replicate_root(params: Array, estimate: Estimate, coordinates: Coordinates) -> Array:
    """(kr, t): a root of Φ in the frame of `estimate`, from (B, k, r) replicates."""
    in_frame = estimate.change_in_frame(params - params.mean(axis=0), coordinates).reshape(len(params), -1)
    return triangular_root(in_frame).T / np.sqrt(len(params) - 1)


class ClusterErrors:
    """From resampled subjects: a contrast has the degrees of freedom of the subjects behind it."""

    def __init__(self, root: Array, units: EffectiveUnits, n_replicates: int) -> None:
        self.root, self._units, self._n_replicates = root, units, n_replicates

    def df(self, bases: Array, weights: Array) -> Array:
        return bootstrap_df(self._units.df(bases, weights), self._n_replicates)

    def f_reference(self, contrasts: Array) -> Reference:
        return hotelling_for(self, contrasts, self._units.root)
