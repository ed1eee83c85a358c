"""Fitted values, random effects and predictions of a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope._warnings import DataWarning, warn
from meenvelope.design import Rows
from meenvelope.design.subjects import find_subjects
from meenvelope.estimation.sample import Sample
from meenvelope.inference import prediction
from meenvelope.inference.wald import critical_value
from meenvelope.results import labels
from meenvelope.results.hypotheses import Hypotheses
from meenvelope.results.options import check_choice


class PredictionResults:
    """Predicted means with confidence and prediction intervals, made by ``EnvelopeResults.get_prediction``."""

    def __init__(self, mean: pd.DataFrame, mean_variance: Array, noise_variance: Array, df: Array) -> None:
        self._mean, self._mean_variance, self._noise_variance, self._df = (
            mean,
            mean_variance,
            noise_variance,
            df,
        )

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
        """The error of the mean: from the coefficients and, for a known subject, from its random effects."""
        return self._like_mean(np.sqrt(self._mean_variance))

    @property
    def se_obs(self) -> pd.DataFrame:
        """The error of a new observation: adds the residual and, for the population, the random effects."""
        return self._like_mean(np.sqrt(self._mean_variance + self._noise_variance))

    def _limits(self, obs: bool, alpha: float) -> list[Array]:
        half = critical_value(alpha, self._df) * (self.se_obs if obs else self.se_mean).to_numpy()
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
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            For each response, columns ``lower`` and ``upper``.
        """
        return self._wide(["lower", "upper"], self._limits(obs, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with both kinds of interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            For each response, statsmodels' columns ``mean``, ``mean_se``, ``mean_ci_lower``,
            ``mean_ci_upper``, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        limits = [*self._limits(False, alpha), *self._limits(True, alpha)]
        return self._wide(names, [self._mean.to_numpy(), self.se_mean.to_numpy(), *limits])


@dataclass(frozen=True)
class _Source:
    """Rows that tell about subjects' random effects, and for each row to predict its subject there, or -1."""

    sample: Sample
    effects: Array
    group: Array


class Predictions(Hypotheses):
    @cached_property
    def _effects(self) -> Array:
        sample = self._analysis.study.sample
        if not sample.z.size:
            return np.zeros((sample.n_groups, 0))
        with single_threaded():
            return prediction.random_effects(sample, self._estimate)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional means of the random effects: one row a subject, columns (random term, response)."""
        return pd.DataFrame(
            self._effects, self._design.group_labels.copy(), labels.random_index(self._design), copy=True
        )

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """For each subject, the conditional covariance of its random effects, taking the parameters as known."""
        index = labels.random_index(self._design)
        with single_threaded():
            covariances = prediction.random_effect_covariances(self._analysis.study.sample, self._estimate)
        return {
            subject: pd.DataFrame(matrix, index, index)
            for subject, matrix in zip(self._design.group_labels, covariances)
        }

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted rows' means, with the random effects, as in MixedLM."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame:
        """Conditional residuals: the responses less `fittedvalues`. NaN where a response is missing."""
        return self._design.y - self.fittedvalues

    @property
    def resid_marginal(self) -> pd.DataFrame:
        """The responses less the population mean. NaN where a response is missing."""
        return self._design.y - self.predict(level="population")

    def _history_source(self, history: Any, rows: Rows) -> _Source:
        design = self._design
        if design.formula is None:
            if not isinstance(history, Mapping) or not {"endog", "exog"} <= set(history) <= {
                "endog",
                "exog",
                "groups",
                "exog_re",
            }:
                raise ValueError(
                    "For a model from arrays, history is a dict of endog, exog, groups and, if used, exog_re."
                )
            rest = {name: values for name, values in history.items() if name != "exog"}
            past = design.encode(history["exog"], need_groups=True, need_responses=True, **rest)
        else:
            past = design.encode(history, need_groups=True, need_responses=True)
        assert past.y is not None and past.z is not None and past.labels is not None and rows.labels is not None
        past_labels = past.labels.to_flat_index()
        usable = (
            np.isfinite(np.hstack([past.x, past.z])).all(axis=1) & ~np.isnan(past.y).all(axis=1) & past_labels.notna()
        )
        if not usable.any():
            raise ValueError("No row of history has a subject, all its predictors and a response.")
        codes, subjects = past_labels[usable].factorize()
        group = find_subjects(pd.Series(rows.labels.to_flat_index()), subjects)[1]
        if np.all(group < 0):
            raise ValueError(f"No subject in history, such as {subjects[0]!r}, is among the rows to predict.")
        sample = self._analysis.study.sample_of(past.y[usable], past.x[usable], past.z[usable], codes)
        return _Source(sample, prediction.random_effects(sample, self._estimate), group)

    def _rows(self, exog: Any, level: str, history: Any, groups: Any, exog_re: Any) -> tuple[Rows, list[_Source]]:
        design = self._design
        by_subject = check_choice("level", level, ("subject", "population")) == "subject" and bool(design.z_names)
        if history is not None and (exog is None or not by_subject):
            raise ValueError('history needs new rows to predict, a model with random effects, and level="subject".')
        if exog is not None and by_subject and design.lacks_group_column:
            if history is not None:
                raise ValueError("history needs the subjects in a column: build the model with groups= as its name.")
            if groups is None:
                warn(
                    "The model's groups are not a column of the data, so these are population predictions. "
                    'Pass groups= for subjects\' predictions, or level="population".',
                    DataWarning,
                )
        if exog is not None:
            rows = design.encode(exog, need_groups=history is not None, groups=groups, exog_re=exog_re)
        elif groups is None and exog_re is None:
            rows = Rows(design.x, design.z, None, None, design.group, design.index)
        else:
            raise ValueError("groups and exog_re describe new rows: pass those as exog.")
        sources = [] if history is None else [self._history_source(history, rows)]
        group = np.where(sources[0].group >= 0, -1, rows.group) if sources else rows.group
        if by_subject and np.any(group >= 0):
            sources.append(_Source(self._analysis.study.sample, self._effects, group))
        return rows, sources

    def _mean(self, rows: Rows, sources: list[_Source]) -> pd.DataFrame:
        mean = rows.x @ self._estimate.params
        for source in sources:
            assert rows.z is not None
            known = source.group >= 0
            effects = source.effects.reshape(len(source.effects), -1, self._r)
            mean[known] += np.einsum("nq,nqr->nr", rows.z[known], effects[source.group[known]])
        return labels.by_row(self._design, mean, rows.index)

    def predict(
        self,
        exog: Any = None,
        *,
        level: str = "subject",
        history: Any = None,
        groups: Any = None,
        exog_re: Any = None,
    ) -> pd.DataFrame:
        """Predict the mean responses.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows: a DataFrame with the formula's columns, or for a model from arrays the new ``exog``.
            By default the fitted rows.
        level : {"subject", "population"}
            ``"subject"`` adds the random effects of subjects that were fitted or are in `history`; other
            rows, and all rows if the subject column is absent, get the population mean. ``"population"``
            never adds them, like ``MixedLMResults.predict``.
        history : DataFrame or dict, optional
            Earlier visits, responses included, from which to predict subjects' random effects. For a
            subject that was fitted they replace its fitted rows. For a model from arrays, a dict with
            ``endog``, ``exog``, ``groups`` and, if the model has it, ``exog_re``.
        groups : array_like, optional
            The subject of each new row, if `exog` has no column for it.
        exog_re : array_like, optional
            For a model from arrays, the new rows' random-effect columns.

        Returns
        -------
        DataFrame
            Rows x responses, with the index of `exog`. A row with a missing predictor is NaN.
        """
        return self._mean(*self._rows(exog, level, history, groups, exog_re))

    def get_prediction(
        self,
        exog: Any = None,
        *,
        level: str = "subject",
        history: Any = None,
        groups: Any = None,
        exog_re: Any = None,
    ) -> PredictionResults:
        """Predict with confidence and prediction intervals.

        The intervals carry the uncertainty of the coefficients, by `cov_type`, and of the random effects.
        They take the covariances as known, so in small studies prefer ``reml=True``.

        Parameters
        ----------
        exog, level, history, groups, exog_re
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        rows, sources = self._rows(exog, level, history, groups, exog_re)
        design, estimate, coordinates = self._design, self._estimate, self._analysis.study.coordinates
        if rows.z is None and design.z_names:
            raise ValueError(
                f"Prediction intervals need the random-effect columns of the new rows: {', '.join(design.z_names)}."
            )
        z = np.zeros((len(rows.x), 0)) if rows.z is None else rows.z
        x, root = rows.x @ coordinates.x_basis, self._uncertainty.root
        variance = prediction.population_variances(estimate, x, root)
        noise = prediction.new_subject_variances(estimate, z)
        for source in sources:
            known = source.group >= 0
            with single_threaded():
                variance[known] = prediction.subject_variances(
                    source.sample,
                    estimate,
                    x[known],
                    z[known] @ coordinates.z_basis,
                    source.group[known],
                    root,
                )
            noise[known] = 0
        df = np.where(self._bse > 0, self._df, np.inf).min(axis=0)
        return PredictionResults(self._mean(rows, sources), variance, noise + estimate.cov_resid.diagonal(), df)

    def _missing_cells(self, root: Array | None) -> tuple[Array, Array]:
        if self._design.missing == "mean":
            raise ValueError('With missing="mean" the cells were filled before the fit. Use missing="available".')
        with single_threaded():
            return prediction.missing_cells(self._analysis.study.sample, self._estimate, root)

    def fill_missing(self) -> pd.DataFrame:
        """Return the responses with each missing cell replaced by its conditional mean.

        The mean is given everything observed on that subject, at this visit and the others.

        Returns
        -------
        DataFrame
            Fitted rows x responses. Observed cells are unchanged.
        """
        y = self._design.y
        filled = self.fittedvalues.to_numpy() + self._missing_cells(None)[0]
        return labels.by_row(self._design, np.where(np.isnan(y), filled, y))

    def fill_missing_se(self) -> pd.DataFrame:
        """Return the standard errors of `fill_missing` as predictions of the unseen values.

        Returns
        -------
        DataFrame
            Fitted rows x responses; zero for observed cells.
        """
        variances = self._missing_cells(self._uncertainty.root)[1]
        return labels.by_row(self._design, np.sqrt(variances) * np.isnan(self._design.y))
