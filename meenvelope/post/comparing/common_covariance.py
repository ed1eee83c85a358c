"""Whether the levels of `heteroscedastic` have one covariance."""

import numpy as np
from scipy import special

from meenvelope.fitting.joint.fit import JointFit


def common_covariance_test(fitted: JointFit) -> tuple[float, float, int]:
    """The ratio of the restricted likelihoods at u = r, with Box's correction. For group means alone it is his M test.

    At a smaller u the envelope would turn towards whatever differences chance has made.
    """
    problem, r = fitted.problem, fitted.r
    if not fitted.design.has_cohorts:
        raise ValueError('This model has one covariance. Fit it with heteroscedastic=, such as heteroscedastic="arm".')
    data, shares = problem.pooled, problem.coordinates.structure.shares
    df = np.maximum(shares * data.strata.within_df - (data.k - min(data.q, 1)) / len(shares), r)
    correction = (np.sum(1 / df) - 1 / df.sum()) * (2 * r * r + 3 * r - 1) / (6 * (r + 1) * (len(df) - 1))
    statistic = float(fitted.analysis.gain_over_common_covariance * (1 - correction))
    count = (len(df) - 1) * r * (r + 1) // 2
    return statistic, float(special.chdtrc(count, statistic)), count
