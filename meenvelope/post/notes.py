"""What every table of a fit has to say, whatever else it says."""

from collections.abc import Iterable, Sequence

from meenvelope._typing import Array
from meenvelope._wording import listing
from meenvelope.design import Design
from meenvelope.fitting.by_response.hypotheses import SIGN_FLIPS
from meenvelope.fitting.protocol import Fit
from meenvelope.formula.spelling import spelling
from meenvelope.inference.by_response.flips import N_FLIPS
from meenvelope.post.singular import on_inflated_df
from meenvelope.post.terms import term_of_means

CONFIRM = "To confirm an effect of treatment, use the unshrunken estimates of res.standard or MultiMixedLM."


def fit_notes(fitted: Fit) -> list[str]:
    """The one route by which doubts about the data or the search reach a table."""
    on_df = on_inflated_df(fitted, fitted.singular, fitted.n_subjects, fitted.design.x_names)
    return [*fitted.doubts, *on_df, *fitted.design.notes]


def on_means(design: Design, columns: Sequence[str]) -> list[str]:
    if (term := term_of_means(design)) is None or set(design.columns_of(term)).isdisjoint(columns):
        return []
    return [
        f"Without an intercept, the coefficients of {term!r} are its levels' means, and are tested against zero. "
        f"wald_test({term!r}) and marginal_means() test whether the levels differ."
    ]


def on_main_effects(design: Design, columns: Sequence[str], verb: str) -> list[str]:
    """Notes if any of these columns of x is a level's mean, or belongs to a term inside an interaction."""
    parts = {term: set(spelling(term)) for term in design.terms}
    shown = [term for term in parts if not set(design.columns_of(term)).isdisjoint(columns)]
    inner = [term for term in shown if any(parts[term] < other for other in parts.values())]
    notes = on_means(design, columns)
    if not inner:
        return notes
    return [
        *notes,
        f"A term that is part of an interaction ({listing(inner)}) is {verb} where the interaction's other columns "
        "are zero: with the default coding, at the reference level. anova() and marginal_means() average over the "
        "levels.",
    ]


def on_estimable_parts(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Because of an empty cell, only the part of {listing(names)} that can be estimated is tested, on fewer "
        "degrees of freedom. Where no part can, there is no test."
    ]


def on_joint_tests(kinds: Iterable[str]) -> list[str]:
    if SIGN_FLIPS not in list(kinds):
        return []
    return [
        f"The test over all responses flips the signs of whole subjects, or clusters, {N_FLIPS:,} times, so no "
        "p-value is smaller than one in that many. Its statistic is near 1 where no response moves."
    ]


def is_reduced(fitted: Fit, rows: Array) -> bool:
    """Whether an empty cell leaves a part of the hypothesis in these rows untested."""
    return bool(fitted.lacks(rows)[fitted.is_fitted].any())
