"""Simulated studies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import envelope_of, model_of

from meenvelope.simulation import accord_like, paper_simulation, run_study, simulate


@pytest.mark.parametrize("distribution", ["normal", "t", "skewed"])
def test_simulated_data_have_their_stated_parameters(distribution):
    data, truth = simulate(
        8000, 2, 2, 2, 1, visits=[3, 5], omega0=1, distribution=distribution, no_effect=["x2"], rng=0
    )
    results = model_of(data, truth).fit(2)
    assert (truth.params.loc["x2"] == 0).all()
    for name in ("params", "cov_resid", "cov_re"):
        pd.testing.assert_frame_equal(getattr(results, name), getattr(truth, name), atol=0.06, rtol=0.1)


def test_seeds_and_missing_cells():
    (one, truth), (other, same) = (simulate(2000, missing=0.3, rng=seed, parameter_rng=7) for seed in (0, 1))
    assert one.equals(simulate(2000, missing=0.3, rng=0, parameter_rng=7)[0])
    assert truth.params.equals(same.params)
    assert not one.equals(other)
    assert one[truth.params.columns].isna().to_numpy().mean() == pytest.approx(0.3, abs=0.01)
    assert one["y2"].isna().corr(one["y1"]) > 0.4
    short, long = (run_study(lambda rng: {"draw": rng.random()}, runs) for runs in (2, 3))
    assert short.equals(long[:2])


def test_presets():
    data, truth = paper_simulation(False, rng=0)
    assert set(data.groupby("id").size()) == set(range(5, 10))
    assert (data.groupby("id")[list(truth.params.index[1:])].nunique().max() > 1).tolist() == [True] * 3 + [False] * 3
    assert_allclose(np.linalg.eigvalsh(truth.cov_resid), [0.01] + [100] * 9)
    data, truth = accord_like(rng=0)
    assert (data["id"].nunique(), (data.groupby("id").size() == 4).sum(), truth.params.shape[1]) == (2054, 1156, 9)
    assert envelope_of(truth.cov_resid.to_numpy(), truth.params.to_numpy()[1:].T).shape[1] == truth.u == 2
