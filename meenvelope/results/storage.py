"""The file format of saved results.

A file is a zip archive of ``meta.json`` and ``.npy`` arrays; docs/saving.md lists the keys. Released
versions stay readable: a change of meaning needs a new version and a migration in `read`.
"""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope._version import __version__
from meenvelope.design import Design
from meenvelope.estimation.estimate import Estimate, OptimizerRecord
from meenvelope.inference.resampling import Replicates
from meenvelope.results.analysis import Analysis, Maxima, Resampling
from meenvelope.results.options import Options
from meenvelope.results.study import Study

FORMAT, VERSION = "meenvelope", 1

_OPTIONS = ("u", "method", "reml", "n_boot", "seed", "n_jobs", "maxiter", "em_tol", "cv_folds", "lrt_alpha")
_OPTIMIZER = ("method", "steps", "starts", "gradient_norm", "message", "converged")
_ESTIMATE = ("params", "axes", "spread", "scale", "factor")
_PLAN = ("u", "kind", "target", "n_boot", "seed", "search")
_REPLICATES = ("draws", "u", "params", "cov_resid", "cov_re")


def _pick(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def array(self, values: Any) -> str:
        name = f"fit/{len(self.arrays)}"
        self.arrays[name] = np.asarray(values)
        return name

    def several(self, source: Any, names: tuple[str, ...]) -> dict[str, str]:
        return {name: self.array(values) for name, values in _pick(source, names).items()}

    def estimate(self, estimate: Estimate) -> dict[str, Any]:
        optimizer = {**_pick(estimate.optimizer, _OPTIMIZER), "trace": list(estimate.optimizer.trace)}
        return {
            "u": estimate.u,
            "deviance": estimate.deviance,
            "optimizer": optimizer,
            **self.several(estimate, _ESTIMATE),
        }

    def maxima(self, maxima: Maxima) -> list[dict[str, Any]]:
        return [self.estimate(estimate) for fits in maxima.values() for estimate in fits]


def write(path: str | os.PathLike[str], analysis: Analysis, u: int, cov_type: str, correction: bool) -> None:
    design, design_arrays = analysis.study.design.to_state()
    writer = _Writer()
    meta = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "design": design,
        "standardize": analysis.study.standardize,
        "options": _pick(analysis.options, _OPTIONS),
        "results": {"u": u, "cov_type": cov_type, "correction": correction},
        "chosen": analysis.chosen,
        "fits": writer.maxima(analysis.maxima),
        "later_fits": None if analysis.wider_maxima is None else writer.maxima(analysis.wider_maxima),
        "reml_fits": [writer.estimate(estimate) for estimate in analysis.restricted.values()],
        "cv": None
        if analysis.cv_deviance is None
        else {"deviance": writer.array(analysis.cv_deviance), "skipped": analysis.cv_skipped},
        "bootstraps": [
            {
                "plan": _pick(plan, _PLAN),
                "failures": replicates.failures,
                **writer.several(replicates, _REPLICATES),
            }
            for plan, replicates in analysis.replicates.items()
        ],
    }
    arrays = writer.arrays | {f"design/{name}": values for name, values in design_arrays.items()}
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


def _estimate(entry: dict[str, Any], arrays: dict[str, Array]) -> Estimate:
    optimizer = OptimizerRecord(
        **{name: entry["optimizer"][name] for name in _OPTIMIZER}, trace=tuple(entry["optimizer"]["trace"])
    )
    return Estimate(
        entry["u"],
        **{name: arrays[entry[name]] for name in _ESTIMATE},
        deviance=entry["deviance"],
        optimizer=optimizer,
    )


def _maxima(entries: list[dict[str, Any]], arrays: dict[str, Array]) -> Maxima:
    maxima: Maxima = {}
    for entry in entries:
        maxima.setdefault(entry["u"], []).append(_estimate(entry, arrays))
    return maxima


def _analysis(meta: dict[str, Any], arrays: dict[str, Array]) -> Analysis:
    design_arrays = {
        name.removeprefix("design/"): values for name, values in arrays.items() if name.startswith("design/")
    }
    study = Study(Design.from_state(meta["design"], design_arrays), meta["standardize"])
    options = Options(**{name: meta["options"][name] for name in _OPTIONS})
    analysis = Analysis(study, options, _maxima(meta["fits"], arrays), meta["chosen"])
    if meta["later_fits"] is not None:
        analysis.wider_maxima = _maxima(meta["later_fits"], arrays)
    analysis.restricted = {entry["u"]: _estimate(entry, arrays) for entry in meta["reml_fits"]}
    if meta["cv"] is not None:
        analysis.cv_deviance, analysis.cv_skipped = arrays[meta["cv"]["deviance"]], meta["cv"]["skipped"]
    for entry in meta["bootstraps"]:
        plan = Resampling(**{name: entry["plan"][name] for name in _PLAN})
        analysis.replicates[plan] = Replicates(
            **{name: arrays[entry[name]] for name in _REPLICATES}, failures=entry["failures"]
        )
    return analysis


def read(path: str | os.PathLike[str]) -> tuple[Analysis, int, str, bool]:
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
        results = meta["results"]
        return _analysis(meta, arrays), results["u"], results["cov_type"], results["correction"]
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{damaged} (it lacks {error}).") from error
