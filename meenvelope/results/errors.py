"""The standard errors of a result, and its bootstraps."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.inference.intervals import max_t_pvalues
from meenvelope.inference.uncertainty import Uncertainty
from meenvelope.results import labels
from meenvelope.results.analysis import Resampling
from meenvelope.results.bootstrap import BootstrapResults
from meenvelope.results.estimates import Estimates
from meenvelope.results.options import COV_TYPES, as_seed, check_choice, check_count, check_flag, check_jobs

Self = TypeVar("Self", bound="Errors")

_ADJUSTMENTS = (
    "max-t",
    "bonferroni",
    "sidak",
    "holm",
    "holm-sidak",
    "simes-hochberg",
    "hommel",
    "fdr_bh",
    "fdr_by",
    "fdr_tsbh",
    "fdr_tsbky",
)


class Errors(Estimates):
    @property
    def cov_type(self) -> str:
        """``"bootstrap"``, ``"asymptotic"`` or ``"robust"``."""
        return self._cov_type

    def get_robustcov_results(self: Self, cov_type: str = "robust", *, correction: bool = True) -> Self:
        """Return the same fit with another kind of standard errors.

        Parameters
        ----------
        cov_type : {"robust", "asymptotic", "bootstrap"}
        correction : bool
            As in ``fit``.

        Returns
        -------
        EnvelopeResults
        """
        cov_type = check_choice("cov_type", cov_type, COV_TYPES)
        return type(self)(self._analysis, self._u, cov_type, check_flag("correction", correction))

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._analysis.uncertainty(self._u, self._cov_type, self._correction)

    @property
    def _to_frame(self) -> Array:
        """Row i is the contrast, in the frame, of coefficient i in (response, term) order."""
        x_basis = self._analysis.study.coordinates.x_basis
        return np.einsum("jk,ia->ijka", x_basis, self._estimate.root).reshape(self._estimate.params.size, -1)

    @cached_property
    def _root(self) -> Array:
        root = self._to_frame @ self._uncertainty.root
        if self._u == 0:
            root[np.tile(~self._design.free.any(axis=1), self._r)] = 0
        return root

    @property
    def _bse(self) -> Array:
        return np.linalg.norm(self._root, axis=1).reshape(self._r, -1).T

    @cached_property
    def _df(self) -> Array:
        return self._uncertainty.df(self._to_frame).reshape(self._r, -1).T

    def _column(self, name: str) -> pd.DataFrame:
        return labels.by_term(self._design, self.summary_frame()[name].to_numpy().reshape(self._r, -1).T)

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, terms x responses. They take ``u`` as given."""
        return labels.by_term(self._design, self._bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`; NaN for coefficients that ``u = 0`` fixes at zero."""
        return labels.by_term(self._design, labels.ratio(self._estimate.params, self._bse))

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values, from t distributions with the degrees of freedom in `summary_frame`."""
        return self._column("pvalue")

    @property
    def se_ratio(self) -> pd.DataFrame:
        """The standard model's errors over these, by the same method and on the same resamples."""
        if self._cov_type != "bootstrap":
            return labels.by_term(self._design, labels.ratio(self.standard._bse, self._bse))
        analysis = self._analysis
        ours, theirs = (
            analysis.bootstrap(analysis.default_plan(u), analysis.options.n_jobs) for u in (self._u, self._r)
        )
        errors = [one.take(other.draws).params.std(axis=0, ddof=1) for one, other in ((theirs, ours), (ours, theirs))]
        return labels.by_term(self._design, labels.ratio(*errors))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Returns
        -------
        DataFrame
            Indexed by (response, term) both ways. It can be singular when ``u < r``.
        """
        index = labels.coefficient_index(self._design)
        return pd.DataFrame(self._root @ self._root.T, index=index, columns=index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by (response, term), with columns ``coef``, ``std_err``, ``t``, ``df``, ``pvalue``,
            ``ci_lower`` and ``ci_upper``.
        """
        return labels.coefficient_frame(self._design, self._estimate.params, self._bse, self._df, alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by (response, term). As in statsmodels, column 0 is the lower limit and 1 the upper.
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def adjusted_pvalues(self, method: str = "holm") -> pd.DataFrame:
        """Return p-values adjusted over the responses, one family for each term.

        Parameters
        ----------
        method : str
            A method of ``statsmodels.stats.multitest.multipletests``, such as ``"holm"`` or ``"fdr_bh"``,
            or ``"max-t"``: the step-down method of Westfall and Young on the cluster bootstrap, which
            gains from the correlation between responses. It gives no p-value below 1 / (n_boot + 1).

        Returns
        -------
        DataFrame
            Terms x responses.
        """
        from statsmodels.stats.multitest import multipletests

        check_choice("method", method, _ADJUSTMENTS)
        pvalues = self.pvalues.to_numpy(copy=True)
        analysis = self._analysis
        for j in np.flatnonzero(np.isfinite(pvalues).all(axis=1)):
            if method == "max-t":
                replicates = analysis.bootstrap(analysis.default_plan(self._u), analysis.options.n_jobs).params
                pvalues[j] = np.maximum(pvalues[j], max_t_pvalues(self._estimate.params[j], replicates[:, j]))
            else:
                with np.errstate(divide="ignore"):  # Sidak's formula at a p-value of one
                    pvalues[j] = multipletests(pvalues[j], method=method)[1]
        return labels.by_term(self._design, pvalues)

    def _resample(
        self, target: str, n_boot: int | None, kind: str, search: bool, rng: Any, n_jobs: int | None
    ) -> BootstrapResults:
        options = self._analysis.options
        plan = Resampling(
            self._u,
            check_choice("kind", kind, ("cluster", "parametric")),
            target,
            options.n_boot if n_boot is None else check_count("n_boot", n_boot, 2),
            options.seed if rng is None else as_seed(rng),
            check_flag("search", search),
        )
        return BootstrapResults(self._analysis, plan, options.n_jobs if n_jobs is None else check_jobs(n_jobs))

    def bootstrap(
        self,
        n_boot: int | None = None,
        *,
        kind: str = "cluster",
        reselect: bool = False,
        search: bool = False,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> BootstrapResults:
        """Bootstrap the fit and keep the replicates.

        Parameters
        ----------
        n_boot : int, optional
            The number of resamples. This, `rng` and `n_jobs` default to the values given to ``fit``.
        kind : {"cluster", "parametric"}
            Draw whole subjects with replacement, or simulate normal responses from the fit.
        reselect : bool
            Choose ``u`` again in each replicate, by the criterion given to ``fit`` (BIC if ``u`` was an
            integer), so that the errors include the uncertainty of that choice.
        search : bool
            Search each resample for its global maximum. By default a replicate climbs from the study's
            maximum and from its close rivals, which is about ten times faster.
        rng : int or numpy.random.Generator, optional
        n_jobs : int, optional

        Returns
        -------
        BootstrapResults
        """
        if check_flag("reselect", reselect) and self._analysis.options.u == "cv":
            raise ValueError(
                'reselect=True cannot repeat u="cv": a subject drawn twice would be in the training and the '
                'held-out fold at once. Fit with u="bic", "bicc", "aic" or "lrt".'
            )
        return self._resample("reselect" if reselect else "fixed", n_boot, kind, search, rng, n_jobs)

    def average(
        self, n_boot: int | None = None, *, search: bool = False, rng: Any = None, n_jobs: int | None = None
    ) -> BootstrapResults:
        """Average the coefficients over ``u`` with BIC weights (Eck and Cook 2017).

        The fits are by maximum likelihood, also under REML. Errors come from a cluster bootstrap that
        weights each resample afresh.

        Parameters
        ----------
        n_boot, search, rng, n_jobs
            As in `bootstrap`.

        Returns
        -------
        BootstrapResults
            Its ``params`` are the average.
        """
        return self._resample("average", n_boot, "cluster", search, rng, n_jobs)
