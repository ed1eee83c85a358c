"""Bias, error and coverage with 30% of response cells missing at random.

    python benchmarks/missing_study.py --runs 200

The parameters are drawn once, so that bias can be measured, and u is given.
"""

import numpy as np
import pandas as pd
from reporting import command_line, markdown, mean_and_error

from meenvelope import MixedEnvelope
from meenvelope.simulation import run_study, simulate

RULES = ("available", "drop", "mean")


def experiment(rng):
    data, truth = simulate(150, 4, 2, 1, 1, visits=4, signal=2, missing=0.3, rng=rng, parameter_rng=0)
    target = truth.params.T.stack()
    row = {}
    for rule in RULES:
        results = MixedEnvelope.from_formula(truth.formula, data, groups="id", missing=rule).fit(truth.u, rng=rng)
        row[rule, "error"] = (results.params.T.stack() - target).to_numpy()
        row[rule, "squared"] = truth.squared_error(results.params)
        # The other rules fail through bias, whatever the errors, so they are spared the bootstrap.
        for cov_type in ("bootstrap", "asymptotic", "robust")[rule != "available" :]:
            interval = results.get_robustcov_results(cov_type).conf_int()
            row[rule, cov_type] = target.between(interval[0], interval[1]).drop("Intercept", level=1).mean()
    return row


def main():
    parser = command_line(__doc__, runs=200)
    args = parser.parse_args()
    runs = run_study(experiment, args.runs, rng=args.seed, n_jobs=args.jobs)
    table = {}
    for rule in RULES:
        errors = np.stack(runs[rule, "error"])
        biases = np.abs(errors.mean(axis=0)) / errors.std(axis=0, ddof=1)
        table[rule] = {
            "Largest bias, in standard deviations": f"{biases.max():.2f} ({len(runs) ** -0.5:.2f})",
            "Mean squared error of β": mean_and_error(runs[rule, "squared"], decimals=4),
            **{
                f"Coverage, {cov_type} (%)": mean_and_error(runs[rule, cov_type], 100, 1)
                for cov_type in ("bootstrap", "asymptotic", "robust")
                if (rule, cov_type) in runs
            },
        }
    print(markdown(pd.DataFrame(table).rename_axis("missing=")))


if __name__ == "__main__":
    main()
