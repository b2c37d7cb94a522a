"""The samples in ``saved/``. ``python tests/saved_samples.py`` writes those of the present format, once.

Beside the files goes what the writer itself got from them: the estimate as saved, and after going on.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf
from pcefilt.io.archive import FORMAT_VERSION
from pcefilt.models import arrhenius, lorenz63, lotka_volterra

SAVED = Path(__file__).with_name("saved")
x, v, k, u = sp.symbols("x v k u")
SPRING = pf.Model(
    {x: v, v: -k * sp.sin(x) - 0.3 * v + u},
    observe={"x": x, "speed": v + 0.2 * v**2},
    inputs=[u],
    interpolation="linear",
    diffusion={v: 0.15},
)
DECAY = pf.Model({x: -k * x})
LINEAR = pf.Model({x: v, v: -x + u}, inputs=[u], diffusion={v: 0.2})
BOX = pf.BlackBox(lambda x, p, t0, t1: x * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"])


def spring(**options):
    prior = {x: pf.normal(0.8, 0.4), v: pf.normal(0, 0.4), k: pf.lognormal(0.5, 0.5)}
    times = 0.4 * np.arange(30)
    inputs = pd.DataFrame({"u": 0.5 * np.cos(times)}, times)
    data = SPRING.simulate({x: 1.0, v: 0.0, k: 2.0}, times, inputs=inputs, noise_std=0.1, rng=1)
    data.iloc[[3, 4, 11, 17], 0] = data.iloc[[4, 7, 12, 20], 1] = np.nan
    return SPRING, prior, data, {"noise_std": 0.1, **options}


def decay(model=DECAY, **options):
    data = DECAY.simulate({x: 2.0, k: 0.4}, 0.3 * np.arange(12), noise_std=0.05, rng=2)
    return model, {x: pf.normal(2, 0.2), k: pf.uniform(0.2, 0.6)}, data, {"noise_std": 0.05, **options}


def population():
    size, weight = sp.symbols("size weight")
    prior = {
        (x, k): pf.population([size * weight, pf.lognormal(-1, 1)], spread=[0.2, pf.lognormal(-1, 1)], correlation=0.5),
        size: pf.lognormal(0, 1),
    }
    weights = pf.each({"a": {"weight": 1.0}, "b": {"weight": 2.0}, "c": {"weight": 3.0}})
    data = DECAY.simulate(prior, [0, 1, 2], inputs=weights, noise_std=0.05, rng=5)
    return DECAY, prior, data, {"noise_std": 0.05, "method": pf.FullBayes(nodes=100)}


def linear(**options):
    prior = {x: pf.normal(), v: pf.normal()}
    data = LINEAR.simulate(prior, np.arange(10.0), inputs={"u": 0.5}, noise_std=0.1, rng=3)
    return LINEAR, prior, data, {"noise_cov": [[0.01, 0.004], [0.004, 0.02]], **options}


def chaos(rows, interval):
    prior = {("x", "y", "z"): pf.normal([1.5, -1.5, 25.5], 1.4), "sigma": 10, "rho": pf.normal(28, 2), "beta": 8 / 3}
    data = lorenz63.model.simulate(prior, interval * np.arange(1, rows + 1), t0=0, noise_std=1.4, rng=4)
    return lorenz63.model, prior, data, {"noise_std": 1.4, "t0": 0.0, "integrator": pf.RK4(0.01)}


def lynx_hare(**options):
    return lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare"), {"noise_std": 0.25, **options}


def dated(zone):
    model, prior, data, options = decay(time_unit="day", t0="2024-03-29")
    return model, prior, data.set_axis(pd.date_range("2024-03-29 06:00", periods=12, freq="7h", tz=zone)), options


def dosed():
    sensors = {
        "lost": pf.Sensor(k * x, total=True, noise=pf.NegativeBinomial(20)),
        "left": pf.Sensor(x * pf.lookup(x, [0, 200], [1.0, 0.8]), noise=pf.StudentT(4), limits=(30, None)),
    }
    model = pf.Model({x: -k * x}, observe=sensors, events=[pf.Event({x: x + 50}, at=[2, 6.25])])
    prior, options = {x: 40 / k, k: pf.lognormal(-1, 0.3)}, {"t0": 0, "noise_std": {"left": "bar"}}
    data = model.simulate(prior, np.arange(1.0, 7.0), inputs={"bar": 3.0}, rng=5, **options)
    return model, prior, data, options | {"method": FEW_NODES}


def temperatures():
    data = arrhenius.model.simulate(arrhenius.prior, [0, 10, 20], noise_std=0.02, rng=6)
    return arrhenius.model, arrhenius.prior, data, {"noise_std": 0.02, "method": FEW_NODES}


def outputs_and_counts():
    """A closed form, whose curve has an unknown value, read by binomial counts."""
    t, share = sp.symbols("t share")
    curve = pf.lookup(t, [0, 2, 4], [0.1, k, 0.9])
    sensors = {"positive": pf.Sensor(share, noise=pf.Binomial("tested"))}
    model = pf.Model({}, time=t, outputs={share: curve}, observe=sensors)
    data = pd.DataFrame({"positive": [3, 14, 17], "tested": [20, 25, 24]}, [1.0, 2.0, 3.0])
    return model, {k: pf.uniform(0.2, 0.8)}, data, {"t0": 0, "method": FEW_NODES}


def stepped():
    model = pf.Model.discrete({x: (1 - k) * x}, dt=0.5)
    prior, options = {x: pf.normal(10, 1), k: pf.normal(0.1, 0.01)}, {"t0": 0, "noise_std": 0.05}
    return model, prior, model.simulate(prior, [1.0, 2.0, 4.0], rng=7, **options), options | {"method": FEW_NODES}


def weekly():
    model = pf.Model({x: -k * x}, observe={"lost": pf.Sensor(k * x, total=1)})
    prior, options = {x: pf.normal(10, 1), k: pf.normal(0.1, 0.01)}, {"t0": 0, "noise_std": 0.05}
    return model, prior, model.simulate(prior, [1.0, 2.0, 4.0], rng=8, **options), options | {"method": FEW_NODES}


def two_signs():
    model = pf.Model({x: -0.1 * x}, observe={"size": x**2}, diffusion={x: 0.05})
    data = model.simulate({x: 2.0}, np.arange(6.0), noise_std=0.1, rng=9)
    return model, {x: pf.normal(0.5, 2)}, data, {"noise_std": 0.1}


def gaussian_smooth(*arguments, **options):
    return pf.smooth(*arguments, **options, method=pf.GaussNewton())


def propagated(model, prior, *_, **options):
    return pf.propagate(model, prior, [0, 1, 2], inputs={"u": 0.5} if model.inputs else None)


FEW_NODES = pf.FullBayes(nodes=100)
LOCAL = pf.SquareRootUpdate(localisation=pf.GaspariCohn(2.0))
# Each has its problem, and the rows after which the tracker is saved.
TRACKERS = {
    "inputs-and-process-noise": (spring, 13),
    "fixed-lag-and-gate": (lambda: spring(method=pf.GaussNewton(lag=4), gate=0.999), 13),
    "wrapped-window": (lambda: chaos(620, 0.25), 610),
    "split-intervals": (lambda: chaos(14, 0.75), 9),
    "at-the-prior": (lynx_hare, 1),
    "not-started": (decay, 0),
    "black-box": (lambda: decay(BOX, propagator=pf.Quadrature(level=3)), 5),
    "implicit": (lambda: decay(integrator=pf.Implicit(), degree=3), 5),
    "filter": (lambda: spring(method=pf.Filter()), 13),
    "filter-linear-update": (lambda: decay(method=pf.Filter(pf.LinearUpdate(), rebase="nataf")), 5),
    "filter-polynomial-update": (lambda: decay(method=pf.Filter(pf.PolynomialUpdate(2))), 5),
    "filter-adaptive-local": (lambda: linear(method=pf.Filter(LOCAL, inflation="adaptive", rank=1)), 5),
    "van-dijk": (lambda: decay(method=pf.VanDijk()), 5),
    "kalman": (lambda: linear(method=pf.KalmanFilter()), 5),
    "enkf": (lambda: spring(method=pf.EnKF(40, seed=5)), 13),
    "ensrf": (lambda: spring(method=pf.EnSRF(40, inflation=1.02, rotate=True)), 13),
}
# Kinds of tracker that a later format brought, with its number.
LATER_TRACKERS = {"two-modes": (3, two_signs, 3)}
RESULTS = {
    "smoothed-with-dates": (gaussian_smooth, lambda: dated("Europe/Oslo")),
    "smoothed-with-dateutil": (gaussian_smooth, lambda: dated("dateutil/Europe/Oslo")),
    "smoothed-with-inputs": (gaussian_smooth, spring),
    "smoothed-lynx-hare": (gaussian_smooth, lynx_hare),
    "direct-smoother": (pf.smooth, lambda: decay(method=pf.DirectSmoother())),
    "pseudo-time-smoother": (pf.smooth, lambda: decay(method=pf.PseudoTimeSmoother())),
    "regression": (pf.assimilate, lambda: decay(propagator=pf.Regression(runs=30), store_expansions=False)),
    "forecast": (lambda *arguments, **_: pf.propagate(*arguments[:2], [0, 1, 2], degree=4), decay),
}
# Kinds of result that a later format brought, with its number.
LATER_RESULTS = {
    "posterior-at-nodes": (2, pf.smooth, lambda: decay(noise_std=pf.lognormal(-3, 1), method=FEW_NODES)),
    "posterior-with-process-noise": (2, pf.smooth, lambda: linear(noise_std=None, noise_cov=None, method=FEW_NODES)),
    "events-and-sensors": (2, pf.smooth, dosed),
    "several-experiments": (2, pf.smooth, temperatures),
    "outputs-and-counts": (3, pf.smooth, outputs_and_counts),
    "map-with-its-step": (3, pf.smooth, stepped),
    "totals-over-a-period": (3, pf.smooth, weekly),
    "filtered-with-two-modes": (3, pf.assimilate, two_signs),
    "smoothed-path": (3, pf.smooth, linear),
    "forecast-path": (3, propagated, linear),
    "population": (3, pf.smooth, population),
    "forecast-by-galerkin": (3, propagated, decay),
    "forecast-of-a-black-box": (3, propagated, lambda: decay(BOX)),
}
PATHS = {
    "smoothed-with-inputs",
    "posterior-with-process-noise",
    "smoothed-path",
    "forecast-path",
    "forecast-by-galerkin",
}


def trackers_of(version):
    return TRACKERS | {name: each[1:] for name, each in LATER_TRACKERS.items() if each[0] <= version}


def results_of(version):
    return RESULTS | {name: each[1:] for name, each in LATER_RESULTS.items() if each[0] <= version}


def folder(version):
    return SAVED / f"format-{version}"


def moments(state):
    return state.summary().to_numpy().tolist()


def change(result):
    """The std of the first state's change from the first row to the last, which needs their correlation."""
    path = result[result.mean.columns[0]]
    return (path[-1] - path[0]).std()


def later(result):
    last = next(iter(getattr(result, "experiments", {0: result}).values())).final.time
    return result.forecast([last + 0.5], inputs={"u": 0.0} if result.model.inputs else None).final


def write(target):
    """Only the samples that are missing."""
    target.mkdir(exist_ok=True)
    listing = target / "expected.json"
    expected = json.loads(listing.read_text(encoding="utf-8")) if listing.exists() else {}
    for name, (make, stop) in trackers_of(FORMAT_VERSION).items():
        if f"tracker-{name}" in expected:
            continue
        model, prior, data, options = make()
        tracker = pf.Tracker(model, prior, **options)
        for time, row in data.iloc[:stop].iterrows():
            tracker.step(time, row)
        tracker.save(target / f"tracker-{name}.pcefilt")
        rest, saved = data.iloc[stop:], moments(tracker.state)
        steps = [[time, row.tolist(), moments(tracker.step(time, row))] for time, row in rest.iterrows()]
        expected[f"tracker-{name}"] = {"saved": saved, "steps": steps, "log_likelihood": tracker.log_likelihood}
    for name, (estimate, make) in results_of(FORMAT_VERSION).items():
        if f"result-{name}" in expected:
            continue
        *arguments, options = make()
        result = estimate(*arguments, **options)
        result.save(target / f"result-{name}.pcefilt")
        expected[f"result-{name}"] = {
            "index": [str(label) for label in result.data.index],
            "mean": result.mean.to_numpy().tolist(),
            "std": result.std.to_numpy().tolist(),
            "initial": moments(result.initial),
            "later": moments(later(result)),
            "log_likelihood": result.log_likelihood,
        }
        if name in PATHS:
            expected[f"result-{name}"]["change"] = change(result)
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in expected.items())
    listing.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.AccuracyWarning)
    write(folder(FORMAT_VERSION))
