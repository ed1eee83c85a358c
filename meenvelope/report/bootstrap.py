"""The summary of a bootstrap."""

import numpy as np

from meenvelope.fitting.frames import few_subjects_note
from meenvelope.fitting.joint.fit import Resampled
from meenvelope.post.labels import printed
from meenvelope.post.notes import CONFIRM, fit_notes
from meenvelope.post.replicates import dimensions, summary_frame
from meenvelope.report.conclusion import how_much
from meenvelope.report.summary import Summary
from meenvelope.report.tables import coefficient_sections


def bootstrap_summary(resampled: Resampled, alpha: float, method: str) -> Summary:
    plan, replicates = resampled.plan, resampled.replicates
    counts = dimensions(resampled).value_counts(normalize=True).sort_index()
    shares = ", ".join(f"u = {u} in {share:.0%}" for u, share in counts.items())
    treatment = {
        "fixed": f"The standard errors take u = {plan.u} as given.",
        "reselect": f"The estimates are at u = {plan.u}. The replicates chose {shares}.",
        "average": f"The estimates average over u by BIC weights. The replicates gave most weight to {shares}.",
    }
    facts = {
        "Bootstrap": plan.kind,
        "Replicates": f"{len(replicates.draws):,}",
        "Intervals": method,
        "Seed": str(plan.seed),
    }
    notes = [treatment[plan.target], *([replicates.describe_failures()] if replicates.failures else [])]
    frame = summary_frame(resampled, alpha, method)
    notes += few_subjects_note(frame["df"].droplevel("response")) + fit_notes(resampled)
    if plan.u < resampled.r or plan.target == "average":
        rows = resampled.design.constrained.T
        names = [printed(name) for name in resampled.design.constrained_names]
        notes += [f"{how_much(resampled, rows, names, np.arange(resampled.r))} {CONFIRM}"] if len(rows) else []
    title = "BIC-Weighted Envelope Results" if plan.target == "average" else "Envelope Bootstrap Results"
    return Summary(title, facts, coefficient_sections(frame, alpha), notes)
