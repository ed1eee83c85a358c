"""A fit beside statsmodels' MixedLM."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.model import MixedEnvelope
from meenvelope.report.summary import Summary
from meenvelope.report.tables import format_fixed, format_numbers, format_pvalue, sections_by_response
from meenvelope.results.envelope import EnvelopeResults

_COLUMNS = ["coef", "std_err", "pvalue"]
_OK = "ok"
_SHORT = 0.1  # MixedLM can report convergence far from the maximum


class MixedLMComparison:
    """Estimates, errors, p-values and error ratios of three models, made by ``compare_mixedlm``.

    Printing it, or showing it in a notebook, gives its `summary`.
    """

    def __init__(self, table: pd.DataFrame, status: pd.Series, facts: Mapping[str, str]) -> None:
        self._table, self._status, self._facts = table, status, facts

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def table(self) -> pd.DataFrame:
        """Indexed by (response, term), with columns (model, statistic).

        The models are ``mixedlm``, ``standard`` and ``envelope``. The statistics are ``coef``, ``std_err``,
        ``pvalue`` and, for the first two, ``se_ratio``: their error over the envelope's.
        """
        return self._table.copy()

    @property
    def status(self) -> pd.Series:
        """For each response, ``"ok"`` or what went wrong in MixedLM."""
        return self._status.copy()

    def summary(self) -> Summary:
        """Return the printable table.

        Returns
        -------
        Summary
        """
        cells = {}
        for model, name in (("mixedlm", "MixedLM"), ("standard", "Standard"), ("envelope", "Envelope")):
            part = self._table[model]
            cells[name] = format_numbers(part["coef"], part["std_err"])
            cells[f"{name[0]} se"] = format_numbers(part["std_err"].where(part["std_err"] > 0), part["std_err"])
            cells[f"{name[0]} p"] = [format_pvalue(value) for value in part["pvalue"]]
        for model in ("mixedlm", "standard"):
            cells[f"{model[0].upper()}/E"] = format_fixed(self._table[model, "se_ratio"], 2)
        troubled = self._status[self._status != _OK]
        frame = pd.DataFrame(cells, self._table.index).rename(
            index={name: f"{name} (!)" for name in troubled.index}, level=0
        )
        notes = [
            "M/E and S/E are MixedLM's and the standard model's errors over the envelope's.",
            "MixedLM's errors are model-based and fit one response at a time. S/E compares like with like.",
            *(f"(!) MixedLM for {name} {problem}." for name, problem in troubled.items()),
        ]
        return Summary(
            "MixedLM, Standard Multivariate Model and Envelope",
            self._facts,
            sections_by_response(frame),
            notes,
        )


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
    exact = MixedEnvelope(y[seen], x[seen], groups[seen], z[seen]).fit(1, reml=bool(fit_kwargs["reml"]))
    if exact.llf > fit.llf + _SHORT:
        return values, f"stopped {exact.llf - fit.llf:.1f} below its maximum log-likelihood; centring time may help"
    return values, _OK if np.isfinite(values).all() else "has no standard errors"


def compare_mixedlm(results: EnvelopeResults, fit_kwargs: Mapping[str, Any]) -> MixedLMComparison:
    design = results._design
    if not design.z_names:
        raise ValueError("MixedLM needs groups, and a ResponseEnvelope has none. Compare with results.standard.")
    fit_kwargs = {"reml": results.reml, **fit_kwargs}
    values, status = zip(*(_fit_one(y, design.x, design.group, design.z, fit_kwargs) for y in design.y.T))
    envelope, standard = (fit.summary_frame()[_COLUMNS] for fit in (results, results.standard))
    mixedlm = pd.DataFrame(np.vstack(values), envelope.index, _COLUMNS)
    models = {
        "mixedlm": mixedlm.assign(se_ratio=mixedlm["std_err"] / envelope["std_err"].where(envelope["std_err"] > 0)),
        "standard": standard.assign(se_ratio=results.se_ratio.to_numpy().T.ravel()),
        "envelope": envelope,
    }
    facts = {
        "Envelope dim. u": f"{results.u} of {len(status)}",
        "Std. errors (S, E)": results.cov_type,
        "MixedLM method": "REML" if fit_kwargs["reml"] else "ML",
        "No. Groups": f"{results.n_groups:,}",
    }
    return MixedLMComparison(pd.concat(models, axis=1), pd.Series(status, design.response_names, name="status"), facts)
