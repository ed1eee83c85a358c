"""The paper's rivals."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import orth, subspace_angles
from studies import envelope_of, model_of

from meenvelope import MixedEnvelope, ResponseEnvelope, comparison
from meenvelope.simulation import paper_illustration, simulate


@pytest.mark.parametrize("shared_axes", [False, True])
def test_proposition_1_and_its_corollary(shared_axes):
    truth, visits = simulate(r=4, p=1, u=2, omega=[1, 2], rng=0)[1], 3
    cov_resid, beta = truth.cov_resid.to_numpy(), truth.params.to_numpy()[1:].T
    cov_re = cov_resid @ cov_resid if shared_axes else truth.cov_re.to_numpy()
    ones = np.ones((visits, 1))
    wide = envelope_of(np.kron(ones @ ones.T, cov_re) + np.kron(np.eye(visits), cov_resid), np.kron(ones, beta))
    phi = envelope_of(cov_resid / visits + cov_re, beta)
    assert wide.shape[1] == phi.shape[1] == (2 if shared_axes else 4)  # never more than r, of r J = 12
    assert subspace_angles(wide, np.kron(ones, phi)).max() < 1e-7


def test_the_wide_envelope():
    data, truth = paper_illustration(300, rng=0)
    shuffled = model_of(data.sample(frac=1, random_state=0), truth, time="visit")
    wide = comparison.wide_envelope(shuffled, 10)
    last = smf.ols("y2 ~ group", data.query("visit == 5")).fit()
    assert_allclose(wide.params["y2@5"], last.params)
    with pytest.raises(ValueError, match="each subject once"):
        comparison.wide_envelope(model_of(data[1:], truth))
    with pytest.raises(ValueError, match="'visit' changes"):
        comparison.wide_envelope(MixedEnvelope.from_formula("y1 + y2 ~ visit", data, groups="id"))


def test_ols_and_the_pooled_envelope(holed_fit, holed_study):
    data, truth = holed_study
    assert_allclose(comparison.ols(holed_fit.model)["y2"], smf.ols("y2 ~ x1 + x2 + x3", data).fit().params)
    assert_allclose(
        comparison.pooled_envelope(holed_fit.model, 1).params,
        ResponseEnvelope.from_formula(truth.formula, data).fit(1).params,
    )
    with pytest.raises(ValueError, match="complete responses"):
        comparison.response_pls(holed_fit.model)


def test_pls_with_one_predictor_projects_on_a_krylov_space():
    model = model_of(*simulate(30, 4, 1, rng=0))
    y, x = model.endog - model.endog.mean(axis=0), model.exog[:, 1]
    basis, slopes = orth(np.c_[y.T @ x, y.T @ y @ y.T @ x]), comparison.ols(model).loc["x1"]
    assert_allclose(comparison.response_pls(model, 2).loc["x1"], basis @ basis.T @ slopes)
    assert_allclose(comparison.response_pls(model, 4), comparison.ols(model))
    chosen = comparison.response_pls(model)
    assert_allclose(chosen, comparison.response_pls(model, chosen.attrs["u"]))


def test_rivals_keep_the_constant_free(study):
    data = study[0].assign(arm=study[0]["id"] % 3)
    models = [
        MixedEnvelope.from_formula(f"y1 + y2 ~ {arm} + x1", data, groups="id") for arm in ("C(arm)", "0 + C(arm)")
    ]
    one, other = (comparison.pooled_envelope(model, 1) for model in models)
    assert (one.llf, one.df_modelwc) == pytest.approx((other.llf, other.df_modelwc))
