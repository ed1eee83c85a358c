"""Rerun both simulations of the paper's Section 4 with every method.

    python benchmarks/paper_study.py --runs 100

The paper's draw of the parameters is unknown. Every run here draws its own.
"""

from functools import partial

import pandas as pd
from reporting import command_line, markdown, mean_and_error

from meenvelope import MixedEnvelope, comparison
from meenvelope.simulation import paper_simulation, run_study

PUBLISHED = {
    "balanced": {
        "Mixed envelope, EM, u by BIC": 12.12,
        "Standard model, EM": 104.77,
        "Response envelope": 79.40,
        "Response PLS": 105.99,
    },
    "unbalanced": {
        "Mixed envelope, EM, u by BIC": 9.30,
        "Standard model, EM": 69.11,
        "Response envelope": 79.05,
        "Response PLS": 72.16,
    },
}
PUBLISHED_CHOICE = {"balanced": 99, "unbalanced": 100}


def experiment(balanced, rng):
    data, truth = paper_simulation(balanced, rng=rng)
    model = MixedEnvelope.from_formula(truth.formula, data, groups="id", re_formula=truth.re_formula)
    em, exact = model.fit(method="em"), model.fit()
    corrected = exact.at(exact.selection["bicc"].idxmin())
    estimates = {
        "Mixed envelope, EM, u by BIC": em.params,
        "Mixed envelope, EM, u = 1": em.at(1).params,
        "Standard model, EM": em.standard.params,
        "Response envelope": comparison.pooled_envelope(model).params,
        "Response PLS": comparison.response_pls(model),
        "OLS": comparison.ols(model),
        "Mixed envelope, exact ML, u by BIC": exact.params,
        "Mixed envelope, exact ML, u by BICc": corrected.params,
        "Mixed envelope, exact ML, u = 1": exact.at(1).params,
        "Standard model, exact ML": exact.standard.params,
    }
    return {
        **{f"error|{name}": truth.squared_error(params) for name, params in estimates.items()},
        **{
            f"chose|{name}": fit.u == 1
            for name, fit in (("EM, BIC", em), ("exact ML, BIC", exact), ("exact ML, BICc", corrected))
        },
        **{f"short|u = {u}": exact.at(u).llf - em.at(u).llf for u in (1, 10)},
    }


def part(runs, kind):
    return runs.filter(like=f"{kind}|").rename(columns=lambda name: name.split("|")[1])


def main():
    parser = command_line(__doc__, runs=100)
    args = parser.parse_args()
    errors, choices, gaps = {}, {}, {}
    for design, published in PUBLISHED.items():
        runs = run_study(partial(experiment, design == "balanced"), args.runs, rng=args.seed, n_jobs=args.jobs)
        errors[design] = part(runs, "error").apply(mean_and_error)
        errors[f"{design}, published"] = pd.Series(published).map("{:.2f}".format)
        choices[design] = (100 * part(runs, "chose").mean()).map("{:.0f}".format)
        choices[f"{design}, published"] = pd.Series({"EM, BIC": str(PUBLISHED_CHOICE[design])})
        gaps[design] = part(runs, "short").apply(lambda gap: f"{gap.median():.1f} ({gap.min():.1f} to {gap.max():.1f})")
    for title, columns in (
        ("Mean squared error of β", errors),
        ("Runs that chose u = 1 (%)", choices),
        ("EM's log-likelihood below the maximum: median (range)", gaps),
    ):
        print(markdown(pd.DataFrame(columns, index=columns["balanced"].index).rename_axis(title)), end="\n\n")


if __name__ == "__main__":
    main()
