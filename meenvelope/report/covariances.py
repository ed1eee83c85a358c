"""What a summary says of the random effects and the residuals."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from meenvelope._wording import listing, unique_names
from meenvelope.data.order import SHOWN_LEVELS
from meenvelope.data.time import unit_of
from meenvelope.design import Design
from meenvelope.estimation.covariance.level_chart import SINGULAR
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.joint.variances import cov_time, residual_params
from meenvelope.post.labels import level_name, printed
from meenvelope.report.formats.content import Section
from meenvelope.report.tables import number_section


def facts(design: Design) -> dict[str, str]:
    names = unique_names(["Observations", "Groups", *(level.name for level in design.levels)])[2:]
    found = {f"No. {name}": f"{len(level.labels):,}" for name, level in zip(names, design.levels) if len(names) > 1}
    if design.re_structure != "unstructured":
        found["Random effects"] = design.re_structure
    if (residual := design.residual) is not None:
        by = "" if residual.variants is None else f" by {printed(str(residual.variants.name), False)}"
        found["Residuals"] = (residual.kind or ("covariances" if residual.is_material else "variances")) + by
    if design.weights is not None:
        found["Weights"] = design.sources.columns.get("weights", "given")
    return found


def sections(fitted: JointFit, responses: Sequence[str]) -> list[Section]:
    return [number_section("Variance components (std. dev.)", _components(fitted).loc[responses]), *over_time(fitted)]


def _components(fitted: JointFit) -> pd.DataFrame:
    design, estimate = fitted.design, fitted.estimate
    variances = np.concatenate([np.sum(root**2, axis=1) for root in (*estimate.roots, estimate.root)])
    return pd.DataFrame(np.sqrt(variances).reshape(-1, fitted.r).T, design.response_names, component_names(design))


def component_names(design: Design) -> list[str]:
    levels = design.levels
    pairs = [(term, level.name) for level in levels for term in level.z_names]
    names = [f"{printed(term)} | {printed(name)}" if len(levels) > 1 else term for term, name in pairs]
    return list(unique_names([*names, "Residual"]))


def over_time(fitted: JointFit) -> list[Section]:
    residual, table = fitted.design.residual, residual_params(fitted.problem, fitted.estimate.serial)
    if residual is None or table is None:
        return []
    variant_name = str if residual.variants is None else partial(level_name, str(residual.variants.name))
    if not residual.form.holds("unstructured"):
        table = table.T.drop(index=["variance"] * (residual.variants is None), errors="ignore")
        table.columns = ["estimate"] if residual.variants is None else table.columns.map(str)
        return [number_section(f"Residuals: {facts(fitted.design)['Residuals']}", table, str, variant_name)]
    matrices, found = cov_time(fitted), []
    assert matrices is not None
    visit_name = partial(level_name, str(matrices.columns.name))
    for variant in table.index:
        matrix = matrices if residual.variants is None else matrices.loc[variant]
        variances = np.diag(matrix)
        values = np.column_stack([matrix / np.sqrt(np.outer(variances, variances)), variances])
        shown = pd.DataFrame(values, matrix.index, list(unique_names([*map(str, matrix.columns), "variance"])))
        title = "Residual correlation" + ("" if residual.variants is None else f": {variant_name(str(variant))}")
        found.append(number_section(title, shown.rename(index=str), visit_name, visit_name))
    return found


def notes(fitted: JointFit) -> list[str]:
    design, found = fitted.design, []
    for level, root in zip(design.levels, fitted.envelope.covariances(fitted.problem.coordinates).frame_roots):
        if root.size and (rank := np.sum(np.linalg.svd(root, compute_uv=False) >= SINGULAR)) < len(root):
            whose = f" of {level.name!r}" * (len(design.levels) > 1)
            found.append(
                f"The random-effect covariance{whose} is singular (rank {rank} of {len(root)}). "
                "That is a valid maximum on the boundary."
            )
    if design.has_cohorts:
        return found
    is_shared = design.residual is not None and fitted.r > 1
    return found + on_residuals(design) + ["All responses share the residual structure."] * is_shared


def on_residuals(design: Design) -> list[str]:
    residual = design.residual
    has_variances = residual is not None and (residual.form.by_visit or residual.variants is not None)
    multiples = "The variances of the residual structure are multiples of the variance component Residual."
    return on_time(design) + [multiples] * has_variances


def on_time(design: Design) -> list[str]:
    """How the residual structure reads `time`."""
    residual = design.residual
    if residual is None or residual.kind is None or design.time is None:
        return []
    if residual.visits is None:
        return [f"rho is the correlation of a subject's residuals that lie {unit_of(design.time)} apart."]
    visits, places = residual.visits, residual.places
    if residual.form.time == "label":
        return [f"Each value of {visits.name} is a visit; their order and spacing do not matter."]
    note = f"A lag is a step along {listing(visits[places[0] : places[-1] + 1], SHOWN_LEVELS)} of {visits.name}."
    if len(empty := np.setdiff1d(np.arange(places[0], places[-1]), places)):
        note += f" Without rows, but counted as a step: {listing(visits[empty])}."
    has_one_rho = not residual.form.holds("toeplitz")
    return [note + " rho is the correlation of a subject's residuals one step apart." * has_one_rho]
