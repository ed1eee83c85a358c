"""MultiMixedLM with correlated visits or a second factor, against loops over the responses. CPU time on one core.

Ours runs from the formula to the table with df. The loops are timed on a few responses: the joint model's without
reading its formula. The script stops if one of them finds a higher likelihood.
"""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
from peers import r_wide
from reporting import command_line, markdown
from threadpoolctl import threadpool_limits
from wide_data import Study

from meenvelope import MixedEnvelope, MultiMixedLM

SUBJECTS, VISITS, SITES, BATCHES, MISSING, LOOPED = 80, 4, 10, 8, 0.05, 20
BY_VISIT = {"groups": "id", "time": "visit"}
# Our random terms and options; and the R package, with its further terms and its name for the subjects' part.
CASES = {
    "MMRM": ("", BY_VISIT | {"residual": "unstructured"}, "nlme", "", "unstructured"),
    "AR(1) with an intercept": ("+ (1 | id)", {"time": "visit", "residual": "ar1"}, "nlme", "", "ar1"),
    "site/id": ("+ (1 | site/id)", {}, "lmerTest", "+ (1 | site)", "1"),
    "id + batch": ("+ (1 | id) + (1 | batch)", {}, "lmerTest", "+ (1 | batch)", "1"),
}


def simulated(r):
    """Each of a response's variances between subjects, sites and batches may be zero."""
    rng, i = np.random.default_rng(0), np.repeat(np.arange(SUBJECTS), VISITS)
    samples = pd.DataFrame({"id": i, "arm": i % 2, "visit": np.tile(np.arange(VISITS) + 1, SUBJECTS)})
    samples = samples.assign(site=i // 2 % SITES, batch=rng.integers(BATCHES, size=len(i)))
    root = np.linalg.cholesky(0.4 ** np.abs(np.subtract.outer(np.arange(VISITS), np.arange(VISITS))))
    y = (root @ rng.normal(size=(SUBJECTS, VISITS, r))).reshape(len(i), r)
    for name in ("id", "site", "batch"):
        y += rng.choice([0, 0.5, 1], r) * rng.normal(size=(SUBJECTS, r))[samples[name]]
    return Study("simulated", samples, pd.DataFrame(y).add_prefix("y_"), "arm * C(visit)").with_holes(MISSING, rng)


def cpu_seconds(work):
    """The least of three runs, and the fits."""
    seconds = []
    for _ in range(3):
        start, fits = time.process_time(), work()
        for one in fits:
            one.summary_frame()
        seconds.append(time.process_time() - start)
    return min(seconds), fits


def ours(study, bars, options):
    return MultiMixedLM.from_formula(f"~ {study.terms} {bars}", study.samples, responses=study.y, **options).fit()


def peak_megabytes(study, bars, options):
    tracemalloc.start()
    ours(study, bars, options).summary_frame()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return f"{peak:.0f}"


def row(study, larger, bars, options, package, further, random):
    seconds, (res,) = cpu_seconds(lambda: [ours(study, bars, options)])
    each, few = seconds / study.y.shape[1], replace(study, y=study.y.iloc[:, :LOOPED])
    frames = (study.samples.assign(y=values).dropna() for _, values in few.y.items())
    models = [MixedEnvelope.from_formula(f"y ~ {study.terms} {bars}", one, **options) for one in frames]
    errors = {"reml": True, "cov_type": "asymptotic", "correction": "satterthwaite"}
    loop, fits = cpu_seconds(lambda: [model.fit(1, **errors) for model in models])
    found = {"ms a response": f"{1000 * each:.1f}", "Joint model": f"{loop / LOOPED / each:.0f}"}
    rivals = [pd.Series([one.llf for one in fits], few.y.columns)]
    if peer := r_wide(package, replace(few, terms=f"arm * factor(visit) {further}"), random):
        found["R"] = f"{package} {peer[0] / LOOPED / each:.0f}"
        rivals.append(peer[1].groupby("response")["llf"].first())
    if (gain := max((one - res.llf).max() for one in rivals)) > 1e-4:
        raise SystemExit(f"A loop found a log-likelihood that is higher by {gain}.")
    return found | {f"MB, {one.y.shape[1]:,} responses": peak_megabytes(one, bars, options) for one in (study, larger)}


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--responses", type=int, default=400)
    r = parser.parse_args().responses
    with threadpool_limits(1):
        rows = {name: row(simulated(r), simulated(10 * r), *case) for name, case in CASES.items()}
    print(markdown(pd.DataFrame(rows).T.rename_axis("Model")))
