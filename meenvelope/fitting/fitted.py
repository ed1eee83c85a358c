"""An analysis seen at one u with one kind of errors: what every function after the fit takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meenvelope._arguments import check_choice, check_flag, is_integer
from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.estimation.estimate import Estimate
from meenvelope.fitting.analysis import Analysis
from meenvelope.fitting.options import COV_TYPES, Options
from meenvelope.fitting.problem import Problem
from meenvelope.inference.contrasts import Coefficients
from meenvelope.inference.prediction import random_effects
from meenvelope.inference.resampling import Replicates


@dataclass(frozen=True, eq=False)
class Fitted:
    analysis: Analysis
    u: int
    cov_type: str
    correction: bool

    @property
    def problem(self) -> Problem:
        return self.analysis.problem

    @property
    def design(self) -> Design:
        return self.analysis.problem.design

    @property
    def options(self) -> Options:
        return self.analysis.options

    @property
    def r(self) -> int:
        return len(self.design.response_names)

    @property
    def estimate(self) -> Estimate:
        return self.analysis.estimate(self.u)

    @property
    def coefficients(self) -> Coefficients:
        """The way to every error. The first use computes them, which may be a bootstrap."""
        return self.analysis.coefficients(self.u, self.cov_type, self.correction)

    @property
    def replicates(self) -> Replicates:
        """The default bootstrap, whatever `cov_type` is."""
        return self.analysis.bootstrap(self.analysis.default_plan(self.u), self.options.n_jobs)

    @cached_property
    def effects(self) -> Array:
        """(n, qr): the conditional means of the random effects."""
        working = self.problem.working
        if not working.z.size:
            return np.zeros((working.n_groups, 0))
        with single_threaded():
            return random_effects(working, self.estimate)

    @property
    def standard(self) -> "Fitted":
        return self.at(self.r)

    def with_errors(self, cov_type: str, correction: bool) -> "Fitted":
        cov_type = check_choice("cov_type", cov_type, COV_TYPES)
        return replace(self, cov_type=cov_type, correction=check_flag("correction", correction))

    def at(self, u: int) -> "Fitted":
        if not is_integer(u) or not 0 <= u <= self.r:
            raise ValueError(f"u must be an integer from 0 to {self.r}; got {u!r}.")
        if u not in self.analysis.maxima and u not in self.analysis.tabulated()[0]:
            raise ValueError(f"u = {u} was not fitted. Call fit(u={u}) on the model.")
        return self if u == self.u else replace(self, u=int(u))
