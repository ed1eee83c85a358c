"""Time ratios and peak memory against MixedLM, lme4, glmmTMB and mixedlm-rs, in one run.

    python benchmarks/speed.py [--pbcseq FILE] [--ywc FILE] [--only CASE ...]

Each case runs in a fresh process, whose peak memory includes making the data. Peers and data that are not
installed are skipped. pbcseq and ywc come from the R packages survival and pan unless a file is given.
"""

from functools import partial

import numpy as np
import peers
from peers import timed
from timing import against, in_fresh_process, in_turns, model_of, peak_megabytes, run_cases
from workloads import SLOPES, WITH_CHOL, default_analyses, pbc_model

from meenvelope import MixedEnvelope
from meenvelope.simulation import paper_simulation, simulate


def separate_llf(model):
    return sum(MixedEnvelope(*arrays).fit(1).llf for arrays in peers.each_response(model))


def default_analysis(args):
    """Each round times all three, so that they meet the same load. The medians are compared."""
    for name, make_model in default_analyses(peers.dataset("pbcseq", args.pbcseq)).items():
        rounds = []
        for _ in range(3):
            seconds, summarised = timed(lambda make=make_model: (fit := make().fit(), str(fit.summary()))[0])
            relaxed, _ = timed(lambda fit=summarised: str(fit.relaxed.summary()))
            rounds.append((seconds, relaxed, *peers.mixedlm(summarised.model)))
        seconds, relaxed, *mixedlm = np.median(rounds, axis=0)
        print(f"{name}: formula, every u, 200 replicates and summary in {seconds:.3g} s")
        print(f"  {seconds / mixedlm[0]:.2f} of MixedLM's time; then relaxed.summary() {relaxed / seconds:.2f} of ours")
        against("one MixedLM fit for each response", mixedlm, seconds, separate_llf(summarised.model))


def pbcseq(args):
    data = peers.dataset("pbcseq", args.pbcseq)
    if data is None:
        return print("pbcseq: no data")
    seconds, results = timed(lambda: pbc_model(data, SLOPES).fit(6), 5)
    print(f"pbcseq, slopes: formula and u = r in {seconds:.3g} s")
    against("six MixedLM fits", peers.mixedlm(results.model), seconds, separate_llf(results.model))
    against("glmmTMB", peers.glmmtmb(results.model), seconds, results.llf)


def missing(args):
    data = peers.dataset("pbcseq", args.pbcseq)
    if data is None:
        return print("pbcseq: no data")
    seconds = {}
    for rule in ("drop", "available"):
        models = [pbc_model(data, "1", WITH_CHOL, rule) for _ in range(7)]
        seconds[rule], results = timed(lambda models=models: models.pop().fit(7), 7)
    print(f"pbcseq, seven responses with missing cells, u = r: {seconds['available']:.3g} s, llf {results.llf:.4f}")
    print(f"  {seconds['available'] / seconds['drop']:.1f} times the fit to complete rows")


def one_response(args):
    for n, repeats in ((1_000, 5), (100_000, 3)):
        data, truth = simulate(n, 1, 2, 2, 1, visits=5, rng=0)

        def fit(data=data, truth=truth):
            return model_of(data, truth).fit(1)

        seconds, results = timed(fit, repeats)
        print(f"One response, {n:,} subjects, slopes: {seconds:.3g} s")
        against("lme4", peers.r_fit("lme4", data), seconds, results.llf)
        in_turns("mixedlm-rs", fit, repeats, partial(peers.mixedlm_rs, data, repeats))


def million_rows(args):
    data, truth = simulate(200_000, 10, 4, 1, 2, visits=5, rng=0)
    formula, model = timed(lambda: model_of(data, truth))
    lstsq, _ = timed(lambda: np.linalg.lstsq(model.exog, model.endog, rcond=None), 3)
    seconds, results = timed(model.fit)
    print(f"1,000,000 rows, r = 10, intercept, every u: {seconds:.3g} s (u = {results.u}), formula {formula:.3g} s")
    print(f"  {seconds / lstsq:.1f} times one lstsq ({lstsq:.3g} s); peak {peak_megabytes():,.0f} MB")


def fit_simulated(n, r, q, u):
    data, truth = simulate(n, r, 4, q, u, visits=5, rng=0)
    seconds, results = timed(lambda: model_of(data, truth).fit(u))
    if not results.converged:
        raise SystemExit(f"No convergence at n = {n}, r = {r}, q = {q}")
    return seconds, peak_megabytes()


def own_designs(args):
    small, large = (in_fresh_process(fit_simulated, n, 10, 2, 2) for n in (10_000, 100_000))
    print(f"100,000 subjects with their own Z, r = 10, q = 2, u = 2: {large[0]:.3g} s, peak {large[1]:,.0f} MB")
    print(f"  {large[0] / small[0]:.1f} times the time and {large[1] / small[1]:.1f} times the memory at 10,000")


def ywc(args):
    data = peers.dataset("ywc", args.ywc)
    if data is None:
        return print("ywc: no data")
    # sch.q and empower are exact averages of other responses, with which the likelihood is unbounded.
    responses = [f"Q('{name}')" for name in data.loc[:, "soc":"nei.rel"] if name not in ("sch.q", "empower")]
    formula = f"{' + '.join(responses)} ~ Q('final.primed')"
    seconds, results = timed(lambda: MixedEnvelope.from_formula(formula, data.dropna(), groups="final.clusterid").fit())
    print(f"ywc, {len(responses)} responses, u = {results.u} by BIC: {seconds:.3g} s, peak {peak_megabytes():,.0f} MB")


def many_responses(args):
    for n, r, q in ((1_000, 100, 1), (1_000, 200, 1), (1_000, 50, 4)):
        seconds, peak = in_fresh_process(fit_simulated, n, r, q, 3)
        print(f"n = {n:,}, r = {r}, q = {q}, u = 3: {seconds:.3g} s, peak {peak:,.0f} MB")


def two_cores(args):
    results = model_of(*paper_simulation(rng=0)).fit(1)
    results.bootstrap(2)
    for n_boot in (50, 2000):
        # The same resamples each time; n_jobs=2 comes first, so it pays for starting its workers.
        fits = [results.model.fit(1) for _ in range(2)]
        two, one = (timed(lambda fit=fit, n=n, b=n_boot: fit.bootstrap(b, n_jobs=n))[0] for fit, n in zip(fits, (2, 1)))
        print(f"Bootstrap, {n_boot:,} replicates: {one:.3g} s on one core, {one / two:.2f} times that on two")


CASES = [default_analysis, pbcseq, missing, one_response, million_rows, own_designs, ywc, many_responses, two_cores]


if __name__ == "__main__":
    run_cases(__doc__, CASES, ["pbcseq", "ywc"])
