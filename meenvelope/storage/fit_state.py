"""A fit as JSON and plain arrays. docs/saving.md lists the keys."""

from typing import Any

import numpy as np

from meenvelope._typing import Array
from meenvelope.estimation.estimate import Estimate, OptimizerRecord
from meenvelope.fitting.analysis import Analysis, Maxima, Resampling
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.options import Options
from meenvelope.fitting.problem import Problem
from meenvelope.inference.resampling import Replicates
from meenvelope.storage.design_state import read_design, write_design

_OPTIONS = ("u", "method", "reml", "n_boot", "seed", "n_jobs", "maxiter", "em_tol", "cv_folds", "lrt_alpha")
_OPTIMIZER = ("method", "steps", "starts", "gradient_norm", "message", "converged")
_RESULTS = ("u", "cov_type", "correction")
_ESTIMATE = ("params", "axes", "spread", "scale")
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
            "factor": self.array(estimate.random_root),
        }

    def maxima(self, maxima: Maxima) -> list[dict[str, Any]]:
        return [self.estimate(estimate) for fits in maxima.values() for estimate in fits]


def write_fit(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    analysis = fitted.analysis
    design, design_arrays = write_design(fitted.design)
    writer = _Writer()
    meta = {
        "design": design,
        "standardize": analysis.problem.standardize,
        "options": _pick(analysis.options, _OPTIONS),
        "results": _pick(fitted, _RESULTS),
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
    return meta, writer.arrays | {f"design/{name}": values for name, values in design_arrays.items()}


def _estimate(entry: dict[str, Any], arrays: dict[str, Array]) -> Estimate:
    optimizer = OptimizerRecord(
        **{name: entry["optimizer"][name] for name in _OPTIMIZER}, trace=tuple(entry["optimizer"]["trace"])
    )
    return Estimate(
        entry["u"],
        **{name: arrays[entry[name]] for name in _ESTIMATE},
        random_root=arrays[entry["factor"]],
        deviance=entry["deviance"],
        optimizer=optimizer,
    )


def _maxima(entries: list[dict[str, Any]], arrays: dict[str, Array]) -> Maxima:
    maxima: Maxima = {}
    for entry in entries:
        maxima.setdefault(entry["u"], []).append(_estimate(entry, arrays))
    return maxima


def read_fit(meta: dict[str, Any], arrays: dict[str, Array]) -> Fitted:
    design_arrays = {
        name.removeprefix("design/"): values for name, values in arrays.items() if name.startswith("design/")
    }
    problem = Problem(read_design(meta["design"], design_arrays), meta["standardize"])
    options = Options(**{name: meta["options"][name] for name in _OPTIONS})
    analysis = Analysis(problem, options, _maxima(meta["fits"], arrays), meta["chosen"])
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
    return Fitted(analysis, **{name: meta["results"][name] for name in _RESULTS})
