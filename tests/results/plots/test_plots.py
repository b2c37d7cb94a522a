"""What is drawn equals what the result says."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from matplotlib import pyplot
from scipy import stats

import pcefilt as pf
from pcefilt.models import lotka_volterra, random_walk

x, v = sp.Symbol("x'"), sp.Symbol("$v_$")
WHEEL = pf.Model({x: v}, observe={"angle": pf.Sensor(x, period=2 * np.pi), "_$sum^$": 2 * x + v})
WHEEL_PRIOR = {x: pf.normal(0, 0.3), v: pf.normal(1, 0.2)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def pelts():
    return pf.assimilate(lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare"), noise_std=0.25)


def wheel(**options):
    data = WHEEL.simulate({x: 0.1, v: 1.1}, np.arange(15.0), noise_std=0.1, rng=0)
    data["angle"] %= 2 * np.pi
    return pf.assimilate(WHEEL, WHEEL_PRIOR, data, noise_std=0.1, **options)


def nile(data=None, **options):
    data = pf.example_data("nile") if data is None else data
    return pf.assimilate(random_walk.model, random_walk.prior, data, noise_std=random_walk.noise_std, **options)


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label() == label]
    return found


def at_rows(ax, label, result):
    return pd.Series(*line(ax, label).get_data()[::-1])[result.data.index.astype(float)]


def outer_band(ax, result):
    edges = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return edges.loc[result.data.index.astype(float)].to_numpy().T


def test_trajectories_show_the_mean_the_quantiles_and_the_data(pelts):
    for ax, name in zip(pelts.plot(), ["hare", "lynx"], strict=True):
        assert ax.get_ylabel() == name
        np.testing.assert_array_equal(at_rows(ax, "filtered", pelts), pelts.mean[name])
        np.testing.assert_array_equal(line(ax, "data").get_ydata(), pelts.data[name])
        np.testing.assert_allclose(outer_band(ax, pelts), [pelts.quantile(level)[name] for level in (0.025, 0.975)])


def test_a_derived_sensor_has_the_band_of_its_expression():
    result = wheel()
    ax = result.plot()[-1]
    sums = [2 * result.at(time)[x] + result.at(time)[v] for time in result.data.index]
    means, stds = np.transpose([(each.mean(), each.std()) for each in sums])
    np.testing.assert_allclose((outer_band(ax, result) - means) / stds, np.outer([-1.96, 1.96], np.ones(15)), atol=0.1)
    ax.figure.canvas.draw()  # the names would not parse as formulas


def test_without_expansions_a_derived_sensor_shows_its_forecast():
    result = wheel(store_expansions=False)
    (ax,) = result.plot("_$sum^$")
    forecast = line(ax, "one step ahead, with noise").get_ydata()
    assert forecast[0] == pytest.approx(1.0)  # the prior's
    assert outer_band(ax, result)[1][0] == pytest.approx(1 + 1.96 * np.sqrt(0.6**2 + 0.2**2 + 0.1**2), rel=1e-4)


def test_angles_follow_the_estimate_round():
    (ax,) = wheel().plot("angle")
    np.testing.assert_allclose(line(ax, "data").get_ydata(), 0.1 + 1.1 * np.arange(15), atol=0.4)


def test_a_black_box_with_many_states_and_a_sensor_function():
    names = [f"s{number}" for number in range(41)]
    observe = {"double": lambda x, p: 2 * x[0]}
    model = pf.BlackBox(lambda x, p, t0, t1: x + 1, states=names, observe=observe)
    result = pf.propagate(model, {**dict.fromkeys(names, 0.0), "s0": pf.normal(1, 0.1)}, [0, 1])
    with pytest.warns(UserWarning, match="first 40 of 42"):
        assert len(result.plot()) == 40
    np.testing.assert_allclose(line(result.plot("double")[0], "forecast").get_ydata(), [2, 4], atol=0.01)


def test_outliers_and_a_forecast_on_dates():
    data = pf.example_data("nile").set_axis(pd.date_range("2024-01-01", periods=100, tz="Asia/Tokyo"))
    data.iloc[50] = 3000
    result = nile(data, time_unit="day", gate=0.9999)
    axes = result.plot()
    (ax,) = result.forecast([100, 110]).plot(axes=axes)
    assert ax is axes[0]
    assert line(ax, "rejected").get_ydata().tolist() == [3000]
    assert len(line(ax, "data").get_ydata()) == 99
    assert line(ax, "forecast").get_color() != line(ax, "filtered").get_color()
    assert line(ax, "forecast").get_xdata()[-1] == np.datetime64("2024-04-19T15:00")
    assert len(ax.figure.legends) == 1
    ax.figure.canvas.draw()


def test_durations_are_in_the_models_unit():
    data = pf.example_data("nile").set_axis(pd.to_timedelta(np.arange(100), unit="h"))
    (ax,) = nile(data, time_unit="h").plot()
    np.testing.assert_allclose(line(ax, "filtered").get_xdata(), np.arange(100))
    assert ax.get_xlabel() == "time (h)"


def test_a_log_scale_sensor_over_decades_has_a_log_axis(pelts):
    prior = {**lotka_volterra.prior, "alpha": 1, "beta": 1e-9, "gamma": 1e-3, "delta": 1e-9}
    assert pf.propagate(lotka_volterra.model, prior, [0, 4, 8], degree=1).plot("hare")[0].get_yscale() == "log"
    assert pelts.plot("hare")[0].get_yscale() == "linear"


def test_parameters(pelts):
    axes = pf.plotting.parameters(pelts)
    assert [ax.get_ylabel() for ax in axes] == ["alpha", "beta", "delta", "gamma"]
    np.testing.assert_array_equal(at_rows(axes[1], "filtered", pelts), pelts.mean["beta"])


def test_densities(pelts):
    (ax,) = pf.plotting.densities(pelts, "alpha")
    grid, prior = line(ax, "prior").get_data()
    np.testing.assert_allclose(prior, stats.lognorm(0.5).pdf(grid), atol=1e-3)
    grid, posterior = line(ax, "posterior").get_data()
    assert np.trapezoid(grid * posterior, grid) == pytest.approx(pelts.mean["alpha"].iloc[-1], rel=2e-3)


@pytest.mark.parametrize("rate", [0.5, pf.normal(0.5, 0.1)], ids=["alone", "with another"])
def test_a_density_that_spans_decades_is_that_of_the_logarithm(rate):
    x, unseen, k, c = sp.symbols("x unseen k c")
    model = pf.Model({x: -k * x, unseen: c}, observe=[x])
    result = pf.smooth(model, {x: 1, unseen: 0, k: rate, c: pf.lognormal(0, 2)}, ([0, 1], [1, 0.6]), noise_std=0.1)
    (ax,) = pf.plotting.densities(result, "c")
    assert ax.get_xscale() == "log"
    for label in ("prior", "posterior"):
        grid, density = line(ax, label).get_data()
        np.testing.assert_allclose(density, stats.norm(0, 2).pdf(np.log(grid)), atol=0.01)


def test_pairs(pelts):
    grid = pf.plotting.pairs(pelts, ["alpha", "gamma"])
    exact = pf.stack([pelts.final["alpha"], pelts.final["gamma"]]).corr()[0, 1]
    assert grid.shape == (2, 2)
    assert np.corrcoef(*grid[1, 0].lines[0].get_data())[0, 1] == pytest.approx(exact, abs=0.01)


def test_innovations():
    result = nile()
    upper, lower = pf.plotting.innovations(result)
    misses = line(upper, "innovation").get_ydata()
    assert misses[0] == pytest.approx(1120 / np.sqrt(1e6 + 15099))
    np.testing.assert_allclose(line(lower, "innovation").get_ydata(), misses**2)


@pytest.mark.parametrize("name", ["trajectories", "parameters", "densities", "pairs", "innovations"])
def test_given_axes_are_used_and_nothing_global_changes(pelts, name):
    figure, axes = pyplot.subplots(2)
    settings, variables = matplotlib.rcParams.copy(), ["hare" if name == "innovations" else "beta"]
    assert getattr(pf.plotting, name)(pelts, variables, axes=axes).flat[0] is axes[0]
    assert axes[0].lines
    assert pyplot.get_fignums() == [figure.number]
    assert matplotlib.rcParams.copy() == settings


def test_mistakes_are_named(pelts):
    with pytest.raises(pf.ModelError, match="Did you mean 'hare'"):
        pelts.plot("hares")
    with pytest.raises(pf.ModelError, match="2 panels, but axes holds 1"):
        pelts.plot(axes=pyplot.gca())
    with pytest.raises(pf.ModelError, match="No parameter is uncertain"):
        pf.plotting.parameters(nile())
    with pytest.raises(pf.ModelError, match="no innovations"):
        pf.plotting.innovations(nile().forecast([1971]))


def test_importing_the_plots_does_not_import_matplotlib():
    code = "import sys, pcefilt.plotting; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_dates_that_were_read_as_numbers_show_their_unit_and_origin(tmp_path):
    (tmp_path / "flow.csv").write_text("Date,flow\n2024-03-01,1100\n2024-03-03,1050\n")
    data = pf.read_data(tmp_path / "flow.csv", time_unit="day")
    result = pf.assimilate(random_walk.model, random_walk.prior, data, noise_std=123)
    assert result.plot()[-1].get_xlabel() == "time (day) since 2024-03-01"


def test_a_black_box_that_was_loaded_without_its_functions_shows_its_states(tmp_path):
    model = pf.BlackBox(lambda x, p, t0, t1: x + 1, states=["x"])
    pf.propagate(model, {"x": pf.normal(1, 0.1)}, [0, 1]).save(tmp_path / "box.pcefilt")
    (ax,) = pf.load(tmp_path / "box.pcefilt").plot()
    np.testing.assert_allclose(line(ax, "forecast").get_ydata(), [1, 2])
