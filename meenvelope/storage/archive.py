"""Writing and reading the file.

A file is a zip archive of ``meta.json`` and ``.npy`` arrays; docs/architecture.md lists the keys. Released
versions stay readable: a change of meaning needs a new version and a migration in `read`.
"""

import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from meenvelope._replacing import replacing
from meenvelope._typing import Array
from meenvelope._version import __version__
from meenvelope.fitting.by_response.fit import ByResponseFit
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.storage import fields
from meenvelope.storage.by_response_state import read_by_response, write_by_response
from meenvelope.storage.fit_state import read_fit, write_fit
from meenvelope.storage.migration import from_version_3, read_version_1

_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}
FORMAT, VERSION = "meenvelope", 4


def write_members(file: BinaryIO, meta: dict[str, Any], arrays: Mapping[str, Array | Callable[[], Array]]) -> None:
    """An array that is given as a function is made only when its turn comes."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("meta.json", json.dumps(meta, indent=1))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values() if callable(values) else values, allow_pickle=False)


def read_arrays(archive: zipfile.ZipFile) -> dict[str, Array]:
    members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    return {info.filename.removesuffix(".npy"): _read_array(archive, info) for info in members}


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Array:
    """Allocate only for the bytes that are there. Reading them to the end verifies the checksum."""
    with archive.open(info) as member:
        shape, is_fortran, dtype = _HEADERS[np.lib.format.read_magic(member)](member)
        if dtype.kind not in "biufU" or not dtype.itemsize or min(shape, default=0) < 0:
            raise ValueError(f"{info.filename} holds {dtype} in the shape {shape}")
        size, stored = math.prod(shape) * dtype.itemsize, info.file_size - member.tell()
        if size != stored:
            raise ValueError(f"{info.filename} declares {size:,} bytes but has {stored:,}")
        values = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if is_fortran else "C")
    return values.astype(dtype.newbyteorder("="))


def write(path: str | os.PathLike[str], fitted: JointFit | ByResponseFit) -> None:
    state, arrays = write_by_response(fitted) if isinstance(fitted, ByResponseFit) else write_fit(fitted)
    with replacing(path) as file:
        write_members(file, {"format": FORMAT, "version": VERSION, "written_by": __version__, **state}, arrays)


def read(path: str | os.PathLike[str]) -> JointFit | ByResponseFit:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                meta = json.loads(archive.read("meta.json"))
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
