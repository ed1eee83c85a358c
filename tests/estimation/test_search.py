"""The search for the global maximum."""

import numpy as np
import pytest
from studies import model_of

from meenvelope.estimation.search.maxima import Search
from meenvelope.estimation.search.newton import maximize
from meenvelope.simulation import simulate


def test_neighbouring_fits_rescue_one_that_is_stuck_at_a_poor_maximum():
    data = model_of(*simulate(200, 4, 2, 1, 1, omega0=[2, 5, 12], signal=0.3, rng=0))._problem.pooled
    search = Search(data)
    search.add(range(4))
    best = search.best(1)
    poor = maximize(data, best.covariances.with_envelope(np.array([1])))
    assert poor.deviance > best.deviance + 10
    search.maxima[1] = [poor]
    search.finish()
    assert search.best(1).deviance == pytest.approx(best.deviance, abs=1e-3)
