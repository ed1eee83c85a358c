"""Row and column labels, and the layout of a table of contrasts."""

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.design import Design
from meenvelope.inference.contrasts import Contrasts, critical_value, two_sided_pvalue

_FEW_DF = 4  # below this a t quantile is over 40% above the normal one


def responses(design: Design) -> pd.Index:
    return pd.Index(design.response_names)


def coefficient_index(design: Design) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([design.response_names, design.x_names], names=["response", "term"])


def by_term(design: Design, values: Array) -> pd.DataFrame:
    """Terms x responses."""
    return pd.DataFrame(values, index=list(design.x_names), columns=responses(design), copy=True)


def by_row(design: Design, values: Array, index: pd.Index | None = None) -> pd.DataFrame:
    """Rows x responses, by default for the fitted rows."""
    index = design.index if index is None else index
    return pd.DataFrame(values, index=index.copy(), columns=responses(design), copy=True)


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN for coefficients that are fixed, and so have no error."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def contrast_frame(contrasts: Contrasts, index: pd.Index, alpha: float) -> pd.DataFrame:
    """The tidy table. Arrays with a column for each response are read one response after another."""
    estimate, errors, df = (values.T.ravel() for values in (contrasts.estimate, contrasts.std_err, contrasts.df))
    t = ratio(estimate, errors)
    df = np.where(errors > 0, df, np.nan)
    half = critical_value(alpha, df) * errors
    columns = {
        "coef": estimate,
        "std_err": errors,
        "t": t,
        "df": df,
        "pvalue": two_sided_pvalue(t, df),
        "ci_lower": estimate - half,
        "ci_upper": estimate + half,
    }
    return pd.DataFrame(columns, index=index, copy=True)


def column_by_term(design: Design, frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Terms x responses, from one column of the coefficients' `contrast_frame`."""
    return by_term(design, frame[name].to_numpy().reshape(len(design.response_names), -1).T)


def few_subjects_note(df: pd.Series) -> list[str]:
    """A note on the contrasts, named by the index, that rest on a few subjects; or none."""
    names = df[df < _FEW_DF].index.unique()
    if names.empty:
        return []
    return [
        f"Very few subjects or clusters inform {listing(names)}: with under {_FEW_DF} degrees of freedom, standard "
        "errors are unreliable."
    ]


def effect_index(design: Design, depth: int) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([design.levels[depth].z_names, design.response_names], names=["term", "response"])
