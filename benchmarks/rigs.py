"""Twin experiments on the built-in models, with the faults of a real rig: ``python benchmarks/rigs.py [--runs N]``.

Each truth is drawn from its prior. Rows come at irregular times with bursts and a gap, and a tenth of the readings are
missing. In every other run, 3% of the readings are outliers, and the filter has a gate by sensor.

A track is *lost* if its states end more than 5 of their own stds from the truth (RMS over the last quarter of the
rows), or if the filter diverges. It is *healthy* below 2.5, there and over all rows.
"""

import argparse
import importlib
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from timing import show_target

import pcefilt as pf

ROWS = 40
PATIENCE = 60  # seconds, after which a run counts as a hang
SPACINGS = {
    "cascaded_tanks": 1.0,
    "lorenz63": 0.15,
    "lorenz84": 0.2,
    "lorenz96": 0.05,
    "lotka_volterra": 0.5,
    "oral_doses": 2.0,
    "outbreak": 3.5,
    "pendulum": 0.02,
    "random_walk": 1.0,
    "reactor": 0.1,
    "robertson": 1.0,
    "sir": 0.35,
    "van_der_pol": 0.25,
}


class Rig(NamedTuple):
    """A built-in model, with its prior and the noise of its sensors."""

    model: pf.Model
    prior: dict
    noise_std: Any


@cache
def built_in(name):
    module = importlib.import_module(f"pcefilt.models.{name}")
    if name == "lorenz96":
        return Rig(*module.build(8), module.noise_std)
    return Rig(module.model, module.prior, module.noise_std)


def irregular_times(spacing, rng):
    """Return times with one burst of six rows, and one gap."""
    steps = rng.gamma(4, 0.25, ROWS)
    burst = rng.integers(ROWS - 6)
    steps[burst : burst + 6] *= 10 ** rng.uniform(-6, -1)
    steps[rng.integers(ROWS)] *= rng.uniform(3, 10)
    return spacing * np.cumsum(steps)


def with_outliers(readings, sensor, rng):
    is_spoilt = rng.random(len(readings)) < 0.03
    sizes = rng.uniform(1, 3, len(readings))
    if sensor.scale == "log" or sensor.noise.is_count:
        return readings.mask(is_spoilt, np.ceil(readings * 10**sizes))
    signs = rng.choice([-1, 1], len(readings))
    return readings.mask(is_spoilt, readings + signs * sizes * np.ptp(readings))


def record(name, seed):
    """Return the data and the truth of one run, and the options with which to filter it."""
    rig = built_in(name)
    rng = np.random.default_rng(seed)
    has_outliers = seed % 2 == 1
    options = {"noise_std": rig.noise_std, "t0": 0.0}
    times = irregular_times(SPACINGS[name], rng)
    inputs = dict.fromkeys(rig.model.inputs, 2.5)
    data, truth = rig.model.simulate(rig.prior, times, inputs=inputs, rng=rng, return_truth=True, **options)
    for column, sensor in rig.model.sensors.items():
        if has_outliers:
            data[column] = with_outliers(data[column], sensor, rng)
        is_missing = rng.random(len(data)) < 0.1
        if not sensor.total:  # A blank total would have two meanings.
            data.loc[is_missing, column] = np.nan
    if has_outliers:
        options |= {"gate": 0.999, "gate_by": "sensor"}
    return data, truth, options


def hang(*_):
    raise TimeoutError


def judge(result, truth, states):
    """Return the outcome of a run, and the final distance from the truth in stds."""
    scales = result.std[states] + 1e-6 * truth[states].abs().max()  # The second term is the integrator's own error.
    squares = (((result.mean[states] - truth[states]) / scales) ** 2).to_numpy()
    final = np.sqrt(squares[-ROWS // 4 :].mean())
    if max(final, np.sqrt(squares.mean())) < 2.5:
        return {"outcome": "healthy", "distance": final}
    return {"outcome": "strained" if final < 5 else "lost", "distance": final}


def trial(seed):
    """Return a row of the table for one run."""
    name = list(SPACINGS)[seed // 2 % len(SPACINGS)]
    rig = built_in(name)
    row = {"model": name, "seed": seed, "warned": False}
    signal.signal(signal.SIGALRM, hang)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data, truth, options = record(name, seed)
        except pf.DivergenceError:
            return row | {"outcome": "no truth"}
        caught.clear()
        signal.alarm(PATIENCE)
        try:
            result = pf.assimilate(rig.model, rig.prior, data, store_expansions=False, **options)
        except pf.DivergenceError as error:
            return row | {"outcome": "lost", "warned": True, "message": str(error)}
        except Exception as error:
            return row | {"outcome": "hang" if isinstance(error, TimeoutError) else "crash", "message": repr(error)}
        finally:
            signal.alarm(0)
    if caught:
        row |= {"warned": True, "message": str(caught[0].message)}
    return row | judge(result, truth, list(rig.model.states))


def main(runs, first, workers, output):
    with ProcessPoolExecutor(workers) as pool:
        table = pd.DataFrame(pool.map(trial, range(first, first + runs), chunksize=2 * len(SPACINGS)))
    if output:
        table.to_csv(output, index=False)
    print(pd.crosstab(table["model"], [table["outcome"], table["warned"]], margins=True).to_string())
    shares = table.groupby("outcome")["warned"].mean()
    show_target("crashes and hangs", table["outcome"].isin(["crash", "hang"]).sum(), at_most=0)
    show_target("lost tracks in 10,000", 10_000 * np.mean(table["outcome"] == "lost"), at_most=35)
    show_target("share of lost tracks that warn", shares.get("lost", 1.0), at_least=0.99)
    show_target("share of healthy runs that warn", shares["healthy"], at_most=0.01)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=1000, help="10,000 take about an hour of CPU time")
    parser.add_argument("--workers", type=int, help="the number of processes; by default, one for each core")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--output", help="a CSV file for the runs")
    main(**vars(parser.parse_args()))
