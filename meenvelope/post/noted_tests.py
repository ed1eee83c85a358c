"""statsmodels' test results, with notes beneath the printed table. Importing this imports statsmodels."""

import textwrap

import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from meenvelope._typing import Array
from meenvelope.inference.contrasts import Contrasts
from meenvelope.post.frames import few_subjects_note, ratio

_WIDTH = 78  # of statsmodels' tables


def _with_notes(table: str, notes: list[str]) -> str:
    return "\n".join([table, *(textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes)])


class TTests(ContrastResults):
    """Rows are named by `labels`, or else c0, c1, ... as in statsmodels."""

    def __init__(self, found: Contrasts, values: Array, labels: list[str] | None) -> None:
        t = ratio(found.estimate - values, found.std_err)
        super().__init__(t=t, sd=found.std_err, effect=found.estimate, df_denom=found.df)
        self.c_names = labels or [f"c{i}" for i in range(len(t))]
        self.notes = few_subjects_note(pd.Series(found.df, self.c_names))

    def __str__(self) -> str:
        return _with_notes(super().__str__(), self.notes)


class TermTests(WaldTestResults):
    """`table` stays all numbers; `test` has the marks, and the printed table shows them."""

    def __init__(self, distribution: str, table: pd.DataFrame, test: pd.Series, notes: list[str]) -> None:
        super().__init__(None, distribution, None, table=table)
        self.test, self.notes = test, notes

    def summary_frame(self) -> pd.DataFrame:
        return super().summary_frame().assign(test=self.test)

    def __str__(self) -> str:
        return _with_notes(super().__str__(), self.notes)
