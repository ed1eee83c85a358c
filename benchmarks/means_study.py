"""Family-wise error and power of the adjustments over ten correlated outcomes, and the cost of a table of means.

    python benchmarks/means_study.py [--runs 1000] [--jobs -1] [--adjust mvt]

Each simulated trial has 60 subjects in two arms and three visits, a tenth of them missed. The outcomes have unit
variance and a correlation of 0.6. Treatment moves no outcome at the first visit, two at the second and all ten at
the third, each by 0.8. A family is the ten contrasts at one visit, in the standard model. Power is the share of the
moved outcomes that are found.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from reporting import command_line, markdown, mean_and_error

from meenvelope import MixedEnvelope
from meenvelope.simulation import run_study

OUTCOMES = [f"y{j + 1}" for j in range(10)]
FORMULA = f"{' + '.join(OUTCOMES)} ~ arm * C(visit)"
MOVED = {1: 0, 2: 2, 3: 10}  # outcomes, by visit
EFFECT, CORRELATION, SUBJECTS = 0.8, 0.6, 60


def trial(rng):
    i, visit = np.repeat(np.arange(SUBJECTS), 3), np.tile([1, 2, 3], SUBJECTS)
    covariance = (CORRELATION + (1 - CORRELATION) * np.eye(10)) / 2
    between, within = (rng.multivariate_normal(np.zeros(10), covariance, count) for count in (SUBJECTS, len(i)))
    moved = np.arange(10) < np.array([MOVED[one] for one in visit])[:, None]
    data = pd.DataFrame(between[i] + within + EFFECT * moved * (i % 2)[:, None], columns=OUTCOMES)
    return data.assign(id=i, visit=visit, arm=i % 2)[rng.random(len(i)) > 0.1]


def experiment(rng, methods):
    res = MixedEnvelope.from_formula(FORMULA, trial(rng), groups="id").fit(10, reml=True, cov_type="asymptotic")
    contrasts, found = res.marginal_means("arm", by="visit").contrast(over="responses"), {}
    for method in methods:
        rejected = contrasts.summary_frame(adjust=method)["pvalue"] < 0.05
        for visit, count in MOVED.items():
            family = rejected.xs(visit, level="visit").to_numpy()
            found[f"{method} {count}"] = family[:count].mean() if count else family.any()
    return found


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def cost():
    res = MixedEnvelope.from_formula(FORMULA, trial(np.random.default_rng(0)), groups="id").fit(2)
    errors = seconds(lambda: res.bse)
    table = seconds(lambda: res.marginal_means("arm", by="visit").summary_frame())
    return f"Default errors: {errors:.2f} s. Then a first table of means: {table:.3f} s, {table / errors:.1%} of that."


if __name__ == "__main__":
    parser = command_line(__doc__, runs=1000)
    parser.add_argument("--adjust", default="mvt", help="the method to set beside Holm's")
    args = parser.parse_args()
    methods, gain = ("none", "holm", args.adjust), f"{args.adjust} less holm"
    print(cost())
    runs = run_study(partial(experiment, methods=methods), args.runs, rng=args.seed, n_jobs=args.jobs)
    headings = {0: "Family-wise error, %", 2: "Power, 2 moved, %", 10: "Power, 10 moved, %"}
    for count in MOVED.values():
        runs[f"{gain} {count}"] = runs[f"{args.adjust} {count}"].astype(float) - runs[f"holm {count}"]
    table = {
        heading: {method: mean_and_error(runs[f"{method} {count}"], 100, 1) for method in (*methods, gain)}
        for count, heading in headings.items()
    }
    print(markdown(pd.DataFrame(table).rename_axis("adjust")))
