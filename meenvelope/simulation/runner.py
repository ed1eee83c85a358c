"""Repeat an experiment with independent seeds."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._arguments import as_seed, check_count, check_jobs
from meenvelope._parallel import run_tasks, task_generator


def run_study(
    experiment: Callable[[np.random.Generator], Mapping[str, Any]],
    n_runs: int,
    *,
    rng: Any = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Run an experiment many times, in parallel, and tabulate what it returns.

    Parameters
    ----------
    experiment : callable
        Takes a generator, simulates and analyses one study, and returns a dict of results.
    n_runs : int
    rng : int or numpy.random.Generator
        Each run gets a stream of its own, so the table does not depend on `n_jobs`, and a longer study
        starts with the runs of a shorter one.
    n_jobs : int, optional
        Workers, as in joblib. With more than one, the bootstraps inside a run stay in its worker.

    Returns
    -------
    DataFrame
        One row a run.
    """
    seed, runs = as_seed(rng), range(check_count("n_runs", n_runs, 1))
    rows = run_tasks(lambda run: dict(experiment(task_generator(seed, run))), runs, check_jobs(n_jobs), "simulation")
    return pd.DataFrame(rows).rename_axis("run")
