"""Data and models that several test files use."""

import numpy as np

from meenvelope import MixedEnvelope
from meenvelope.datasets import load_castle

CRIMES = " + ".join(f"np.log({name})" for name in ["homicide", "robbery", "assault", "burglary", "larceny", "motor"])
CASTLE_FORMULA = f"{CRIMES} ~ post + I(year - 2005) + unemployrt + poverty"


def model_of(data, truth, **options):
    return MixedEnvelope.from_formula(truth.formula, data, groups="id", re_formula=truth.re_formula, **options)


def with_holes(data, responses, share=0.25):
    data = data.copy()
    holes = np.random.default_rng(0).random((len(data), len(responses))) < share
    holes[holes.all(axis=1), 0] = False
    data[list(responses)] = data[list(responses)].mask(holes)
    return data


def logged_castle():
    data = load_castle()
    data[["homicide", "robbery", "burglary"]] = np.log(data[["homicide", "robbery", "burglary"]])
    return data.assign(t=(data["year"] - 2005) / 5)
