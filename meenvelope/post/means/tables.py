"""The numbers of a table of means, trends or contrasts."""

import numpy as np
import pandas as pd

from meenvelope._arguments import check_fraction
from meenvelope.fitting.fitted import Fitted
from meenvelope.post.frames import contrast_frame
from meenvelope.post.hypotheses import JointTest, over_responses
from meenvelope.post.means.adjustment import Adjustment, adjusted
from meenvelope.post.means.estimates import Axis, Estimates
from meenvelope.post.means.logs import transformed_back
from meenvelope.post.names import Names, term_columns


def summary_frame(estimates: Estimates, adjustment: Adjustment, alpha: float) -> pd.DataFrame:
    alpha = check_fraction("alpha", alpha)
    frame = contrast_frame(estimates.fitted.coefficients.for_each_response(estimates.rows), estimates.index, alpha)
    return transformed_back(adjusted(estimates, frame, adjustment, alpha), estimates.logs, estimates.is_contrast)


def joint_tests(estimates: Estimates) -> pd.DataFrame:
    """For each contrast, the test that it is zero for every response."""
    untestable = JointTest(np.nan, np.nan, 0, np.nan, "")  # the formula makes it zero
    tests = [over_responses(estimates.fitted, row[None]) if row.any() else untestable for row in estimates.rows]
    return pd.DataFrame(tests, index=estimates.cells)


def of_terms(fitted: Fitted, terms: Names) -> Estimates:
    """The coefficients themselves, as contrasts."""
    names, design = term_columns(fitted.design, terms), fitted.design
    rows = np.eye(len(design.x_names))[[design.x_names.index(name) for name in names]]
    return Estimates(fitted, (), (Axis("term", names),), rows, is_contrast=True)
