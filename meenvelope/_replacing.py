"""Replacing a file in one step, and never with one that more people can read."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_ACCESS_LIST = "system.posix_acl_access"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file beside `path`, which takes its place once it is complete."""
    target, cannot = Path(path).expanduser().resolve(), f"Cannot save to {os.fspath(path)!r}"
    old = _check_target(target, cannot)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    mode = 0o666 if old is None else 0o600  # it holds study data, so it is private until it has the old file's rights
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old is not None and os.name == "posix":
                _copy_rights(target, old, file.fileno(), cannot)
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _check_target(target: Path, cannot: str) -> os.stat_result | None:
    """Return the status of the file that is to be replaced, if there is one."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{cannot}: its folder does not exist.")
    if not target.exists():
        return None
    if target.is_dir():
        raise IsADirectoryError(f"{cannot}: it is a folder. Add a file name.")
    status = target.stat()
    if not stat.S_ISREG(status.st_mode):
        raise FileExistsError(f"{cannot}: it is a pipe, a socket or a device, not a regular file.")
    if not status.st_mode & 0o222 or not os.access(target, os.W_OK):
        raise PermissionError(f"{cannot}: the file is read-only. Use another name, or make it writable.")
    return status


def _copy_rights(target: Path, old: os.stat_result, descriptor: int, cannot: str) -> None:
    new = os.fstat(descriptor)
    if new.st_gid != old.st_gid:
        try:
            os.fchown(descriptor, -1, old.st_gid)
        except OSError:
            if old.st_mode >> 3 & 0o7 != old.st_mode & 0o7:  # the group's rights are not everyone's
                raise PermissionError(
                    f"{cannot}: the file belongs to a group that you are not in, and would lose it. Use another name."
                ) from None
    if hasattr(os, "setxattr"):
        with contextlib.suppress(OSError):  # a list inherited from the folder; there may be none
            os.removexattr(descriptor, _ACCESS_LIST)
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    if stat.S_IMODE(os.fstat(descriptor).st_mode) != stat.S_IMODE(old.st_mode):  # some file systems have no chmod
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
    if new.st_uid != old.st_uid:
        with contextlib.suppress(OSError):  # only an administrator can give a file away
            os.fchown(descriptor, old.st_uid, -1)
