"""Naming our replacement when statsmodels' helpers are given our results.

They expect one response, and would fail on the shape of an array. They call no method by which results could
answer for themselves, so the first attribute that they read looks at who is asking.
"""

import sys

_REPLACEMENTS = {
    "statsmodels.iolib": "Use summary() or summary_frame(); to set fits side by side, "
    'pd.concat({"a": a.summary_frame(), "b": b.summary_frame()}, axis=1).',
    "statsmodels.stats.anova": "Use anova() for one fit, and compare_lr_test() for two.",
    "statsmodels.stats.contrast": "Use marginal_means(...).contrast(), t_test() or summary_frame().",
    "statsmodels.stats.outliers_influence": "Use get_influence(), outliers() and plot_diagnostics().",
    "statsmodels.graphics": "Use plot_diagnostics() or marginal_means(...).plot().",
}
_ATTRIBUTES = {
    "fe_params": "Use params.",
    "bse_fe": "Use bse.",
    "df_resid": "Use the df column of summary_frame().",
    "f_test": "Use wald_test().",
    "scale": "Use cov_resid.",
    "summary2": "Use summary() or summary_frame().",
    "t_test_pairwise": 'Use marginal_means(...).contrast("pairwise").',
}


def _advice_for_reader() -> str | None:
    reader = sys._getframe(3).f_globals.get("__name__", "")  # above this, its caller here, and the results' member
    return next((advice for module, advice in _REPLACEMENTS.items() if str(reader).startswith(module)), None)


def refuse_statsmodels_helper() -> None:
    if advice := _advice_for_reader():
        raise TypeError(f"This statsmodels function cannot read meenvelope's results. {advice}")


def refuse_statsmodels_attribute(name: str) -> None:
    if advice := _advice_for_reader() or _ATTRIBUTES.get(name):
        raise AttributeError(f"meenvelope's results have no attribute {name!r}. {advice}")
