"""Sending batches to the workers of joblib's active backend."""

import os
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import joblib
import numpy as np

from meenvelope._parallel.shared import SharedSetting
from meenvelope._typing import Array

RunBatch = Callable[[Array, Any], Any]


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
        parallel = joblib.Parallel(
            n_jobs, return_as="generator" if backend.supports_return_generator else "list", batch_size=1
        )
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
