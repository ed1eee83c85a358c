"""The comparison with MixedLM."""

import numpy as np
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLM

from meenvelope import MixedEnvelope


def test_compare_mixedlm_marks_a_failure_and_goes_on(holed_study, monkeypatch):
    data = holed_study[0]
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1", data, groups="id").fit(1, cov_type="asymptotic")
    theirs = smf.mixedlm("y2 ~ x1", data.dropna(subset="y2"), groups="id").fit(reml=False)
    original, calls = MixedLM.fit, []

    def fail_once(self, **options):
        calls.append(1)
        if len(calls) == 1:
            raise np.linalg.LinAlgError("Singular matrix")
        return original(self, **options)

    monkeypatch.setattr(MixedLM, "fit", fail_once)
    compared = results.compare_mixedlm()
    assert compared.status.tolist() == ["failed: LinAlgError: Singular matrix", "ok"]
    table = compared.table.loc["y2"]
    assert_allclose(table["mixedlm", "coef"], theirs.fe_params, rtol=1e-6)
    assert_allclose(table["mixedlm", "se_ratio"], theirs.bse_fe / results.bse["y2"], rtol=1e-6)
    assert_allclose(table["standard", "pvalue"], results.standard.pvalues["y2"])
    assert "y1 (!)" in str(compared)


def test_compare_mixedlm_marks_a_fit_that_stops_short(study):
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1", study[0], groups="id").fit(2, cov_type="asymptotic")
    assert results.compare_mixedlm(gtol=10, start_params=np.array([0, 0, 30.0])).status.str.startswith("stopped").all()
