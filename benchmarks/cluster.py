"""Work on a process pool and on a local Dask cluster: many runs of benchmark A, and the posterior of a slow black box.

Run ``python benchmarks/cluster.py`` on an idle machine. It exits with 1 if an answer differs from the serial one, or if
a speed-up is below 85% of the number of workers.
"""

import argparse
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext

import cases
import numpy as np
import pandas as pd

import pcefilt as pf

LEAST_EFFICIENCY = 0.85


@contextmanager
def dask_client(workers):
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set({"distributed.worker.profile.enabled": False}):  # it samples each worker 100 times a second
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with cluster, Client(cluster) as client:
            yield client


def timed(start_executor, workers, runs):
    started = time.perf_counter()
    with start_executor(workers) as executor:
        table = pf.twin_experiment(**cases.A | {"seeds": runs}, executor=executor).table
    return table.drop(columns="seconds"), time.perf_counter() - started


def slow_decay(x, p, t0, t1):
    time.sleep(0.01)
    return x * np.exp(p[0] * (t0 - t1))


def black_box_posterior(executor):
    model, started = pf.BlackBox(slow_decay, states=["x"], parameters=["k"]), time.perf_counter()
    prior = {"x": pf.normal(1.0, 0.3), "k": pf.lognormal(-0.5, 1.0)}
    data = pd.DataFrame({"x": [1.1, 0.55, 0.4, 0.1]}, index=[0.0, 1.0, 2.0, 3.0])
    method = pf.FullBayes(nodes=500, max_runs=3000)
    return pf.smooth(
        model, prior, data, noise_std=0.15, method=method, executor=executor
    ), time.perf_counter() - started


def survives_a_lost_worker(workers=4):
    """The black box waits for its answer, so more workers than cores help."""
    expected, serial = black_box_posterior(None)
    print(f"A slow black box, serially: {serial:.1f} s. {expected.check}", flush=True)
    with dask_client(workers) as client:
        _, whole = black_box_posterior(client)
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(whole / 2, os.kill, (victim, getattr(signal, "SIGKILL", signal.SIGTERM))).start()
        before = set(client.nthreads())
        found, seconds = black_box_posterior(client)
        lost = before - set(client.nthreads())
    same = found.summary().equals(expected.summary())
    print(
        f"Dask, {workers} workers: {whole:.1f} s. With {len(lost)} killed midway: {seconds:.1f} s, "
        f"{'identical' if same else 'DIFFERENT'} posterior",
        flush=True,
    )
    return same and len(lost) == 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--workers", type=int, default=2)
    arguments, all_met = parser.parse_args(), survives_a_lost_worker()
    timed(nullcontext, None, 1)  # fills the cache of compiled code
    expected, serial = timed(nullcontext, None, arguments.runs)
    print(f"{arguments.runs} runs, serially: {serial:.1f} s", flush=True)
    for name, start_executor in (("process pool", ProcessPoolExecutor), ("Dask", dask_client)):
        table, seconds = timed(start_executor, arguments.workers, arguments.runs)
        same, target = table.equals(expected), LEAST_EFFICIENCY * arguments.workers
        print(
            f"{name}, {arguments.workers} workers: {seconds:.1f} s, {serial / seconds:.2f} times as fast "
            f"(target {target:.2g}), {'identical' if same else 'DIFFERENT'} table",
            flush=True,
        )
        all_met &= same and serial / seconds >= target
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
