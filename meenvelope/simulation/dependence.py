"""What a simulated study can have beyond the paper's: correlation over time, sites and dropout."""

import numpy as np
import pandas as pd
from scipy import special

from meenvelope._typing import Array
from meenvelope.estimation.linalg import pieces
from meenvelope.over_time import FORMS

_PERSISTENT = 0.3  # of the variance: shared by all visits where each lag has a correlation, so as not to be AR(1)
_SPREAD_GROWTH = 0.15  # of the first visit's standard deviation, at each later one that has its own
_DROPOUT_SLOPE = 1.0  # log-odds of leaving for each standard deviation of the last y1


def over_time(residual: str, rho: float, first: Array, second: Array) -> Array:
    """R's entries for pairs of times, which count from 1."""
    form, lags = FORMS[residual], np.abs(first - second)
    correlation = rho ** (lags if form.holds("car1") else np.sign(lags))
    if form.holds("toeplitz"):
        correlation = _PERSISTENT + (1 - _PERSISTENT) * correlation
    if form.by_visit:
        return correlation * (1 + _SPREAD_GROWTH * (first - 1)) * (1 + _SPREAD_GROWTH * (second - 1))
    return correlation


def correlate(noise: Array, frame: pd.DataFrame, residual: str, rhos: Array) -> Array:
    """Turn independent (N, r) rows, sorted by subject, into ones with covariance R. `rhos` has one for each row."""
    noise, time = noise.copy(), frame["visit"].to_numpy(float)
    sizes = np.bincount(frame["id"].to_numpy() - 1)
    for size in np.unique(sizes):
        table = (np.cumsum(sizes) - sizes)[sizes == size, None] + np.arange(size)
        for rows in (table[part] for part in pieces(len(table), size * size)):
            matrices = over_time(residual, rhos[rows[:, :1, None]], time[rows, None], time[rows[:, None]])  # type: ignore[arg-type]
            noise[rows] = np.linalg.cholesky(matrices) @ noise[rows]
    return noise


def site_columns(ids: Array, sites: list[int]) -> dict[str, Array]:
    """Each row's cluster at each level, outermost first. Clusters are as equal in size as they can be."""
    columns, inner, count = {}, ids - 1, ids.max()
    for depth, number in reversed(list(enumerate(sites, 1))):
        if not 1 < number < count:
            raise ValueError(f"sites must rise from the outermost level and stay between 2 and n - 1; got {sites}.")
        inner, count = inner * number // count, number
        columns["site" if depth == 1 else f"site_{depth}"] = inner + 1
    return dict(reversed(columns.items()))


def drop_out(rng: np.random.Generator, data: pd.DataFrame, share: float) -> pd.DataFrame:
    """Remove the later visits of about this share of the subjects. The higher y1 was, the likelier they leave."""
    from scipy import optimize

    ids, first = data["id"].to_numpy(), data["y1"].to_numpy()
    can_leave = np.append(ids[1:] == ids[:-1], False)  # after this visit
    if not 0 < share < len(np.unique(ids[can_leave])) / ids.max():
        raise ValueError(
            f"dropout must be at least 0 and below the share of subjects with a second visit; got {share!r}."
        )
    tendency = _DROPOUT_SLOPE * (first - first.mean()) / first.std()

    def staying(shift: float) -> float:
        return float(np.exp(np.bincount(ids - 1, can_leave * special.log_expit(-tendency - shift))).mean())

    shift = optimize.brentq(lambda shift: staying(shift) - (1 - share), -100, 100)
    leaves = pd.Series(rng.random(len(ids)) < special.expit(tendency + shift))
    return data[(leaves.groupby(ids).cumsum() - leaves == 0).to_numpy()].reset_index(drop=True)
