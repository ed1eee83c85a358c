"""What the speed benchmarks share: fresh processes, peak memory and the line that compares with a peer."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from peers import timed
from reporting import command_line

from meenvelope import MixedEnvelope


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_fresh_process(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def against(name, peer, seconds, llf):
    """A peer may stop lower than we do, but never higher."""
    if peer is None:
        print(f"  {name}: not installed")
        return
    if peer[1] > llf + 0.01:
        raise SystemExit(f"{name} found a higher log-likelihood: {peer[1]} against {llf}")
    verdict = "agrees" if abs(llf - peer[1]) <= 0.01 else f"is {llf - peer[1]:.3f} lower"
    print(f"  {name}: {peer[0]:.3g} s, {peer[0] / seconds:,.2f} times ours; its log-likelihood {verdict}")


def in_turns(name, work, repeats, peer, n_turns=7):
    """For close contests: ours and the peer take turns, so that they meet the same load. The median turn counts."""
    turns = []
    for _ in range(n_turns):
        seconds, results = timed(work, repeats)
        if (theirs := peer()) is None:
            return against(name, None, seconds, results.llf)
        turns.append((theirs[0] / seconds, seconds, theirs))
    _, seconds, theirs = sorted(turns)[n_turns // 2]
    against(name, theirs, seconds, results.llf)
    print(f"    ours {seconds:.3g} s; turns from {min(turns)[0]:.2f} to {max(turns)[0]:.2f}")


def model_of(data, truth):
    return MixedEnvelope.from_formula(truth.formula, data, groups="id", re_formula=truth.re_formula, **truth.options)


def run_case(case, args):
    from joblib.externals.loky import get_reusable_executor

    case(args)
    sys.stdout.flush()
    get_reusable_executor().shutdown()  # idle workers would keep this process alive


def run_cases(description, cases, datasets):
    parser = command_line(description)
    for name in datasets:
        parser.add_argument(f"--{name}")
    parser.add_argument("--only", nargs="+", choices=[case.__name__ for case in cases])
    args = parser.parse_args()
    for case in cases:
        if not args.only or case.__name__ in args.only:
            in_fresh_process(run_case, case, args)
