"""The compiled Gauss-Newton filter equals the readable one."""

import os
import subprocess
import sys

import cases
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case
from multimodal_problems import CASES
from saved_samples import BOX, chaos, decay, lynx_hare, spring

import pcefilt as pf
from pcefilt.models import lorenz96, pendulum, sir

pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")  # the doubts are compared
x, k, g = sp.symbols("x k g")


def benchmark_a():
    case, rng = cases.A, np.random.default_rng(0)
    options = {"t0": case["t0"], "noise_std": case["noise_std"]}
    return (
        case["model"],
        case["prior"](rng),
        case["model"].simulate(case["truth"], case["times"][:6], rng=rng, **options),
        options,
    )


def simulated(model, prior, times, noise_std, **options):
    data = model.simulate(prior, times, noise_std=noise_std, t0=0, rng=0)
    return model, prior, data, {"noise_std": noise_std, "t0": 0, **options}


def with_an_outlier_and_a_repeated_time():
    model, prior, data, options = spring(gate=0.999)
    data.iloc[9, 0] += 3
    return model, prior, pd.concat([data.iloc[:6], data.iloc[5:14]]), options


def out_of_domain():
    model = pf.Model({x: -k * x}, observe={"x": sp.log(x)})
    data = pd.DataFrame({"x": np.log(2) - 0.3 * np.arange(6)})
    return model, {x: pf.normal(2, 1.5), k: pf.normal(0.3, 0.1)}, data, {"noise_std": 0.05}


def narrowed():
    model = pf.Model({x: k * (1 - x)}, observe={"y": g * x})
    data = model.simulate({x: 0, g: 200, k: 6e-4}, np.arange(1, 11) * 70, t0=0, noise_std=0.1, rng=0)
    return model, {x: 0.0, g: pf.lognormal(5.7, 1), k: pf.lognormal(-8, 1)}, data, {"noise_std": 0.1, "t0": 0}


def a_perfect_sensor():
    model = pf.Model({x: -k * g, g: k * x}, observe={"x": x, "norm": x**2 + g**2})
    noise = {"x": 0.1, "norm": 0.0}
    data = model.simulate({x: 1, g: 0, k: 1}, np.arange(8) / 5, noise_std=noise, rng=0).assign(norm=1.0)
    return model, {x: pf.normal(1, 0.3), g: pf.normal(0, 0.3), k: pf.normal(1, 0.1)}, data, {"noise_std": noise}


PROBLEMS = {
    "a perfect sensor": a_perfect_sensor,
    "nothing to learn but the states": lambda: simulated(cases.L63["model"], cases.L63["prior"], np.arange(30) / 8, 1),
    "many states": lambda: simulated(
        lorenz96.build(24)[0],
        {tuple(f"x{n}" for n in range(24)): pf.normal(np.arange(24) % 5, 1), "F": 8},
        [0.1, 0.2],
        1,
    ),
    "narrowed points": narrowed,
    "benchmark A": benchmark_a,
    "lynx and hare": lynx_hare,
    "inputs, gaps and process noise": spring,
    "gate and repeated time": with_an_outlier_and_a_repeated_time,
    "cut intervals and undone iterations": lambda: chaos(6, 1.0),
    "a long window": lambda: simulated(
        pf.Model({x: -k * x}), {x: pf.normal(9, 3), k: pf.lognormal(-2, 1)}, np.arange(45) / 50, 1.0
    ),
    "noise that depends on the state": lambda: simulated(sir.model, sir.prior, np.arange(1, 8), sir.noise_std),
    "angles": lambda: simulated(pendulum.model, pendulum.prior, np.arange(12) / 20, 0.01),
    "a map": lambda: simulated(
        pf.Model.discrete({x: k * x}, diffusion={x: 1.0}), {x: 1.0, k: pf.normal(0.5, 0.2)}, range(12), 0.5
    ),
    "a point that retreats": out_of_domain,
    "a black box": lambda: decay(BOX),
}


def assert_same(first, second):
    np.testing.assert_array_less(abs(first.mean - second.mean), 1e-6 * first.std + 1e-15)
    np.testing.assert_array_less(abs(first.std - second.std), 1e-6 * first.std + 1e-15)
    np.testing.assert_array_less(abs(first.quantile(0.05) - second.quantile(0.05)), 1e-6 * first.std + 1e-15)
    pd.testing.assert_frame_equal(first.diagnostics, second.diagnostics, rtol=1e-5, atol=1e-6)
    assert first.doubts == second.doubts


SMOOTHED = ["narrowed points", "inputs, gaps and process noise", "cut intervals and undone iterations", "a map"]


@pytest.mark.parametrize(
    ("name", "estimate"), [(name, pf.assimilate) for name in PROBLEMS] + [(name, pf.smooth) for name in SMOOTHED]
)
def test_both_forms_agree(name, estimate):
    *arguments, options = PROBLEMS[name]()
    assert_same(*(estimate(*arguments, method=pf.GaussNewton(compiled=each), **options) for each in (True, False)))


@pytest.mark.parametrize("options", [{"lag": 3}, {"iterations": 2}, {"tolerance": 0.3}], ids=str)
def test_both_forms_agree_under_each_option(options):
    model, prior, data, more = spring()
    methods = (pf.GaussNewton(compiled=each, **options) for each in (True, False))
    assert_same(*(pf.assimilate(model, prior, data.iloc[:15], method=method, **more) for method in methods))


@pytest.mark.parametrize("seed", range(3))
def test_the_readable_form_is_the_kalman_filter_and_the_rts_smoother(seed):
    case, method = random_case(seed, noisy=seed > 0, rows=12), pf.GaussNewton(compiled=False)
    assert_matches(pf.assimilate(case.model, case.prior, case.data, method=method, **case.options), case.filtered)
    assert_matches(pf.smooth(case.model, case.prior, case.data, method=method, **case.options), case.smoothed)


def test_both_forms_of_the_sum_agree():
    case = CASES["Kitagawa's growth model"]
    data = case.record(0)[0].iloc[:3]
    compiled, readable = (case.assimilate(data, pf.GaussianSum(components=4, compiled=each)) for each in (True, False))
    assert compiled.diagnostics["components"].max() > 1
    assert_same(compiled, readable)


@pytest.mark.parametrize("compiled", [True, False])
def test_one_form_goes_on_from_the_snapshot_of_the_other(compiled):
    model, prior, data, options = spring()
    tracker = pf.Tracker(model, prior, method=pf.GaussNewton(compiled=compiled), **options)
    for time, row in data.iloc[:9].iterrows():
        tracker.step(time, row)
    other = pf.Tracker.__new__(pf.Tracker)
    other.__setstate__(tracker.__getstate__()._replace(method=pf.GaussNewton(compiled=not compiled)))
    assert tracker.diagnostics["lag"] > 3
    for time, row in data.iloc[9:13].iterrows():
        np.testing.assert_allclose(other.step(time, row).summary(), tracker.step(time, row).summary(), rtol=1e-7)


def test_the_default_filter_runs_on_the_readable_form_without_numba(tmp_path):
    example = """
import pandas as pd, pcefilt as pf, sympy as sp
x, k = sp.symbols("x k")
data = pd.DataFrame({"x": [0.6, 0.35]}, [1, 2])
prior = {x: pf.normal(1, 0.1), k: pf.normal(0.5, 0.1)}
result = pf.assimilate(pf.Model({x: -k * x}), prior, data, noise_std=0.02, t0=0)
"""
    compiled = {}
    exec(example, compiled)
    forbid = "import pcefilt.filters.window_filter as module; module.run_window = None"
    script = f"{forbid}{example}result.save({str(tmp_path / 'result')!r})"
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
    assert_same(compiled["result"], pf.load(tmp_path / "result"))
