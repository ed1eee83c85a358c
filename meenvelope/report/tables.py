"""Format numbers into the sections of a summary."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from meenvelope._typing import Array
from meenvelope.post.labels import printed
from meenvelope.report.formats.content import STANDARD_ROW, Section

_CRITERIA = {"llf": "log-lik.", "aic": "AIC", "bic": "BIC", "bicc": "BICc", "cv": "CV"}
_TINY, _HUGE = 1e-5, 1e8  # beyond these an exponent is shorter


def format_pvalue(value: float, decimals: int = 3) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if value >= 10**-decimals else f"<{10**-decimals:.{decimals}f}"


def format_fixed(values: Array | pd.Series, decimals: int) -> list[str]:
    return ["" if np.isnan(value) else f"{value:.{decimals}f}" for value in values]


def format_numbers(values: Array | pd.Series, precision: Array | pd.Series) -> list[str]:
    """With enough digits to show two or three of `precision`, usually the standard error."""
    cells = []
    for value, unit in zip(values, precision):
        if not np.isfinite(value):
            cells.append("" if np.isnan(value) else str(value))
        elif value != 0 and (0 < unit < _TINY or abs(value) >= _HUGE):
            digits = int(np.clip(np.log10(abs(value) / unit) + 2, 3, 9)) if unit > 0 else 3
            cells.append(f"{value:.{digits}e}")
        else:
            cells.append(f"{value:.{6 if 0 < unit < 1e-3 else 1 if unit >= 100 else 4}f}")
    return cells


def format_to_error(values: Array | pd.Series, errors: Array | pd.Series) -> list[str]:
    """Rounded to two digits of the standard error, as in a manuscript."""
    cells = []
    for value, error in zip(values, errors):
        if error >= _TINY and abs(value) < _HUGE:
            cells.append(f"{value:.{max(1 - int(np.floor(np.log10(error))), 0)}f}")
        else:
            cells += format_numbers(np.array([value]), np.array([error]))
    return cells


def format_alike(values: Array | pd.Series, errors: pd.Series) -> list[str]:
    """With the same decimals: those that give two digits of the typical standard error."""
    typical = errors[errors > 0].median() if (errors > 0).any() else np.nan
    return format_to_error(values, np.full(len(values), typical))


def coefficient_sections(frame: pd.DataFrame, alpha: float, standard: pd.DataFrame | None = None) -> list[Section]:
    """One section for each response, from a `summary_frame`. Each row of `standard` goes beneath its term's."""
    if standard is not None:
        frame = pd.concat([frame, standard[standard.index.isin(frame.index)]])
        frame = frame.iloc[np.argsort(frame.index.factorize()[0], kind="stable")]
        responses, terms = (frame.index.get_level_values(i) for i in (0, 1))
        frame.index = pd.MultiIndex.from_arrays([responses, terms.where(~frame.index.duplicated(), STANDARD_ROW)])
    errors = frame["std_err"].where(frame["std_err"] > 0)
    is_normal = not np.isfinite(frame["df"]).any()
    letter = "z" if is_normal else "t"
    columns = {
        "coef": format_numbers(frame["coef"], errors),
        "std err": format_numbers(errors, errors),
        letter: format_fixed(frame["t"], 2),
        "df": format_fixed(frame["df"], 1),
        f"P>|{letter}|": [format_pvalue(value) for value in frame["pvalue"]],
        f"[{alpha / 2:g}": format_numbers(frame["ci_lower"].where(errors.notna()), errors),
        f"{1 - alpha / 2:g}]": format_numbers(frame["ci_upper"].where(errors.notna()), errors),
    }
    if is_normal:
        del columns["df"]
    return sections_by_response(pd.DataFrame(columns, index=frame.index))


def sections_by_response(cells: pd.DataFrame) -> list[Section]:
    return [
        Section(printed(response), part.droplevel(0).rename(printed))
        for response, part in cells.groupby(level=0, sort=False)
    ]


def selection_section(selection: pd.DataFrame, u: int, criterion: int | str, footer: str) -> Section:
    fitted = selection[selection["llf"].notna()]
    shown = [name for name in _CRITERIA if name in ("llf", "aic", "bic", criterion)]
    columns = {_CRITERIA[name]: format_fixed(fitted[name], 2) for name in shown}
    columns["LR p-value"] = [format_pvalue(value) for value in fitted["lr_pvalue"]]
    columns["weight"] = format_fixed(fitted["weight"], 3)
    index = [f"u = {v}{' *' if v == u else ''}" for v in fitted.index]
    title = "Dimension (* fitted)" if isinstance(criterion, int) else "Dimension (* chosen)"
    return Section(title, pd.DataFrame(columns, index), footer)


def number_section(
    title: str, frame: pd.DataFrame, rows: Callable[[str], str] = printed, columns: Callable[[str], str] = printed
) -> Section:
    """`rows` and `columns` give the printed names."""
    values = frame.to_numpy().ravel()
    cells = np.array(format_numbers(values, np.abs(values) / 10), dtype=object).reshape(frame.shape)
    return Section(title, pd.DataFrame(cells, frame.index, frame.columns).rename(index=rows, columns=columns))
