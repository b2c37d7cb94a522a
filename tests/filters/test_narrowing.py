"""The linearisation error does not hold a posterior wide, and an answer that is too wide says so."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, k, g = sp.symbols("x k g")
GAIN = pf.Model({x: k * (1 - x)}, observe={"y": g * x})
LEVEL = pf.Model({x: k * (g - x)}, observe={"y": x})
PRIOR = {x: 0.0, g: pf.lognormal(np.log(300), 1), k: pf.lognormal(np.log(3e-4), 1)}
DATA = pd.DataFrame(
    {"y": [5.92, 11.63, 17.28, 22.63, 27.8, 32.98, 38.01, 42.77, 47.25, 51.71, 56.15, 60.47, 64.36, 68.57]},
    index=50.0 * np.arange(1, 15),
)
OPTIONS = {"t0": 0, "noise_std": 0.1}


def exact_gain(data, noise_std, centre):
    """On a grid of the gain and of its product with the rate, which the data fix."""
    reach = noise_std / data["y"].max() * np.linspace(-1, 1, 201)
    gain, slope = np.meshgrid(centre[0] * np.exp(60 * reach), np.prod(centre) * np.exp(15 * reach))
    misfit = sum((gain * -np.expm1(-slope / gain * time) - value) ** 2 for time, value in data["y"].items())
    weights = np.exp(-(misfit / noise_std**2 + np.log(gain / 300) ** 2 + np.log(slope / gain / 3e-4) ** 2) / 2).ravel()
    return np.average(gain.ravel(), weights=weights), np.sqrt(np.cov(gain.ravel(), aweights=weights, ddof=0))


@pytest.mark.parametrize("estimate", [pf.assimilate, pf.smooth])
def test_a_gain_on_a_short_precise_record(estimate):
    gain = estimate(GAIN, PRIOR, DATA, method=pf.GaussNewton(), **OPTIONS).final[g]
    assert (gain.mean(), gain.std()) == pytest.approx((196.3, 2.5), abs=0.1)


def test_a_tracker_goes_on_narrowed_from_a_file(tmp_path):
    tracker = pf.Tracker(GAIN, PRIOR, **OPTIONS)
    for time, row in DATA.iterrows():
        tracker.step(time, row)
        tracker.save(tmp_path / "tracker")
        tracker = pf.load(tmp_path / "tracker")
    assert tracker.state[g].std() == pytest.approx(pf.assimilate(GAIN, PRIOR, DATA, **OPTIONS).final[g].std())


@pytest.mark.filterwarnings("ignore:The row at time:pcefilt.AccuracyWarning")  # of the first, wide forecasts
@pytest.mark.parametrize("model", [GAIN, LEVEL])
@pytest.mark.parametrize("seed", range(6))
def test_products_of_wide_unknowns(model, seed):
    rng = np.random.default_rng(seed)
    gain, rate = [300, 3e-4] * np.exp(rng.normal(size=2))
    noise_std, times = gain * 10 ** rng.uniform(-5, -3.5), np.linspace(0.05, 0.6, 12) / rate
    data = model.simulate({x: 0, g: gain, k: rate}, times, t0=0, noise_std=noise_std, rng=seed)
    found = pf.assimilate(model, PRIOR, data, t0=0, noise_std=noise_std).final[g]
    mean, std = exact_gain(data, noise_std, (gain, rate))
    assert (found.mean(), found.std()) == pytest.approx((mean, std), abs=0.25 * std)


def test_a_single_pass_that_stays_wide_says_so():
    with pytest.warns(pf.AccuracyWarning, match="stuck too wide"):
        pf.assimilate(GAIN, PRIOR, DATA, method=pf.Filter(), **OPTIONS)


def record(noise_std, rows, seed):
    return LEVEL.simulate(PRIOR, np.linspace(200, 12000, rows), t0=0, noise_std=noise_std, rng=seed)


def test_noise_that_is_set_far_too_large_is_a_doubt():
    with pytest.warns(pf.AccuracyWarning, match="noise is set too large"):
        pf.assimilate(LEVEL, PRIOR, record(0.1, 100, 0), t0=0, noise_std=1.0)


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.parametrize("noise_std", [0.0, 1.0])
@pytest.mark.parametrize("rows", [5, 14, 60])
def test_data_with_the_stated_noise_or_none_are_not(noise_std, rows):
    for seed in range(8):
        result = pf.assimilate(LEVEL, PRIOR, record(noise_std, rows, seed), t0=0, noise_std=1.0)
        assert not any("closer to their forecasts" in doubt for doubt in result.doubts)
