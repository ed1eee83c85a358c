"""Whether the envelope helps on the user's own data."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import as_seed, check_choice, check_count, check_jobs
from meenvelope._docstrings import documented
from meenvelope._parallel import run_tasks, task_generator
from meenvelope._typing import Array
from meenvelope.comparison.rivals import checked_design
from meenvelope.estimation.rows.grouping import rows_by_group
from meenvelope.fitting.joint.problem import Problem
from meenvelope.inference.resampling.refit import is_identified
from meenvelope.model import MixedEnvelope
from meenvelope.post.names import as_list

_ESTIMATORS = {"envelope": lambda res: res, "relaxed": lambda res: res.relaxed, "shrunken": lambda res: res.shrink()}


def model_of_subjects(model: MixedEnvelope, drawn: Array) -> MixedEnvelope | None:
    """The model for these subjects, each a new one if it is drawn again; None if they lose a factor level."""
    problem = model._problem
    units = problem.working.units
    if not is_identified(problem.source.pooled(np.bincount(drawn, minlength=units.count))):
        return None
    members = rows_by_group(units.group)
    rows = np.concatenate([members[unit] for unit in drawn])
    taken = problem.design.take(rows, np.repeat(np.arange(len(drawn)), [len(members[unit]) for unit in drawn]))
    model = copy.copy(model)
    model._problem = Problem(taken, problem.standardize)
    return model


@dataclass(frozen=True)
class _Split:
    model: MixedEnvelope
    size: int
    seed: int
    estimators: list[str]
    fit_kwargs: dict[str, Any]

    def __call__(self, run: int) -> Array | None:
        """(any, p r): the squared distances of the estimators', and last of the standard estimates."""
        design = self.model._problem.design
        order = task_generator(self.seed, run).permutation(self.model._problem.working.units.count)
        subset, others = (model_of_subjects(self.model, part) for part in np.split(order, [self.size]))
        if subset is None or others is None:
            return None
        results = subset.fit(**self.fit_kwargs)
        target = others.fit(len(design.response_names), reml=results.reml).params
        fits = [*(_ESTIMATORS[name](results) for name in self.estimators), results.standard]
        gaps = [(fit.params - target).loc[design.constrained_names].dropna() for fit in fits]
        return np.array(gaps).reshape(len(gaps), -1) ** 2


@documented
def subset_study(
    model: MixedEnvelope,
    n_runs: int = 100,
    *,
    size: int | None = None,
    estimators: str | Sequence[str] = ("envelope", "relaxed"),
    rng: Any = 0,
    n_jobs: int | None = None,
    **fit_kwargs: Any,
) -> pd.DataFrame:
    """Estimate from the model's own data how the envelope's squared error compares with the standard model's.

    Each run fits a random subset of the subjects, and scores it against the standard fit to the others. The
    answer is for studies of the subset's size, and is itself uncertain when the data are small. With nested
    levels, whole outermost clusters take the place of subjects.

    Parameters
    ----------
    model : MixedEnvelope or ResponseEnvelope
    n_runs : int
    size : int, optional
        The number of subjects in a subset; by default half of them.
    estimators : str or list of str
        Any of ``"envelope"``, ``"relaxed"`` and ``"shrunken"``, which is ``res.shrink()``.
    rng : int or numpy.random.Generator
    n_jobs : int, optional
        Workers, as in joblib.

    Returns
    -------
    DataFrame
        A row for each estimator. ``mse_ratio`` is the mean, over the coefficients in the envelope, of
        each one's mean squared error over the standard model's; below 1 is a gain. It is estimated from a
        difference of squares, so it can fall below zero. ``mc_error`` is what more runs would remove. ``n_runs``
        leaves out the runs in which either part lost a factor level.
    """
    checked_design(model)
    model._problem.design.require_units("subset_study")
    n, n_runs = model._problem.working.units.count, check_count("n_runs", n_runs, 2)
    size = n // 2 if size is None else check_count("size", size, 2)
    if not 2 <= size <= n - 2:
        raise ValueError(f"A subset of {size:,} of the {n:,} subjects leaves too few on one side to fit.")
    names = [check_choice("estimators", name, _ESTIMATORS) for name in as_list(estimators, "estimator")]
    split = _Split(model, size, as_seed(rng), names, fit_kwargs)
    outcomes = run_tasks(split, range(n_runs), check_jobs(n_jobs), "subsets")
    squares = np.array([outcome for outcome in outcomes if outcome is not None])
    if len(squares) < 2:
        raise ValueError("Nearly every split leaves one part without some factor level. Merge rare levels.")
    # The two parts are independent, so the others' own error cancels in a difference of squares. Of the standard
    # estimates' squared distance, the subset's share is that of the subjects which it lacks.
    standard = (1 - size / n) * squares[:, -1].mean(axis=0)
    ratios = 1 + np.mean((squares[:, :-1] - squares[:, -1:]) / standard, axis=2)
    errors = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    return pd.DataFrame({"mse_ratio": ratios.mean(axis=0), "mc_error": errors, "n_runs": len(ratios)}, names)
