"""An analysis seen without assuming that the envelope is exact."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate
from meenvelope.fitting.evidence import relaxation_of
from meenvelope.fitting.fitted import Fitted
from meenvelope.inference.contrasts import Coefficients
from meenvelope.inference.relaxation import BlendedErrors, Relaxation, blend


@dataclass(frozen=True, eq=False)
class Relaxed(Fitted):
    """For u < r. Build it with `relaxed`."""

    _computed: list[Coefficients] = field(default_factory=list, init=False)  # no cached_property: it holds a lock

    def __reduce__(self) -> tuple[type, tuple]:
        return Relaxed, (self.analysis, self.u, self.cov_type, self.correction)

    @property
    def weights(self) -> Relaxation:
        return relaxation_of(self.analysis, self.u)

    @property
    def relaxation(self) -> float:
        return self.weights.weight

    @cached_property
    def estimate(self) -> Estimate:
        estimate = blend(self.envelope, self.analysis.estimate(self.r), self.relaxation)
        with single_threaded():
            return replace(estimate, deviance=self.analysis.evaluation(estimate).deviance)

    @property
    def coefficients(self) -> Coefficients:
        if not self._computed:
            parts = [(one.estimate, one.coefficients.uncertainty) for one in (self.plain, self.standard)]
            change = self.standard.estimate.params - self.envelope.params
            difference = self.estimate.change_in_frame(change, self.problem.coordinates)
            errors = BlendedErrors(parts, self.estimate, difference, self.weights)
            self._computed.append(self.problem.coefficients(self.estimate, errors))
        return self._computed[0]

    @property
    def replicate_params(self) -> Array:
        """The three parts of the covariance, made independent by pairing each resample with the next."""
        envelope, standard, weights = self.plain.replicate_params, self.standard.replicate_params, self.weights
        count = min(len(envelope), len(standard))
        envelope, standard = envelope[:count], np.roll(standard[:count], 1, axis=0)
        doubt = np.multiply.outer((-1) ** np.arange(count), self.standard.estimate.params - self.envelope.params)
        mixed = np.sqrt(1 - weights.error_weight) * envelope + np.sqrt(weights.error_weight) * standard
        return mixed + np.sqrt(weights.variance) * doubt

    def at(self, u: int) -> Fitted:
        return self if u == self.u else relaxed(self.plain.at(u))


def relaxed(fitted: Fitted) -> Fitted:
    """The standard model has nothing to relax."""
    if isinstance(fitted, Relaxed) or fitted.is_standard:
        return fitted
    return Relaxed(fitted.analysis, fitted.u, fitted.cov_type, fitted.correction)
