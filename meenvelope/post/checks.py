"""Checks of any fit: standardised residuals, the rows and subjects that lie far out, and simulated responses.

A conditional residual varies less than the error that it stands for, by the variance that the random effects keep
given the data. Like the random effects' own covariances, that takes the coefficients as known.
"""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from meenvelope._arguments import as_seed, check_choice
from meenvelope._typing import Array
from meenvelope._wording import show, unique_names
from meenvelope.fitting.protocol import Fit, ResidualCells
from meenvelope.fitting.request import Request
from meenvelope.post.names import chosen_names, response_positions


def scaled_residuals(fitted: Fit, kind: str) -> pd.DataFrame:
    """`kind` is "pearson" or "standardized"."""
    return fitted.laid_out((one.response, one.row, getattr(one, kind)) for one in fitted.residual_cells())


def _far_rows(cells: ResidualCells, threshold: float) -> pd.DataFrame:
    z, counts = cells.standardized, np.bincount(cells.response)
    columns = {"observed": cells.observed, "fitted": cells.observed - cells.residual, "standardized": z}
    found = pd.DataFrame({"row": cells.row, "response": cells.response, **columns})[np.abs(z) >= threshold]
    size = found["standardized"].abs()
    return found.assign(pvalue_adj=np.minimum(2 * special.ndtr(-size) * counts[found["response"]], 1), size=size)


def _far_subjects(cells: ResidualCells, threshold: float, group: Array) -> pd.DataFrame:
    subject = group[cells.row]
    each = pd.DataFrame({"subject": subject, "response": cells.response, "row": cells.row, "square": cells.square})
    by_subject = each.groupby(["subject", "response"], as_index=False)
    found = by_subject.agg(row=("row", "first"), rows=("row", "size"), chi2=("square", "sum"))
    pvalues, counts = special.chdtrc(found["rows"], found["chi2"]), found.groupby("response")["row"].transform("size")
    size = np.sqrt(2 * found["chi2"]) - np.sqrt(2 * found["rows"] - 1)
    found = found.assign(pvalue=pvalues, pvalue_adj=np.minimum(pvalues * counts, 1), size=size)
    return found[pvalues <= 2 * special.ndtr(-threshold)].drop(columns="subject")


def outliers(fitted: Fit, kind: str, threshold: float) -> pd.DataFrame:
    if not isinstance(threshold, Real) or not float(threshold) >= 0:
        raise ValueError(f"threshold must be a number of standard deviations, such as 3; got {threshold!r}.")
    design, of_rows = fitted.design, check_choice("kind", kind, ("rows", "subjects")) == "rows"
    far = _far_rows if of_rows else partial(_far_subjects, group=design.levels[0].group)
    found = pd.concat([far(cells, threshold) for cells in fitted.residual_cells()])
    found = found.sort_values(["pvalue_adj", "size"], ascending=[True, False], kind="stable").drop(columns="size")
    rows, level = found.pop("row").to_numpy(), design.levels[design.subject if of_rows else 0]
    found["response"] = np.array(design.response_names, dtype=object)[found["response"]]
    if not of_rows and design.has_subjects:
        return found.set_axis(level.index[level.group[rows]])
    where = [(level.name, level.labels[level.group[rows]])] * design.has_subjects
    where += [] if design.time is None else [(str(design.time.name or "time"), design.time.iloc[rows].array)]
    names = unique_names([*found, *(name for name, _ in where)])[found.shape[1] :]
    for i, (name, (_, values)) in enumerate(zip(names, where)):
        found.insert(i, name, values)
    return found.set_axis(design.index[rows])


def _params(fitted: Fit, given: Any) -> Array:
    """(K, r): the estimates, with those that are given in their place."""
    design = fitted.design
    params = fitted.raw_params.copy()
    if isinstance(given, pd.DataFrame):
        given = {term: row.dropna() for term, row in given.iterrows()}
    if not isinstance(given, Mapping | None):
        raise TypeError(f"params must be a DataFrame like res.params, or a dict by term; got {show(given)}.")
    for term, values in (given or {}).items():
        row = params[design.x_names.index(chosen_names([term], design.x_names, "coefficient")[0])]
        places: Any = slice(None)
        if isinstance(values, Mapping | pd.Series):
            own = dict(values)
            places, values = response_positions(design, list(own)) if own else [], list(own.values())
        try:
            row[places] = values
            is_usable = values is not None and not np.isinf(row).any()
        except (TypeError, ValueError):
            is_usable = False
        if not is_usable:
            raise ValueError(
                f"params needs for {term!r} one finite number, one for each of the {fitted.r:,} responses, or a dict "
                f"of numbers by response; got {show(values)}."
            )
    return params


def simulate(fitted: Fit, request: Request, given: Any, rng: Any) -> pd.DataFrame:
    return fitted.simulate(request, _params(fitted, given), np.random.default_rng(as_seed(rng)))
