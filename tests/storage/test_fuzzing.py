"""Any change to a saved file gives working results, or the documented ValueError, within bounded memory."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from design_helpers import memory_cap, rewrite
from hypothesis import given, settings
from hypothesis import strategies as st

import meenvelope

REFERENCE = Path(__file__).parents[1] / "reference"
NAMES = ("2_newest_mixed", "2_newest_structured", "2_oldest_classic", "1_oldest_mixed")
FILES = [REFERENCE / f"version_{name}.meenvelope" for name in NAMES]
ODD_VALUES = [None, True, -1, 0, 1, 9, 10**30, 0.5, float("nan"), "", "0", "3", "fit/1", [], [[]], {}, {"array": "1"}]
ODD_VALUES += [{"range": [0, 10**12, 1]}, {"range_index": [0, 10**12, 1, None]}, {"import": ["numpy", "gone"]}]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing") / "fit"


def is_loaded_or_refused(path):
    with memory_cap(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            results = meenvelope.load(path)
        except ValueError as error:
            assert "is damaged" in str(error) or "upgrade it" in str(error)
            return
        assert 0 <= results.u <= 3 and np.isfinite(results.params.to_numpy()).all()
        try:
            assert results.fittedvalues.shape == (results.nobs, 3) and results.cov_resid.shape == (3, 3)
        except ValueError as error:
            assert "Only the estimates" in str(error)


def npy(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


def places(node):
    """Yield each (container, key) in parsed JSON, with only the start of a long list."""
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], (dict, list)):
            yield from places(node[key])


@seeded
@given(st.sampled_from(FILES), st.randoms(use_true_random=True), st.sampled_from([*ODD_VALUES, "remove"]))
def test_any_key(path, source, random, value):
    def change(meta, members):
        container, key = random.choice(list(places(meta)))
        if value == "remove":
            del container[key]
        else:
            container[key] = value

    is_loaded_or_refused(rewrite(source, path, change))


ARRAY_CHANGES = [
    lambda values: values[1:],
    lambda values: values[None],
    lambda values: values.T,
    lambda values: values.astype(str),
    lambda values: values.astype(object),
    lambda values: np.zeros_like(values),
    lambda values: np.full(values.shape, np.nan),
    lambda values: np.full(values.shape, 10**15),
    lambda values: np.full(values.shape, -7),
]


@seeded
@given(st.sampled_from(FILES), st.randoms(use_true_random=True), st.sampled_from(ARRAY_CHANGES))
def test_any_array(path, source, random, convert):
    def change(meta, members):
        name = random.choice(sorted(members))
        members[name] = npy(convert(np.load(io.BytesIO(members[name]))))

    is_loaded_or_refused(rewrite(source, path, change))


@seeded
@given(st.sampled_from(FILES), st.floats(0, 1), st.binary(max_size=8), st.integers(0, 8))
def test_any_bytes(path, source, where, inserted, removed):
    content = source.read_bytes()
    start = int(where * len(content))
    path.write_bytes(content[:start] + inserted + content[start + removed :])
    is_loaded_or_refused(path)


@pytest.mark.parametrize("source", FILES)
@pytest.mark.parametrize("descr, shape", [("<f8", (10**12,)), ("<U0", (10**12,)), ("<U100000000", (9,))])
def test_an_array_header_larger_than_its_member(path, source, descr, shape):
    def change(meta, members):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": descr, "fortran_order": False, "shape": shape})
        members["fit/0.npy"] = header.getvalue()

    with memory_cap(), pytest.raises(ValueError, match="is damaged.*fit/0.npy"):
        meenvelope.load(rewrite(source, path, change))


@pytest.mark.parametrize("source", FILES)
@pytest.mark.parametrize(
    "change",
    [
        lambda meta, _: meta["results"].update(u=9),
        lambda meta, _: meta["fits"][0].update(u=9),
        lambda meta, _: meta["options"].update(u=9),
        lambda meta, _: meta.update(chosen=-1),
        lambda meta, _: meta["bootstraps"][0]["plan"].update(u=9),
    ],
)
def test_a_u_out_of_range(path, source, change):
    with pytest.raises(ValueError, match="is damaged.*(outside 0 to 3|from 0 to 3)"):
        meenvelope.load(rewrite(source, path, change))
