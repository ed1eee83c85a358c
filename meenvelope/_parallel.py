"""BLAS threads, workers and progress bars for long loops."""

import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (loads scipy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

from meenvelope._typing import Array

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_WORKERS = 4.0  # seconds of work that repay starting processes
_TRIAL_SECONDS = 0.1  # of serial work, to estimate the rest
_BAR_DELAY = 3.0
_BATCHES_PER_WORKER = 16  # each unpacks the data again; fewer would leave workers idle at the end


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Small matrices gain nothing from threads, and one thread gives the same bits everywhere."""
    return _controller().limit(limits=1, user_api="blas")


def task_generator(seed: int, task: int) -> np.random.Generator:
    """One stream for each task, so that no result depends on which worker runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task,)))


def run_tasks(work: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int | None, label: str) -> list[Outcome]:
    """Apply `work` to each task, in order. The clock decides where tasks run, never what they return."""
    from tqdm import tqdm

    workers = joblib.effective_n_jobs(n_jobs)
    backend = joblib.parallel.get_active_backend()[0]
    must_start_workers = isinstance(backend, joblib.parallel.BACKENDS["loky"])
    outcomes: list[Outcome] = []
    with tqdm(total=len(tasks), desc=label, delay=_BAR_DELAY, leave=False) as bar:
        began = time.perf_counter()
        with single_threaded():
            for task in tasks:
                outcomes.append(work(task))
                bar.update()
                elapsed = time.perf_counter() - began
                left = elapsed * (len(tasks) / len(outcomes) - 1)
                is_long = elapsed > _TRIAL_SECONDS and left > _WORTH_WORKERS
                if workers > 1 and (is_long or not must_start_workers):
                    break
        rest = tasks[len(outcomes) :]
        if rest:
            # As one array, joblib maps it into local workers and scatters it over a Dask cluster, once.
            packed = np.frombuffer(_dumps(work), dtype=np.uint8)
            size = max(1, len(rest) // (_BATCHES_PER_WORKER * workers))
            calls = (joblib.delayed(_run_batch)(packed, rest[i : i + size]) for i in range(0, len(rest), size))
            streams = backend.supports_return_generator
            batches = joblib.Parallel(n_jobs, return_as="generator" if streams else "list", batch_size=1)(calls)
            with closing(batch for batch in batches) as stream:
                for batch in stream:
                    outcomes.extend(batch)
                    bar.update(len(batch))
    return outcomes


def _dumps(work: Callable[..., Any]) -> bytes:
    """By value for functions from a notebook or script, which a worker cannot import."""
    from joblib.externals.loky.backend.reduction import dumps

    return bytes(dumps(work))


def _run_batch(packed: Array, tasks: Sequence[Any]) -> list[Any]:
    work = pickle.loads(packed.data)
    with single_threaded():
        return [work(task) for task in tasks]
