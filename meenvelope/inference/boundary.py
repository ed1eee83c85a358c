"""The likelihood-ratio test of covariance matrices that are zero, and so on the edge of their range."""

import numpy as np
from scipy import special

_DRAWS = 20_000  # directions, for a p-value good to about 1%
_DRAW_CELLS = 2**24  # of all the drawn matrices: large ones vary less, and get fewer draws


def boundary_pvalue(statistic: float, df: int, orders: list[int]) -> float:
    """Of the `df` parameters, those of positive semidefinite matrices of these orders are zero (Self and Liang 1987).

    The statistic is the squared length of a standard normal vector after projecting those matrices on their cone.
    That is exact for balanced data and many clusters; with few it is conservative.
    """
    if statistic <= 0:
        return 1.0
    free = df - sum(order * (order + 1) // 2 for order in orders)
    if all(order == 1 for order in orders):
        positive = np.arange(len(orders) + 1)
        tails = np.where(free + positive > 0, special.chdtrc(np.maximum(free + positive, 1), statistic), 0)
        return float(special.comb(len(orders), positive) @ tails / 2.0 ** len(orders))
    # The length of the vector is chi-square whatever its direction, so only the direction has to be drawn.
    rng, count = np.random.default_rng(0), min(_DRAWS, _DRAW_CELLS // sum(order**2 for order in orders))
    kept = rng.chisquare(free, count) if free > 0 else np.zeros(count)
    total = kept.copy()
    for order in orders:
        draws = rng.standard_normal((count, order, order))
        values = np.linalg.eigvalsh(draws + draws.swapaxes(1, 2)) / 2
        kept += np.sum(np.maximum(values, 0) ** 2, axis=1)
        total += np.sum(values**2, axis=1)
    return float(np.sum(special.chdtrc(df, statistic * total[kept > 0] / kept[kept > 0])) / count)
