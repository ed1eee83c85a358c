"""Holding BLAS to one thread, and giving it its threads back."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads scipy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

from meenvelope._parallel.memory import retain_freed_memory
from meenvelope._parallel.shared import SharedSetting

_limits_each_thread: dict[Any, bool] = {}  # by library: MKL and OpenMP builds may, other OpenBLAS builds do not


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    """Recent threadpoolctl heeds only the thread that set OpenBLAS first, but here the last to leave restores it."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@contextmanager
def _one_thread(libraries: Sequence[Any]) -> Iterator[None]:
    changed = [(library, count) for library in libraries if (count := library.get_num_threads()) != 1]
    try:
        for library, _ in changed:
            _set_threads(library, 1)
        yield
    finally:
        for library, count in changed:
            _set_threads(library, count)


@contextmanager
def _one_thread_in_the_process() -> Iterator[None]:
    for library in _libraries():
        if library not in _limits_each_thread and library.get_num_threads() != 1:
            with _one_thread([library]), ThreadPoolExecutor(1) as elsewhere:
                _limits_each_thread[library] = elsewhere.submit(library.get_num_threads).result() != 1
    with _one_thread([library for library in _libraries() if not _limits_each_thread.get(library)]):
        yield


_PROCESS_LIMIT = SharedSetting(_one_thread_in_the_process)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Small matrices gain nothing from threads, and one thread gives the same bits everywhere."""
    retain_freed_memory()
    with _PROCESS_LIMIT.held(), _one_thread([library for library in _libraries() if _limits_each_thread.get(library)]):
        yield
