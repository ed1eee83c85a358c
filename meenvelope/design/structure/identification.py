"""Refusing a residual structure that the data cannot identify."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from meenvelope._typing import Array
from meenvelope._wording import listing, show
from meenvelope.data.limits import MAX_CELLS, MAX_SERIES, MAX_VISITS
from meenvelope.design.rank import PREDICTOR_TOLERANCE, dependences, normalise, remove_subject_effects
from meenvelope.design.structure.levels import Level
from meenvelope.design.structure.residuals import Residual
from meenvelope.over_time.shape import Schedule

_ON_REPEATS = (
    "Check whether ids restart in each site or arm. If the rows are different measurements, make a column of each "
    "with data.pivot(); if they are replicates, average them."
)


def check_series(group: Array, name: str, r: int) -> None:
    sizes = np.bincount(group)
    if sizes.max() * r > MAX_SERIES or sizes @ sizes > MAX_CELLS:
        raise ValueError(
            f"A subject in {name!r} has {sizes.max():,} rows of {r} responses. With a residual structure the "
            f"limit is {MAX_SERIES:,} cells a subject, and {MAX_CELLS:,} pairs of rows in all. Thin the series."
        )


def check_constant_variants(residual: Residual, group: Array, variant: Array, labels: pd.Index) -> None:
    """`group` has (N,) codes into `labels`, and `variant` those into the residual's variants."""
    own = np.zeros(len(labels), dtype=np.intp)
    own[group] = variant
    if residual.variants is not None and residual.kind is not None and (changes := own[group] != variant).any():
        raise ValueError(
            f"residual_by must be constant within a subject, but {residual.variants.name!r} changes in {labels.name} "
            f"{show(labels[group[changes].min()])}."
        )


def _gaps(residual: Residual, subject: Level) -> tuple[Array, Array]:
    """The times between a subject's successive rows, and the earlier row of each pair."""
    order = np.lexsort([residual.visit, subject.group])
    follows = np.diff(subject.group[order]) == 0
    return np.diff(residual.visit[order])[follows], order[:-1][follows]


def check_layout(
    residual: Residual, subject: Level, time: pd.Series | None, r: int, on_repeats: str | None = None
) -> None:
    """Refuse what no choice of rows would mend. `on_repeats` says why rows may share a subject and a time."""
    if not residual.is_material:
        check_series(subject.group, subject.name, r)
    if residual.variants is not None and not 1 < residual.n_variants <= MAX_VISITS:
        raise ValueError(
            f"{residual.argument} needs 2 to {MAX_VISITS} levels, such as the arms, but {residual.variants.name!r} has "
            f"{residual.n_variants:,}: {listing(residual.variants, 4)}."
        )
    if residual.kind is None or time is None:
        return
    gaps, earlier = _gaps(residual, subject)
    if (gaps == 0).any():
        row = earlier[gaps == 0][0]
        raise ValueError(
            f"{subject.name} {show(subject.labels[subject.group[row]])} has several rows at {time.name} = "
            f'{show(time.iloc[row])} ({np.sum(gaps == 0):,} repeated rows in all). residual="{residual.kind}" needs '
            f"one row for each subject and time. {on_repeats or _ON_REPEATS}"
        )
    check_constant_variants(residual, subject.group, residual.variant, subject.labels)
    if residual.form.is_planned:
        _check_visit_count(residual)


def check_identified(residual: Residual, subject: Level, weights: Array | None, r: int) -> None:
    if residual.kind is None:
        return
    (gaps, earlier), variant = _gaps(residual, subject), residual.variant
    for code in range(residual.n_variants):
        variants = residual.variants
        where = "" if variants is None else f" where {variants.name} is {show(variants[code])}"
        own = gaps[variant[earlier] == code]
        if not len(own):
            raise ValueError(f"No subject has two visits{where}, so their correlation cannot be estimated.")
        if residual.form.is_planned:
            _check_pairs(residual, subject, variant == code, where)
        if residual.form.holds("unstructured"):
            _check_subject_count(residual, len(np.unique(subject.group[variant == code])), r, where)
    if subject.z_names and (weights is None or np.ptp(weights) == 0):
        one_lag = np.bincount(subject.group).max() == 2 and np.ptp(gaps) == 0
        _refuse_contained_terms(residual, subject, one_lag)
        _check_parameter_count(residual, subject, gaps)


def _check_visit_count(residual: Residual) -> None:
    assert residual.visits is not None
    if len(residual.places) > MAX_VISITS:
        raise ValueError(
            f'{residual.visits.name!r} has {len(residual.places):,} distinct times, and residual="{residual.kind}" '
            f'takes at most {MAX_VISITS}. Give time= the planned visit, or use "car1", which takes any times.'
        )


def _check_subject_count(residual: Residual, count: int, r: int, where: str) -> None:
    """With fewer series than visits, R can collapse on them, and the likelihood has no maximum."""
    assert residual.visits is not None
    if count * r < len(residual.visits):
        raise ValueError(
            f'{count} subjects{where} are too few for residual="unstructured" over {len(residual.visits)} visits. '
            'Use "ar1", "car1" or "toeplitz".'
        )


def _check_pairs(residual: Residual, subject: Level, rows: Array, where: str) -> None:
    visits = residual.visits
    assert visits is not None
    places = subject.group[rows], residual.visit[rows].astype(np.intp)
    seen = sparse.csr_array((np.ones(rows.sum()), places), shape=(len(subject.labels), len(visits)))
    together = (seen.T @ seen).toarray()
    apart = []
    if residual.form.holds("unstructured"):
        apart = np.argwhere(np.triu(together == 0, 1)).tolist()
    elif residual.form.holds("toeplitz"):
        pairs = itertools.combinations(residual.places, 2)
        apart = [[first, second] for first, second in pairs if not together.diagonal(second - first).any()]
    if apart:
        first, second = (show(visits[j]) for j in apart[0])
        raise ValueError(
            f"The visits {first} and {second} of {visits.name!r} are never seen together in one subject{where}, so "
            'their covariance cannot be estimated. Merge or drop a visit, or use "ar1" or "car1".'
        )
    counts = together.diagonal()[residual.places]
    if residual.form.by_visit and counts.min() < 2:
        who, visit = "Only one" if counts.min() else "No", visits[residual.places[counts.argmin()]]
        raise ValueError(
            f"{who} subject{where} has the visit {show(visit)} of {visits.name!r}, "
            'so its variance cannot be estimated. Merge or drop that visit, or use "toeplitz", "ar1" or "car1".'
        )


def _check_parameter_count(residual: Residual, subject: Level, gaps: Array) -> None:
    """Random terms that follow from the visit can only fill the entries that R leaves free."""
    m, blocks = len(times := np.unique(residual.visit)), np.bincount(subject.blocks)
    if not residual.form.is_planned or len(np.unique(np.c_[residual.visit, subject.z], axis=0)) > m:
        return
    left = m * (m + 1) // 2 - residual.form.build(Schedule(times, gaps)).size
    if blocks @ (blocks + 1) // 2 > left * residual.n_variants:
        raise ValueError(
            f'residual="{residual.kind}" and the random terms {listing(subject.z_names)} of {subject.name!r} have more '
            f"parameters than {m} visits have variances and covariances. Leave out a random term."
        )


def _refuse_contained_terms(residual: Residual, subject: Level, one_lag: bool) -> None:
    """R holds any function of the visit if it is unstructured, and a constant if it holds compound symmetry."""
    if not residual.form.holds("cs") and not one_lag:
        return
    cells = residual.variant
    if residual.form.holds("unstructured"):
        cells = cells * MAX_VISITS + residual.visit.astype(np.intp)
    z, floors, _ = normalise(subject.z, False, PREDICTOR_TOLERANCE)
    remove_subject_effects(z, np.ones((len(z), 1)), cells)
    if found := dependences(z, floors):
        raise ValueError(
            f'residual="{residual.kind}" already contains the random term {subject.z_names[found[0].column]!r} of '
            f"{subject.name!r}{' when there are only two visits' if one_lag else ''}, so the two cannot be told apart. "
            f'Leave it out: for no random terms, pass groups= and re_formula="0".'
        )
