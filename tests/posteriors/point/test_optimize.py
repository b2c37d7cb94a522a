"""Best fits, standard errors and profiles, against NIST's certified values and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import optimize, stats

import pcefilt as pf

x, y, a, b, k, b1, b2, b3, t = sp.symbols("x y a b k b1 b2 b3 t")
LN = pf.lognormal

# NIST's Statistical Reference Datasets BoxBOD (Box, Hunter and Hunter 1978) and Rat42 (Ratkowsky 1983).
BOXBOD = pd.DataFrame({"y": [109.0, 149, 149, 191, 213, 224]}, index=[1, 2, 3, 5, 7, 10])
RAT42 = pd.DataFrame(
    {"y": [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08]}, index=[9, 14, 21, 28, 42, 57, 63, 70, 79]
)
SATURATION = pf.Model({y: b2 * (b1 - y)})
SATURATION_PRIOR = {y: 0.0, b1: LN(4.6, 1), b2: LN(-0.3, 1)}

LINE = pf.Model({x: a}, observe={"y": x})
TIMES = np.arange(8.0)
READINGS = pd.DataFrame({"y": 1 + 0.5 * TIMES + np.random.default_rng(0).normal(0, 0.3, 8)}, index=TIMES)
DESIGN = np.column_stack([np.ones(8), TIMES])


@pytest.fixture(scope="module")
def boxbod():
    return pf.optimize(SATURATION, SATURATION_PRIOR, BOXBOD, t0=0)


def test_boxbod_has_the_certified_values(boxbod):
    assert [boxbod.values[name] for name in ("b1", "b2")] == pytest.approx([213.80940889, 0.54723748542], rel=3e-7)
    assert [boxbod.standard_errors[name] for name in ("b1", "b2")] == pytest.approx([12.3545, 0.10456], rel=1e-3)
    assert boxbod.values["noise_std[y]"] == pytest.approx(17.088072 * np.sqrt(4 / 6), rel=1e-6)
    assert boxbod.aic == pytest.approx(6 - 2 * boxbod.log_likelihood)


@pytest.mark.parametrize("noise", [None, 1.1587725])
def test_rat42_has_the_certified_values(noise):
    prior = {y: b1 / (1 + sp.exp(b2)), b1: pf.uniform(10, 500), b2: pf.normal(0, 3), b3: LN(-2, 1)}
    best = pf.optimize(pf.Model({y: b3 * y * (1 - y / b1)}), prior, RAT42, noise_std=noise, t0=0)
    table = best.summary().loc[["b1", "b2", "b3"]]
    assert table["value"].tolist() == pytest.approx([72.462237576, 2.6180768402, 0.067359200066], rel=3e-7)
    assert table["standard error"].tolist() == pytest.approx([1.734028, 0.0882952, 0.00344657], rel=1e-3)


def test_a_profile_is_the_best_fit_for_each_value(boxbod):
    def profile(rate):
        shape = 1 - np.exp(-rate * BOXBOD.index.to_numpy())
        readings = BOXBOD["y"].to_numpy()
        residuals = readings - shape * (shape @ readings) / (shape @ shape)
        return stats.norm.logpdf(residuals, scale=np.sqrt(np.mean(residuals**2))).sum()

    found = boxbod.profile(b2)
    assert found["log_likelihood"].tolist() == pytest.approx([profile(rate) for rate in found.index], abs=1e-4)
    lowest = profile(0.54723748542) - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda rate: profile(rate) - lowest, 0.547, far) for far in (0.01, 5)]
    assert boxbod.interval("b2") == pytest.approx(ends, rel=1e-4)


def test_the_starts_are_listed_with_the_best_first():
    best = pf.optimize(SATURATION, SATURATION_PRIOR, BOXBOD, t0=0, starts=7)
    assert len(best.starts) == 7
    assert "Other values" not in repr(best)
    assert best.starts["log_likelihood"].is_monotonic_decreasing
    assert best.starts.iloc[0].to_dict() == pytest.approx({"log_likelihood": best.log_likelihood, **best.values})


@pytest.mark.parametrize("width", [1e-3, 1.0, 1e5])
@pytest.mark.slow
def test_the_likelihood_does_not_feel_the_prior(width):
    best = pf.optimize(LINE, {x: pf.normal(0, width), a: pf.normal(0, width)}, READINGS, noise_std=0.3)
    exact = np.linalg.lstsq(DESIGN, READINGS["y"])[0]
    covariance = 0.09 * np.linalg.inv(DESIGN.T @ DESIGN)
    assert list(best.values.values()) == pytest.approx(exact, rel=1e-5)
    assert best.covariance.to_numpy() == pytest.approx(covariance, rel=1e-4)
    assert best.interval(a, 0.9) == pytest.approx(stats.norm.interval(0.9, exact[1], covariance[1, 1] ** 0.5), rel=1e-4)


def test_the_posteriors_maximum_is_that_of_its_density_in_the_users_units():
    prior = {x: pf.uniform(-5, 5), a: LN(-2, 0.5)}
    best = pf.optimize(LINE, prior, READINGS, noise_std=0.3, objective="posterior")

    def loss(values):
        fit = stats.norm.logpdf(READINGS["y"], DESIGN @ values, 0.3).sum()
        return -fit - stats.lognorm.logpdf(values[1], 0.5, scale=np.exp(-2)) + np.log(10)

    exact = optimize.minimize(loss, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert list(best.values.values()) == pytest.approx(exact.x, rel=1e-5)
    assert best.starts["log_posterior"][0] == pytest.approx(-exact.fun, abs=1e-5)


def test_a_maximum_on_a_bound_is_reached_and_its_interval_is_open():
    best = pf.optimize(LINE, {x: pf.normal(0, 3), a: pf.uniform(0, 0.45)}, READINGS, noise_std=0.3)
    assert best.values["a"] == pytest.approx(0.45, abs=1e-6)
    assert best.values["x"] == pytest.approx(np.mean(READINGS["y"] - 0.45 * TIMES), abs=1e-5)
    lower, upper = best.interval("a")
    assert 0.3 < lower < 0.45
    assert upper == np.inf


def test_what_the_data_cannot_tell_apart_has_no_finite_error():
    model = pf.Model({x: a * b}, observe={"y": x})
    best = pf.optimize(model, {x: pf.normal(0, 3), a: LN(0, 1), b: LN(0, 1)}, READINGS, noise_std=0.3)
    assert best.values["a"] * best.values["b"] == pytest.approx(np.linalg.lstsq(DESIGN, READINGS["y"])[0][1], rel=1e-6)
    assert best.standard_errors["a"] == best.standard_errors["b"] == np.inf
    assert best.standard_errors["x"] == pytest.approx(0.3 * np.linalg.inv(DESIGN.T @ DESIGN)[0, 0] ** 0.5, rel=1e-4)
    assert best.interval("a") == (-np.inf, np.inf)


def test_an_interval_spans_a_mirror_image():
    model = pf.Model({x: 0}, observe={"y": a**2})
    best = pf.optimize(model, {x: 0.0, a: pf.normal(0.5, 1)}, pd.DataFrame({"y": [1.0]}), noise_std=0.05)
    end = np.sqrt(1 + 0.05 * stats.norm.ppf(0.975))
    assert best.interval("a") == pytest.approx((-end, end), rel=1e-4)
    assert best.values["a"] == pytest.approx(1.0)
    assert "Other values fit as well" in repr(best)


def test_experiments_have_shared_and_own_unknowns():
    data = {"one": READINGS, "two": READINGS * 1.2 + 3}
    best = pf.optimize(LINE, {x: pf.each(pf.normal(0, 5)), a: pf.normal(0, 5)}, data, noise_std=0.3)
    design = np.column_stack([np.kron(np.eye(2), np.ones((8, 1))), np.tile(TIMES, 2)])
    exact = np.linalg.lstsq(design, pd.concat(data)["y"])[0]
    assert [best.values[name] for name in ("x[one]", "x[two]", "a")] == pytest.approx(exact, rel=1e-6)


def test_under_process_noise_the_states_are_integrated_out():
    """Durbin and Koopman (2012, §2.10.3) give the variances 15099 and 1469.1 for the Nile."""
    model = pf.Model({x: 0}, diffusion={x: k}, observe={"flow": x})
    best = pf.optimize(model, {x: pf.normal(1000, 1e5), k: LN(3, 1)}, pf.example_data("nile"), starts=3)
    assert best.values == pytest.approx({"k": 1469.1**0.5, "noise_std[flow]": 15099**0.5}, rel=1e-3)


def test_a_black_box_is_fitted_too():
    model = pf.BlackBox(lambda state, rate, start, stop: state + rate * (stop - start), states=["y"], parameters=["a"])
    best = pf.optimize(model, {"y": pf.normal(0, 3), "a": pf.normal(0, 3)}, READINGS, noise_std=0.3, starts=2)
    assert list(best.values.values()) == pytest.approx(np.linalg.lstsq(DESIGN, READINGS["y"])[0], rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": "map"}, "objective must be one of"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"starts": 10**9}, "past the limit"),
        ({"noise_std": 0.0}, "without noise has no likelihood"),
        ({"prior": {x: 1.0, a: 0.5}}, "nothing to estimate"),
        ({"prior": {x: 1.0, a: pf.normal(0, 1) * pf.normal(0, 1)}}, "no density in closed form"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"prior": {x: 1.0, a: pf.normal(0, 1)}, "data": READINGS, "noise_std": 0.3} | changes
    with pytest.raises(pf.PcefiltError, match=message):
        pf.optimize(LINE, **arguments)


def test_a_profile_needs_an_estimated_name_and_a_probability(boxbod):
    with pytest.raises(pf.ModelError, match="'y' was not estimated"):
        boxbod.profile("y")
    with pytest.raises(pf.ModelError, match="between 0 and 1"):
        boxbod.interval("b1", 95)


def test_a_pickled_fit_still_has_its_profiles(boxbod):
    assert pickle.loads(pickle.dumps(boxbod)).interval("b1") == pytest.approx(boxbod.interval("b1"), rel=1e-5)


def test_the_plots_show_the_starts_and_the_profiles(boxbod):
    from matplotlib.figure import Figure

    assert len(pf.plotting.starts(boxbod, axes=Figure()).lines[0].get_xdata()) == len(boxbod.starts)
    (ax,) = pf.plotting.profiles(boxbod, [b2], axes=Figure())
    assert list(ax.lines[0].get_xdata()) == list(boxbod.profile(b2).index)
