"""Time ratios and peak memory with correlated residuals and nested levels, against nlme, lme4 and glmmTMB.

    python benchmarks/structure_speed.py [--pbcseq FILE] [--egsingle FILE] [--only CASE ...]

Our times include the formula. pbcseq and egsingle come from the R packages survival and mlmRev unless a file is given.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import peers
from peers import timed
from timing import against, in_fresh_process, in_turns, model_of, peak_megabytes, run_cases

from meenvelope import MixedEnvelope
from meenvelope.simulation import simulate


def serial(args):
    data = peers.dataset("pbcseq", args.pbcseq)
    if data is None:
        return print("pbcseq: no data")
    data["year"], formula = data["day"] / 365.25, "np.log(bili) ~ trt + age + sex + year"
    for peer, re_formula in (("nlme.gls", "0"), ("nlme.lme", "1 + year")):
        options = {"groups": "id", "re_formula": re_formula, "time": "year", "residual": "car1"}

        def fit(options=options):
            return MixedEnvelope.from_formula(formula, data, **options).fit(1)

        print(f"pbcseq, one response, car1, random {re_formula}")
        in_turns(peer, fit, 9, partial(peers.r_fit, peer, data))


def trial(n, r, visits):
    data, truth = simulate(n, r, 2, 0, 1, visits=visits, n_between=2, residual="unstructured", dropout=0.3, rng=0)
    formula = truth.formula.replace("x2", "arm * C(visit)")
    return data.assign(arm=data["x2"] > 0), replace(truth, formula=formula)


def with_errors(study, *arguments, **options):
    """Seconds for the formula, the fit and its errors; and the peak memory."""
    return timed(lambda: model_of(*study).fit(*arguments, **options).bse)[0], peak_megabytes()


def one_outcome(n):
    return with_errors(trial(n, 1, 10), 1, reml=True, correction="kenward-roger")


def irregular_times(n):
    return with_errors(simulate(n, 3, 2, 1, 1, visits=6, residual="car1", rng=0), 1, cov_type="asymptotic")


def in_sites(n, share_of_first=0.0):
    data, truth = simulate(n, 5, 4, 1, 2, sites=200, n_by_site=1, rng=0)
    data["site"] = np.where(data["site"] <= 200 * share_of_first, 1, data["site"])
    return with_errors((data, truth), cov_type="asymptotic")


def growth(name, work, n):
    small, large = in_fresh_process(work, n), in_fresh_process(work, 10 * n)
    print(f"{name}, {n:,} subjects: {small[0]:.3g} s, peak {small[1]:,.0f} MB")
    print(f"  {10 * n:,}: {large[0] / small[0]:.1f} times the time, peak {large[1]:,.0f} MB")
    return large[0]


def mmrm(args):
    growth("MMRM, ten visits, REML and Kenward-Roger errors", one_outcome, 1_000)
    seconds, peak = with_errors(trial(1_000, 10, 5), cov_type="asymptotic")
    print(f"MMRM, 1,000 subjects, ten outcomes, five visits, every u and errors: {seconds:.3g} s, peak {peak:,.0f} MB")
    growth("car1 at irregular times, three responses, u = 1 and errors", irregular_times, 1_000)


def nested(args):
    if (data := peers.dataset("egsingle", args.egsingle)) is not None:
        formula = "math ~ year + female + lowinc + (1 + year | schoolid/childid)"
        seconds, results = timed(lambda: MixedEnvelope.from_formula(formula, data).fit(1), 3)
        print(f"egsingle, slopes for children and schools: {seconds:.3g} s")
        against("lme4", peers.r_fit("lme4.egsingle", data), seconds, results.llf)
    data, truth = simulate(600, 4, 4, 1, 2, sites=30, rng=0)
    seconds, results = timed(lambda: model_of(data, truth).fit(4), 5)
    print(f"600 subjects in 30 sites, four responses, u = r: {seconds:.3g} s")
    against("glmmTMB", peers.glmmtmb(results.model, data["site"]), seconds, results.llf)


def many_sites(args):
    even = growth("200 sites, five responses, every u and errors", in_sites, 10_000)
    seconds, peak = in_fresh_process(in_sites, 100_000, 0.9)
    print(f"  100,000 with 90% in one site: {seconds / even:.1f} times that, peak {peak:,.0f} MB")


if __name__ == "__main__":
    run_cases(__doc__, [serial, mmrm, nested, many_sites], ["pbcseq", "egsingle"])
