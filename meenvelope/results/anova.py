"""Type III tests."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from meenvelope.post.labels import labelled
from meenvelope.post.means.anova import Anova
from meenvelope.report.means import anova_summary
from meenvelope.report.summary import Summary
from meenvelope.results.printable import Printable


class AnovaResults(Printable):
    """Type III tests of the terms, made by ``EnvelopeResults.anova``.

    Printing it, or showing it in a notebook, gives its `summary`.
    """

    def __init__(self, anova: Anova) -> None:
        self._anova = anova

    def summary_frame(self) -> pd.DataFrame:
        """Return the tests for each response.

        Returns
        -------
        DataFrame
            Indexed by (response, term), with ``statistic`` (F), ``pvalue``, ``df_constraint``, ``df_denom`` and
            ``test``, which says whose estimates were tested. A term that ``u = 0`` fixes has NaN.
        """
        return self._anova.for_each_response()

    def joint_test(self) -> pd.DataFrame:
        """Test for each term whether it moves any response, as ``wald_test`` does.

        Returns
        -------
        DataFrame
            Indexed by term, with the columns of `summary_frame`.
        """
        return self._anova.jointly()

    def summary(self, title: str | None = None, *, labels: Mapping[Any, Any] | None = None) -> Summary:
        """Return the printable tables: the joint tests, and then each response's.

        Parameters
        ----------
        title : str, optional
        labels : dict, optional
            Printed names and units, as in ``effect_table``.

        Returns
        -------
        Summary
        """
        with labelled(labels, self._anova.fitted.design):
            return anova_summary(self._anova, title)
