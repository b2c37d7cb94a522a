"""Switches each safeguard of the default filter off in turn, on the problem that needs it.

Run ``python benchmarks/guards.py [NAME ...]``. Lower scores are better. It exits with 1 if a guard buys nothing.
"""

import math
import sys
import time
import warnings
from functools import cache
from unittest.mock import patch

import cases
import lorenz96
import multimodal_problems
import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf
from pcefilt.filters.thresholds import Thresholds

x, v, k, g, K = sp.symbols("x v k g K")
LOGISTIC = pf.Model({x: k * x * (1 - x / K)})
GROWTH = {x: pf.lognormal(1, 0.5), k: pf.lognormal(-0.7, 0.5), K: pf.lognormal(4.5, 0.5)}
NOISY = pf.Model({x: -k * x}, diffusion={x: 1.0})
RATE = {x: pf.normal(0, 0.7), k: pf.lognormal(0, 0.5)}


def score(column, case, worst=math.inf, **options):
    """Return the mean score over the runs. One that fails, or does even worse, counts as the `worst`."""

    def measure(method):
        twin = pf.twin_experiment(**case, methods={"": {"method": method(), **options}})
        return twin.by_run("")[column].fillna(worst).clip(upper=worst).mean()

    return measure


@cache
def records(model, rows, step, noise_std, count, **prior):
    return [model.simulate(prior, step * np.arange(rows), noise_std=noise_std, rng=seed) for seed in range(count)]


def runs_on_a(method):
    data = cases.A["model"].simulate(cases.A["truth"], cases.A["times"], t0=0, noise_std=1.4, rng=0)
    options = {"t0": 0, "noise_std": 1.4, "propagator": pf.Quadrature(), "method": method()}
    priors = (cases.A["prior"](np.random.default_rng(seed)) for seed in range(3))
    return sum(pf.assimilate(cases.A["model"], prior, data, **options).model_runs for prior in priors)


def runs_on_dense_rows(method):
    data = records(LOGISTIC, 300, 0.05, 2.0, 1, x=4, k=0.5, K=100)[0]
    return pf.assimilate(LOGISTIC, GROWTH, data, noise_std=2, propagator=pf.Quadrature(), method=method()).model_runs


def window_at_turning_points(method):
    model = pf.Model({x: v, v: -x}, observe={"y": x**2})
    prior = {x: pf.normal(2, 0.1), v: pf.normal(0, 0.1)}
    data = records(model, 300, np.pi / 10, 0.1, 1, x=2, v=0)[0]
    return pf.assimilate(model, prior, data, noise_std=0.1, method=method()).diagnostics["lag"].mean()


def window_past_a_kink(method):
    model = pf.Model({x: -k}, observe={"y": sp.Abs(x)}, diffusion={x: 0.1})
    data = records(model, 150, 0.1, 0.1, 1, x=2, k=1)[0]
    prior = {x: pf.normal(2, 0.1), k: pf.normal(1, 0.1)}
    return pf.assimilate(model, prior, data, noise_std=0.1, method=method()).diagnostics["lag"].mean()


def miss_beyond_a_kink(method):
    model = pf.Model({x: 0}, observe={"y": sp.Min(x, 2) + 0.2 * x})
    data = pd.DataFrame({"y": [2.7]})
    return abs(pf.assimilate(model, {x: pf.normal()}, data, noise_std=0.02, method=method()).final[x].mean() - 3.5)


def miss_outside_the_domain(method):
    model = pf.Model({x: -k * x}, observe={"x": sp.log(x)})
    data = pd.DataFrame({"x": np.log(2) - 0.3 * np.arange(6)})
    prior = {x: pf.normal(2, 1.5), k: pf.normal(0.3, 0.1)}
    return abs(pf.assimilate(model, prior, data, noise_std=0.05, method=method()).final[k].mean() - 0.3)


def width_of_a_gain(method):
    model = pf.Model({x: k * (1 - x)}, observe={"y": g * x})
    prior = {x: 0.0, g: pf.lognormal(5.7, 1), k: pf.lognormal(-8, 1)}
    data = records(model, 15, 50, 0.1, 1, x=0, g=200, k=6e-4)[0]
    return pf.assimilate(model, prior, data, noise_std=0.1, method=method()).final[g].std()


def width_under_a_thermostat(method):
    model = pf.Model(
        {x: k * (v - x), v: 0}, observe=[x], events=[pf.Event({v: 10}, when=x > 21), pf.Event({v: 30}, when=x < 19)]
    )
    data = records(model, 40, 0.1, 0.1, 1, x=19.5, v=30, k=0.5)[0]
    prior = {x: 19.5, v: 30, k: pf.normal(0.45, 0.05)}
    return pf.assimilate(model, prior, data, noise_std=0.1, method=method()).final[k].std()


def overconfidence_on_a_ring(damping, level, x_noise=0.5, rows=100, seeds=16):
    def measure(method):
        """Return the RMS error of a rate in its own stds, where a sensor gives the square of the radius."""
        model = pf.Model({x: -k * v - damping * x, v: k * x - damping * v}, observe={"x": x, "norm": x**2 + v**2})
        prior = {(x, v): pf.normal([1, 0], 0.3), k: pf.normal(1, 0.1)}
        noise = {"x": x_noise, "norm": level}
        scores = []
        for seed in range(seeds):
            data, truth = model.simulate(prior, 0.1 * np.arange(rows), noise_std=noise, rng=seed, return_truth=True)
            if not level:
                data["norm"] = data["norm"].iloc[0]
            result = pf.assimilate(model, prior, data, noise_std=noise, method=method())
            scores.append((result.mean["k"] - truth["k"]) / result.std["k"])
        return np.sqrt(np.mean(np.square(scores)))

    return measure


def seconds_on_many_states(method):
    case = lorenz96.case(0, rows=10)
    case.assimilate(method(), rows=1)  # This compiles.
    started = time.process_time()
    case.assimilate(method())
    return time.process_time() - started


def rate_bias(lag):
    def measure(method):
        """Return the distance from the exact mean, which a Kalman filter for each rate on a grid gives."""
        rates = np.exp(np.linspace(-2, 2, 400))
        decay = np.exp(-0.3 * rates)
        misses = []
        for data in records(NOISY, 600, 0.3, 1.0, 4, x=0, k=1):
            mean = 0.0
            variance = 0.7**2
            density = -2 * np.log(rates) ** 2
            for value in data["x"]:
                density = density - 0.5 * (np.log(variance + 1) + (value - mean) ** 2 / (variance + 1))
                mean = decay * (mean + variance * value) / (variance + 1)
                variance = decay**2 * variance / (variance + 1) + (1 - decay**2) / (2 * rates)
            found = pf.assimilate(NOISY, RATE, data, noise_std=1.0, method=method(lag=lag)).final[k].mean()
            misses.append(found - np.average(rates, weights=np.exp(density - density.max())))
        return abs(np.mean(misses))

    return measure


def iterations_on_a_noisy_gain(method):
    model = pf.Model({x: -k * x}, diffusion={x: 1.0}, observe={"x": g * x})
    prior = {x: pf.normal(0, 0.7), k: pf.lognormal(0, 1), g: pf.lognormal(0, 1)}
    fits = (
        pf.assimilate(model, prior, each, noise_std=0.5, method=method())
        for each in records(model, 100, 0.3, 0.5, 4, x=0, k=1, g=1)
    )
    return sum(fit.diagnostics["iterations"].sum() for fit in fits)


def last_pass_on_sparse_chaos(method):
    model = cases.L63["model"]
    prior = cases.L63["prior"]
    data = (model.simulate(prior, range(1, 41), t0=0, noise_std=1.4, rng=seed) for seed in range(8))
    fits = (
        pf.smooth(model, prior, each, t0=0, noise_std=1.4, method=method(), integrator=pf.RK4(0.01)) for each in data
    )
    return sum(fit.diagnostics["iterations"].iloc[-1] for fit in fits)


def miss_of_a_mode(model, prior, readings, noise_std, exact):
    def measure(_):
        """Return the error of the probability that k is negative, where its sign is open."""
        result = pf.assimilate(model, prior, pd.DataFrame(readings, [1.0]), t0=0, noise_std=noise_std)
        modes = result.modes()
        return 0.01 + abs(modes["probability"][modes["k"] < 0].sum() - exact)

    return measure


def distance_from_particles(name, rows):
    def measure(_):
        case = multimodal_problems.CASES[name]
        data = case.record(0)[0].iloc[:rows]
        return np.std(case.assimilate(data).mean["x"] - case.particles(data, 20_000)[0][:, 0])

    return measure


def distance_from_the_posterior(rows):
    def measure(_):
        """Return the mean error of the ends of a rate's last interval in stds, where two parameters are wide."""
        model = pf.Model({x: -k * (x - K)})
        prior = {x: pf.normal(80, 10), k: pf.lognormal(-2, 1), K: pf.lognormal(3, 0.4)}
        noise_std = 0.5 * rows**0.5
        errors = []
        for data in records(model, rows, 16 / rows, noise_std, 4, x=80, k=0.05, K=20):
            found, exact = (fit(model, prior, data, noise_std=noise_std).final[k] for fit in (pf.assimilate, pf.smooth))
            errors.append((found.quantile([0.025, 0.975]) - exact.quantile([0.025, 0.975])) / exact.std())
        return np.abs(errors).mean()

    return measure


def overconfidence_of_the_sum(_):
    return overconfidence_on_a_ring(0.1, 1e-5, x_noise=0.1, rows=40, seeds=6)(pf.GaussianSum)


SPARSE = cases.L63 | {"times": 0.75 * np.arange(1, 50), "after": 0, "seeds": 24}
SPARSEST = SPARSE | {"times": 1.5 * np.arange(1, 25)}
SIGN_OPEN = {x: pf.normal(0, 0.01), v: pf.normal(0, 0.01), k: pf.normal(0.5, 1)}
DENSE = {"model": LOGISTIC, "prior": GROWTH, "times": np.linspace(0, 16, 600), "noise_std": 2, "seeds": 8}
RATE_OF_GROWTH = DENSE | {"times": np.linspace(0, 16, 60), "variables": ["k"], "after": 15.9, "seeds": 30}
EXPONENTIAL = {
    "model": pf.Model({x: -k * x}, diffusion={x: 2.0}, observe={"x": g * sp.exp(x)}),
    "prior": {x: pf.normal(), k: pf.lognormal(0, 1.5), g: pf.lognormal(0, 1.5)},
    "times": 0.3 * np.arange(40),
    "noise_std": 0.1,
    "variables": ["x"],
    "seeds": 24,
}
SCORES = {
    "sparse chaos: rmse": score("rmse", SPARSE, worst=10),
    "sparsest chaos: rmse": score("rmse", SPARSEST, worst=10),
    "sparse chaos: iterations of the last pass": last_pass_on_sparse_chaos,
    "B: rmse": score("rmse", cases.B | {"seeds": 10}),
    "B: NEES": score("nees", cases.B | {"seeds": 24}),
    "L63: rmse": score("rmse_over_variables", cases.L63 | {"seeds": 3}),
    "a squared sensor: miss": miss_of_a_mode(
        pf.Model({x: v, v: 0}, observe={"y": x + k**2}), SIGN_OPEN, {"y": [1.0]}, 0.05, 1 / (1 + math.e)
    ),
    "a squared rate: miss": miss_of_a_mode(
        pf.Model({x: v + k**2, v: g, g: K, K: 0}, observe=[x]),
        SIGN_OPEN | {g: pf.normal(0, 0.01), K: pf.normal(0, 0.01)},
        {"x": [1.0]},
        0.05,
        1 / (1 + math.e),
    ),
    "a double well: distance": distance_from_particles("a double well", 20),
    "two wide parameters: error in stds": distance_from_the_posterior(8),
    "two wide parameters, dense rows: error in stds": distance_from_the_posterior(100),
    "a precise sensor, by the sum: error in stds": overconfidence_of_the_sum,
    "A, by the sum: model runs": lambda _: runs_on_a(pf.GaussianSum),
    "L96: seconds": seconds_on_many_states,
    "a perfect sensor: error in stds": overconfidence_on_a_ring(0, 0.0),
    "a precise sensor: error in stds": overconfidence_on_a_ring(0.1, 1e-4),
    "A: model runs": runs_on_a,
    "dense rows: rmse of the rate": score("rmse", DENSE | {"variables": ["k"], "after": 15.9}),
    "dense rows: model runs": runs_on_dense_rows,
    "understated noise: rmse of the rate": score("rmse", RATE_OF_GROWTH, noise_std=0.4),
    "turning points: window": window_at_turning_points,
    "a kink: window": window_past_a_kink,
    "a kink: miss": miss_beyond_a_kink,
    "a logarithm: miss": miss_outside_the_domain,
    "a precise gain: std": width_of_a_gain,
    "a thermostat: std": width_under_a_thermostat,
    "process noise: bias": rate_bias(None),
    "process noise at lag 8: bias": rate_bias(8),
    "a noisy gain: iterations": iterations_on_a_noisy_gain,
    "a noisy exponential: rmse": score("rmse", EXPONENTIAL, smooth=True),
}
# Each threshold with the value that switches its guard off, and the score that then gets worse.
GUARDS = [
    ("cut_share", math.inf, "sparse chaos: rmse"),
    ("mostly_nonlinear", math.inf, "sparse chaos: rmse"),
    ("many_states", math.inf, "L96: seconds"),
    ("attempts", 1, "a logarithm: miss"),
    ("event_spread", 1.0, "a thermostat: std"),
    ("spread_weight", 1.0, "dense rows: model runs"),
    ("curvature_weight", 1e100, "A: model runs"),
    ("least_weight", 0.0, "a kink: miss"),
    ("full_steps", 10**6, "B: rmse"),
    ("shortest_step", 0.0, "sparsest chaos: rmse"),
    ("curved_share", -1.0, "understated noise: rmse of the rate"),
    ("faint_share", 0.0, "B: NEES"),
    ("clear_loss", 1e100, "sparse chaos: rmse"),
    ("hopeless", 1e100, "sparse chaos: iterations of the last pass"),
    ("shrink", 1.0, "a precise gain: std"),
    ("small_nis", 2.0, "A: model runs"),
    ("clear_gain", 0.0, "A: model runs"),
    ("repeat_share", math.inf, "a perfect sensor: error in stds"),
    ("sharp_error", math.inf, "a precise sensor: error in stds"),
    ("tightens", False, "a precise sensor: error in stds"),
    ("curvature_left", math.inf, "a precise sensor: error in stds"),
    ("largest_correction", 0.0, "process noise: bias"),
    ("largest_correction", 1e100, "a noisy exponential: rmse"),
    ("damps_overshoot", False, "a noisy gain: iterations"),
    ("renews_leavers", False, "process noise at lag 8: bias"),
    ("linear_error_with_parameters", 0.02, "process noise: bias"),
    ("least_rows", 0, "L63: rmse"),
    ("still_share", 1.0, "dense rows: rmse of the rate"),
    ("noise_share", 0.0, "turning points: window"),
    ("neighbours", 1, "a kink: window"),
    ("full_passes", 10**6, "dense rows: model runs"),
    ("sensor_share", math.inf, "a squared sensor: miss"),
    ("fold_share", math.inf, "a squared rate: miss"),
    ("collapse", math.inf, "A, by the sum: model runs"),
    ("few_variables", 0, "a double well: distance"),
    ("finely_split", 0, "two wide parameters: error in stds"),
    ("least_change", 1.0, "two wide parameters, dense rows: error in stds"),
    ("coarse_error", math.inf, "a precise sensor, by the sum: error in stds"),
]


@cache
def measured(name, **changes):
    try:
        with patch.object(pf.GaussNewton, "_thresholds", Thresholds(**changes)):
            return SCORES[name](pf.GaussNewton)
    except pf.DivergenceError:
        return math.inf


def main(names):
    all_needed = True
    for threshold, off, name in GUARDS:
        if threshold in names or not names:
            default = measured(name)
            without = measured(name, **{threshold: off})
            needed = without > 1.03 * default
            print(
                f"{threshold}={off:g}: {name}, {default:.3g} -> {without:.3g}{'' if needed else '  NOT NEEDED'}",
                flush=True,
            )
            all_needed &= needed
    return 0 if all_needed else 1


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.AccuracyWarning)
    sys.exit(main(sys.argv[1:]))
