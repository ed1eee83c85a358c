"""What the joint model's fits say for shrinkage: the standard model's estimates, and how far to trust the envelope."""

import numpy as np

from meenvelope._parallel import single_threaded
from meenvelope._typing import Array
from meenvelope.fitting.joint.analysis import Analysis, deviances
from meenvelope.inference.by_response.influence import Influence
from meenvelope.inference.contrasts import Coefficients
from meenvelope.inference.errors.information import TooLarge, tilt_root
from meenvelope.inference.relaxation import Departure, Misfit, Relaxation, change_frame, relax
from meenvelope.inference.shrinkage.evidence import Effects, Evidence
from meenvelope.inference.shrinkage.shrunken import RESPONSES
from meenvelope.inference.uncertainty import FixedDf


def relaxation_of(analysis: Analysis, u: int) -> Relaxation:
    """For a u below the standard model's."""
    if u not in analysis.relaxations:
        analysis.relaxations[u] = _weigh(analysis, u)
    return analysis.relaxations[u]


def _weigh(analysis: Analysis, u: int) -> Relaxation:
    data = analysis.problem.pooled
    envelope, standard = analysis.estimate(u), analysis.estimate(data.r)
    first, constraints = data.k - data.p, data.n_constraints(u)
    fitted = deviances(analysis.maxima if u in analysis.maxima else analysis.contenders())
    bartlett = analysis.criterion("bicc").bartlett
    in_frame = (change_frame(root, standard, envelope) for root in analysis.standard_roots)
    model_root, sandwich_root = (root.reshape(data.k, data.r, -1)[first:] for root in in_frame)
    with single_threaded():
        departure = Departure(envelope, model_root)
        tilts = tilt_root(analysis.evaluation(envelope)) if data.structure.is_variant else None
        eta = envelope.frame_mean(data.coordinates)[first:, :u]
        difference = envelope.change_in_frame(standard.params - envelope.params, data.coordinates)
        distance = departure.distance(difference[first:], eta, data.strata.within_df, tilts)
        dispersion = max(departure.dispersion(sandwich_root), 1)
    misfits = [
        Misfit((fitted[u] - fitted[data.r]) / bartlett / constraints, constraints),
        # The errors that measure the distance are themselves estimated from the units.
        Misfit(distance.observed / distance.expected / bartlett, 1 / (1 / distance.df + 1 / data.n_clusters[-1])),
    ]
    added = data.n_constraints(u - 1) - constraints if u else data.p
    weakest = (fitted.get(u - 1, fitted[u]) - fitted[u]) / added
    return relax(misfits, weakest / bartlett / dispersion, data.n_rows).at_least(distance.least_weight)


def known_covariances(analysis: Analysis, cov_type: str) -> Coefficients:
    """The standard model's, with quick errors that take the covariances as known: model-based, or the sandwich."""
    data = analysis.problem.pooled
    errors = FixedDf(analysis.standard_roots[cov_type != "asymptotic"], max(data.n_clusters[-1] - data.k, 1))
    return analysis.problem.coefficients(analysis.estimate(data.r), errors)


def _analytic(cov_type: str, correction: bool | str) -> tuple[str, bool | str]:
    return ("robust", True) if cov_type == "bootstrap" else (cov_type, correction)


def stand_in(analysis: Analysis, cov_type: str, correction: bool | str) -> Coefficients:
    """The standard model's coefficients without a second bootstrap, for which robust errors stand in."""
    try:
        return analysis.coefficients(analysis.problem.pooled.r, *_analytic(cov_type, correction))
    except TooLarge:
        return known_covariances(analysis, cov_type)


def _root(coefficients: Coefficients, rows: Array) -> Array:
    """(r, m, any), for (m, k) rows."""
    return coefficients.root(np.kron(np.eye(coefficients.r), rows)).reshape(coefficients.r, len(rows), -1)


def _effects(coefficients: Coefficients, rows: Array) -> Effects:
    found, root = coefficients.for_each_response(rows), _root(coefficients, rows)
    return Effects(found.estimate, root @ root.swapaxes(1, 2), found.df)


def _influence(analysis: Analysis, plain: Effects, model_based: Coefficients, rows: Array) -> Influence:
    (m, r), root = plain.estimate.shape, model_based.uncertainty.root
    units = analysis.units(model_based.estimate)
    changes = model_based.in_frame(np.kron(np.eye(r), rows)) @ root @ root.T
    pulls = np.hstack([changes @ scores.T for scores in units.mean_scores()]).reshape(r, m, -1)
    parts = np.hstack([shares[..., 0, 0] for shares, _ in units.shares(changes[:, None])]).reshape(r, m, -1)
    totals = parts.sum(axis=2, keepdims=True)
    shares = np.sum(parts / np.where(totals > 0, totals, 1), axis=0)
    return Influence(plain.covariance, plain.df.T, pulls, np.maximum(shares, 0))


def evidence_of(analysis: Analysis, u: int, cov_type: str, correction: bool | str, rows: Array) -> Evidence:
    """For (m, k) rows."""
    data, is_crossed = analysis.problem.pooled, analysis.problem.design.is_crossed
    model_based, sandwich = (known_covariances(analysis, kind) for kind in ("asymptotic", "robust"))
    plain = _effects(stand_in(analysis, cov_type, correction), rows)
    root = np.concatenate([_root(one, rows) for one in (model_based, sandwich)], axis=2)
    influence = None if is_crossed or data.r <= RESPONSES[0] else _influence(analysis, plain, model_based, rows)
    found = plain, root, data.n_clusters[0 if is_crossed else -1], influence
    # At u = 0 the envelope adds nothing to a prior that allows for no effect.
    if not u or data.is_standard(u) or not model_based.is_constrained(rows[:, None]).all():
        return Evidence(*found)
    try:
        enveloped = analysis.coefficients(u, *_analytic(cov_type, correction))
    except TooLarge:
        enveloped = analysis.coefficients(u, cov_type, correction)
    return Evidence(*found, _effects(enveloped, rows), u, 1 - relaxation_of(analysis, u).error_weight)
