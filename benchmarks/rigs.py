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

import numpy as np
import pandas as pd
from timing import show_target

import pcefilt as pf

ROWS, PATIENCE = 40, 60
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


@cache
def built_in(name):
    module = importlib.import_module(f"pcefilt.models.{name}")
    return *(module.build(8) if name == "lorenz96" else (module.model, module.prior)), module.noise_std


def record(name, seed):
    (model, prior, noise_std), rng = built_in(name), np.random.default_rng(seed)
    steps = rng.gamma(4, 0.25, ROWS)
    steps[(burst := rng.integers(ROWS - 6)) : burst + 6] *= 10 ** rng.uniform(-6, -1)
    steps[rng.integers(ROWS)] *= rng.uniform(3, 10)
    options = {"noise_std": noise_std, "t0": 0.0}
    times, inputs = SPACINGS[name] * np.cumsum(steps), dict.fromkeys(model.inputs, 2.5)
    data, truth = model.simulate(prior, times, inputs=inputs, rng=rng, return_truth=True, **options)
    for column, sensor in model.sensors.items():
        if seed % 2:
            spoilt, sizes = rng.random(len(data)) < 0.03, rng.uniform(1, 3, len(data))
            if sensor.scale == "log" or sensor.noise.is_count:
                data.loc[spoilt, column] = np.ceil(data[column] * 10**sizes)
            else:
                data.loc[spoilt, column] += (sizes * rng.choice([-1, 1], len(data)) * np.ptp(data[column]))[spoilt]
        missing = rng.random(len(data)) < 0.1
        if not sensor.total:  # A blank total would have two meanings.
            data.loc[missing, column] = np.nan
    return data, truth, options | ({"gate": 0.999, "gate_by": "sensor"} if seed % 2 else {})


def hang(*_):
    raise TimeoutError


def trial(seed):
    name = list(SPACINGS)[seed // 2 % len(SPACINGS)]
    (model, prior, _), found = built_in(name), {"model": name, "seed": seed, "warned": False, "miss": np.nan}
    signal.signal(signal.SIGALRM, hang)
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            data, truth, options = record(name, seed)
        except pf.DivergenceError:
            return found | {"outcome": "no truth"}
        said.clear()
        signal.alarm(PATIENCE)
        try:
            result = pf.assimilate(model, prior, data, store_expansions=False, **options)
        except pf.DivergenceError as error:
            return found | {"outcome": "lost", "warned": True, "said": str(error)}
        except Exception as error:
            return found | {"outcome": "hang" if isinstance(error, TimeoutError) else "crash", "said": repr(error)}
        finally:
            signal.alarm(0)
    states = list(model.states)
    scales = result.std[states] + 1e-6 * truth[states].abs().max()  # the integrator's own error
    squares = (((result.mean[states] - truth[states]) / scales) ** 2).to_numpy()
    miss, overall = np.sqrt([squares[-ROWS // 4 :].mean(), squares.mean()])
    outcome = "healthy" if max(miss, overall) < 2.5 else "strained" if miss < 5 else "lost"
    return found | {"outcome": outcome, "warned": bool(said), "miss": miss, "said": said and str(said[0].message)}


def main(runs, first, output):
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(trial, range(first, first + runs), chunksize=26))
    if output:
        table.to_csv(output, index=False)
    print(pd.crosstab(table["model"], [table["outcome"], table["warned"]], margins=True).to_string())
    shares = table.groupby("outcome")["warned"].mean()
    show_target("crashes and hangs", table["outcome"].isin(["crash", "hang"]).sum(), at_most=0)
    show_target("share of lost tracks that warn", shares.get("lost", 1.0), at_least=0.99)
    show_target("share of healthy runs that warn", shares["healthy"], at_most=0.01)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--output", help="a CSV file for the runs")
    main(**vars(parser.parse_args()))
