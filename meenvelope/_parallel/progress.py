"""A progress bar, where someone is there to watch it."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_BAR_DELAY = 3.0  # seconds: shorter waits need no reassurance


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
