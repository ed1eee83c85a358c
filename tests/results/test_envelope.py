"""The attributes of results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import model_of


def test_the_envelope_decomposition(castle_fit):
    fit = castle_fit
    basis = np.hstack([fit.gamma, fit.gamma0])
    assert_allclose(basis.T @ basis, np.eye(6), atol=1e-12)
    assert_allclose(fit.gamma @ fit.eta, fit.params[1:].T, atol=1e-12)
    assert_allclose(fit.gamma @ fit.omega @ fit.gamma.T + fit.gamma0 @ fit.omega0 @ fit.gamma0.T, fit.cov_resid)
    assert (fit.gamma.max() == fit.gamma.abs().max()).all()
    assert fit.cov_re.index[1] == ("Intercept", "np.log(robbery)")
    assert (fit.nobs, fit.n_groups, fit.df_modelwc) == (550, 50, 6 + 16 + 21 + 21)
    assert fit.bic == pytest.approx(fit.selection["bic"].min())
    assert fit.optimizer.gradient_norm < 1e-4 < 1 < fit.optimizer.starts
    assert fit.model.blocks[1].Y.shape == (11, 6)


def test_results_never_change(study):
    data = study[0].copy()
    results, twin = (model_of(frame, study[1]).fit(3, n_boot=5) for frame in (data, study[0]))
    data.iloc[:, 2:] = 0.0
    for name in ("params", "bse", "gamma", "cov_re", "random_effects", "fittedvalues", "selection"):
        frame = getattr(results, name)
        frame.iloc[:] = 0.0
        assert getattr(results, name).equals(getattr(twin, name))
    results.model.fit(0)
    assert str(results.summary()) == str(twin.summary())
    with pytest.raises(AttributeError):
        results.u = 2


def test_bad_arguments_to_results(fit):
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.conf_int(95)
    with pytest.raises(ValueError, match="'cluster' and 'parametric'"):
        fit.bootstrap(kind="wild")
    with pytest.raises(ValueError, match="'subject' and 'population'"):
        fit.predict(level=0)
    with pytest.raises(ValueError, match="from 0 to 3"):
        fit.at(4)
