"""A small study, and shorthands for building and comparing designs."""

import contextlib
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

from meenvelope.design import design_from_arrays, design_from_formula
from meenvelope.storage.design_state import read_design, write_design

FORMULA = "y1 + y2 + y3 ~ arm + age + t"


def study(n=12, visits=4, seed=0):
    """Return balanced long data. Every measurement is exact in float32."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), visits)
    data = pd.DataFrame(
        {
            "id": subject + 1,
            "t": np.tile(np.arange(visits), n),
            "arm": np.array(["a", "b", "c"])[subject % 3],
            "smoker": subject % 2 == 0,
            "age": rng.integers(30, 70, n)[subject],
            "dose": rng.integers(1, 640, n * visits) / 64,
        }
    )
    for name in ("y1", "y2", "y3"):
        data[name] = np.round(64 * (10 + rng.normal(size=n)[subject] + rng.normal(size=n * visits))) / 64
    return data


def with_value(data, column, rows, value):
    """Return a copy with a value put in some rows, by position."""
    values = data[column].astype(object if isinstance(value, str) else data[column].dtype)
    return data.assign(**{column: values.mask(np.isin(np.arange(len(data)), rows), value)})


def build(formula=FORMULA, data=None, **options):
    defaults = {
        "groups": "id" if options.get("mixed", True) else None,
        "re_formula": None,
        "time": None,
        "envelope": None,
        "missing": "available",
        "subset": None,
        "variables": patsy.EvalEnvironment.capture(1).namespace,
        "mixed": True,
    }
    return design_from_formula(formula, study() if data is None else data, **defaults | options)


def from_arrays(endog, exog, groups=None, exog_re=None, **options):
    defaults = {"time": None, "envelope": None, "missing": "available", "mixed": groups is not None}
    return design_from_arrays(endog, exog, groups, exog_re, **defaults | options)


def assert_same(design, expected, names=True):
    for name in ("y", "x", "z", "group", "free", "constrained"):
        np.testing.assert_allclose(getattr(design, name), getattr(expected, name), rtol=1e-12, atol=1e-12)
    if names:
        for name in ("response_names", "x_names", "z_names", "terms", "envelope_terms"):
            assert getattr(design, name) == getattr(expected, name)


def through_file(design):
    """Write the state as strict JSON and an npz without pickles, and read it back."""
    meta, arrays = write_design(design)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    buffer.seek(0)
    with np.load(buffer, allow_pickle=False) as stored:
        return read_design(json.loads(json.dumps(meta, allow_nan=False)), stored)


def rewrite(source, target, change):
    """Copy a saved file, after `change` has edited its parsed meta.json and the bytes of its other members."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    meta = json.loads(members.pop("meta.json"))
    change(meta, members)
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in {"meta.json": json.dumps(meta), **members}.items():
            archive.writestr(name, content)
    return target


@contextlib.contextmanager
def memory_cap(extra=2**32):
    """Turn a runaway allocation into a MemoryError, where the system can: on Linux. Arrow alone reserves 1 GB."""
    if sys.platform != "linux":
        yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    cap = min(limit for limit in (in_use + extra, *before) if limit != resource.RLIM_INFINITY)
    resource.setrlimit(resource.RLIMIT_AS, (cap, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
