"""Carrying the caller's warning filters to another process, and the warnings raised there back."""

import contextlib
import os
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from meenvelope._parallel.shared import SharedSetting
from meenvelope._warnings import MeenvelopeWarning, warn

_IMPORT = uuid.uuid4()  # with the process id, tells processes apart across machines and forks
_thread = threading.local()


@dataclass(frozen=True)
class Raised:
    text: str
    category: type[Warning]
    filename: str
    line: int
    module: str | None


@cache
def _module_at(filename: str) -> str | None:
    modules = list(sys.modules.items())
    return next((name for name, module in modules if getattr(module, "__dict__", {}).get("__file__") == filename), None)


@contextlib.contextmanager
def _recording_by_thread() -> Iterator[None]:
    """catch_warnings(record=True) is not safe in a worker that runs several tasks at once."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
            if getattr(_thread, "raised", None) is None:
                show(message, category, filename, lineno, *rest)
            else:
                _thread.raised.append(Raised(str(message), category, filename, lineno, _module_at(filename)))

        warnings.showwarning = record  # type: ignore[assignment]
        yield


_RECORDING = SharedSetting(_recording_by_thread)


class Relay:
    """Is made by the caller, and travels with the work."""

    def __init__(self) -> None:
        self._origin = _IMPORT, os.getpid()
        self._filters: list[bytes] = []
        self._shown: dict[Any, Any] = {}  # so that "default" shows each warning once in a run
        for action, *condition in warnings.filters:
            with contextlib.suppress(pickle.PicklingError, AttributeError):  # a category defined in a function
                # An error must stop the task, as it would at home. How often to show the others is decided there.
                self._filters.append(pickle.dumps((action if action in ("error", "ignore") else "always", *condition)))

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[Raised]]:
        """In a worker, yield the list of the warnings that pass the caller's filters."""
        if self._origin == (_IMPORT, os.getpid()):  # a thread of the caller's process has its filters already
            yield []
            return
        filters = []
        for packed in self._filters:
            with contextlib.suppress(ImportError, AttributeError):  # a category that this worker cannot raise
                filters.append(pickle.loads(packed))
        with _RECORDING.held():
            warnings.filters = filters  # type: ignore[misc]
            warnings.simplefilter("always", append=True)  # which also makes Python forget what it has shown
            _thread.raised = []
            try:
                yield _thread.raised
            finally:
                _thread.raised = None

    def repeat(self, raised: list[Raised]) -> None:
        """In the caller, raise a worker's warnings again."""
        for each in raised:
            if issubclass(each.category, MeenvelopeWarning):
                warn(each.text, each.category)
            else:
                module = each.module or each.filename.removesuffix(".py")
                warnings.warn_explicit(each.text, each.category, each.filename, each.line, module, self._shown)
