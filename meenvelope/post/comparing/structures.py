"""Fits of the same data side by side, by their information criteria and likelihood ratios."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd

from meenvelope.fitting.by_response.fit import ByResponseFit
from meenvelope.fitting.joint.fit import JointFit
from meenvelope.fitting.protocol import Fit
from meenvelope.post.comparing.likelihood_ratio import check_comparable, likelihood_ratio_test
from meenvelope.post.parameters import n_parameters


def _by_response(fits: Sequence[ByResponseFit], work: Callable[[list[JointFit]], Any]) -> dict[str, Any]:
    """For the responses that every fit has. One that `work` refuses is left out, unless all are."""
    names = fits[0].design.response_names
    if any(one.design.response_names != names for one in fits):
        raise ValueError("The fits must have the same responses, in the same order.")
    found, refusal = {}, ValueError("No response was fitted by all the models.")
    for j in np.flatnonzero(np.all([one.solution.is_fitted for one in fits], axis=0)).tolist():
        try:
            found[names[j]] = work([one.alone(j) for one in fits])
        except ValueError as error:
            refusal = error
    if not found:
        raise refusal
    return found


def ratio_tests(large: ByResponseFit, small: ByResponseFit, boundary: bool | None) -> pd.DataFrame:
    found = _by_response([large, small], lambda pair: likelihood_ratio_test(pair[0], pair[1], boundary))
    frame = pd.DataFrame.from_dict(found, orient="index", columns=["lr_stat", "pvalue", "df_diff"])
    return frame.reindex(pd.Index(large.design.response_names, name="response"))


def _table(names: list[Any], fits: list[JointFit]) -> pd.DataFrame:
    rows, sizes = [], [n_parameters(one) for one in fits]
    for fit, size in zip(fits, sizes):
        check_comparable(fits[0], fit)
        deviance, test = fit.estimate.deviance, (None, np.nan, np.nan, np.nan)
        for i in np.argsort(sizes, kind="stable"):
            with suppress(ValueError):  # not nested
                test = names[i], *likelihood_ratio_test(fit, fits[i], True)
        rows.append([size, -deviance / 2, deviance + 2 * size, deviance + np.log(len(fit.design.y)) * size, *test])
    columns = ["n_params", "llf", "aic", "bic", "against", "lr_stat", "pvalue", "df_diff"]
    return pd.DataFrame(rows, pd.Index(names, name="model", tupleize_cols=False), columns)


def side_by_side(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    each = [one for one in fits.values() if isinstance(one, ByResponseFit)]
    if not each:
        return _table(list(fits), cast(list[JointFit], list(fits.values())))
    if len(each) < len(fits):
        raise ValueError("The likelihoods of MultiMixedLM and of a joint model cannot be compared.")
    found = _by_response(each, lambda own: _table(list(fits), own))
    index = pd.MultiIndex.from_product([each[0].design.response_names, list(fits)], names=["response", "model"])
    return pd.concat(found).reindex(index)
