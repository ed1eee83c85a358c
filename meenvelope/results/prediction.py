"""Predictions with their intervals."""

import numpy as np
import pandas as pd

from meenvelope._docstrings import documented
from meenvelope._typing import Array
from meenvelope.fitting.protocol import Prediction
from meenvelope.inference.contrasts import critical_value


@documented
class PredictionResults:
    """Predicted means with confidence and prediction intervals, made by ``EnvelopeResults.get_prediction``."""

    def __init__(self, prediction: Prediction) -> None:
        self._prediction, self._mean = prediction, prediction.mean

    def __repr__(self) -> str:
        return f"<PredictionResults: {len(self._mean):,} rows, {self._mean.shape[1]} responses>"

    def _like_mean(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=self._mean.index.copy(), columns=self._mean.columns.copy())

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """Rows x responses."""
        return self._mean.copy()

    @property
    def se_mean(self) -> pd.DataFrame:
        """The standard error of the mean: from the coefficients and, for a known subject, from its random effects."""
        return self._like_mean(np.sqrt(self._prediction.mean_variance))

    @property
    def se_obs(self) -> pd.DataFrame:
        """The standard error of a new observation: adds the residual and, for the population, the random effects.

        Unlike `se_mean`, it needs the new rows' random-effect columns, ``time``, ``residual_by`` and ``weights``.
        """
        if self._prediction.lacking:
            raise ValueError(self._prediction.lacking)
        return self._like_mean(np.sqrt(self._prediction.obs_variance))

    def _limits(self, obs: bool, alpha: float) -> list[Array]:
        df = self._prediction.obs_df if obs else self._prediction.mean_df
        half = critical_value(alpha, df) * (self.se_obs if obs else self.se_mean).to_numpy()
        return [self._mean.to_numpy() - half, self._mean.to_numpy() + half]

    def _wide(self, names: list[str], values: list[Array]) -> pd.DataFrame:
        columns = pd.MultiIndex.from_product([self._mean.columns, names], names=["response", None])
        return pd.DataFrame(np.stack(values, axis=-1).reshape(-1, len(columns)), self._mean.index.copy(), columns)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the mean or for a new observation.

        Parameters
        ----------
        obs : bool
            True for prediction intervals.

        Returns
        -------
        DataFrame
            For each response, columns ``lower`` and ``upper``.
        """
        return self._wide(["lower", "upper"], self._limits(obs, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with both kinds of interval.

        Returns
        -------
        DataFrame
            For each response, statsmodels' columns ``mean``, ``mean_se``, ``mean_ci_lower``,
            ``mean_ci_upper``, ``obs_ci_lower`` and ``obs_ci_upper``. The last two are NaN if the rows lack a
            column that `se_obs` needs.
        """
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        unknown = [self._prediction.obs_variance] * 2
        limits = self._limits(False, alpha) + (unknown if self._prediction.lacking else self._limits(True, alpha))
        return self._wide(names, [self._mean.to_numpy(), self.se_mean.to_numpy(), *limits])
