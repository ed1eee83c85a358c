"""Writing and reading the file.

A file is a zip archive of ``meta.json`` and ``.npy`` arrays; docs/saving.md lists the keys. Released
versions stay readable: a change of meaning needs a new version and a migration in `read`.
"""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path

import numpy as np

from meenvelope._version import __version__
from meenvelope.fitting.fitted import Fitted
from meenvelope.storage.fit_state import read_fit, write_fit

FORMAT, VERSION = "meenvelope", 1


def write(path: str | os.PathLike[str], fitted: Fitted) -> None:
    state, arrays = write_fit(fitted)
    meta = {"format": FORMAT, "version": VERSION, "written_by": __version__, **state}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(path)!r}: its folder does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("meta.json", json.dumps(meta, indent=1))
                for name, values in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, values, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)  # it holds study data, so keep any restriction
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Fitted:
    damaged = f"{os.fspath(path)!r} is damaged, or is not a model saved by meenvelope"
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                meta = json.loads(archive.read("meta.json"))
                if meta["format"] != FORMAT:
                    raise KeyError(FORMAT)
                is_newer = meta["version"] > VERSION
                names = [] if is_newer else [name for name in archive.namelist() if name.endswith(".npy")]
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
                arrays = {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(f"{damaged} ({error}).") from error
    if is_newer:
        raise ValueError(
            f"{os.fspath(path)!r} has format version {meta['version']}, from meenvelope {meta.get('written_by')}. "
            f"This is meenvelope {__version__}, which reads up to version {VERSION}: upgrade it."
        )
    try:
        return read_fit(meta, arrays)
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{damaged} (it lacks {error}).") from error
