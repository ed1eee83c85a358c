import copy
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import model_of

import meenvelope
from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.inference import refit

REFERENCE = Path(__file__).parents[1] / "reference"


def test_a_fresh_process_prints_and_predicts_the_same(holed_study, tmp_path):
    data = holed_study[0].assign(secret="not in the model")
    results = MixedEnvelope.from_formula("y1 + y2 ~ center(x1) + bs(x2, df=4)", data, groups="id").fit(n_boot=10)
    results.save(tmp_path / "fit")
    data[5:12].to_pickle(tmp_path / "new")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(results))
    code = """
import meenvelope, pandas as pd, pickle
for results in meenvelope.load("fit"), pickle.load(open("fit.pickle", "rb")):
    print(results.summary(), results.predict(pd.read_pickle("new")).to_csv())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == 2 * f"{results.summary()} {results.predict(data[5:12]).to_csv()}\n"
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        meta = archive.read("meta.json").decode()
    assert not any(word in meta for word in ("secret", "x3", "meenvelope."))


@pytest.mark.parametrize(
    "options",
    [{"u": "cv", "cv_folds": 2}, {"u": 1, "reml": True, "cov_type": "robust"}, {"u": 2, "method": "em"}, {"u": 3}],
)
def test_every_kind_of_fit_comes_back_whole(study, tmp_path, monkeypatch, options):
    results = model_of(*study, standardize=True, envelope="x1").fit(n_boot=5, **options)
    text, standard, boot = str(results.summary()), results.standard.bse, results.bootstrap(4, kind="parametric")
    results.save(tmp_path / "fit")
    monkeypatch.delattr(refit.Refitter, "__call__")  # bootstraps are kept, not run again
    for twin in (meenvelope.load(tmp_path / "fit"), copy.deepcopy(results)):
        assert str(twin.summary()) == text
        assert twin.optimizer == results.optimizer
        assert twin.standard.bse.equals(standard)
        assert twin.bootstrap(4, kind="parametric").variance_replicates.equals(boot.variance_replicates)


def test_a_classic_model_from_arrays_comes_back(fit, tmp_path):
    results = ResponseEnvelope(fit.model.endog, fit.model.exog).fit(1)
    results.save(tmp_path / "fit")
    loaded = meenvelope.load(tmp_path / "fit")
    assert loaded.predict(fit.model.exog).equals(results.fittedvalues)
    assert isinstance(loaded.model, ResponseEnvelope)
    assert loaded.model.fit(1).llf == pytest.approx(results.llf)


def test_format_version_1_still_opens():
    results = meenvelope.load(REFERENCE / "version_1.meenvelope")
    expected = json.loads((REFERENCE / "version_1.json").read_text())
    new = meenvelope.datasets.load_castle()[100:105]
    assert (results.u, results.llf) == (expected["u"], expected["llf"])
    for name in ("params", "bse", "cov_re", "gamma", "random_effects"):
        assert_allclose(getattr(results, name), expected[name], rtol=1e-7, atol=1e-12)
    assert_allclose(results.predict(new), expected["predict"], rtol=1e-9)
    assert "REML" in str(results.summary())


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        fit.save(tmp_path / "fit")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit", "old")]


def test_the_users_own_function_is_named(study, tmp_path):
    def squash(values):
        return np.tanh(values)

    results = MixedEnvelope.from_formula("y1 + y2 ~ squash(x1)", study[0], groups="id").fit(2)
    with pytest.raises(ValueError, match="squash"):
        results.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_damaged_and_newer_files(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    content = path.read_bytes()
    middle = len(content) // 2
    for damaged in (b"", b"a,b\n1,2\n", content[:middle], content[:middle] + bytes(200) + content[middle + 200 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            meenvelope.load(path)
    for version, message in ((2, "format version 2.*upgrade"), (1, "is damaged")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("meta.json", json.dumps({"format": "meenvelope", "version": version}))
        with pytest.raises(ValueError, match=message):
            meenvelope.load(path)


@pytest.mark.skipif(os.name != "posix", reason="permission bits")
def test_saving_over_a_private_file_keeps_it_private(fit, tmp_path):
    (tmp_path / "fit").touch(0o600)
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode & 0o777 == 0o600
