"""Row and column labels that several kinds of results share."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.design import Design
from meenvelope.inference.wald import critical_value, two_sided_pvalue


def responses(design: Design) -> pd.Index:
    return pd.Index(design.response_names)


def coefficient_index(design: Design) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([design.response_names, design.x_names], names=["response", "term"])


def random_index(design: Design) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([design.z_names, design.response_names], names=["term", "response"])


def by_term(design: Design, values: Array) -> pd.DataFrame:
    """Terms x responses."""
    return pd.DataFrame(values, index=list(design.x_names), columns=responses(design), copy=True)


def by_row(design: Design, values: Array, index: pd.Index | None = None) -> pd.DataFrame:
    """Rows x responses, by default for the fitted rows."""
    return pd.DataFrame(
        values, index=(design.index if index is None else index).copy(), columns=responses(design), copy=True
    )


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN for coefficients that are fixed, and so have no error."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def coefficient_frame(design: Design, params: Array, bse: Array, df: Array, alpha: float) -> pd.DataFrame:
    """The tidy table, from terms x responses arrays."""
    params, bse, df = (np.broadcast_to(values, params.shape).T.ravel() for values in (params, bse, df))
    t = ratio(params, bse)
    half = np.where(bse > 0, critical_value(alpha, df) * bse, 0)
    columns = {
        "coef": params,
        "std_err": bse,
        "t": t,
        "df": np.where(bse > 0, df, np.nan),
        "pvalue": two_sided_pvalue(t, df),
    }
    return pd.DataFrame(
        {**columns, "ci_lower": params - half, "ci_upper": params + half}, index=coefficient_index(design)
    )
