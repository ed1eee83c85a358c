"""Data and models that several test files use."""

import numpy as np
from scipy.linalg import orth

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


def prose(results):
    return " ".join(str(results.summary()).split())


def envelope_of(covariance, columns):
    """The smallest reducing subspace that holds the columns: their projections on each eigenspace."""
    values, vectors = np.linalg.eigh(covariance)
    spaces = [vectors[:, np.isclose(values, value)] for value in values]
    return orth(np.hstack([space @ space.T @ columns for space in spaces]), 1e-9)
