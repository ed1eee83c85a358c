"""Tests of hypotheses on a result."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from meenvelope._typing import Array
from meenvelope.inference.wald import Hypothesis, wald_test
from meenvelope.results.errors import Errors
from meenvelope.results.labels import ratio
from meenvelope.results.nesting import check_nested

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def _by_label(matrix: Any, names: list[str]) -> Any:
    """Put the columns of a labelled matrix in order. A coefficient that is not named counts as zero."""
    if not isinstance(matrix, (pd.DataFrame, pd.Series)):
        return matrix
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([f"{response}:{term}" for response, term in frame.columns], axis=1)
    if pd.api.types.is_integer_dtype(frame.columns):
        return frame.to_numpy(float)
    if unknown := [name for name in frame.columns if name not in names]:
        raise ValueError(f"The hypothesis names {unknown[0]!r}, which is not a coefficient such as {names[-1]!r}.")
    return frame.reindex(columns=names).fillna(0).to_numpy(float)


class Hypotheses(Errors):
    def _constraints(self, hypothesis: Any) -> tuple[Array, Array]:
        design = self._design
        names = [f"{response}:{term}" for response in design.response_names for term in design.x_names]
        if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
            hypothesis = _by_label(hypothesis[0], names), hypothesis[1]
        hypothesis = _by_label(hypothesis, names)
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nName coefficients as response:term, such as {names[-1]!r}, "
                f"or pass a matrix with {len(names)} columns in the order of cov_params()."
            ) from None
        if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
            raise ValueError("The hypothesis has a missing or infinite value.")
        if not constraint.coefs.any(axis=1).all():
            raise ValueError("A row of the hypothesis involves no coefficient.")
        return constraint.coefs, constraint.constants.ravel()

    def t_test(self, r_matrix: Any) -> "ContrastResults":
        """Test linear combinations of the coefficients one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A string such as ``"y1:trt = y2:trt, y1:age = 0.5"``, in which a coefficient is
            ``response:term``; a matrix with columns in the order of `cov_params`; or a pair of such a
            matrix and the values under the null hypothesis.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = self._constraints(r_matrix)
        effect = matrix @ self._estimate.params.T.ravel()
        errors = np.linalg.norm(matrix @ self._root, axis=1)
        # At u = 0 a difference of equal coefficients is fixed, and its error is rounding alone.
        errors[errors < 1e-11 * (np.abs(matrix) @ self._bse.T.ravel())] = 0
        df = self._uncertainty.df(matrix @ self._to_frame)
        return ContrastResults(t=ratio(effect - values, errors), sd=errors, effect=effect, df_denom=df)

    def _wald(self, matrix: Array, values: Array) -> tuple[float, float, int, float]:
        coordinates = self._analysis.study.coordinates
        mean = self._estimate.frame_mean(coordinates)
        centred = values - matrix @ (coordinates.x_basis @ coordinates.offset).T.ravel()
        hypothesis = Hypothesis(matrix @ self._to_frame, centred, mean, coordinates.p, self._u)
        if not hypothesis.keeps_envelope(self._uncertainty.root):
            return self.standard._wald(matrix, values)
        contrasts, values = hypothesis.testable(self._uncertainty.root)
        statistic, df, pvalue = wald_test(contrasts, values, mean, self._uncertainty)
        return statistic, pvalue, len(contrasts), df

    def wald_test(self, r_matrix: Any) -> "ContrastResults":
        """Test linear constraints on the coefficients jointly.

        The envelope can make constraints redundant. The test counts only those that remain: that a term
        moves no response is ``u`` constraints, not ``r``. That needs the other terms to determine the
        envelope. If they do not, as when it has one term, the standard model's test is returned.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test, or with ``correction=False`` a chi-square test.
        """
        from statsmodels.stats.contrast import ContrastResults

        statistic, _, rank, df = self._wald(*self._constraints(r_matrix))
        if rank == 0:
            raise ValueError(f"There is nothing to test: at u = {self._u} the model fixes these coefficients.")
        if np.isnan(statistic):
            raise ValueError(f"There are too few subjects or replicates to test {rank} constraints jointly.")
        if np.isinf(df):
            return ContrastResults(statistic=statistic * rank, distribution="chi2", dist_args=(rank,), df_denom=rank)
        return ContrastResults(F=statistic, df_num=rank, df_denom=df)

    def wald_test_terms(self) -> "WaldTestResults":
        """Test for each term whether it moves any response, as `wald_test` does.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term, with ``statistic``, ``pvalue``, ``df_constraint`` and
            for F tests ``df_denom``. Terms that ``u = 0`` fixes at zero are NaN.
        """
        from statsmodels.stats.contrast import WaldTestResults

        identity = np.eye(len(self._design.x_names))
        rows = {
            term: self._wald(np.kron(np.eye(self._r), identity[list(columns)]), np.zeros(self._r * len(columns)))
            for term, columns in self._design.terms.items()
        }
        table = pd.DataFrame(
            rows.values(), index=list(rows), columns=["statistic", "pvalue", "df_constraint", "df_denom"]
        )
        if self._cov_type == "bootstrap" or self._correction:
            return WaldTestResults(None, "F", None, table=table)
        table["statistic"] *= table["df_constraint"]
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))

    def compare_lr_test(self, restricted: "Hypotheses") -> tuple[float, float, int]:
        """Test a nested fit against this one by their likelihood ratio.

        The fit may have fewer terms, a smaller ``u`` or fewer random terms. In the last case the null
        hypothesis is on the boundary, and the p-value is conservative.

        Parameters
        ----------
        restricted : EnvelopeResults
            A maximum likelihood fit to the same rows and responses.

        Returns
        -------
        lr_stat : float
        p_value : float
        df_diff : int
        """
        if not isinstance(restricted, Hypotheses):
            raise TypeError(f"restricted must be the results of a meenvelope fit; got {type(restricted).__name__}.")
        if any(fit.reml or fit.method != "ml" for fit in (self, restricted)):
            raise ValueError('A likelihood-ratio test needs maximum likelihood: fit both with reml=False, method="ml".')
        df = self.df_modelwc - restricted.df_modelwc
        if df <= 0:
            raise ValueError(
                f"The restricted fit has {restricted.df_modelwc} parameters and this one {self.df_modelwc}. "
                "Call compare_lr_test on the larger fit, and pass the smaller."
            )
        check_nested(restricted._analysis.study, restricted.u, self._analysis.study, self.u)
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        return statistic, float(special.chdtrc(df, statistic)), df
