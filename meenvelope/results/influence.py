"""The influence of single subjects."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from meenvelope._docstrings import documented
from meenvelope.post.influence import Deletions
from meenvelope.post.labels import Labels, labelled
from meenvelope.post.names import Names
from meenvelope.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@documented
class InfluenceResults:
    """How far each subject moves each estimate, made by ``get_influence``.

    With nested levels a row is an outermost cluster. What cannot be estimated without that subject is NaN.
    """

    def __init__(self, deletions: Deletions) -> None:
        self._deletions = deletions

    def __repr__(self) -> str:
        count, r, _ = self._deletions.changes.shape
        how = "refitted" if self.refit else "approximate"
        return f"<InfluenceResults: {count:,} left out in turn, {r:,} responses, {how}>"

    @property
    def refit(self) -> bool:
        """Whether the model was fitted again without each subject. Otherwise the changes are approximate."""
        return self._deletions.is_exact

    @property
    def dfbeta(self) -> pd.DataFrame:
        """Subjects x (response, term): each estimate less the one without the subject."""
        return self._deletions.frame(self._deletions.changes)

    @property
    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta` over the fit's standard errors."""
        return self._deletions.frame(self._deletions.in_errors())

    @property
    def cooks_distance(self) -> pd.DataFrame:
        """Subjects x responses: the mean square of a response's changes, measured by their covariance."""
        return self._deletions.cooks_distance()

    def summary_frame(self) -> pd.DataFrame:
        """Return each subject's largest change, the largest first.

        Returns
        -------
        DataFrame
            Indexed by subject, with the ``response`` and ``term`` that it moves most, its ``dfbeta`` and ``dfbetas``
            there, and that response's ``cooks_distance``.
        """
        return self._deletions.largest()

    def plot(
        self, terms: Names = None, responses: Names = None, *, n_labels: int = 3, ax: Any = None, labels: Labels = None
    ) -> "Figure":
        """Plot each subject's influence, with the largest named.

        Parameters
        ----------
        terms : str or list of str, optional
            Show `dfbetas` for these terms, or rows of ``params``. By default Cook's distance is shown.
        responses : str or list of str, optional
            By default all, or the twelve that are moved most.
        n_labels : int
            How many subjects to name in a panel.
        ax : Axes or sequence of Axes, optional
            One for each response and term.
        """
        with labelled(labels, self._deletions.fitted.design):
            return plots.data.influence(self._deletions, terms, responses, n_labels, ax)
