"""Files of each format, written under the oldest and the newest libraries, open under whichever are installed."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from design_helpers import rewrite
from numpy.testing import assert_allclose
from reference import saved_models

import meenvelope
from meenvelope import DataWarning
from meenvelope.storage.packing import OF_DATES, OF_PERIODS, with_either_name

REFERENCE = Path(__file__).parents[1] / "reference"
VERSION_1 = REFERENCE / "version_1.meenvelope"
EXPECTED = json.loads((REFERENCE / "version_1.json").read_text())


@pytest.mark.parametrize("libraries", ["oldest", "newest"])
@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version, names in saved_models.NAMES_BY_VERSION.items() for name in names]
)
def test_a_file_gives_the_values_that_it_was_saved_with(version, libraries, name):
    prefix = REFERENCE / f"version_{version}_{libraries}_"
    with zipfile.ZipFile(f"{prefix}{name}.meenvelope") as archive:
        assert json.loads(archive.read("meta.json"))["version"] == version
    saved_models.check(prefix, name)


def test_format_version_1_opens_whole_and_saves_in_the_current_format(tmp_path):
    migrated = meenvelope.load(VERSION_1)
    migrated.save(tmp_path / "fit")
    new = meenvelope.datasets.load_castle()[100:105]
    for results in (migrated, meenvelope.load(tmp_path / "fit")):
        assert (results.u, results.llf) == (EXPECTED["u"], EXPECTED["llf"])
        for name in ("params", "bse", "cov_re", "gamma", "random_effects"):
            assert_allclose(getattr(results, name), EXPECTED[name], rtol=1e-7, atol=1e-12)
        assert_allclose(results.predict(new), EXPECTED["predict"], rtol=1e-9)
        assert "REML" in str(results.summary())


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("center(", "np.gone(", "np.gone, which this version of numpy lacks"),
        ("center(", "np.sqrt(", "log-likelihood of"),
        ("df=3", "df=4", "other columns"),
    ],
)
def test_version_1_keeps_its_estimates_when_its_formula_fails(tmp_path, old, new, cause):
    def change(meta, members):
        meta["design"]["formula"] = meta["design"]["formula"].replace(old, new)

    with pytest.warns(DataWarning, match=f"{cause}.*Only the estimates"):
        results = meenvelope.load(rewrite(VERSION_1, tmp_path / "fit", change))
    for name in ("params", "cov_re", "gamma", "llf"):
        assert_allclose(getattr(results, name), EXPECTED[name], rtol=1e-7, atol=1e-12)
    for call in (results.summary, results.predict, lambda: results.save(tmp_path / "again")):
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_blank_byte_string_stays_the_level_that_version_1_fitted(tmp_path):
    def change(meta, members):
        cells = dict(meta["design"]["source"]["columns"])["region"]["values"]
        cells[:] = [{"bytes": ""} if cell == {"bytes": b"north".hex()} else cell for cell in cells]

    source = REFERENCE / "version_1_oldest_mixed.meenvelope"
    changed = meenvelope.load(rewrite(source, tmp_path / "fit", change))
    np.testing.assert_array_equal(changed.model.exog, meenvelope.load(source).model.exog)


@pytest.mark.parametrize(
    "old, new, offset",
    [
        ("A-JUN", "Y-JUN", pd.offsets.YearEnd(month=6)),
        ("3H", "3h", pd.offsets.Hour(3)),
        ("15T", "15min", pd.offsets.Minute(15)),
        ("L", "ms", pd.offsets.Milli()),
        ("M", "M", pd.offsets.MonthEnd()),
    ],
)
def test_old_and_new_names_of_periods(old, new, offset):
    assert [with_either_name(pd.PeriodDtype, name, OF_PERIODS).freq for name in (old, new)] == [offset] * 2


def test_old_and_new_names_of_month_ends():
    to_offset = pd.tseries.frequencies.to_offset
    assert [with_either_name(to_offset, name, OF_DATES) for name in ("M", "ME")] == [pd.offsets.MonthEnd()] * 2
