"""Decide which u to fit, and fit them."""

from dataclasses import dataclass

from meenvelope.estimation.covariance.point import Covariances
from meenvelope.estimation.likelihood.evaluation import Evaluation
from meenvelope.estimation.rows.pooled import PooledRows
from meenvelope.estimation.search.costs import climb_cost
from meenvelope.estimation.search.criteria import NEGLIGIBLE, Criterion, bartlett_correction
from meenvelope.estimation.search.em import expectation_maximization
from meenvelope.estimation.search.maxima import RIVAL_GAP, Search
from meenvelope.estimation.search.newton import MAX_STEPS, NOT_FINITE, Maximum, maximize
from meenvelope.estimation.search.starts import off_boundary

_RIVALS = 4  # local maxima kept beside the best; each can cost a climb in every resample
_SMALL_R, _SMALL_COST = 15, 2.5e6  # responses, and microseconds for one climb at every u: seconds for the search
_NEIGHBOURS_COST = 1.5e6  # microseconds for one climb, up to which the neighbours of a given u are fitted too

Path = dict[int, list[Maximum]]  # for each u the best fit, then close local maxima


@dataclass(frozen=True)
class Method:
    name: str = "ml"
    max_steps: int = MAX_STEPS
    em_tolerance: float = 0.0


def is_small(data: PooledRows) -> bool:
    """Whether fitting every u is cheap enough to do unasked."""
    return data.r <= _SMALL_R and data.r * climb_cost(data) < _SMALL_COST


def with_bartlett(criterion: Criterion, data: PooledRows, standard: Covariances) -> Criterion:
    return Criterion(criterion.name, bartlett_correction(Evaluation(data, standard)), criterion.alpha)


def fit_path(data: PooledRows, wanted: int | Criterion | None, method: Method) -> Path:
    """Fit u = r and what else `wanted` needs: one u, those that a criterion could choose, or all for None."""
    r = data.r
    fitter = _EmFitter(data, method) if method.name == "em" else Search(data, method.max_steps)
    standard = fitter.maxima[r][0]
    if standard.message == NOT_FINITE:
        raise ValueError(
            "The likelihood is not finite at u = r. Some combination of the responses is probably fitted "
            "exactly by the predictors and the random effects; remove a response or simplify the model."
        )
    if wanted == r:
        pass
    elif wanted is None or (is_small(data) if method.name == "ml" else isinstance(wanted, Criterion)):
        fitter.add(range(r))
    elif isinstance(wanted, int):
        # The fits at neighbouring u give starts that the surrogate can miss.
        reach = int(method.name == "ml" and climb_cost(data) < _NEIGHBOURS_COST)
        fitter.add(range(max(wanted - reach, 0), wanted + reach + 1))
    else:
        criterion = with_bartlett(wanted, data, standard.covariances) if wanted.name == "bicc" else wanted
        for u in range(r):
            deviances = {v: fits[0].deviance for v, fits in fitter.maxima.items()}
            # BIC's contenders are always fitted, because its weights are always reported.
            if criterion.could_win(data, u, deviances) or Criterion("bic").could_win(data, u, deviances, NEGLIGIBLE):
                fitter.add([u])
    fitter.finish()
    path = {}
    for u, (best, *others) in sorted(fitter.maxima.items()):
        close = [fit for fit in others if fit.converged and fit.deviance < best.deviance + RIVAL_GAP]
        path[u] = [fitter.best(u), *close[:_RIVALS]]
    return path


def restricted_fit(data: PooledRows, starts: list[Covariances], max_steps: int = MAX_STEPS) -> Maximum:
    """REML, climbing from each of the ML maxima."""
    fits = [maximize(data, off_boundary(start, data), reml=True, max_steps=max_steps) for start in starts]
    return min(fits, key=lambda fit: fit.deviance)


class _EmFitter:
    """The part of `Search` that `fit_path` uses."""

    def __init__(self, data: PooledRows, method: Method) -> None:
        self._data, self._method = data, method
        self.maxima: Path = {}
        self.add([data.r])

    def add(self, dimensions: range | list[int]) -> None:
        for u in dimensions:
            self.maxima[u] = [
                expectation_maximization(self._data, u, self._method.em_tolerance, self._method.max_steps)
            ]

    def finish(self) -> None:
        """EM has one start, so there is nothing to sweep."""

    def best(self, u: int) -> Maximum:
        return self.maxima[u][0]
