"""An analysis seen through one of its bootstraps."""

from dataclasses import dataclass, field
from typing import Any

from meenvelope._arguments import as_seed, check_choice, check_count, check_flag, check_jobs
from meenvelope.estimation.estimate import Estimate
from meenvelope.fitting.analysis import Analysis, Resampling
from meenvelope.fitting.fitted import Fitted
from meenvelope.inference.resampling import Replicates, jackknife


@dataclass(eq=False)
class Resampled:
    analysis: Analysis
    plan: Resampling
    n_jobs: int | None
    replicates: Replicates
    _jackknife: Replicates | None = field(default=None, init=False)

    @property
    def estimate(self) -> Estimate:
        """What the replicates repeat."""
        return self.analysis.average() if self.plan.target == "average" else self.analysis.estimate(self.plan.u)

    @property
    def jackknife(self) -> Replicates:
        if self._jackknife is None:
            self._jackknife = jackknife(self.analysis.refitter(self.plan), self.plan.seed, self.n_jobs)
        return self._jackknife


def resample(
    fitted: Fitted, target: str, kind: str, n_boot: int | None, search: bool, rng: Any, n_jobs: int | None
) -> Resampled:
    """Check the user's arguments, which default to those of `fit`, and run the bootstrap."""
    options = fitted.options
    if target == "reselect" and options.u == "cv":
        raise ValueError(
            'reselect=True cannot repeat u="cv": a subject drawn twice would be in the training and the '
            'held-out fold at once. Fit with u="bic", "bicc", "aic" or "lrt".'
        )
    plan = Resampling(
        fitted.u,
        check_choice("kind", kind, ("cluster", "parametric")),
        target,
        options.n_boot if n_boot is None else check_count("n_boot", n_boot, 2),
        options.seed if rng is None else as_seed(rng),
        check_flag("search", search),
    )
    n_jobs = options.n_jobs if n_jobs is None else check_jobs(n_jobs)
    return Resampled(fitted.analysis, plan, n_jobs, fitted.analysis.bootstrap(plan, n_jobs))
