"""statsmodels' table of term tests, which also says which test each row is. Importing this imports statsmodels."""

import pandas as pd
from statsmodels.stats.contrast import WaldTestResults


class TermTests(WaldTestResults):
    """`table` stays all numbers; `test` has the marks, and the printed table shows them."""

    def __init__(self, distribution: str, table: pd.DataFrame, test: pd.Series) -> None:
        super().__init__(None, distribution, None, table=table)
        self.test = test

    def summary_frame(self) -> pd.DataFrame:
        return super().summary_frame().assign(test=self.test)
