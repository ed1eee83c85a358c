"""A bootstrap that keeps its replicates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from meenvelope.fitting.joint.fit import Resampled
from meenvelope.post import coefficients, replicates
from meenvelope.post.labels import labelled
from meenvelope.report.bootstrap import bootstrap_summary
from meenvelope.report.summary import Summary
from meenvelope.results.statsmodels_habits import refuse_statsmodels_helper

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class BootstrapResults:
    """Replicates of a fit, with their standard errors and intervals.

    Made by ``EnvelopeResults.bootstrap`` and ``EnvelopeResults.average``. Every method that gives
    intervals takes ``method``: ``"normal"`` (the estimate plus and minus a t quantile times the standard
    error), ``"percentile"`` or ``"bca"``. The last two need 1,000 replicates or more to be stable, and
    ``"bca"`` adds up to 100 jackknife fits.
    """

    def __init__(self, resampled: Resampled) -> None:
        self._resampled = resampled

    def __repr__(self) -> str:
        kept = self.n_boot - self.n_failed
        return f"<BootstrapResults: {kept} of {self.n_boot} {self._resampled.plan.kind} replicates>"

    def _column(self, name: str) -> pd.DataFrame:
        return coefficients.column(self._resampled, name)

    @property
    def n_boot(self) -> int:
        """The number of resamples drawn."""
        return self._resampled.replicates.n_boot

    @property
    def n_failed(self) -> int:
        """The number of resamples left out."""
        return sum(self.failures.values())

    @property
    def failures(self) -> dict[str, int]:
        """The number of resamples left out, by cause."""
        return dict(self._resampled.replicates.failures)

    @property
    def u(self) -> pd.Series:
        """The ``u`` of each replicate; for an average, the one with the largest weight."""
        return replicates.dimensions(self._resampled)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates from the study itself, terms x responses."""
        refuse_statsmodels_helper()
        return self._column("coef")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard deviations of the replicates, terms x responses."""
        return self._column("std_err")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of `params` over `bse`."""
        return self._column("pvalue")

    @property
    def replicates(self) -> pd.DataFrame:
        """The coefficients: one row a replicate, columns (response, term)."""
        return replicates.coefficient_replicates(self._resampled)

    @property
    def variance_replicates(self) -> pd.DataFrame:
        """The lower triangles of ``cov_resid`` and ``cov_re``: one row a replicate."""
        return replicates.variance_replicates(self._resampled)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates.

        Returns
        -------
        DataFrame
            Indexed by (response, term) both ways.
        """
        return self.replicates.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "percentile", "bca"}

        Returns
        -------
        DataFrame
            Indexed by (response, term); column 0 is the lower limit and 1 the upper.
        """
        return self.summary_frame(alpha, method)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Return the coefficient table.

        Parameters
        ----------
        alpha, method
            As in `conf_int`. The p-values do not depend on `method`.

        Returns
        -------
        DataFrame
            As ``EnvelopeResults.summary_frame``.
        """
        return replicates.summary_frame(self._resampled, alpha, method)

    def t_test(self, r_matrix: Any) -> "ContrastResults":
        """Test linear combinations of the coefficients one at a time, with these replicates' standard errors.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in ``EnvelopeResults.t_test``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from meenvelope.report import noted_tests

        return noted_tests.t_test(self._resampled, r_matrix)

    def wald_test(self, r_matrix: Any) -> "ContrastResults":
        """Test linear constraints jointly, as ``EnvelopeResults.wald_test`` does.

        Where that needs the standard model's test, the standard model is fitted to the same resamples.

        Parameters
        ----------
        r_matrix : str, array_like or tuple

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from meenvelope.report import noted_tests

        return noted_tests.wald_test(self._resampled, r_matrix)

    def wald_test_terms(self) -> "WaldTestResults":
        """Test for each term whether it moves any response, as `wald_test` does.

        A main effect beside an interaction is tested at the reference level of the other factor.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        from meenvelope.report import noted_tests

        return noted_tests.wald_test_terms(self._resampled)

    def adjusted_pvalues(self, method: str = "holm") -> pd.DataFrame:
        """Return p-values adjusted over the responses, one family for each term.

        Parameters
        ----------
        method : str
            As in ``EnvelopeResults.adjusted_pvalues``; ``"max-t"`` uses these replicates.

        Returns
        -------
        DataFrame
            Terms x responses.
        """
        return coefficients.adjusted_pvalues(self._resampled, method)

    def variance_components(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Return the entries of ``cov_resid`` and ``cov_re`` with their standard errors and intervals.

        Parameters
        ----------
        alpha, method
            As in `conf_int`. Normal intervals for a variance can reach below zero.

        Returns
        -------
        DataFrame
            Indexed by (matrix, row, column), with ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.
            For an average they belong to the ``u`` with the largest weight.
        """
        return replicates.variance_components(self._resampled, alpha, method)

    def summary(
        self, alpha: float = 0.05, method: str = "normal", *, labels: Mapping[Any, Any] | None = None
    ) -> Summary:
        """Return printable coefficient tables.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        labels : dict, optional
            Printed names and units, as in ``effect_table``.

        Returns
        -------
        Summary
        """
        with labelled(labels, self._resampled.design):
            return bootstrap_summary(self._resampled, alpha, method)
