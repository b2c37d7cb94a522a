"""Noise that vanishes or is tiny, and what the residuals of a fit are warned of."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from grids import Grid, points
from scipy import signal, stats

import pcefilt as pf
from pcefilt.modelling.unknown_noise import wide_prior
from pcefilt.posteriors.cloud import Cloud
from pcefilt.results.diagnostics import serial_correlation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

a, b, c, k, s, t, x = sp.symbols("a b c k s t x")
RISE = pd.DataFrame({"x": [0, 2.7, 4.3, 6.2, 6.8, 8.1]})
RISE_PRIOR = {x: 0.0, k: pf.lognormal(-1, 1), s: pf.lognormal(-3, 1)}
PATTERN = r"follow a pattern.*pf\.Autocorrelated"


@pytest.mark.parametrize(
    ("law", "exact"), [(None, stats.norm), (pf.StudentT(4), stats.t(4))], ids=["normal", "student"]
)
def test_a_reading_whose_noise_vanishes_is_certain(law, exact):
    model = pf.Model({x: k * (10 - x)}, observe={"x": pf.Sensor(x, noise=law)})
    fit = pf.smooth(model, RISE_PRIOR, RISE, noise_std={"x": s * x})

    def log_density(log_k, log_s):
        total = stats.norm.logpdf(log_k, -1) + stats.norm.logpdf(log_s, -3)
        for time, reading in RISE["x"][1:].items():
            value = 10 * -np.expm1(-np.exp(log_k) * time)
            total += exact.logpdf((reading - value) / (np.exp(log_s) * value)) - np.log(np.exp(log_s) * value)
        return total

    grid = Grid(log_density, log_k=np.linspace(-1.7, -0.7, 300), log_s=np.linspace(-6, 0, 200))
    assert fit.check.verified
    assert grid.distance(np.log(points(fit.final[s])), grid.values["log_s"]) < 0.1
    assert fit.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)
    assert fit.diagnostics["measured"].tolist() == [0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("diffusion", [None, {x: 0.05}], ids=["runs", "filters"])
@pytest.mark.slow
def test_a_certain_reading_changes_nothing_where_the_smoother_takes_part(diffusion):
    model = pf.Model({x: k * (10 - x)}, diffusion=diffusion)
    options = {"noise_std": {"x": s * x}, "t0": 0, "method": pf.FullBayes(nodes=200, max_runs=4000)}
    fit = pf.smooth(model, RISE_PRIOR, RISE, **options)
    without = pf.smooth(model, RISE_PRIOR, RISE[1:], **options)
    assert fit.check.effective_nodes
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, abs=0.1)
    assert fit.final[s].mean() == pytest.approx(without.final[s].mean(), rel=0.05)


@pytest.mark.parametrize("experiments", [1, 2])
def test_noise_that_is_tiny_beside_the_signal_is_inferred(experiments):
    rng = np.random.default_rng(0)
    times = 100.0 * np.arange(20) + rng.uniform(0, 50, 20).round() * (experiments > 1)
    errors = 0.1 * rng.normal(size=(experiments, 20))
    tables = {name: pd.DataFrame({"x": 0.3 + 1e7 * times + own}, times) for name, own in enumerate(errors)}
    data = tables if experiments > 1 else tables[0]
    fit = pf.smooth(pf.Model({x: k}), {x: pf.normal(0, 1), k: pf.normal(1e7, 0.01)}, data, t0=0)
    regression = stats.linregress(np.tile(times, experiments), errors.ravel())
    residuals = errors - regression.intercept - regression.slope * times
    assert fit.check.verified
    assert fit.final["noise_std[x]"].quantile(0.5) == pytest.approx(residuals.std(ddof=2), rel=0.05)
    assert fit.final[k].std() == pytest.approx(regression.stderr, rel=0.15)


def test_the_prior_of_a_noise_level_reaches_down_to_scatter_but_not_to_rounding():
    times = np.linspace(0, 1, 200)
    scatter = np.random.default_rng(0).normal(size=200)
    for curve in (1e7 * times, 1e7 * np.exp(times)):
        low, high = wide_prior(times, curve + 0.1 * scatter).quantile([0.025, 0.975])
        assert 0.03 < low < 0.2
        assert high == pytest.approx(10 * curve.std(), rel=0.1)
        for readings in (curve, curve + 1e5 * scatter):
            assert wide_prior(times, readings).quantile(0.5) == pytest.approx(0.03 * readings.std(), rel=1e-3)


def test_a_change_point_has_no_outlier_where_the_search_ends_on_a_lower_step(monkeypatch):
    def beside_the_best(*arguments):
        cloud = found(*arguments)
        return cloud._replace(best=cloud.best + np.array([0, 0, 0.07]))  # The change moves by one row.

    found = Cloud.of
    monkeypatch.setattr(Cloud, "of", beside_the_best)
    times = np.arange(40.0)
    data = pd.DataFrame({"y": np.where(times < 17.5, 1, 2) + 0.1 * np.random.default_rng(0).normal(size=40)}, times)
    model = pf.Model({}, time=t, observe={"y": sp.Piecewise((a, t < c), (b, True))})
    fit = pf.smooth(model, {a: pf.normal(0, 3), b: pf.normal(0, 3), c: pf.uniform(0, 40)}, data, noise_std=0.1)
    assert fit.final[c].mean() == pytest.approx(17.5, abs=0.05)
    assert fit.diagnostics["nis"].max() < 16


def test_one_exponential_for_two_is_a_pattern_that_travels(tmp_path):
    times = np.linspace(0, 10, 20)
    readings = 5 * np.exp(-1.5 * times) + 5 * np.exp(-0.2 * times) + 0.05 * np.random.default_rng(0).normal(size=20)
    prior = {x: pf.normal(10, 5), k: pf.lognormal(-1, 1)}
    with pytest.warns(pf.AccuracyWarning, match=PATTERN):
        fit = pf.smooth(pf.Model({x: -k * x}), prior, pd.DataFrame({"x": readings}, times))
    with pytest.warns(pf.AccuracyWarning, match=PATTERN):
        fit.forecast([12])
    fit.save(tmp_path / "fit.pcefilt")
    assert pf.load(tmp_path / "fit.pcefilt").doubts == fit.final.doubts == fit.doubts


@pytest.mark.parametrize("noise_std", [None, 1.0, 0.3])
def test_drifting_errors_are_a_pattern_that_the_named_law_mends(noise_std):
    times = 2.0 * np.arange(40)
    errors = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=80))[40:]
    data = pd.DataFrame({"y": 50 / (1 + 24 * np.exp(-0.1 * times)) + errors}, times)
    prior = {x: 2.0, c: pf.normal(50, 10)}
    growth = {x: 0.1 * x * (1 - x / c)}
    with pytest.warns(pf.AccuracyWarning, match=PATTERN):
        white = pf.smooth(pf.Model(growth, observe={"y": x}), prior, data, noise_std=noise_std)
    if noise_std is None:
        model = pf.Model(growth, observe={"y": pf.Sensor(x, noise=pf.Autocorrelated(pf.lognormal(2, 1)))})
        assert pf.smooth(model, prior, data).final[c].std() > 2 * white.final[c].std()


def test_short_experiments_show_a_pattern_together():
    times = np.arange(8.0)
    rng = np.random.default_rng(0)
    errors = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(12, 30)))[:, -8:]
    data = {name: pd.DataFrame({"x": 0.5 * times + own}, times) for name, own in enumerate(errors)}
    with pytest.warns(pf.AccuracyWarning, match=PATTERN):
        pf.smooth(pf.Model({x: k}), {x: 0.0, k: pf.normal()}, data, noise_std=1.0)


@pytest.mark.parametrize("size", [12, 40])
def test_independent_innovations_seldom_show_a_pattern(size):
    rng = np.random.default_rng(0)
    white = rng.normal(size=(2000, size))
    after_wide_prior = white * np.where(np.arange(size) < size // 3, 0.05, 1.0)
    fading = 3 * white * np.exp(-4 * np.arange(size) / size)
    for series in (white, after_wide_prior, fading, rng.standard_t(3, white.shape)):
        assert np.mean([serial_correlation(each, 0.005) is not None for each in series]) < 0.015
