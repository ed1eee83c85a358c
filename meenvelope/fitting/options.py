"""The checked arguments of `fit`."""

from dataclasses import dataclass
from typing import Any

from meenvelope._arguments import is_integer
from meenvelope._wording import listing
from meenvelope.estimation.search.path import Method

CRITERIA = ("bic", "aic", "lrt", "bicc", "cv")
COV_TYPES = ("bootstrap", "asymptotic", "robust")


def check_dimension(u: Any, r: int) -> int | str:
    if isinstance(u, str) and u in CRITERIA:
        return u
    if not is_integer(u) or not 0 <= u <= r:
        raise ValueError(
            f"u must be an integer from 0 to {r}, the number of responses, or one of {listing(CRITERIA)}; got {u!r}."
        )
    return int(u)


@dataclass(frozen=True)
class Options:
    u: int | str
    method: str
    reml: bool
    n_boot: int
    seed: int
    n_jobs: int | None
    maxiter: int
    em_tol: float
    cv_folds: int
    lrt_alpha: float

    @property
    def fitting(self) -> Method:
        return Method(self.method, self.maxiter, self.em_tol)
