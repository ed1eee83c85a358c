"""Writing and reading the file.

A file is a zip archive of ``meta.json`` and ``.npy`` arrays; docs/architecture.md lists the keys. Released
versions stay readable: a change of meaning needs a new version and a migration in `read`.
"""

import os
import zipfile
from pathlib import Path

from meenvelope._replacing import replacing
from meenvelope._version import __version__
from meenvelope.fitting.by_response.fit import ByResponseFit
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.storage import fields
from meenvelope.storage.by_response_state import read_by_response, write_by_response
from meenvelope.storage.fit_state import read_fit, write_fit
from meenvelope.storage.members import read_arrays, read_meta, write_members
from meenvelope.storage.migration import from_version_3, read_version_1

FORMAT, VERSION = "meenvelope", 4


def write(path: str | os.PathLike[str], fitted: JointFit | ByResponseFit) -> None:
    state, arrays = write_by_response(fitted) if isinstance(fitted, ByResponseFit) else write_fit(fitted)
    with replacing(path) as file:
        write_members(file, {"format": FORMAT, "version": VERSION, "written_by": __version__, **state}, arrays)


def read(path: str | os.PathLike[str]) -> JointFit | ByResponseFit:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                meta = read_meta(archive)
                fields.require(meta["format"] == FORMAT, "it has another format")
                version = fields.integer("version", meta["version"], 1)
                if version <= VERSION:
                    meta = from_version_3(meta) if version == 3 else meta
                    reader = read_version_1 if version == 1 else read_by_response if "separate" in meta else read_fit
                    return reader(meta, read_arrays(archive))
        except (MemoryError, Warning):
            raise
        except Exception as error:  # zipfile, json, numpy and pandas each refuse bad content in many ways
            fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(
                f"{os.fspath(path)!r} is damaged, or is not a model saved by meenvelope ({fault})."
            ) from error
    raise ValueError(
        f"{os.fspath(path)!r} has format version {version}, from meenvelope {meta.get('written_by')}. "
        f"This is meenvelope {__version__}, which reads up to version {VERSION}: upgrade it."
    )
