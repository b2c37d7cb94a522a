"""Work on a process pool and on a local Dask cluster, which must give the answers of a serial run.

    python benchmarks/cluster.py [population] [black-box] [twins] [--runs 4000]

The first two parts fit a posterior, with one worker killed midway. The last repeats benchmark A on each kind of
executor. Run it on an idle machine. It exits with 1 if an answer differs from the serial one.
"""

import argparse
import os
import signal
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import cases
import numpy as np
import pandas as pd
import sympy as sp
from timing import show_target

import pcefilt as pf

LEAST_EFFICIENCY = 0.85  # of each worker


class Timed(NamedTuple):
    result: Any
    seconds: float


def timed(call, *arguments, **options):
    started = time.perf_counter()
    result = call(*arguments, **options)
    return Timed(result, time.perf_counter() - started)


@contextmanager
def dask_client(workers):
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set({"distributed.worker.profile.enabled": False}):  # It samples each worker 100 times a second.
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster) as client:
            yield client


class Saboteur(Executor):
    """Hands tasks on to a Dask client and counts them. After the `fatal_task`, it kills one of the client's workers."""

    def __init__(self, client, fatal_task=None):
        self.tasks = 0
        self._executor = client.get_executor(pure=False)
        self._fatal_task = fatal_task
        self._victim = min(client.run(os.getpid).values())

    def submit(self, function, /, *arguments, **options):
        future = self._executor.submit(function, *arguments, **options)
        self.tasks += 1
        if self.tasks == self._fatal_task:
            os.kill(self._victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return future


def survives_a_lost_worker(title, fit, workers):
    """Return whether `fit(executor=...)` gives the serial answer on a cluster, also if that loses a worker."""
    serial = timed(fit, executor=None)
    print(f"{title}, serially: {serial.seconds:.1f} s. {serial.result.check}", flush=True)
    with dask_client(workers) as client:
        counter = Saboteur(client)
        whole = timed(fit, executor=counter)
        workers_before = set(client.nthreads())
        broken = timed(fit, executor=Saboteur(client, fatal_task=counter.tasks // 2))
        lost = workers_before - set(client.nthreads())
    is_same = all(each.result.summary().equals(serial.result.summary()) for each in (whole, broken))
    print(
        f"Dask, {counter.tasks} tasks on {workers} workers: {whole.seconds:.1f} s. With {len(lost)} killed midway: "
        f"{broken.seconds:.1f} s. The posteriors are {'identical' if is_same else 'DIFFERENT'}.",
        flush=True,
    )
    return is_same and len(lost) == 1


def population(options):
    central, cl, v = sp.symbols("central cl v")
    model = pf.Model({central: -cl / v * central}, observe={"DV": central / v}, doses=central)
    prior = {
        cl: pf.population(pf.lognormal(1, 0.3), spread=pf.lognormal(-1.2, 0.3)),
        v: pf.population(pf.lognormal(3, 0.3), spread=0.2),
    }
    dose = pd.DataFrame({"AMT": [100.0]}, index=[0.0])
    data = model.simulate(prior, [1, 4, 10], t0=0, inputs=dose, subjects=options.subjects, noise_std=0.1, rng=0)
    fit = partial(pf.smooth, model, prior, data, noise_std=0.1)
    return survives_a_lost_worker(f"A population of {options.subjects}", fit, options.workers)


def slow_decay(x, p, t0, t1):
    time.sleep(0.01)
    return x * np.exp(p[0] * (t0 - t1))


def black_box(_):
    model = pf.BlackBox(slow_decay, states=["x"], parameters=["k"])
    prior = {"x": pf.normal(1.0, 0.3), "k": pf.lognormal(-0.5, 1.0)}
    data = pd.DataFrame({"x": [1.1, 0.55, 0.4, 0.1]}, index=[0.0, 1.0, 2.0, 3.0])
    fit = partial(pf.smooth, model, prior, data, noise_std=0.15, method=pf.FullBayes(nodes=500, max_runs=3000))
    return survives_a_lost_worker("A slow black box", fit, workers=4)  # It sleeps, so more workers than cores help.


def twin_table(start_executor, workers, runs):
    """Return the scores of benchmark A, on an executor that is started for it."""
    with start_executor(workers) as executor:
        return pf.twin_experiment(**cases.A | {"seeds": runs}, executor=executor).table.drop(columns="seconds")


def twins(options):
    twin_table(nullcontext, None, 1)  # This fills the cache of compiled code.
    serial = timed(twin_table, nullcontext, None, options.runs)
    print(f"{options.runs} runs, serially: {serial.seconds:.1f} s", flush=True)
    are_all_same = True
    for name, start_executor in (("A process pool", ProcessPoolExecutor), ("Dask", dask_client)):
        parallel = timed(twin_table, start_executor, options.workers, options.runs)
        is_same = parallel.result.equals(serial.result)
        print(f"{name}: {parallel.seconds:.1f} s. The table is {'identical' if is_same else 'DIFFERENT'}.", flush=True)
        speed_up = serial.seconds / parallel.seconds
        show_target(f"Speed-up on {options.workers} workers", speed_up, at_least=LEAST_EFFICIENCY * options.workers)
        are_all_same = are_all_same and is_same
    return are_all_same


PARTS = {"population": population, "black-box": black_box, "twins": twins}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--subjects", type=int, default=12)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    are_same = [PARTS[part](arguments) for part in arguments.parts]
    sys.exit(0 if all(are_same) else 1)
