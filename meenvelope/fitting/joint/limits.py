"""Refusals and warnings that need no fit, and so come before the search."""

from collections.abc import Iterator
from contextlib import contextmanager

from meenvelope._warnings import PerformanceWarning, warn
from meenvelope.design import Design
from meenvelope.estimation.search.costs import MAX_HESSIAN_PARAMETERS, search_cost
from meenvelope.fitting.joint.problem import Problem
from meenvelope.fitting.options import Options, has_few_clusters
from meenvelope.inference.errors.information import TooLarge, check_information
from meenvelope.inference.errors.small_sample import check_correction

_LONG = 6e7  # microseconds: a minute


@contextmanager
def advice_if_too_large(design: Design) -> Iterator[None]:
    try:
        yield
    except TooLarge as error:
        way = 'res.bootstrap(kind="parametric")' if has_few_clusters(design) else 'cov_type="bootstrap"'
        raise TooLarge(f"{error} Use {way}, or MultiMixedLM for a model of each response.") from None


def check_analytic_errors(problem: Problem, u: int | str, correction: bool | str) -> None:
    """Refuse the errors that would be refused after the search, whichever u it chose."""
    coordinates, r = problem.coordinates, len(problem.design.response_names)
    count, k, p = coordinates.structure.vector.size, len(coordinates.offset), coordinates.p
    with advice_if_too_large(problem.design):
        check_information(count)
        if correction:
            check_correction(count, (k - p) * r + p * (u if isinstance(u, int) else 0))


def check_variant(problem: Problem, options: Options) -> None:
    structure = problem.coordinates.structure
    if not structure.is_variant:
        return
    name = "scaled=True" if structure.is_scaled else "heteroscedastic="
    if options.method == "em":
        raise ValueError(f'method="em" cannot be combined with {name}. Use method="ml".')
    if options.reml and structure.is_scaled:
        raise ValueError(
            "reml=True cannot be combined with scaled=True: the restricted likelihood has no form that ignores the "
            "scales. Use reml=False; the default standard errors are corrected for small samples."
        )
    if structure.vector.size > MAX_HESSIAN_PARAMETERS:  # every step of a variant's search takes the whole Hessian
        raise ValueError(
            f"This model has {structure.vector.size:,} covariance parameters, and with {name} the limit is "
            f"{MAX_HESSIAN_PARAMETERS:,}. Use fewer responses, levels or random terms."
        )


def warn_if_long(problem: Problem, options: Options) -> None:
    data, chooses_u = problem.pooled, isinstance(options.u, str)
    if data.r > 1 and search_cost(data, chooses_u) > _LONG:
        warn(
            f"This joint model of {data.r} responses has {data.vector.size:,} covariance parameters, and its fit may "
            f"take minutes or more.{' A given u is quicker.' * chooses_u} MultiMixedLM fits a model for each "
            "response far sooner, and its results have shrink() too.",
            PerformanceWarning,
        )
