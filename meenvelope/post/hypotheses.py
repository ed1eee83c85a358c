"""t tests and Wald tests of the coefficients."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.fitting.fitted import Fitted
from meenvelope.inference import wald
from meenvelope.post.constraints import read_constraints
from meenvelope.post.frames import ratio

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class JointTest(NamedTuple):
    statistic: float  # F
    pvalue: float
    df_constraint: int
    df_denom: float


def joint_test(fitted: Fitted, matrix: Array, values: Array) -> JointTest:
    """Test (m, r k) constraints together; on the standard model if the envelope would be left undetermined."""
    coefficients, coordinates = fitted.coefficients, fitted.problem.coordinates
    mean, uncertainty = fitted.estimate.frame_mean(coordinates), coefficients.uncertainty
    centred = values - matrix @ (coordinates.x_basis @ coordinates.offset).T.ravel()
    hypothesis = wald.Hypothesis(coefficients.in_frame(matrix), centred, mean, coordinates.p, fitted.u)
    if not hypothesis.keeps_envelope(uncertainty.root):
        return joint_test(fitted.standard, matrix, values)
    contrasts, values = hypothesis.testable(uncertainty.root)
    statistic, df, pvalue = wald.wald_test(contrasts, values, mean, uncertainty)
    return JointTest(statistic, pvalue, len(contrasts), df)


def t_test(fitted: Fitted, hypothesis: Any) -> "ContrastResults":
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = read_constraints(fitted.design, hypothesis)
    found = fitted.coefficients.for_matrix(matrix)
    t = ratio(found.estimate - values, found.std_err)
    return ContrastResults(t=t, sd=found.std_err, effect=found.estimate, df_denom=found.df)


def wald_test(fitted: Fitted, hypothesis: Any) -> "ContrastResults":
    from statsmodels.stats.contrast import ContrastResults

    statistic, _, rank, df = joint_test(fitted, *read_constraints(fitted.design, hypothesis))
    if rank == 0:
        raise ValueError(f"There is nothing to test: at u = {fitted.u} the model fixes these coefficients.")
    if np.isnan(statistic):
        raise ValueError(f"There are too few subjects or replicates to test {rank} constraints jointly.")
    if np.isinf(df):
        return ContrastResults(statistic=statistic * rank, distribution="chi2", dist_args=(rank,), df_denom=rank)
    return ContrastResults(F=statistic, df_num=rank, df_denom=df)


def wald_test_terms(fitted: Fitted) -> "WaldTestResults":
    from statsmodels.stats.contrast import WaldTestResults

    design, r = fitted.design, fitted.r
    identity = np.eye(len(design.x_names))
    tests = [
        joint_test(fitted, np.kron(np.eye(r), identity[list(columns)]), np.zeros(r * len(columns)))
        for columns in design.terms.values()
    ]
    table = pd.DataFrame(tests, index=list(design.terms))
    if fitted.cov_type == "bootstrap" or fitted.correction:
        return WaldTestResults(None, "F", None, table=table)
    table["statistic"] *= table["df_constraint"]
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
