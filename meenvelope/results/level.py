"""One level of random effects."""

from typing import Any

import pandas as pd

from meenvelope.fitting.protocol import Fit
from meenvelope.post import variances


class LevelResults:
    """The random effects of one grouping factor, as found in the results' ``levels``."""

    def __init__(self, fitted: Fit, depth: int) -> None:
        self._fitted, self._depth = fitted, depth

    def __repr__(self) -> str:
        level = self._fitted.design.levels[self._depth]
        return f"<LevelResults: {self.n_groups:,} clusters of {level.name!r}, random terms {list(level.z_names)}>"

    @property
    def n_groups(self) -> int:
        """The number of clusters."""
        return len(self._fitted.design.levels[self._depth].labels)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, indexed by (random term, response).

        For `MultiMixedLM` each response has its own: the rows are (response, random term).
        """
        return self._fitted.cov_re(self._depth)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional means: one row a cluster, columns (random term, response)."""
        return variances.random_effects(self._fitted, self._depth)

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """For each cluster, the conditional covariance, taking the parameters as known."""
        return self._fitted.random_effects_cov(self._depth)
