"""A structure of Σ_b: any positive semidefinite matrix."""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.covariance.point import change_responses
from meenvelope.estimation.linalg import left_singular, lower_indices


class Unstructured:
    def __init__(self, order: int) -> None:
        self.order, self.entries = order, lower_indices(order)

    def spans(self, whitener: Array) -> list[Array]:
        return [np.eye(self.order)] if self.order else []

    def decompose(self, root: Array, whitener: Array) -> tuple[Array, Array]:
        return left_singular(change_responses(whitener, root))
