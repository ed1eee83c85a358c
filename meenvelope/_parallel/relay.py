"""Carrying the caller's warning filters and NumPy's error state to a worker, and the warnings raised there back."""

import contextlib
import copyreg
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

import numpy as np

from meenvelope._parallel.threads import SharedSetting
from meenvelope._warnings import MeenvelopeWarning, warn

_IMPORT = uuid.uuid4()  # with the process id, tells processes apart across machines and forks
_thread = threading.local()


@dataclass(frozen=True)
class Raised:
    message: Any  # a Warning
    filename: str
    line: int
    module: str | None


@cache
def _module_at(filename: str) -> str | None:
    modules = list(sys.modules.items())
    return next((name for name, module in modules if getattr(module, "__dict__", {}).get("__file__") == filename), None)


def _rebuilt(kind: type[Exception], arguments: tuple[Any, ...]) -> Exception:
    return kind.__new__(kind, *arguments)


def _portable(raised: Exception) -> Exception:
    """Pickle calls the constructor with the message, which fails or garbles it if the class has one of its own."""
    from joblib.externals.loky.backend.reduction import dumps

    def survives() -> bool:
        with contextlib.suppress(Exception):
            return str(pickle.loads(dumps(raised))) == str(raised)
        return False

    if not survives():
        copyreg.pickle(type(raised), lambda one: (_rebuilt, (type(one), one.args), vars(one)))
    if survives():
        return raised
    # It holds something that cannot be pickled at all.
    return (UserWarning if isinstance(raised, Warning) else RuntimeError)(f"{type(raised).__name__}: {raised}")


@contextlib.contextmanager
def _recording_by_thread() -> Iterator[None]:
    """catch_warnings(record=True) is not safe in a worker that runs several tasks at once."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
            if getattr(_thread, "raised", None) is None:
                show(message, category, filename, lineno, *rest)
            else:
                _thread.raised.append(Raised(_portable(message), filename, lineno, _module_at(filename)))

        warnings.showwarning = record  # type: ignore[assignment]
        yield


_RECORDING = SharedSetting(_recording_by_thread)


class Relay:
    """Is made by the caller, and travels with the work."""

    def __init__(self) -> None:
        self._origin = _IMPORT, os.getpid()
        self.error_state: dict[str, Any] = dict(np.geterr())  # each thread has its own
        if not {"call", "log"}.isdisjoint(self.error_state.values()):
            self.error_state["call"] = np.geterrcall()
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
            except Exception as error:  # such as a warning that the filters make one
                if (portable := _portable(error)) is error:
                    raise
                raise portable from error
            finally:
                _thread.raised = None

    def repeat(self, raised: list[Raised]) -> None:
        """In the caller, raise a worker's warnings again."""
        for each in raised:
            if isinstance(each.message, MeenvelopeWarning):
                warn(str(each.message), type(each.message))
            else:
                module = each.module or each.filename.removesuffix(".py")
                warnings.warn_explicit(each.message, type(each.message), each.filename, each.line, module, self._shown)
