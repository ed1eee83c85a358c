"""A fit beside statsmodels' MixedLM."""

import pandas as pd

from meenvelope._docstrings import documented
from meenvelope.post.comparing.mixedlm import Comparison
from meenvelope.post.labels import Labels, labelled
from meenvelope.report.mixedlm import mixedlm_summary
from meenvelope.report.summary import Printable, Summary


@documented
class MixedLMComparison(Printable):
    """Estimates, standard errors, p-values and standard error ratios of three models, made by ``compare_mixedlm``.

    Printing it, or showing it in a notebook, gives its `summary`.
    """

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    @property
    def table(self) -> pd.DataFrame:
        """Indexed by (response, term), with columns (model, statistic).

        The models are ``mixedlm``, ``standard`` and ``envelope``. The statistics are ``coef``, ``std_err``,
        ``pvalue`` and, for the first two, ``se_ratio``: their standard error over the envelope's.
        """
        return self._comparison.table.copy()

    @property
    def status(self) -> pd.Series:
        """For each response, ``"ok"`` or what went wrong in MixedLM."""
        return self._comparison.status.copy()

    def summary(self, *, labels: Labels = None) -> Summary:
        """Return the printable tables, one for each response."""
        with labelled(labels, self._comparison.fitted.design):
            return mixedlm_summary(self._comparison)
