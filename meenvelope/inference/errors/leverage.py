"""What single units do to the coefficients when the covariances are taken as known.

Unlike the corrected errors, this needs no Hessian, so it is cheap and has no limit on the size of the model.
"""

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.linalg import TINY, psd_inverse_root, triangular_root
from meenvelope.inference.errors.degrees import satterthwaite_df
from meenvelope.inference.errors.small_sample import squared_shares
from meenvelope.inference.errors.units import Units
from meenvelope.inference.forms import forms_along, squared_forms, variances


def squared_leverage(units: Units, root: Array) -> Array:
    """(t, t): the sum of the units' squared information, in the coordinates of a (kr, t) root of Φ."""
    return squared_shares(shares[0] for shares, _ in units.shares(root.T[None]))


def sandwich_root(units: Units, covariance: Array) -> Array:
    """(kr, t): a root of the sandwich covariance of B, whose model-based `covariance` is (kr, kr)."""
    scores = [triangular_root(chunk) for chunk in units.mean_scores()]
    return covariance @ triangular_root(np.concatenate(scores)).T


class EffectiveUnits:
    """How many units stand behind a contrast's generalised least squares estimate, after Bell and McCaffrey."""

    def __init__(self, units: Units, information: Array) -> None:
        self._units = units
        self.root = psd_inverse_root(information)  # (kr, t)
        self._loss = squared_leverage(units, self.root)

    def df(self, bases: Array, weights: Array) -> Array:
        """(m, f), as `Uncertainty.df`: the count, less the share that fitting the coefficients uses up."""
        directions = bases @ self.root
        shares = self._units.shares(directions @ self.root.T)
        squares = squared_forms(weights, (batch for batch, _ in shares))
        total = np.maximum(variances(directions, weights), TINY)
        return (1 - forms_along(directions, weights, self._loss) / total) * satterthwaite_df(total, 2 * squares)
