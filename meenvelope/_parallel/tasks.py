"""Running many independent tasks, here or on workers, with the same results."""

import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import joblib
import numpy as np

from meenvelope._parallel.backends import is_dask_task, map_batches, must_start_workers
from meenvelope._parallel.progress import progress
from meenvelope._parallel.relay import Raised, Relay
from meenvelope._parallel.threads import single_threaded
from meenvelope._typing import Array

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_WORKERS = 4.0  # seconds of work that repay starting processes
_TRIAL_SECONDS = 0.1  # of serial work, to estimate the rest
_BATCHES_PER_WORKER = 16  # each unpacks the data again; fewer would leave workers idle at the end

_thread = threading.local()


def task_generator(seed: int, task: int) -> np.random.Generator:
    """One stream for each task, so that no result depends on which worker runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task,)))


def _is_worker() -> bool:
    return getattr(_thread, "is_worker", False) or is_dask_task()


@contextmanager
def _working(as_worker: bool) -> Iterator[None]:
    """The loops inside a worker's task stay in that worker: the others are busy, and may be waiting for it."""
    before = getattr(_thread, "is_worker", False)
    _thread.is_worker = before or as_worker
    try:
        with single_threaded():
            yield
    finally:
        _thread.is_worker = before


def run_tasks(work: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int | None, label: str) -> list[Outcome]:
    """Apply `work` to each task, in order. The clock decides where tasks run, never what they return."""
    workers = 1 if _is_worker() or len(tasks) < 2 else joblib.effective_n_jobs(n_jobs)
    outcomes: list[Outcome] = []
    with progress(len(tasks), label, wanted=not _is_worker()) as advance:
        began = time.perf_counter()
        with _working(as_worker=workers > 1):
            for task in tasks:
                outcomes.append(work(task))
                advance(1)
                elapsed = time.perf_counter() - began
                left = elapsed * (len(tasks) / len(outcomes) - 1)
                is_long = elapsed > _TRIAL_SECONDS and left > _WORTH_WORKERS
                if workers > 1 and (is_long or not must_start_workers()):
                    break
        if rest := tasks[len(outcomes) :]:
            relay, size = Relay(), max(1, len(rest) // (_BATCHES_PER_WORKER * workers))
            batches = [rest[i : i + size] for i in range(0, len(rest), size)]
            with closing(map_batches(_run_batch, (work, relay), batches, n_jobs)) as finished:
                for batch, raised in finished:
                    relay.repeat(raised)
                    outcomes.extend(batch)
                    advance(len(batch))
    return outcomes


def _run_batch(packed: Array, tasks: Sequence[Any]) -> tuple[list[Any], list[Raised]]:
    work, relay = pickle.loads(packed.data)
    with _working(as_worker=True), np.errstate(**relay.error_state), relay.recording() as raised:
        return [work(task) for task in tasks], raised
