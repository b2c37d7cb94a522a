"""The frequency of a long record, whose maximum is far narrower than the gaps between the starts."""

import numpy as np
import pandas as pd
import pytest
import shapes
import sympy as sp

import pcefilt as pf

t, a, b, w = sp.symbols("t a b w")
WAVE = pf.Model({}, time=t, observe={"y": a * sp.cos(w * t) + b * sp.sin(w * t)})
RANDOM_TIMES = np.sort(np.random.default_rng(0).uniform(0, 200, 400))


@pytest.mark.parametrize(("frequency", "width", "times"), [(15.0, 1, np.linspace(0, 50, 500)), (3.7, 2, RANDOM_TIMES)])
def test_the_frequency_and_the_noise_are_found(frequency, width, times):
    readings = np.cos(frequency * times) + np.random.default_rng(1).normal(0, 0.3, len(times))
    data = pd.DataFrame({"y": readings}, index=times)
    prior = {a: pf.normal(0, 2), b: pf.normal(0, 2), w: pf.lognormal(0, width)}
    cramer_rao = 0.3 * np.sqrt(2 / len(times)) / times.std()

    best = pf.optimize(WAVE, prior, data, t0=0, starts=10)
    assert best.values["w"] == pytest.approx(frequency, abs=3 * cramer_rao)
    assert best.standard_errors["w"] == pytest.approx(cramer_rao, rel=0.15)

    result = pf.smooth(WAVE, prior, data, t0=0)
    assert result.check.verified
    assert result.final[w].quantile(0.5) == pytest.approx(best.values["w"], abs=0.2 * cramer_rao)
    assert result.final["noise_std[y]"].mean() == pytest.approx(0.3, abs=0.03)


def test_an_alias_far_in_the_tail_of_the_prior_is_found():
    shape = shapes.SHAPES["frequency: spring"]
    _, _, readings = shapes.records(23, seed=7)[22]
    result = shape.fit(readings)
    assert len(result.modes()) == 2
    assert shapes.distance(result, shape, readings) < 0.25


def hidden_wave(times):
    """Return readings in which starts from the prior find nothing but noise."""
    rng = np.random.default_rng(5)
    frequency = rng.uniform(3, 11.5)
    position, velocity = rng.normal(size=2)
    noise = 0.3 * np.exp(0.5 * rng.normal()) * rng.normal(size=len(times))
    return position * np.cos(frequency * times) + velocity * np.sin(frequency * times) / frequency + noise


@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_frequency_and_its_alias_are_found_in_several_experiments(is_hidden):
    shape = shapes.SHAPES["frequency: spring"]
    readings = hidden_wave(shape.times) if is_hidden else shapes.records(23, seed=7)[22][2]
    data = pd.DataFrame({"y": readings}, index=shape.times)
    prior = {"x": pf.normal(0, 1), "v": pf.normal(0, 1), "w": pf.lognormal(np.log(1.5), 0.7)}
    halves = {"odd": data.iloc[::2], "even": data.iloc[1::2]}
    result = pf.smooth(shape.model, prior, halves, noise_std=pf.lognormal(np.log(0.3), 0.5), t0=0)
    assert shapes.distance(result.experiments["odd"], shape, readings) < 0.25
