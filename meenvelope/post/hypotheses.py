"""t tests and Wald tests of the coefficients."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.design import Design
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.relaxed import Relaxed
from meenvelope.formula.spelling import spelling
from meenvelope.inference import wald
from meenvelope.post.constraints import read_constraints

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class JointTest(NamedTuple):
    statistic: float  # F
    pvalue: float
    df_constraint: int
    df_denom: float
    test: str  # the model whose estimates were tested: "envelope", "relaxed" or "standard"


def _as_typed(fitted: Fitted, matrix: Array, values: Array) -> tuple[Array, Array]:
    """The (m, kr) constraints on B in the frame, and their (m,) values."""
    coordinates = fitted.problem.coordinates
    return fitted.coefficients.in_frame(matrix), values - matrix @ (coordinates.x_basis @ coordinates.offset).T.ravel()


def _in_frame(fitted: Fitted, matrix: Array, values: Array, u: int) -> tuple[wald.Hypothesis, Array]:
    """The hypothesis for an envelope of dimension u, and B."""
    coordinates = fitted.problem.coordinates
    mean = fitted.estimate.unconstrained().frame_mean(coordinates)
    return wald.Hypothesis(*_as_typed(fitted, matrix, values), mean, coordinates.p, u), mean


def _principal(contrasts: Array, values: Array, root: Array) -> tuple[Array, Array]:
    """The same orthonormal constraints, turned to be uncorrelated.

    The denominator's df depend a little on the rows that state a hypothesis. These depend on the hypothesis alone,
    not on how it was typed or how factors are coded.
    """
    spread = contrasts @ root
    turn = np.linalg.eigh(spread @ spread.T)[1].T
    return turn @ contrasts, turn @ values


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
    contrasts, targets = hypothesis.testable(uncertainty.root)
    with single_threaded():
        if fitted.correction == "satterthwaite" and len(contrasts) == len(matrix):
            contrasts, targets = _as_typed(fitted, matrix, values)  # lmerTest's df follow the rows as they are given
        else:
            contrasts, targets = _principal(contrasts, targets, uncertainty.root)
        statistic, df, pvalue = wald.wald_test(contrasts, targets, mean, uncertainty)
    model = "relaxed" if is_relaxed else "standard" if fitted.u == fitted.r else "envelope"
    return JointTest(statistic, pvalue, len(contrasts), df, model)


def over_responses(fitted: Fitted, rows: Array) -> JointTest:
    """Test that (m, k) combinations of the terms are zero for every response."""
    return joint_test(fitted, np.kron(np.eye(fitted.r), rows), np.zeros(fitted.r * len(rows)))


def t_test(fitted: Fitted, hypothesis: Any) -> "ContrastResults":
    from meenvelope.post.noted_tests import TTests

    matrix, values, labels = read_constraints(fitted.design, hypothesis)
    return TTests(fitted.coefficients.for_matrix(matrix), values, labels)


def wald_test(fitted: Fitted, hypothesis: Any) -> "ContrastResults":
    from statsmodels.stats.contrast import ContrastResults

    matrix, values, _ = read_constraints(fitted.design, hypothesis)
    statistic, _, rank, df, _ = joint_test(fitted, matrix, values)
    if rank == 0:
        raise ValueError(f"There is nothing to test: at u = {fitted.u} the model fixes these coefficients.")
    if np.isnan(statistic):
        raise ValueError(f"There are too few subjects or replicates to test {rank} constraints jointly.")
    if np.isinf(df):
        return ContrastResults(statistic=statistic * rank, distribution="chi2", dist_args=(rank,), df_denom=rank)
    return ContrastResults(F=statistic, df_num=rank, df_denom=df)


def wald_test_terms(fitted: Fitted) -> "WaldTestResults":
    from meenvelope.post.noted_tests import TermTests

    design, identity = fitted.design, np.eye(len(fitted.design.x_names))
    tests = [over_responses(fitted, identity[list(columns)]) for columns in design.terms.values()]
    table = pd.DataFrame(tests, index=list(design.terms))
    models, notes = table.pop("test"), _on_main_effects(design)
    if fitted.cov_type == "bootstrap" or fitted.correction:
        return TermTests("F", table, models, notes)
    table["statistic"] *= table["df_constraint"]
    return TermTests("chi2", table.drop(columns="df_denom"), models, notes)


def _on_main_effects(design: Design) -> list[str]:
    parts = {term: set(spelling(term)) for term in design.terms}
    inner = [term for term in parts if any(parts[term] < other for other in parts.values())]
    if not inner:
        return []
    return [
        f"A term that is part of an interaction ({listing(inner)}) is tested where the interaction's other columns "
        "are zero: with the default coding, at the reference level. anova() averages over the levels."
    ]
