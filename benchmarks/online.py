"""The default filter beside a compiled bootstrap filter, and a tracker's step beside filterpy's UKF.

Run ``python benchmarks/online.py [modes] [steps] [--records N]``. Times are CPU time.
"""

import argparse
import gc
import sys
import time
import tracemalloc
import warnings

import numpy as np
import sympy as sp
from cases import L63
from multimodal_problems import CASES
from timing import show, show_target

import pcefilt as pf

STEPS = 10_000


def timed(function, arguments):
    """Return what a function gives for each argument, and the mean time of a call."""
    function(arguments[0])
    started = time.process_time()
    outcomes = [function(each) for each in arguments]
    return outcomes, (time.process_time() - started) / len(arguments)


def rms(differences):
    return float(np.sqrt(np.mean(np.square(differences))))


def against_particles(name, records):
    """Double the particles until they are as near as pcefilt to the exact mean.

    The exact mean is that of a grid, or else of so many particles that the peer gets at most a quarter as many.
    """
    case = CASES[name]
    scored = len(case.scored)
    data, truths = zip(*map(case.record, range(records)), strict=True)
    truths = np.array(truths)[..., :scored]
    most = 100_000 if len(case.means) == 1 else 1_000_000
    if case.on_a_grid:
        most = 4_000_000
        exact = np.array([case.on_a_grid(each["z"])[0][:, None] for each in data])
    else:
        exact = np.array([case.particles(each, most)[0][:, :scored] for each in data])

    results, seconds = timed(case.assimilate, data)
    means = np.array([each.mean[case.scored] for each in results])
    lower, upper = (np.array([each.quantile(level)[case.scored] for each in results]) for level in (0.025, 0.975))
    distance = rms(means - exact)
    count = 125
    while True:
        estimates, peer_seconds = timed(lambda each, count=count: case.particles(each, count, seed=1)[0], data)
        peer_distance = rms(np.array(estimates)[..., :scored] - exact)
        if peer_distance <= distance or 4 * count > most:
            break
        count *= 2
    return {
        "problem": name,
        "rmse": rms(means - truths),
        "exact rmse": rms(exact - truths),
        "coverage": np.mean((lower <= truths) & (truths <= upper)),
        "warned": sum(bool(each.doubts) for each in results),
        "distance": distance,
        "seconds": seconds,
        "particles": count,
        "their distance": peer_distance,
        "their seconds": peer_seconds,
    }


def modes(records):
    rows = [against_particles(name, records) for name in CASES]
    show(f"Beside a bootstrap filter, {records} records", rows)
    show_target("RMSE on Kitagawa's model", rows[0]["rmse"], at_most=5.0)
    show_target("its coverage", rows[0]["coverage"], at_least=0.92)
    for row in rows:
        show_target(f"{row['problem']}: time, in theirs", row["seconds"] / row["their seconds"], at_most=1 / 3)


def lorenz_record(interval, rows):
    times = interval * np.arange(1, rows + 1)
    options = {name: L63[name] for name in ("t0", "noise_std", "integrator")}
    return times.tolist(), L63["model"].simulate(L63["prior"], times, rng=0, **options).to_numpy(), options


def step_times(step, times, values):
    """Return the time of each call but the first."""
    seconds = np.empty(len(times))
    for row, (now, readings) in enumerate(zip(times, values, strict=True)):
        started = time.thread_time()
        step(now, readings)
        seconds[row] = time.thread_time() - started
    return seconds[1:]


def tracking(method, options):
    tracker = pf.Tracker(L63["model"], L63["prior"], method=method, **options)

    def step(now, readings):
        tracker.step(now, readings)
        return tracker.mean

    return step


def unscented(interval):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    def rates(q):
        x, y, z = q
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    def advance(q, length, dt=0.01):
        for _ in range(round(length / dt)):
            a = rates(q)
            b = rates(q + dt / 2 * a)
            c = rates(q + dt / 2 * b)
            q = q + dt / 6 * (a + 2 * b + 2 * c + rates(q + dt * c))
        return q

    ukf = UnscentedKalmanFilter(3, 3, interval, lambda q: q, advance, MerweScaledSigmaPoints(3, 1.0, 2.0, 0.0))
    ukf.x = np.array([1.509, -1.531, 25.46])
    ukf.P *= 2
    ukf.R *= 2
    ukf.Q *= 1e-9

    def step(_, readings):
        ukf.predict()
        ukf.update(readings)
        return ukf.x

    return step


def beside_the_ukf(interval, rows=2000, block=50):
    """Return the median time of a step of ours and of the UKF. They take turns, so that both meet the same load."""
    times, values, options = lorenz_record(interval, rows)
    contenders = [tracking(pf.Filter(), options), unscented(interval)]
    seconds = np.empty((rows // block, 2))
    for turn, first in enumerate(range(0, rows, block)):
        for column, step in enumerate(contenders):
            started = time.thread_time()
            for row in range(first, first + block):
                step(times[row], values[row])
            seconds[turn, column] = (time.thread_time() - started) / block
    return np.median(seconds, axis=0)


def attitude_filter(rows=500, interval=0.02):
    """Time a tracker of a quaternion and the biases of three gyroscopes, which reads gravity and a magnetic field."""
    w, i, j, k = quaternion = sp.symbols("w i j k")
    biases = sp.symbols("b1:4")
    rates = sp.symbols("r1:4")
    turning = sp.Quaternion(*quaternion) * sp.Quaternion(0, *(sp.Matrix(rates) - sp.Matrix(biases))) / 2
    sensors = {
        "ax": 2 * (i * k - w * j),
        "ay": 2 * (j * k + w * i),
        "az": w**2 - i**2 - j**2 + k**2,
        "mx": w**2 + i**2 - j**2 - k**2,
        "my": 2 * (i * j - w * k),
        "mz": 2 * (i * k + w * j),
    }
    equations = dict(zip(quaternion, turning.args, strict=True)) | dict.fromkeys(biases, 0)
    model = pf.Model(equations, inputs=rates, observe=sensors)
    prior = {quaternion: pf.normal([1, 0, 0, 0], 0.3), biases: pf.normal([0, 0, 0], 0.05)}
    truth = dict(zip(quaternion + biases, [0.9, 0.3, -0.3, 0.1, 0.02, -0.03, 0.01], strict=True))
    times = interval * np.arange(1, rows + 1)
    inputs = {"r1": 0.5, "r2": -0.3, "r3": 0.8}
    data = model.simulate(truth, times, t0=0, inputs=inputs, noise_std=0.05, rng=0)
    values = data[[*model.sensors, *model.inputs]].to_numpy()
    table = []
    for method in (pf.Filter(), pf.GaussNewton(lag=2, iterations=3), pf.GaussianSum()):
        for _ in range(2):  # The first pass compiles.
            tracker = pf.Tracker(model, prior, noise_std=0.05, method=method)
            milliseconds = 1e3 * step_times(tracker.step, data.index.tolist(), values)
        table.append(
            {"method": type(method).__name__, "median, ms": np.median(milliseconds), "slowest": milliseconds.max()}
        )
    show("A step of an attitude filter with 7 states", table)


def steps():
    for interval, rows in ((0.01, 2000), (0.25, 500)):
        ours, theirs = beside_the_ukf(interval, rows)
        print(f"\nRows {interval} apart: a step of pf.Filter() takes {ours * 1e6:.0f} µs, the UKF's {theirs * 1e6:.0f}")
        show_target("times as fast as filterpy's UKF", theirs / ours, at_least=5)
    attitude_filter()

    times, values, options = lorenz_record(0.25, STEPS + 1000)
    step = tracking(pf.GaussNewton(lag=2, iterations=3), options)
    seconds = step_times(step, times[:STEPS], values[:STEPS])
    print(f"\npf.GaussNewton(lag=2, iterations=3): the median of {STEPS:,} steps is {np.median(seconds) * 1e6:.0f} µs")
    show_target("the slowest step, in medians", seconds.max() / np.median(seconds), at_most=10)
    tracemalloc.start()
    held = []
    for rows in (slice(STEPS, STEPS + 300), slice(STEPS + 300, None)):
        step_times(step, times[rows], values[rows])
        gc.collect()
        sys._clear_type_cache()  # It holds up to 4,096 names of attributes.
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    show_target("bytes gained in a step", (held[1] - held[0]) / 700, at_most=8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["modes", "steps"])
    parser.add_argument("--records", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.AccuracyWarning)
    if "modes" in arguments.parts:
        modes(arguments.records)
    if "steps" in arguments.parts:
        steps()
