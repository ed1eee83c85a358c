"""Running many independent tasks, here or on workers, with the same results."""

import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TypeVar

import joblib
import numpy as np

from meenvelope._parallel.relay import Raised, Relay
from meenvelope._parallel.threads import SharedSetting, single_threaded
from meenvelope._typing import Array

RunBatch = Callable[[Array, Any], Any]
_BAR_DELAY = 3.0  # seconds: shorter waits need no reassurance
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_WORTH_WORKERS = 4.0  # seconds of work that repay starting processes
_TRIAL_SECONDS = 0.1  # of serial work, to estimate the rest
_BATCHES_PER_WORKER = 16  # each unpacks the data again; fewer would leave workers idle at the end

_thread = threading.local()


@contextmanager
def _standard_streams() -> Iterator[None]:
    """A program without a console has None for them, and joblib flushes them to start a worker."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is None:
                stack.enter_context(redirect(stack.enter_context(open(os.devnull, "w"))))
        yield


_STREAMS = SharedSetting(_standard_streams)


def must_start_workers() -> bool:
    return isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.BACKENDS["loky"])


def is_dask_task() -> bool:
    """Whether this thread is running a task for a Dask cluster."""
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].get_worker() is not None
    except ValueError:
        return False


def map_batches(run: RunBatch, shared: Any, batches: Sequence[Any], n_jobs: int | None) -> Generator[Any, None, None]:
    """Yield `run(packed, batch)` for each batch in order, where `packed` is the pickle of `shared`, sent once."""
    from joblib.externals.loky.backend.reduction import dumps

    # By value for functions from a notebook or script, which a worker cannot import. As an array, joblib maps
    # it into local workers.
    packed = np.frombuffer(bytes(dumps(shared)), dtype=np.uint8)
    backend = joblib.parallel.get_active_backend()[0]
    if "DaskDistributedBackend" in (kind.__name__ for kind in type(backend).__mro__):
        yield from _map_on_dask(run, packed, batches, backend.client, {"pure": False} | backend.submit_kwargs)
    else:
        return_as = "generator" if backend.supports_return_generator else "list"
        parallel = joblib.Parallel(n_jobs, return_as=return_as, batch_size=1)
        with _STREAMS.held():
            yield from parallel(joblib.delayed(run)(packed, batch) for batch in batches)


def _map_on_dask(
    run: RunBatch, packed: Array, batches: Sequence[Any], client: Any, options: dict[str, Any]
) -> Generator[Any, None, None]:
    """joblib would scatter the data, which then die with their worker. As a task's result, Dask makes them again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # its advice is to scatter
        data = client.submit(np.asarray, packed, **options)
    futures = [client.submit(run, data, batch, **options) for batch in batches]
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel([data, *futures])


def _is_watched() -> bool:
    """Whether errors go to a terminal or a notebook, and not to a log, or nowhere."""
    if os.environ.get("TQDM_DISABLE"):  # tqdm itself heeds this only from 4.66
        return False
    try:
        return type(sys.stderr).__module__.startswith("ipykernel.") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # None, a bare writer, or closed
        return False


@contextmanager
def progress(total: int, label: str, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts finished tasks."""
    if not (wanted and _is_watched()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=_BAR_DELAY, leave=False) as bar:
        yield bar.update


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
