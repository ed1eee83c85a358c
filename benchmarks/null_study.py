"""How often the relaxed results reject a term that has no effect, where the envelope is most easily fooled.

    python benchmarks/null_study.py [--cov-type bootstrap]

The term is a coin toss for each subject or row, or a level that few subjects hold. It is added to simulated studies
and to the castle data, in a full envelope or alone in a partial one. BIC chooses u.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from reporting import command_line, markdown, mean_and_error

from meenvelope import MixedEnvelope
from meenvelope.datasets import load_castle
from meenvelope.simulation import run_study, simulate

CASTLE = "np.log(homicide) + np.log(robbery) + np.log(burglary) + np.log(motor) ~ post + year"
# The data, the term (a number is how many subjects hold the level), and whether it is alone in the envelope.
CASES = [
    (40, "subjects", False),
    (40, "subjects", True),
    (40, "rows", True),
    ("castle", "subjects", False),
    ("castle", "subjects", True),
    (40, 3, False),
    (40, 3, True),
    (40, 1, False),
    (200, 1, True),
]


def experiment(source, term, alone, options, rng):
    if source == "castle":
        data, formula = load_castle().rename(columns={"sid": "id"}), CASTLE
    else:
        data, truth = simulate(source, 4, 2, 1, 1, rng=rng)
        formula = truth.formula
    if term == "rows":
        data["null"] = rng.integers(2, size=len(data))
    else:
        ids = data["id"].unique()
        data["null"] = data["id"].isin(rng.permutation(ids)[: len(ids) // 2 if term == "subjects" else term]) * 1
    model = MixedEnvelope.from_formula(f"{formula} + null", data, groups="id", envelope="null" if alone else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results, row = model.fit(rng=rng, **options), {}
        for name, fit in (("envelope", results), ("relaxed", results.relaxed)):
            row[f"Each coefficient, {name}"] = (fit.pvalues.loc["null"] < 0.05).mean()
            row[f"Jointly, {name}"] = fit.wald_test_terms().table.loc["null", "pvalue"] < 0.05
    return row


def main():
    parser = command_line(__doc__, runs=200)
    parser.add_argument("--cov-type", default="robust")
    parser.add_argument("--n-boot", type=int, default=200)
    args = parser.parse_args()
    rows, options = {}, {"cov_type": args.cov_type, "n_boot": args.n_boot}
    for source, term, alone in CASES:
        runs = run_study(partial(experiment, source, term, alone, options), args.runs, rng=args.seed, n_jobs=args.jobs)
        data = source if source == "castle" else f"simulated, n = {source}"
        name = f"coin toss by {term[:-1]}" if isinstance(term, str) else f"a level held by {term}"
        rows[data, name, "partial" if alone else "full"] = runs.apply(
            lambda column: mean_and_error(np.nan_to_num(column), 100, 1)
        )
    print(markdown(pd.DataFrame(rows).T.rename_axis(["Data", "Term", "Envelope"])))


if __name__ == "__main__":
    main()
