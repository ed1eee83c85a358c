"""What a summary says of the random effects and the residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from meenvelope.design import Design
from meenvelope.estimation.covariance.level_chart import SINGULAR
from meenvelope.fitting.fitted import Fitted
from meenvelope.post.random.covariances import cov_time, residual_params
from meenvelope.report.content import Section
from meenvelope.report.tables import number_section


def facts(design: Design) -> dict[str, str]:
    found = {f"No. {level.name}": f"{len(level.labels):,}" for level in design.levels if len(design.levels) > 1}
    if design.re_structure != "unstructured":
        found["Random effects"] = design.re_structure
    if (residual := design.residual) is not None:
        by = "" if residual.variants is None else f" by {residual.variants.name}"
        found["Residuals"] = (residual.kind or "variances") + by
    if design.weights is not None:
        found["Weights"] = design.sources.get("weights", "given")
    return found


def sections(fitted: Fitted, responses: Sequence[str]) -> list[Section]:
    return [number_section("Variance components (std. dev.)", _components(fitted).loc[responses]), *_over_time(fitted)]


def _components(fitted: Fitted) -> pd.DataFrame:
    design, estimate, levels = fitted.design, fitted.estimate, fitted.design.levels
    names = [f"{term} | {level.name}" if len(levels) > 1 else term for level in levels for term in level.z_names]
    variances = np.concatenate([np.sum(root**2, axis=1) for root in (*estimate.roots, estimate.root)])
    return pd.DataFrame(np.sqrt(variances).reshape(-1, fitted.r).T, design.response_names, [*names, "Residual"])


def _over_time(fitted: Fitted) -> list[Section]:
    residual, table = fitted.design.residual, residual_params(fitted.problem, fitted.estimate.serial)
    if residual is None or table is None:
        return []
    if residual.kind != "unstructured":
        table = table.T.drop(index=["variance"] * (residual.variants is None))
        table.columns = ["estimate"] if residual.variants is None else table.columns.map(str)
        return [number_section(f"Residuals: {facts(fitted.design)['Residuals']}", table)]
    matrices, found = cov_time(fitted), []
    assert matrices is not None
    for variant in table.index:
        matrix = matrices if residual.variants is None else matrices.loc[variant]
        variances = np.diag(matrix)
        shown = (matrix / np.sqrt(np.outer(variances, variances))).assign(variance=variances)
        title = "Residual correlation" + ("" if residual.variants is None else f": {variant}")
        found.append(number_section(title, shown.rename(index=str, columns=str)))
    return found


def notes(fitted: Fitted) -> list[str]:
    design, found = fitted.design, []
    for level, root in zip(design.levels, fitted.envelope.covariances(fitted.problem.coordinates).frame_roots):
        if root.size and (rank := np.sum(np.linalg.svd(root, compute_uv=False) >= SINGULAR)) < len(root):
            whose = f" of {level.name!r}" * (len(design.levels) > 1)
            found.append(
                f"The random-effect covariance{whose} is singular (rank {rank} of {len(root)}). "
                "That is a valid maximum on the boundary."
            )
    if (residual := design.residual) is None:
        return found
    if residual.kind in ("ar1", "car1") and design.time is not None:
        unit = "a day" if design.time.dtype.kind in "mM" else f"one unit of {design.time.name or 'time'}"
        found.append(f"rho is the correlation of a subject's residuals that lie {unit} apart.")
    if residual.kind == "unstructured" or residual.variants is not None:
        found.append("The variances of the residual structure are multiples of the variance component Residual.")
    if fitted.r > 1:
        found.append("All responses share the residual structure.")
    return found
