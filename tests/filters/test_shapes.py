"""The default filter keeps shapes that one Gaussian loses: curved priors, both sides of an event, and skew."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x, v, k, ambient = sp.symbols("x v k ambient")
STILL = pf.Model({x: 0, v: 0}, observe=[x])
SAWTOOTH = pf.Model({x: 1}, events=[pf.Event({x: 0}, when=x > 1)])
LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def after_one_reading(prior, reading):
    """Return the state after a row without a reading, and one with a precise reading of x."""
    tracker = pf.Tracker(STILL, prior, noise_std=0.05)
    tracker.step(0.0, [np.nan])
    return pickle.loads(pickle.dumps(tracker)).step(1.0, [reading])


def reading_of_a_standard_normal(reading):
    variance = 1 / (1 + 0.05**-2)
    return variance * reading / 0.05**2, variance


def test_a_parabola_in_the_prior_is_kept_out_to_its_tail():
    a = pf.normal()
    found = after_one_reading({x: a, v: a**2 + pf.normal(0, 0.1)}, -2.5)[v]
    mean, variance = reading_of_a_standard_normal(-2.5)
    std = np.sqrt(4 * mean**2 * variance + 2 * variance**2 + 0.01)
    assert (found.mean(), found.std()) == pytest.approx((mean**2 + variance, std), abs=0.15 * std)


def test_a_funnel_in_the_prior_is_kept():
    a = pf.normal()
    found = after_one_reading({x: a, v: a * pf.normal(1, 1)}, 0.5)[v]
    mean, variance = reading_of_a_standard_normal(0.5)
    std = np.sqrt(mean**2 + 2 * variance)
    assert (found.mean(), found.std()) == pytest.approx((mean, std), abs=0.15 * std)


def test_a_linear_model_keeps_the_modes_of_its_prior():
    sign = np.sign(pf.normal())
    prior = {x: sign + pf.normal(0, 0.1), v: 3 * sign + pf.normal(0, 0.1)}
    modes = pf.assimilate(STILL, prior, pd.DataFrame({"x": [0.5]}), noise_std=1.0).modes()
    assert modes["probability"][0] == pytest.approx(1 / (1 + np.exp(-1 / 1.01)), abs=0.01)
    assert modes["v"].tolist() == pytest.approx([3, -3], abs=0.02)


@pytest.mark.parametrize(("time", "reading"), [(0.48, np.nan), (0.3, np.nan), (0.4, 0.05)])
def test_both_sides_of_an_event_are_kept(time, reading):
    data = pd.DataFrame({"x": [0.5, reading]}, [0, time])
    found = pf.assimilate(SAWTOOTH, {x: pf.normal(0.5, 0.1)}, data, noise_std=0.2).final[x]
    starts = np.linspace(0, 1, 100_000)
    ends = (starts + time) % 1
    weights = stats.norm.pdf(starts, 0.5, 0.1) * stats.norm.pdf(0.5, starts, 0.2)
    if not np.isnan(reading):
        weights *= stats.norm.pdf(reading, ends, 0.2)
    assert (found < 0.4).probability() == pytest.approx(np.average(ends < 0.4, weights=weights), abs=0.02)
    assert found.mean() == pytest.approx(np.average(ends, weights=weights), abs=0.02)


@pytest.mark.parametrize(("rows", "seed"), [(8, 0), (8, 1), (8, 2), (64, 0), (64, 1), (64, 2)])
def test_wide_priors_on_two_parameters_give_the_quantiles_of_a_grid(rows, seed):
    model = pf.Model({x: -k * (x - ambient)})
    prior = {x: pf.normal(80, 10), k: pf.lognormal(-2, 1), ambient: pf.lognormal(3, 0.4)}
    noise_std = 1.5 * np.sqrt(rows / 8)
    data = model.simulate(prior, 16 / rows * np.arange(1, rows + 1), t0=0, noise_std=noise_std, rng=seed)
    final = pf.assimilate(model, prior, data, t0=0, noise_std=noise_std).final

    # The readings are linear in the initial value, which is integrated out in closed form.
    log_rates, log_ambients = np.meshgrid(np.linspace(-7, 2, 500), np.linspace(1, 5, 300))
    decays = np.exp(-np.exp(log_rates)[..., None] * data.index.to_numpy())
    residuals = data["x"].to_numpy() - 80 * decays - np.exp(log_ambients)[..., None] * (1 - decays)
    precisions = np.vecdot(decays, decays) + (noise_std / 10) ** 2
    squares = np.vecdot(residuals, residuals) - np.vecdot(residuals, decays) ** 2 / precisions
    squares = squares / noise_std**2 + (log_rates + 2) ** 2 + ((log_ambients - 3) / 0.4) ** 2
    weights = np.exp((squares.min() - squares) / 2) / np.sqrt(precisions)
    for name, logs in ((k, log_rates), (ambient, log_ambients)):
        below = [np.average(logs < np.log(end), weights=weights) for end in final[name].quantile(LEVELS)]
        np.testing.assert_allclose(below, LEVELS, atol=0.06)


def test_reset_keeps_the_shape_of_what_it_is_given():
    tracker = pf.Tracker(STILL, {x: pf.normal(), v: pf.normal()}, noise_std=0.05, t0=0.0)
    sign = np.sign(pf.normal())
    tracker.reset({x: sign + pf.normal(0, 0.1)})
    tracker.reset({v: 3 * np.sign(pf.normal()) + pf.normal(0, 0.1)})
    assert tracker.modes()["probability"].tolist() == pytest.approx([0.25] * 4, abs=0.01)

    a = pf.normal()
    tracker.reset({x: a, v: a**2 + pf.normal(0, 0.1)})
    found = pickle.loads(pickle.dumps(tracker)).step(1.0, [-2.0])[v]
    mean, variance = reading_of_a_standard_normal(-2.0)
    assert found.mean() == pytest.approx(mean**2 + variance, abs=0.05)


def test_process_noise_across_an_event_agrees_with_particles():
    model = pf.Model({x: k - x}, events=[pf.Event({x: 0}, when=x > 1)], diffusion={x: 0.03})
    prior = {x: pf.normal(0.7, 0.05), k: pf.normal(1.6, 0.1)}
    data = pd.DataFrame({"x": [0.85, np.nan, 0.25]}, [0.2, 0.4, 0.6])
    filtered = pf.assimilate(model, prior, data, t0=0, noise_std=0.1)
    smoothed = pf.smooth(model, prior, data, t0=0, noise_std=0.1)
    assert smoothed.check.method == "a Gaussian sum"

    rng = np.random.default_rng(0)
    states = rng.normal(0.7, 0.05, 20_000)
    drives = rng.normal(1.6, 0.1, len(states))
    weights = np.ones(len(states))
    for reading in data["x"]:
        for _ in range(100):
            states += 0.002 * (drives - states) + 0.03 * np.sqrt(0.002) * rng.normal(size=len(states))
            states[states > 1] = 0.0
        if not np.isnan(reading):
            weights *= stats.norm.pdf(reading, states, 0.1)
    for name, values in ((x, states), (k, drives)):
        mean = np.average(values, weights=weights)
        std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        for found in (filtered.final[name], smoothed.final[name]):
            assert (found.mean(), found.std()) == pytest.approx((mean, std), abs=0.2 * std)


def test_a_switch_whose_values_are_kept_apart_raises_no_doubt():
    model = pf.Model({x: 1 - 2 * v, v: 0}, observe=[x], events=[pf.Event({v: 1}, when=x > 1)])
    data = pd.DataFrame({"x": [np.nan, np.nan, 0.9]}, [0.9, 1.0, 1.1])
    result = pf.assimilate(model, {x: pf.normal(0, 0.1), v: 0.0}, data, t0=0, noise_std=5.0)
    assert result.mean["v"].tolist() == pytest.approx(stats.norm.cdf([-1, 0, 1]), abs=0.05)


def test_an_event_that_never_happens_leaves_the_noise_to_meet_the_curvature():
    well = {x: 4 * x * (1 - x**2)}
    data = pd.DataFrame({"x": [1.1, 0.8, 1.0]}, [0.5, 1.0, 1.5])
    plain, with_event = (
        pf.assimilate(
            pf.Model(well, diffusion={x: 0.5}, events=events), {x: pf.normal(0.9, 0.05)}, data, t0=0, noise_std=0.3
        )
        for events in ([], [pf.Event({x: 0}, when=x > 9)])
    )
    np.testing.assert_array_less(abs(with_event.mean - plain.mean), 0.08 * plain.std)
