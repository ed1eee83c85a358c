"""An analysis seen at one u with one kind of errors: what every function after the fit takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meenvelope._arguments import is_integer
from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.estimation.estimate import Estimate
from meenvelope.estimation.rows.pooled import is_standard
from meenvelope.fitting.analysis import Analysis
from meenvelope.fitting.evidence import evidence_of, stand_in
from meenvelope.fitting.options import Options, check_errors, check_units
from meenvelope.fitting.problem import Problem
from meenvelope.inference.contrasts import Coefficients
from meenvelope.inference.errors.bootstrap import bootstrap_df
from meenvelope.inference.prediction.posterior import posterior_of
from meenvelope.inference.resampling.draws import Replicates
from meenvelope.inference.shrinkage.evidence import Evidence
from meenvelope.inference.shrinkage.shrunken import Shrunken


@dataclass(frozen=True, eq=False)
class Fitted:
    analysis: Analysis
    u: int
    cov_type: str
    correction: bool | str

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
        return self.envelope

    @property
    def params(self) -> Array:
        """(k, r), with NaN for what cannot be estimated."""
        return self.problem.estimability.mark_coefficients(self.estimate.params)

    @property
    def envelope(self) -> Estimate:
        """The fit at `u`, which holds Γ even where `estimate` has moved away from it."""
        return self.analysis.estimate(self.u)

    @property
    def relaxation(self) -> float:
        return float(self.is_standard)

    @property
    def is_standard(self) -> bool:
        """At u = r, and where a scaled envelope has parameters enough to be the standard model."""
        return is_standard(self.u, self.r, self.design.constrained.shape[1], self.design.scaled)

    @property
    def plain(self) -> "Fitted":
        """The same u and errors, without what a subclass adds."""
        return Fitted(self.analysis, self.u, self.cov_type, self.correction)

    @property
    def coefficients(self) -> Coefficients:
        """The way to every error. The first use computes them, which may be a bootstrap."""
        return self.analysis.coefficients(self.u, self.cov_type, self.correction)

    @property
    def replicates(self) -> Replicates:
        """The default bootstrap, whatever `cov_type` is."""
        return self.analysis.bootstrap(self.analysis.default_plan(self.u), self.options.n_jobs)

    @property
    def replicate_params(self) -> Array:
        """(B, k, r): draws that scatter as the bootstrap says the estimates do."""
        return self.replicates.params

    @property
    def covariances_df(self) -> Array:
        """(r,): for intervals that also rest on the estimated covariances."""
        if self.cov_type == "bootstrap":
            return np.full(self.r, bootstrap_df(self.problem.working.units.count - 1, len(self.replicates.draws)))
        return np.nan_to_num(self.coefficients.table.df, nan=np.inf, posinf=np.inf).min(axis=0)

    @cached_property
    def effects(self) -> list[Array]:
        """(clusters, qr) for each level: the conditional means of the random effects."""
        with single_threaded():
            posterior = posterior_of(self.problem.working, self.estimate)
            return [posterior.effects(level) for level in range(len(self.design.levels))]

    @property
    def standard(self) -> "Fitted":
        return self.at(self.r)

    @property
    def unshrunken(self) -> "Fitted":
        return self.plain.standard

    @property
    def stand_in(self) -> Coefficients:
        """Those of `unshrunken`, but never from a bootstrap."""
        return stand_in(self.analysis, self.cov_type, self.correction)

    @property
    def shrunken(self) -> dict[str, Shrunken]:
        """Nothing is kept, since it is quick to compute again."""
        return {}

    def evidence(self, rows: Array) -> Evidence:
        return evidence_of(self.analysis, self.u, self.cov_type, self.correction, rows)

    def with_errors(self, cov_type: str, correction: bool | str) -> "Fitted":
        cov_type, correction = check_errors(cov_type, correction, self.options.reml)
        check_units(self.design, cov_type)
        return replace(self, cov_type=cov_type, correction=correction)

    def at(self, u: int) -> "Fitted":
        if not is_integer(u) or not 0 <= u <= self.r:
            raise ValueError(f"u must be an integer from 0 to {self.r}; got {u!r}.")
        if u not in self.analysis.maxima and u not in self.analysis.tabulated()[0]:
            raise ValueError(f"u = {u} was not fitted. Call fit(u={u}) on the model.")
        return self if u == self.u else replace(self, u=int(u))
