"""A fit beside statsmodels' MixedLM."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.design import design_from_arrays
from meenvelope.estimation.search.path import Method, fit_path, restricted_fit
from meenvelope.fitting.fitted import Fitted
from meenvelope.fitting.problem import Problem
from meenvelope.fitting.relaxed import Relaxed
from meenvelope.post.coefficients import se_ratio, summary_frame

OK = "ok"
_COLUMNS = ["coef", "std_err", "pvalue"]
_SHORT = 0.1  # in log-likelihood: MixedLM can report convergence far from the maximum


@dataclass(frozen=True)
class Comparison:
    table: pd.DataFrame
    status: pd.Series
    facts: dict[str, str]


def _exact_llf(y: Array, x: Array, groups: Array, z: Array, reml: bool) -> float:
    design = design_from_arrays(y, x, groups, z, time=None, envelope=None, missing="available", mixed=True)
    data = Problem(design, standardize=False).pooled
    with single_threaded():
        fit = fit_path(data, 1, Method())[1][0]
        return -(restricted_fit(data, [fit.covariances]) if reml else fit).deviance / 2


def _fit_one(y: Array, x: Array, groups: Array, z: Array, fit_kwargs: Mapping[str, Any]) -> tuple[Array, str]:
    from statsmodels.regression.mixed_linear_model import MixedLM

    seen, k = np.isfinite(y), x.shape[1]
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"), single_threaded():
            warnings.simplefilter("ignore")  # the status says what matters
            fit = MixedLM(y[seen], x[seen], groups[seen], z[seen]).fit(**fit_kwargs)
            values = np.column_stack([fit.fe_params, fit.bse_fe, fit.pvalues[:k]])
    except Exception as error:  # whatever it is, the other responses go on
        return np.full((k, 3), np.nan), f"failed: {type(error).__name__}: {error}"
    if not (fit.converged and np.isfinite(fit.llf)):
        return values, "did not converge"
    exact = _exact_llf(y[seen], x[seen], groups[seen], z[seen], bool(fit_kwargs["reml"]))
    if exact > fit.llf + _SHORT:
        return values, f"stopped {exact - fit.llf:.1f} below its maximum log-likelihood; centring time may help"
    return values, OK if np.isfinite(values).all() else "has no standard errors"


def compare_mixedlm(fitted: Fitted, fit_kwargs: Mapping[str, Any]) -> Comparison:
    design = fitted.design
    if not design.z_names:
        raise ValueError("MixedLM needs groups, and a ResponseEnvelope has none. Compare with results.standard.")
    fit_kwargs = {"reml": fitted.options.reml, **fit_kwargs}
    values, status = zip(*(_fit_one(y, design.x, design.group, design.z, fit_kwargs) for y in design.y.T))
    envelope, standard = (summary_frame(fit)[_COLUMNS] for fit in (fitted, fitted.standard))
    mixedlm = pd.DataFrame(np.vstack(values), envelope.index, _COLUMNS)
    models = {
        "mixedlm": mixedlm.assign(se_ratio=mixedlm["std_err"] / envelope["std_err"].where(envelope["std_err"] > 0)),
        "standard": standard.assign(se_ratio=se_ratio(fitted).to_numpy().T.ravel()),
        "envelope": envelope,
    }
    facts = {
        "Envelope dim. u": f"{fitted.u} of {len(status)}" + ", relaxed" * isinstance(fitted, Relaxed),
        "Std. errors (S, E)": fitted.cov_type,
        "MixedLM method": "REML" if fit_kwargs["reml"] else "ML",
        "No. Groups": f"{len(design.group_labels):,}",
    }
    return Comparison(pd.concat(models, axis=1), pd.Series(status, design.response_names, name="status"), facts)
