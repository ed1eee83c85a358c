"""t tests and Wald tests of the coefficients."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.relaxed import Relaxed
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
    test: str  # the model whose estimates were tested: "envelope", "relaxed" or "standard"


def _in_frame(fitted: Fitted, matrix: Array, values: Array, u: int) -> tuple[wald.Hypothesis, Array]:
    """The hypothesis for an envelope of dimension u, and B."""
    coordinates = fitted.problem.coordinates
    mean = fitted.estimate.unconstrained().frame_mean(coordinates)
    centred = values - matrix @ (coordinates.x_basis @ coordinates.offset).T.ravel()
    return wald.Hypothesis(fitted.coefficients.in_frame(matrix), centred, mean, coordinates.p, u), mean


def joint_test(fitted: Fitted, matrix: Array, values: Array) -> JointTest:
    """Test (m, r k) constraints together; on the standard model if they leave the envelope undetermined."""
    is_relaxed = isinstance(fitted, Relaxed)
    envelope = fitted.plain if is_relaxed else fitted
    hypothesis, mean = _in_frame(envelope, matrix, values, fitted.u)
    if not hypothesis.keeps_envelope(envelope.coefficients.uncertainty.root):
        return joint_test(fitted.standard, matrix, values)
    if is_relaxed:
        hypothesis, mean = _in_frame(fitted, matrix, values, fitted.r)
    uncertainty = fitted.coefficients.uncertainty
    contrasts, values = hypothesis.testable(uncertainty.root)
    with single_threaded():
        statistic, df, pvalue = wald.wald_test(contrasts, values, mean, uncertainty)
    model = "relaxed" if is_relaxed else "standard" if fitted.u == fitted.r else "envelope"
    return JointTest(statistic, pvalue, len(contrasts), df, model)


def t_test(fitted: Fitted, hypothesis: Any) -> "ContrastResults":
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = read_constraints(fitted.design, hypothesis)
    found = fitted.coefficients.for_matrix(matrix)
    t = ratio(found.estimate - values, found.std_err)
    return ContrastResults(t=t, sd=found.std_err, effect=found.estimate, df_denom=found.df)


def wald_test(fitted: Fitted, hypothesis: Any) -> "ContrastResults":
    from statsmodels.stats.contrast import ContrastResults

    statistic, _, rank, df, _ = joint_test(fitted, *read_constraints(fitted.design, hypothesis))
    if rank == 0:
        raise ValueError(f"There is nothing to test: at u = {fitted.u} the model fixes these coefficients.")
    if np.isnan(statistic):
        raise ValueError(f"There are too few subjects or replicates to test {rank} constraints jointly.")
    if np.isinf(df):
        return ContrastResults(statistic=statistic * rank, distribution="chi2", dist_args=(rank,), df_denom=rank)
    return ContrastResults(F=statistic, df_num=rank, df_denom=df)


def wald_test_terms(fitted: Fitted) -> "WaldTestResults":
    from meenvelope.post.term_tests import TermTests

    design, r = fitted.design, fitted.r
    identity = np.eye(len(design.x_names))
    tests = [
        joint_test(fitted, np.kron(np.eye(r), identity[list(columns)]), np.zeros(r * len(columns)))
        for columns in design.terms.values()
    ]
    table = pd.DataFrame(tests, index=list(design.terms))
    models = table.pop("test")
    if fitted.cov_type == "bootstrap" or fitted.correction:
        return TermTests("F", table, models)
    table["statistic"] *= table["df_constraint"]
    return TermTests("chi2", table.drop(columns="df_denom"), models)
