import multiprocessing
import os
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, k = sp.symbols("x k")
MODEL = pf.Model({x: -k * x})
METHODS = {"default": {}, "ensemble": pf.EnKF(10), "overconfident": {"noise_std": 0.01}}

ANY_PORT = "127.0.0.1:0"  # Several test processes may each have a cluster.


def prior(rng):
    return {x: pf.normal(rng.uniform(1, 2), 0.3), k: pf.lognormal(-1, 0.3)}


def table(executor, prior=prior):
    twin = pf.twin_experiment(MODEL, prior, np.arange(5), METHODS, noise_std=0.1, seeds=12, executor=executor)
    return twin.table.drop(columns="seconds")


@pytest.fixture(scope="module")
def serial():
    return table(None)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=ANY_PORT)
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
        return
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        yield pool


@pytest.fixture(autouse=True)
def workers_cannot_import_this_file(request):
    import cloudpickle

    cloudpickle.register_pickle_by_value(request.module)
    yield
    cloudpickle.unregister_pickle_by_value(request.module)


def test_a_twin_experiment_is_identical(executor, serial):
    assert 0 < serial["warned"].sum() < 36
    pd.testing.assert_frame_equal(table(executor), serial, check_exact=True)


def test_results_and_failures_travel(executor):
    given = prior(np.random.default_rng(0))
    records = [MODEL.simulate(given, np.arange(5), noise_std=0.1, rng=seed) for seed in range(2)]
    with pytest.warns(pf.AccuracyWarning, match="1 of 3 records failed"):
        results = pf.assimilate_many(MODEL, given, [*records, records[0] * np.inf], noise_std=0.1, executor=executor)
    expected = pf.assimilate(MODEL, given, records[1], noise_std=0.1)
    pd.testing.assert_frame_equal(results[1].forecast([6]).mean, expected.forecast([6]).mean, check_exact=True)
    assert pf.cov(results[0].final["k"], results[1].final["k"]) == 0
    assert isinstance(results.failures[2], pf.DataError)


@pytest.mark.parametrize("method", [None, pf.EnKF(6)])
def test_a_black_box_is_identical(executor, method):
    model = pf.BlackBox(lambda state, p, t0, t1: state * np.exp(t0 - t1), states=["x"])
    data = pd.DataFrame({"x": [1.0, 0.4]}, index=[0.0, 1.0])
    here, there = (
        pf.assimilate(model, {"x": pf.normal()}, data, noise_std=0.1, method=method, propagator=propagator).mean
        for propagator in (pf.Quadrature(), pf.Quadrature(executor=executor))
    )
    pd.testing.assert_frame_equal(here, there, check_exact=True)


@pytest.mark.slow
def test_dask_completes_the_table_after_losing_a_worker(client, serial, tmp_path):
    test_process, calls, lost = os.getpid(), tmp_path / "calls", tmp_path / "lost"

    def fatal_once(rng):
        """The worker that begins the fifth run ends itself."""
        if os.getpid() != test_process:
            with calls.open("a") as file:
                file.write(".")
            if calls.stat().st_size >= 5 and not lost.exists():
                lost.write_text(str(os.getpid()))
                os._exit(1)
            time.sleep(0.05)
        return prior(rng)

    workers = client.run(os.getpid).values()
    pd.testing.assert_frame_equal(table(client, fatal_once), serial, check_exact=True)
    assert int(lost.read_text()) in workers
    assert calls.stat().st_size > 12


class Counting:
    """Passes tasks on, and counts them."""

    def __init__(self, executor):
        self.executor, self.tasks = executor, 0

    def submit(self, task):
        self.tasks += 1
        return self.executor.submit(task)


def decay(state, p, t0, t1):
    return state * np.exp(p[0] * (t0 - t1))


READINGS = pd.DataFrame({"x": [1.1, 0.55, 0.4, 0.2]}, index=[0.0, 1.0, 2.0, 3.0])
RATE = {"x": 1.0, "k": pf.lognormal(-0.5, 0.5)}
POSTERIORS = {
    "compiled": (MODEL, RATE, READINGS),
    "filtered": (pf.Model({x: -k * x}, diffusion={x: 0.1}), RATE, READINGS),
    "black box": (pf.BlackBox(decay, states=["x"], parameters=["k"]), RATE, READINGS),
    "shared": (MODEL, RATE, {"a": READINGS, "b": 0.9 * READINGS}),
    "apart": (MODEL, RATE | {"k": pf.each(RATE["k"])}, {"a": READINGS, "b": 0.9 * READINGS}),
}


@pytest.mark.parametrize("kind", POSTERIORS)
@pytest.mark.slow
def test_a_posterior_has_the_same_bits(executor, kind, monkeypatch):
    monkeypatch.setattr("pcefilt.runtime.parallel._TASK_WORK", 3e6 if kind == "filtered" else 1e4)
    options, counting = {"noise_std": 0.1, "method": pf.FullBayes(nodes=100)}, Counting(executor)
    if kind == "black box":
        options["method"] = pf.FullBayes(max_runs=64)
    here, there = (pf.smooth(*POSTERIORS[kind], **options, executor=each) for each in (None, counting))
    assert (sent := counting.tasks) >= 2
    assert (there.check, there.log_likelihood) == (here.check, here.log_likelihood)
    pd.testing.assert_frame_equal(there.summary(), here.summary(), check_exact=True)
    pd.testing.assert_frame_equal(there.forecast([5.0]).std, here.forecast([5.0]).std, check_exact=True)
    assert counting.tasks == sent  # a result outlives its pool


@pytest.mark.parametrize("share", [0.2, 0.95], ids=["in the first fit", "in the check"])
@pytest.mark.slow
def test_a_lost_worker_is_not_taken_for_a_failure_of_the_model(share):
    class Breaking(Counting):
        def submit(self, task):
            if self.tasks > share * sound.tasks:
                raise BrokenExecutor("a worker is gone")
            return super().submit(task)

    with ThreadPoolExecutor(1) as pool:
        pf.smooth(*POSTERIORS["black box"], noise_std=0.1, executor=(sound := Counting(pool)))
        with pytest.raises((BrokenExecutor, pf.ModelError), match="a worker is gone"):
            pf.smooth(*POSTERIORS["black box"], noise_std=0.1, executor=Breaking(pool))
