"""Time this checkout against an earlier commit, and compare their numbers for the same seed.

    python benchmarks/release_speed.py COMMIT [--pbcseq FILE]

The two run in a process each and take turns at every workload, so that they meet the same load. The figure is the
median of the turns' ratios.
"""

import os
import pickle
import re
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


def workloads(pbcseq_path):
    """By name: a function that gives the log-likelihood or else the standard errors, and its runs in a turn."""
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
    return works


def serve(pbcseq_path):
    """Name the workloads, then time each one that is asked for."""
    works = workloads(pbcseq_path)
    send(list(works), sys.stdout.buffer)
    while (name := pickle.load(sys.stdin.buffer)) is not None:
        send(timed(*works[name]), sys.stdout.buffer)


def send(message, pipe):
    pickle.dump(message, pipe)
    pipe.flush()


def start_server(tree, pbcseq_path):
    command = [sys.executable, "-c", f"import release_speed; release_speed.serve({pbcseq_path!r})"]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, cwd=HERE, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def ask(server, name):
    send(name, server.stdin)
    return pickle.load(server.stdout)


def compare(name, earlier, current, n_turns):
    turns = [(ask(earlier, name), ask(current, name)) for _ in range(n_turns)]
    seconds, ratio = np.median([(now, now / before) for (before, _), (now, _) in turns], axis=0)
    (_, old), (_, new) = turns[0]
    numbers = f"errors differ by {np.abs(new / old - 1).max():.2%}" if np.ndim(new) else f"llf {new - old:+.4f}"
    print(f"{name}: {seconds:.3g} s, {ratio:.2f} of the earlier time; {numbers}", flush=True)


def main():
    parser = command_line(__doc__)
    parser.add_argument("commit")
    parser.add_argument("--pbcseq", type=os.path.abspath)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--only", default="", help="a pattern for the workloads' names")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.commit, "meenvelope"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with start_server(folder, args.pbcseq) as earlier, start_server(HERE.parent, args.pbcseq) as current:
            names, _ = pickle.load(earlier.stdout), pickle.load(current.stdout)
            for name in names:
                if re.search(args.only, name):
                    compare(name, earlier, current, args.turns)
            for server in (earlier, current):
                send(None, server.stdin)


if __name__ == "__main__":
    main()
