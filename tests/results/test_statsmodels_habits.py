"""statsmodels' helpers name our replacement."""

import pytest
from statsmodels.iolib import summary, summary2
from statsmodels.stats.anova import anova_lm


def test_statsmodels_tables_point_to_ours(fit):
    for helper in (summary2.summary_col, summary2.summary_params, summary.summary_params_frame):
        for results in (fit, fit.bootstrap()):
            with pytest.raises(TypeError, match="summary_frame"):
                helper(results)
    for fits in ([fit], [fit, fit.standard]):
        with pytest.raises((TypeError, AttributeError), match=r"anova\(\) for one fit"):
            anova_lm(*fits)


def test_statsmodels_attributes_point_to_ours(fit):
    with pytest.raises(AttributeError, match="Use wald_test"):
        fit.f_test("x1 = 0")
    assert not hasattr(fit, "fe_params") and not hasattr(fit, "anything")
