"""The influence of a subject who alone holds a level, against fits without that subject."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from trials import trial

from meenvelope import MixedEnvelope, MultiMixedLM

FORMULA = "y1 + y2 ~ x + C(site) + (1 | id)"


def lone(n_sites=3, site=99, subjects=24):
    data = trial(subjects).reset_index(drop=True)
    data = data.assign(site=np.where(data["id"] == 5, site, data["id"] % n_sites))
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    data.loc[data.index[data["id"] == 5][0], ["x", "y1"]] = 8, 5
    return data


FITS = {
    "each": lambda data: MultiMixedLM.from_formula(FORMULA, data).fit(),
    "standard": lambda data: MixedEnvelope.from_formula(FORMULA, data).fit(2, cov_type="asymptotic"),
    "envelope": lambda data: MixedEnvelope.from_formula(FORMULA, data).fit(1, cov_type="asymptotic"),
}


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("site", [99, -1], ids=["last level", "reference level"])
def test_the_other_coefficients_count(kind, site):
    data = lone(site=site)
    res, rest = FITS[kind](data), FITS[kind](data[data["id"] != 5])
    influence = res.get_influence()
    changes = influence.dfbeta.loc[5].unstack(0)
    assert set(changes.dropna().index) == (set(rest.params.index) if site > 0 else {"x"})
    assert_allclose(changes.dropna(), (res.params - rest.params).loc[changes.dropna().index], atol=2e-4)
    assert influence.summary_frame().index[0] == 5
    known = [("y1", term) for term in changes.dropna().index]
    change, covariance = influence.dfbeta.loc[5, known], res.cov_params().loc[known, known]
    if kind != "envelope":
        expected = change @ np.linalg.solve(covariance, change) / len(known)
        assert influence.cooks_distance.loc[5, "y1"] == pytest.approx(expected)


@pytest.mark.parametrize("n_sites", [3, 20])
def test_with_the_variances_held_it_is_generalised_least_squares(n_sites):
    data = lone(n_sites, subjects=60)
    res = FITS["each"](data)
    x = np.column_stack(
        [np.ones(len(data)), np.equal.outer(data["site"].to_numpy(), [*range(1, n_sites), 99]), data["x"]]
    )
    ids = data["id"].to_numpy()
    v = res.scale["y1"] * np.eye(len(data)) + res.cov_re.loc["y1"].iloc[0, 0] * np.equal.outer(ids, ids)
    white = np.linalg.solve(np.linalg.cholesky(v), np.column_stack([x, data["y1"]]))
    found = res.get_influence(refit=False).dfbeta["y1"]
    for subject in (5, 6):
        rest = np.linalg.lstsq(white[ids != subject, :-1], white[ids != subject, -1], rcond=None)[0]
        rest[-2] = np.nan if subject == 5 else rest[-2]
        assert_allclose(found.loc[subject], res.params["y1"] - rest, atol=1e-9)
