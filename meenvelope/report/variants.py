"""What a summary says of a scaled or a heteroscedastic envelope."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from meenvelope._wording import listing
from meenvelope.estimation.covariance.variant_chart import FAR_SCALE, log_ratios
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.post import parameters
from meenvelope.post.comparing.likelihood_ratio import common_covariance_test
from meenvelope.post.labels import level_name, printed
from meenvelope.report.formats.content import Section
from meenvelope.report.tables import format_pvalue, number_section


def sections(fitted: JointFit, responses: Sequence[str]) -> list[Section]:
    scales, residual = parameters.scales(fitted), fitted.design.residual
    if scales is not None and scales.notna().all():
        return [number_section("Scales", scales.loc[list(responses)].to_frame())]
    if residual is None or residual.variants is None or not residual.is_material:
        return []
    name = str(residual.variants.name)
    levels = [level_name(name, str(level)) for level in residual.variants]
    table = pd.DataFrame(np.sqrt(fitted.estimate.residual_variances.T), fitted.design.response_names, levels)
    statistic, pvalue, df = common_covariance_test(fitted)
    test = f"Test of a common covariance: chi2({df}) = {statistic:.2f}, p-value {format_pvalue(pvalue, 4)}"
    section = number_section(f"Residual std. dev. by {printed(name)}", table.loc[list(responses)], columns=str)
    return [replace(section, footer=test)]


def notes(fitted: JointFit) -> list[str]:
    if fitted.design.has_cohorts:
        return [
            "The levels' covariances differ inside the envelope alone, and the variance component Residual is their "
            "mean. The test of a common one is made at u = r, and relies on normal residuals."
        ]
    if not fitted.design.scaled:
        return []
    found, far = ["The envelope is scaled: no result depends on the responses' units."], np.log(FAR_SCALE)
    if fitted.is_standard or not fitted.u:
        return [*found, f"At u = {fitted.u} the scales are not identified, and res.scales is NaN."]
    logs, names = log_ratios(fitted.envelope.scales), np.array(fitted.design.response_names)
    ends = [
        f"that of {listing(names[marks].tolist())} to {end}"
        for marks, end in ((logs < -far, "zero"), (logs > far, "infinity"))
        if marks.any()
    ]
    if ends:
        found.append(
            f"Scales have run to a boundary: {' and '.join(ends)}, relative to the others. The likelihood and the "
            "estimates are those of that limit, but the size of such a scale means nothing. Asymptotic standard "
            "errors treat it as free."
        )
    return found
