import copy
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from studies import model_of

import meenvelope
from meenvelope import MixedEnvelope, ResponseEnvelope
from meenvelope.inference.resampling import refit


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


def test_relaxed_results_come_back_relaxed(fit, tmp_path):
    fit.relaxed.save(tmp_path / "fit")
    assert meenvelope.load(tmp_path / "fit").params.equals(fit.relaxed.params)


def test_only_prediction_for_new_rows_runs_the_formula(study, tmp_path, monkeypatch):
    results = MixedEnvelope.from_formula("y1 + y2 ~ np.cbrt(x1)", study[0], groups="id").fit(1, n_boot=5)
    results.save(tmp_path / "fit")
    monkeypatch.delattr(np, "cbrt")
    loaded = meenvelope.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.bootstrap(4).bse.equals(results.bootstrap(4).bse)
    assert loaded.predict().equals(results.predict())
    with pytest.raises(ValueError, match="no longer runs.*np.cbrt"):
        loaded.predict(study[0])
    monkeypatch.setattr(np, "cbrt", np.tanh, raising=False)
    with pytest.raises(ValueError, match=r"no longer gives the fitted values of 'np.cbrt\(x1\)'"):
        loaded.predict(study[0])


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
    for version, message in ((5, "format version 5.*upgrade"), *((one, "is damaged") for one in range(1, 5))):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("meta.json", json.dumps({"format": "meenvelope", "version": version}))
        with pytest.raises(ValueError, match=message):
            meenvelope.load(path)
