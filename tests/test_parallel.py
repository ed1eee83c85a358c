import subprocess
import sys

import joblib
import pytest
from studies import model_of
from threadpoolctl import threadpool_info, threadpool_limits

from meenvelope import _parallel
from meenvelope.fitting import analysis
from meenvelope.inference import refit
from meenvelope.simulation import run_study, simulate


def everything(n_jobs):
    def experiment(rng):
        return {"llf": model_of(*simulate(20, 2, 1, rng=rng)).fit(2).llf}

    results = model_of(*simulate(40, 3, 2, 2, 1, missing=0.1, rng=0)).fit("cv", cv_folds=2, n_boot=16, n_jobs=n_jobs)
    return [
        results.bse,
        results.selection,
        results.bootstrap(6, kind="parametric").bse,
        run_study(experiment, 4, n_jobs=n_jobs),
    ]


@pytest.fixture(scope="module")
def serial():
    return everything(1)


def test_workers_give_the_same_bits(serial, monkeypatch):
    monkeypatch.setattr(_parallel, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(_parallel, "_TRIAL_SECONDS", 0)
    assert all(one.equals(other) for one, other in zip(serial, everything(2)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning:distributed")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits(serial):
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            remote = everything(None)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 4
    assert all(one.equals(other) for one, other in zip(serial, remote))


def test_an_interrupt_leaves_the_results_and_the_threads_as_they_were(study, fit, monkeypatch):
    def interrupt(self, data):
        raise KeyboardInterrupt

    with threadpool_limits(2):
        before = threadpool_info()
        results = model_of(*study).fit(1, n_boot=40)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(refit.Refitter, "__call__", interrupt)
            results.summary()
        assert threadpool_info() == before
    assert results.bse.equals(fit.bse)


def test_importing_loads_neither_matplotlib_nor_dask():
    code = "import sys, meenvelope; print(sorted({'matplotlib', 'dask'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_blas_has_one_thread_during_a_fit(study, monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen, original = [], analysis.fit_path
    monkeypatch.setattr(analysis, "fit_path", lambda *args: seen.append(threads()) or original(*args))
    with threadpool_limits(2):
        model_of(*study).fit(3)
        assert (seen, threads()) == ([{1}], {2})
