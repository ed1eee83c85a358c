"""Time this checkout against an earlier commit, and compare their numbers for the same seed.

    python benchmarks/release_speed.py COMMIT [--pbcseq FILE]

The two take turns, each in a fresh process, and the medians of the rounds are compared.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import peers
from peers import timed
from reporting import command_line
from workloads import SLOPES, default_analyses, pbc_model, simulated_model

from meenvelope.simulation import paper_simulation, simulate

HERE = Path(__file__).resolve().parent


def measure(pbcseq_path):
    """By name: the seconds, and the log-likelihood or else the standard errors."""
    pbcseq = peers.dataset("pbcseq", pbcseq_path)

    def fit(study, u="bic"):
        return lambda: simulated_model(*study).fit(u).llf

    paper = paper_simulation(rng=0)
    works = {
        name: (lambda make=make: make().fit().bse.to_numpy(), 1) for name, make in default_analyses(pbcseq).items()
    }
    works["the paper's design, fit() alone"] = fit(paper), 1
    works["the paper's design, u = 1 and 200 replicates"] = lambda: simulated_model(*paper).fit(1).bse.to_numpy(), 1
    if pbcseq is not None:
        works["pbcseq, slopes, u = r"] = lambda: pbc_model(pbcseq, SLOPES).fit(6).llf, 9
    for n, repeats in ((1_000, 15), (100_000, 1)):
        works[f"one response, slopes, {n:,} subjects"] = fit(simulate(n, 1, 2, 2, 1, visits=5, rng=0), 1), repeats
    works["1,000,000 rows, r = 10, every u"] = fit(simulate(200_000, 10, 4, 1, 2, visits=5, rng=0)), 1
    works["10,000 subjects with their own Z, r = 10, u = 2"] = fit(simulate(10_000, 10, 4, 2, 2, visits=5, rng=0), 2), 1
    works["1,000 subjects, r = 50, u = 3"] = fit(simulate(1_000, 50, 4, 1, 3, visits=5, rng=0), 3), 1
    return {name: timed(*work) for name, work in works.items()}


def measure_in(tree, pbcseq_path):
    code = f"import pickle, sys, release_speed; pickle.dump(release_speed.measure({pbcseq_path!r}), sys.stdout.buffer)"
    environment = os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run([sys.executable, "-c", code], cwd=HERE, env=environment, check=True, stdout=subprocess.PIPE)
    return pickle.loads(done.stdout)


def main():
    parser = command_line(__doc__, runs=3)
    parser.add_argument("commit")
    parser.add_argument("--pbcseq", type=os.path.abspath)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.commit, "meenvelope"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        rounds = [[measure_in(tree, args.pbcseq) for tree in (earlier, HERE.parent)] for _ in range(args.runs)]
    for name in rounds[0][0]:
        before, now = np.median([[one[name][0] for one in pair] for pair in rounds], axis=0)
        old, new = (one[name][1] for one in rounds[0])
        numbers = f"errors differ by {np.abs(new / old - 1).max():.2%}" if np.ndim(new) else f"llf {new - old:+.4f}"
        print(f"{name}: {now:.3g} s, {now / before:.2f} of the earlier time; {numbers}")


if __name__ == "__main__":
    main()
