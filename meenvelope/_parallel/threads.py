"""Settings of the whole process that a loop holds: BLAS on one thread, and the allocator."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads scipy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

_RETAINED_BYTES = 2**24  # more than one evaluation frees, and within the 32 MB that glibc heeds
_limits_each_thread: dict[Any, bool] = {}  # by library: MKL and OpenMP builds may, other OpenBLAS builds do not


class SharedSetting:
    """The first to come enters the context, and the last to go leaves it.

    If each entered its own, a latecomer would take the changed state for the original one, and restore that.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context = context
        self._stack = ExitStack()
        self._users = 0
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # the thread that holds the lock does not exist in the child
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._context())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


@cache
def retain_freed_memory() -> None:
    """glibc hands free memory back beyond twice the largest block that it has seen freed. So show it a large one.

    The block is never touched. Without it, a fresh process can spend half of each evaluation on page faults.
    """
    np.empty(_RETAINED_BYTES, dtype=np.uint8)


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
