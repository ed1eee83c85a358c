"""A fit in the user's units, which is how results hold and save it."""

from dataclasses import dataclass

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.buckets import Reduced
from meenvelope.estimation.newton import Fit
from meenvelope.estimation.parameters import Covariances, change_responses
from meenvelope.estimation.sample import Coordinates


@dataclass(frozen=True)
class OptimizerRecord:
    """How a fit was found.

    Attributes
    ----------
    method : str
        ``"ml"`` or ``"em"``.
    steps : int
        Steps of the climb that ended at this fit.
    starts : int
        Climbs made on the exact likelihood at this ``u``.
    gradient_norm : float
        Size of the gradient of -2 log-likelihood, scaled by the inverse Hessian so that it has no units.
    message : str
        Why the optimiser stopped.
    converged : bool
        Whether it met its stopping rule.
    trace : tuple of float
        For EM, the log-likelihood at the start and after each step.
    """

    method: str
    steps: int
    starts: int
    gradient_norm: float
    message: str
    converged: bool
    trace: tuple[float, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """`axes` and `spread` describe Σ_ε for the responses divided by `scale`; the rest is unscaled."""

    u: int
    params: Array
    axes: Array
    spread: Array
    scale: Array
    factor: Array
    deviance: float
    optimizer: OptimizerRecord

    @classmethod
    def from_fit(cls, fit: Fit, data: Reduced, method: str = "ml") -> "Estimate":
        covariances, coordinates = fit.covariances, data.coordinates
        axes = covariances.axes
        signs = np.sign(axes[np.abs(axes).round(8).argmax(axis=0), np.arange(data.r)])
        trace = tuple(-deviance / 2 for deviance in fit.trace)
        return cls(
            fit.u,
            coordinates.coefficients(fit.coefficients * data.scale),
            axes * signs,
            covariances.spread,
            data.scale,
            coordinates.random_factor(change_responses(np.diag(data.scale), covariances.factor)),
            fit.deviance,
            OptimizerRecord(method, fit.steps, fit.starts, fit.gradient_norm, fit.message, bool(fit.converged), trace),
        )

    def covariances(self, coordinates: Coordinates) -> Covariances:
        factor = coordinates.working_random_factor(change_responses(np.diag(1 / self.scale), self.factor))
        return Covariances(self.u, self.axes, self.spread, factor)

    def frame_mean(self, coordinates: Coordinates) -> Array:
        mean = (coordinates.working_coefficients(self.params) / self.scale) @ self.axes / self.spread
        mean[len(mean) - coordinates.p :, self.u :] = 0
        return mean

    @property
    def root(self) -> Array:
        """Takes the frame to the user's responses."""
        return self.scale[:, None] * self.axes * self.spread

    @property
    def cov_resid(self) -> Array:
        return self.root @ self.root.T

    @property
    def cov_re(self) -> Array:
        return self.factor @ self.factor.T
