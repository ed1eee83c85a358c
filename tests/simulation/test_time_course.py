"""The simulated trial with a baseline and a growing effect."""

import numpy as np

from meenvelope import MixedEnvelope
from meenvelope.simulation import accord_like


def test_the_trial_over_time_follows_its_truth():
    data, truth = accord_like(rng=0, time_course=True)
    sizes = data.groupby("month").size()
    assert sizes[0] == sizes[12] == 2054 and 1100 < sizes[48] < 1220
    assert data.query("month == 0").notna().all(axis=None)
    first = data.query("month == 12")
    stays = first["id"].isin(data.query("month == 24")["id"])
    assert first["distress"][~stays].mean() > first["distress"][stays].mean() + 3
    formula = "mental + distress ~ " + truth.formula.split("~")[1]
    res = MixedEnvelope.from_formula(formula, data, groups="id").fit(2, cov_type="asymptotic")
    assert np.abs((res.params - truth.params[["mental", "distress"]]) / res.bse).to_numpy().max() < 3
