"""Parameters and noise levels on nodes, against grids over the exact Kalman likelihood."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from grids import Grid, points
from scipy import stats

import pcefilt as pf

x, k = sp.symbols("x k")
normal = stats.norm.logpdf
FEW = pf.FullBayes(nodes=500)


def kalman(values, decay, gained, noise, variance):
    """The log-likelihood, and the last mean and variance, of a scalar state that starts at a mean of zero."""
    mean = total = 0.0
    for row, value in enumerate(values):
        if row:
            mean, variance = decay * mean, decay**2 * variance + gained
        spread = variance + noise
        total = total + normal(value, mean, np.sqrt(spread))
        mean, variance = mean + variance / spread * (value - mean), variance * noise / spread
    return total, mean, variance


@pytest.mark.slow
def test_the_nile_with_both_noises_unknown():
    data = pf.example_data("nile")
    model = pf.Model({x: 0}, observe={"flow": x}, diffusion={x: pf.lognormal(3.5, 1)})
    result = pf.smooth(model, {x: pf.normal(0, 1000)}, data, noise_std=pf.lognormal(4.5, 1))

    def filtered(process, sensor):
        return kalman(data["flow"], 1.0, np.exp(2 * process), np.exp(2 * sensor), 1e6)

    grid = Grid(
        lambda process, sensor: filtered(process, sensor)[0] + normal(process, 3.5, 1) + normal(sensor, 4.5, 1),
        process=np.linspace(0, 6, 200),
        sensor=np.linspace(3.5, 5.6, 200),
    )
    _, means, variances = filtered(**grid.values)
    std = np.sqrt(grid.std(means) ** 2 + grid.mean(variances))
    assert result.check.verified
    assert grid.distance(np.log(points(result.final["diffusion[x]"])), grid.values["process"]) < 0.05
    assert grid.distance(np.log(points(result.final["noise_std[flow]"])), grid.values["sensor"]) < 0.05
    assert result.summary().loc["x", ["mean", "std"]].tolist() == pytest.approx([grid.mean(means), std], abs=0.05 * std)
    assert result.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)


@pytest.mark.slow
def test_a_rate_that_only_noise_reveals():
    model = pf.Model({x: -k * x}, diffusion={x: 1.0})
    data = model.simulate({x: 0.0, k: 0.5}, 0.5 * np.arange(100), noise_std=0.1, rng=0)
    result = pf.smooth(model, {x: pf.normal(), k: pf.lognormal(0, 1)}, data, noise_std=0.1, method=FEW)

    def log_density(rate):
        decay = np.exp(-0.5 * np.exp(rate))
        return kalman(data["x"], decay, (1 - decay**2) / (2 * np.exp(rate)), 0.01, 1.0)[0] + normal(rate)

    grid = Grid(log_density, rate=np.linspace(-5, 2, 1000))
    assert result.check.verified
    assert grid.distance(np.log(points(result.final[k])), grid.values["rate"]) < 0.1
    assert result.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)
    with pytest.warns(pf.AccuracyWarning, match="add rows of NaN"):
        result.predictive([0.25])


def test_a_filter_that_is_only_approximate_is_checked_by_a_finer_one():
    model = pf.Model({x: -k * x**3}, diffusion={x: 0.3})
    data = model.simulate({x: 1.0, k: 0.5}, 0.25 * np.arange(12), noise_std=0.1, rng=0)
    result = pf.smooth(model, {x: pf.normal(1, 0.2), k: pf.lognormal(-1, 0.5)}, data, noise_std=0.1, method=FEW)
    assert result.check.verified and "compared with a finer one" in result.check.form


def test_the_bands_of_the_readings_of_a_filter():
    model, data = pf.Model({x: 0}, diffusion={x: 0.5}), pd.DataFrame({"x": [0.3, 0.9]}, [0.0, 1.0])
    _, mean, variance = kalman(data["x"], 1.0, 0.25, 0.04, 1.0)
    band = pf.assimilate(model, {x: pf.normal()}, data, noise_std=0.2).predictive([3.0], probabilities=[0.1])["x"]
    std = np.sqrt(variance + 0.5 + 0.04)
    assert band.loc[3.0].tolist() == pytest.approx([mean, std, stats.norm.ppf(0.1, mean, std)], abs=0.01 * std)
