import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.models import lorenz63, lotka_volterra

x, g, idle = sp.symbols("x g idle")
WALK = pf.Model({x: 0}, diffusion={x: g})
ADAPTIVE = pf.Filter(inflation="adaptive")


def walk(step_std, rows=400):
    rng = np.random.default_rng(0)
    truth = rng.normal() + np.cumsum(step_std * rng.normal(size=rows))
    return pd.DataFrame({"x": truth + rng.normal(size=rows)}), truth


def track(data, method, *, diffusion=0.0, unit=1.0, **options):
    prior = {x: pf.normal(0.0, unit), g: diffusion * unit}
    return pf.assimilate(WALK, prior, data * unit, noise_std=unit, method=method, **options)


def error(result, truth):
    return np.sqrt(np.mean((result.mean["x"] - truth) ** 2))


def test_fixed_inflation_equals_the_fading_kalman_filter():
    data, _ = walk(0.3, rows=10)
    result = track(data, pf.Filter(inflation=1.1), diffusion=0.3)
    mean, variance = 0.0, 1.0
    for time, value in data["x"].items():
        variance = 1.1**2 * (variance + 0.09) if time else variance  # the prior is not a forecast
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    np.testing.assert_allclose([result.final[x].mean(), result.final[x].var()], [mean, variance])
    np.testing.assert_allclose(result.diagnostics["inflation"], [1.0] + 9 * [1.1])


def test_the_factor_follows_the_time_since_the_last_update():
    times = [1, 2, 2, 2.001, 3, 4, 5, 6, 1000]
    factors = track(pd.DataFrame({"x": 0.0}, index=times), pf.Filter(inflation=1.1), t0=0).diagnostics["inflation"]
    exponents = np.log(factors.to_numpy()) / np.log(1.1)
    np.testing.assert_allclose(exponents[[0, 1, 2, 3, -1]], [1, 1, 0, 0.001 / (2.001 / 3), 3], atol=1e-12)


@pytest.mark.parametrize("method", [pf.Filter(inflation=1.1), ADAPTIVE], ids=repr)
def test_empty_and_rejected_rows_change_nothing(method):
    data, _ = walk(0.5, rows=40)
    extra = pd.DataFrame({"x": [np.nan, 100.0, np.nan]}, index=[3.5, 20.2, 20.7])
    plain, padded = (
        track(table, method, diffusion=0.4, gate=1 - 1e-9) for table in (data, pd.concat([data, extra]).sort_index())
    )
    assert plain.diagnostics["inflation"].max() > 1.001
    np.testing.assert_allclose(padded.mean.loc[data.index], plain.mean)
    np.testing.assert_allclose(padded.std.loc[data.index], plain.std)


def test_a_parameter_without_evidence_keeps_its_prior():
    model = pf.Model({x: 0, g: idle}, observe={"x": x})
    prior = {x: pf.normal(), g: 0.0, idle: pf.normal(0.0, 2.0)}
    result = pf.assimilate(model, prior, walk(0.0, rows=50)[0], noise_std=1.0, method=pf.Filter(inflation=1.1))
    np.testing.assert_allclose(result.std["idle"], 2.0)


@pytest.mark.parametrize("step_std", [0.0, 0.1, 1.0])
def test_adaptive_inflation_does_little_harm_to_a_healthy_linear_model(step_std):
    data, truth = walk(step_std)
    exact, adaptive = (track(data, method, diffusion=step_std) for method in (pf.Filter(), ADAPTIVE))
    assert error(adaptive, truth) < 1.05 * error(exact, truth)
    assert 1 <= (adaptive.std / exact.std).mean(axis=None) < 1.1


def test_adaptive_inflation_makes_up_for_missing_process_noise():
    data, truth = walk(0.5)
    with pytest.warns(pf.AccuracyWarning):
        rigid = track(data, pf.Filter())
    best = error(track(data, pf.Filter(), diffusion=0.5), truth)
    with warnings.catch_warnings(action="ignore", category=pf.AccuracyWarning):  # the model is still wrong
        adaptive = track(data, ADAPTIVE)
    assert error(adaptive, truth) < 1.25 * best < error(rigid, truth) / 2


def test_an_outlier_is_soon_forgotten():
    data, _ = walk(0.3)
    data.iloc[100] += 1000
    with pytest.warns(pf.AccuracyWarning):
        factors = track(data, ADAPTIVE, diffusion=0.3).diagnostics["inflation"]
    assert factors.max() < 10
    assert factors[300:].max() < 1.05


def test_adaptive_inflation_does_not_depend_on_units():
    data, _ = walk(0.5, rows=60)
    plain = track(data, ADAPTIVE, diffusion=0.25)
    scaled = track(data.set_axis(data.index * 100.0), ADAPTIVE, diffusion=0.025, unit=1e-9)
    assert plain.diagnostics["inflation"].max() > 1.01
    np.testing.assert_allclose(scaled.diagnostics["inflation"], plain.diagnostics["inflation"])


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
def test_on_lorenz63_it_rescues_degree_one_and_leaves_degree_two_alone():
    prior = {name: pf.normal(mean, 2**0.5) for name, mean in zip("xyz", (1.509, -1.531, 25.46), strict=True)}
    prior |= {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
    options = {"noise_std": 2**0.5, "t0": 0.0, "integrator": pf.RK4(0.01)}
    data, truth = lorenz63.model.simulate(prior, 0.25 * np.arange(1, 401), rng=0, return_truth=True, **options)

    def score(degree, method):
        result = pf.assimilate(lorenz63.model, prior, data, degree=degree, method=method, **options)
        return np.sqrt(((result.mean - truth) ** 2).mean(axis=1)).mean()

    assert score(1, ADAPTIVE) < score(1, pf.Filter()) / 3
    assert score(2, ADAPTIVE) < 1.1 * score(2, pf.Filter())


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
def test_a_saved_tracker_continues_bit_for_bit(tmp_path):
    method, times = pf.Filter(inflation="adaptive", rank=4), [0.1, 0.15, 0.3, 0.32, 0.5, 0.6]
    arguments, options = (lorenz63.model, lorenz63.prior), {"noise_std": 1.4, "t0": 0.0}
    data = lorenz63.model.simulate(lorenz63.prior, times, rng=0, **options)
    whole, tracker = (
        pf.assimilate(*arguments, data, method=method, **options),
        pf.Tracker(*arguments, method=method, **options),
    )
    for time, values in data.iterrows():
        tracker.save(tmp_path / "tracker")
        tracker = pf.load(tmp_path / "tracker")
        state = tracker.step(time, values)
        np.testing.assert_array_equal(state.coefficients, whole.at(time).coefficients)
        for column in ("inflation", "dropped_variance"):
            assert tracker.diagnostics[column] == whole.diagnostics[column][time]
    assert whole.diagnostics["inflation"].iloc[-1] > 1


def test_adaptive_inflation_lets_constants_be_learnt():
    arguments = (lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare"))
    plain, adaptive = (
        pf.assimilate(*arguments, noise_std=0.25, method=method).summary().iloc[2:]
        for method in (pf.Filter(), ADAPTIVE)
    )
    assert (adaptive["std"] < 1.25 * plain["std"]).all()
    assert (np.abs(adaptive["mean"] - plain["mean"]) < plain["std"]).all()
