"""A bootstrap that keeps its replicates."""

from functools import cached_property

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.estimation.criteria import bic_weights
from meenvelope.estimation.estimate import Estimate
from meenvelope.inference.intervals import bca_interval, bootstrap_df, percentile_interval
from meenvelope.inference.resampling import Replicates, jackknife
from meenvelope.inference.wald import critical_value
from meenvelope.report.summary import Summary
from meenvelope.report.tables import coefficient_sections
from meenvelope.results import labels
from meenvelope.results.analysis import Analysis, Resampling, deviances
from meenvelope.results.options import check_choice, check_fraction

_METHODS = ("normal", "percentile", "bca")


def _components(source: Estimate | Replicates) -> Array:
    """The lower triangles of Σ_ε and Σ_b, along the last axis."""
    matrices = (source.cov_resid, source.cov_re)
    return np.concatenate([matrix[(..., *np.tril_indices(matrix.shape[-1]))] for matrix in matrices], axis=-1)


def _flat(params: Array) -> Array:
    return params.swapaxes(-1, -2).reshape(*params.shape[:-2], -1)


class BootstrapResults:
    """Replicates of a fit, with their standard errors and intervals.

    Made by ``EnvelopeResults.bootstrap`` and ``EnvelopeResults.average``. Every method that gives
    intervals takes ``method``: ``"normal"`` (the estimate plus and minus a t quantile times the standard
    error), ``"percentile"`` or ``"bca"``. The last two need 1,000 replicates or more to be stable, and
    ``"bca"`` adds up to 100 jackknife fits.
    """

    def __init__(self, analysis: Analysis, plan: Resampling, n_jobs: int | None) -> None:
        self._analysis, self._plan, self._n_jobs = analysis, plan, n_jobs
        self._design = analysis.study.design
        self._replicates = analysis.bootstrap(plan, n_jobs)

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.n_boot - self.n_failed} of {self.n_boot} {self._plan.kind} replicates>"

    @property
    def n_boot(self) -> int:
        """The number of resamples drawn."""
        return self._replicates.n_boot

    @property
    def n_failed(self) -> int:
        """The number of resamples left out."""
        return sum(self._replicates.failures.values())

    @property
    def failures(self) -> dict[str, int]:
        """The number of resamples left out, by cause."""
        return dict(self._replicates.failures)

    @property
    def _draws(self) -> pd.Index:
        return pd.Index(self._replicates.draws, name="replicate", copy=True)

    @property
    def u(self) -> pd.Series:
        """The ``u`` of each replicate; for an average, the one with the largest weight."""
        return pd.Series(self._replicates.u, index=self._draws, name="u", copy=True)

    @cached_property
    def _params(self) -> Array:
        analysis = self._analysis
        if self._plan.target != "average":
            return analysis.estimate(self._plan.u).params
        maxima = analysis.contenders()
        weights = bic_weights(analysis.study.reduced, deviances(maxima))
        return np.sum([weights[u] * fits[0].params for u, fits in maxima.items()], axis=0)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates from the study itself, terms x responses."""
        return labels.by_term(self._design, self._params)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard deviations of the replicates, terms x responses."""
        return labels.by_term(self._design, self._replicates.params.std(axis=0, ddof=1))

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of `params` over `bse`."""
        pvalues = self.summary_frame()["pvalue"].to_numpy()
        return labels.by_term(self._design, pvalues.reshape(self._params.shape[::-1]).T)

    @property
    def replicates(self) -> pd.DataFrame:
        """The coefficients: one row a replicate, columns (response, term)."""
        return pd.DataFrame(
            _flat(self._replicates.params), self._draws, labels.coefficient_index(self._design), copy=True
        )

    @property
    def _component_index(self) -> pd.MultiIndex:
        design = self._design
        random = [f"{response}:{term}" for term in design.z_names for response in design.response_names]
        entries = [
            (matrix, names[i], names[j])
            for matrix, names in (("cov_resid", design.response_names), ("cov_re", random))
            for i, j in zip(*np.tril_indices(len(names)))
        ]
        return pd.MultiIndex.from_tuples(entries, names=["matrix", "row", "column"])

    @property
    def variance_replicates(self) -> pd.DataFrame:
        """The lower triangles of ``cov_resid`` and ``cov_re``: one row a replicate."""
        return pd.DataFrame(_components(self._replicates), self._draws, self._component_index)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates.

        Returns
        -------
        DataFrame
            Indexed by (response, term) both ways.
        """
        return self.replicates.cov()

    @property
    def _df(self) -> Array:
        return np.array(bootstrap_df(len(self._design.group_labels), len(self._replicates.draws)))

    @cached_property
    def _jackknife(self) -> Replicates:
        return jackknife(self._analysis.refitter(self._plan), self._plan.seed, self._n_jobs)

    def _interval(self, estimate: Array, of_variances: bool, alpha: float, method: str) -> Array:
        def values(source: Replicates) -> Array:
            return _components(source) if of_variances else _flat(source.params)

        alpha, replicates = check_fraction("alpha", alpha), values(self._replicates)
        if check_choice("method", method, _METHODS) == "percentile":
            return percentile_interval(replicates, alpha)
        if method == "bca":
            return bca_interval(estimate, replicates, values(self._jackknife), alpha)
        return estimate[:, None] + np.outer(critical_value(alpha, self._df) * replicates.std(axis=0, ddof=1), [-1, 1])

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
        return pd.DataFrame(
            self._interval(_flat(self._params), False, alpha, method), labels.coefficient_index(self._design)
        )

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
        frame = labels.coefficient_frame(self._design, self._params, self.bse.to_numpy(), self._df, alpha)
        frame[["ci_lower", "ci_upper"]] = self.conf_int(alpha, method).to_numpy()
        return frame

    def variance_components(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Return the entries of ``cov_resid`` and ``cov_re`` with their errors and intervals.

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
        analysis = self._analysis
        source = analysis.estimate(self._plan.u)
        if self._plan.target == "average":
            maxima = analysis.contenders()
            source = maxima[int(bic_weights(analysis.study.reduced, deviances(maxima)).argmax())][0]
        estimate = _components(source)
        lower, upper = self._interval(estimate, True, alpha, method).T
        errors = _components(self._replicates).std(axis=0, ddof=1)
        return pd.DataFrame(
            {"estimate": estimate, "std_err": errors, "ci_lower": lower, "ci_upper": upper},
            self._component_index,
        )

    def summary(self, alpha: float = 0.05, method: str = "normal") -> Summary:
        """Return printable coefficient tables.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Summary
        """
        plan = self._plan
        shares = ", ".join(
            f"u = {u} in {share:.0%}" for u, share in self.u.value_counts(normalize=True).sort_index().items()
        )
        treatment = {
            "fixed": f"The errors take u = {plan.u} as given.",
            "reselect": f"The estimates are at u = {plan.u}. The replicates chose {shares}.",
            "average": f"The estimates average over u by BIC weights. The replicates gave most weight to {shares}.",
        }
        facts = {
            "Bootstrap": plan.kind,
            "Replicates": f"{self.n_boot - self.n_failed:,}",
            "Intervals": method,
            "Seed": str(plan.seed),
        }
        notes = [treatment[plan.target], *([self._replicates.describe_failures()] if self.n_failed else [])]
        title = "BIC-Weighted Envelope Results" if plan.target == "average" else "Envelope Bootstrap Results"
        return Summary(title, facts, coefficient_sections(self.summary_frame(alpha, method), alpha), notes)
