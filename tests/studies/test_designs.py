"""`information_gain` and `design`, against closed forms and grids."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, optimize, stats

import pcefilt as pf

a, b, t, x = sp.symbols("a b t x")
LINE = pf.Model({}, time=t, observe={"y": a + b * t})
FOLDED = pf.Model({}, time=t, observe={"y": a**2 + b * t})  # The sign of a cannot be seen.
SCORES = np.linspace(-6, 6, 1201)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def on_a_grid(table):
    """Return the mutual information from the probability of each reading (row) at each of the scores."""
    table = table / table.sum(axis=0)
    return stats.entropy(table @ WEIGHTS) - stats.entropy(table) @ WEIGHTS


def assert_close(gain, exact):
    assert gain.error <= 0.05
    assert gain == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize("tau", [None, 2.0])
def test_a_linear_model_with_a_correlated_prior(tau):
    cov = np.array([[4.0, 1.0], [1.0, 1.0]])
    belief = {(a, b): pf.multivariate_normal([0, 0], cov)}
    times = np.array([0.0, 1.0, 3.0])
    rows = np.column_stack([np.ones(3), times])
    noise = 0.01 * (np.exp(-np.abs(times[:, None] - times) / tau) if tau else np.eye(3))
    posterior = np.linalg.inv(np.linalg.inv(cov) + rows.T @ np.linalg.solve(noise, rows))
    model = pf.Model({}, time=t, observe={"y": pf.Sensor(a + b * t, noise=pf.Autocorrelated(tau))}) if tau else LINE
    whole = np.log(np.linalg.det(cov) / np.linalg.det(posterior)) / 2
    assert pf.information_gain(model, belief, times, noise_std=0.1) == pytest.approx(whole, rel=1e-5)
    about_b = pf.information_gain(model, belief, times, noise_std=0.1, about=b)
    assert about_b == pytest.approx(-np.log(posterior[1, 1]) / 2, rel=1e-5)


def test_a_wide_prior_with_two_modes():
    belief = {a: pf.normal(0, 10), b: pf.normal(0, 10)}
    of_square = stats.chi2(1, scale=100).entropy() - stats.norm(0, 1e-4).entropy()
    assert_close(pf.information_gain(FOLDED, belief, [0, 1], noise_std=1e-4), of_square + np.log(1e5))
    assert_close(pf.information_gain(FOLDED, belief, [0, 1], noise_std=1e-4, about=[b]), np.log(1e5 / np.sqrt(2)))


def test_a_thin_curved_posterior():
    """One sharp reading confines a and b to a parabola. The gain is the entropy of a² + b, less that of the noise."""
    readings = np.linspace(-7, 35, 2101)
    density = stats.norm.pdf(readings[:, None] - SCORES**2) @ WEIGHTS
    exact = -integrate.trapezoid(density * np.log(density), readings) - stats.norm(0, 1e-6).entropy()
    gain = pf.information_gain(FOLDED, {a: pf.normal(0, 1), b: pf.normal(0, 1)}, [1], t0=0, noise_std=1e-6)
    assert gain.error < 0.09
    assert gain == pytest.approx(exact, abs=0.05)


def test_a_linear_model_with_process_noise():
    model = pf.Model({x: b - x}, diffusion={x: 0.3}, observe=[x])
    belief = {x: pf.normal(0, 1), b: pf.normal(0, 2)}
    options = {"t0": 0, "noise_std": 0.1}

    def precision(times):
        jacobian = np.column_stack([np.exp(-times), 2 * (1 - np.exp(-times))])
        of_process = 0.045 * (np.exp(-np.abs(times[:, None] - times)) - np.exp(-times[:, None] - times))
        return np.eye(2) + jacobian.T @ np.linalg.solve(of_process + 0.01 * np.eye(len(times)), jacobian)

    def about_b(times):
        return -np.log(np.linalg.inv(precision(times))[1, 1]) / 2

    times = np.array([0.0, 0.5, 0.5, 2.0, 4.0])
    whole = np.linalg.slogdet(precision(times)).logabsdet / 2
    assert pf.information_gain(model, belief, times, **options) == pytest.approx(whole, rel=1e-5)
    assert pf.information_gain(model, belief, times, about=b, **options) == pytest.approx(about_b(times), rel=1e-5)

    best = optimize.minimize(lambda times: -about_b(times), [1, 3, 5], bounds=[(0, 6)] * 3)
    design = pf.design(model, belief, count=3, between=(0, 6), about=b, **options)
    assert design.gain == pytest.approx(-best.fun, rel=1e-3)


def test_a_nonlinear_model_with_process_noise():
    """After two steps, x is normal with the mean a² and the variance 0.3² · (1 + a²). No filter is right for counts."""
    sensors = {"y": x, "n": pf.Sensor(x**2, noise=pf.Poisson())}
    model = pf.Model.discrete({x: a * x}, diffusion={x: 0.3}, observe=sensors)
    belief = {x: 1.0, a: pf.normal(0.5, 0.5)}
    rates = 0.5 + 0.5 * SCORES
    variances = 0.09 * (1 + rates**2)
    states = np.arange(-4, 18, 0.02)[:, None]
    options = {"t0": 0, "noise_std": {"y": 0.05}}

    of_y = stats.norm.pdf(states, rates**2, np.sqrt(variances + 0.05**2))
    assert_close(pf.information_gain(model, belief, [2], sensors="y", **options), on_a_grid(of_y))
    of_n = stats.poisson.pmf(np.arange(400)[:, None], states.T**2) @ stats.norm.pdf(states, rates**2, variances**0.5)
    assert_close(pf.information_gain(model, belief, [2], sensors="n", **options), on_a_grid(of_n))


def test_other_noise_laws():
    def gain(noise_std=None, **options):
        model = pf.Model({}, time=t, observe={"y": pf.Sensor(a + b * t, **options)})
        return pf.information_gain(model, {a: pf.lognormal(1, 0.5), b: pf.normal(0, 1)}, [0], noise_std=noise_std)

    values = np.exp(1 + 0.5 * SCORES)
    readings = np.arange(-30, 80, 0.1)[:, None]
    assert_close(gain(noise=pf.Poisson()), on_a_grid(stats.poisson.pmf(np.arange(120)[:, None], values)))
    assert_close(gain(0.3, noise=pf.StudentT(3)), on_a_grid(stats.t.pdf(readings, 3, values, 0.3)))
    edges = np.append(-np.inf, np.arange(3, 80, 0.05))[:, None]
    assert_close(gain(0.3, limits=(3, None)), on_a_grid(np.diff(stats.norm.cdf(edges, values, 0.3), axis=0)))


def test_a_posterior_at_nodes():
    """Its two modes are mirror images, and in each a² and b are nearly Gaussian."""
    data = pd.DataFrame({"y": [4.0, 5.0]}, index=[0.0, 1.0])
    posterior = pf.smooth(FOLDED, {a: pf.normal(0, 10), b: pf.normal(0, 10)}, data, noise_std=0.1).final
    # With a reading at 2, b has the variance 0.005 in place of 0.02.
    assert_close(pf.information_gain(FOLDED, posterior, [2], noise_std=0.1), np.log(6) / 2)
    assert_close(pf.information_gain(FOLDED, posterior, [2], noise_std=0.1, about=b), np.log(4) / 2)


def test_the_design_of_a_line_is_at_its_ends():
    design = pf.design(LINE, {a: pf.normal(0, 1), b: pf.normal(0, 1)}, count=4, between=(0, 2), noise_std=0.1)
    assert design.times == pytest.approx([0, 0, 2, 2])
    assert design.gain == pytest.approx(np.log(401 * 801 - 400**2) / 2)
    assert len(design.plot()) == 2


def test_a_design_avoids_aliases():
    """The Fisher information is highest at the last time, where a reading fits dozens of frequencies."""
    model = pf.Model({}, time=t, observe={"y": sp.sin(a * t)})
    options = {"t0": 0, "noise_std": 0.1}
    belief = {a: pf.uniform(1, 2)}
    design = pf.design(model, belief, count=2, between=(0, 50), **options)
    assert design.gain > pf.information_gain(model, belief, [50, 50], **options) + 1


def test_what_is_refused():
    belief = {a: pf.normal(0, 1), b: 1.0}
    with pytest.raises(pf.DataError, match="before the belief, which holds at 1"):
        pf.information_gain(LINE, belief, [0, 2], t0=1, noise_std=1)
    with pytest.raises(pf.ModelError, match="gives as a number"):
        pf.information_gain(LINE, belief, [0], noise_std=1, about=b)
    with pytest.raises(pf.ModelError, match="unknown name 'z'"):
        pf.information_gain(LINE, belief, [0], noise_std=1, sensors="z")
    with pytest.raises(pf.DataError, match="infinite information"):
        pf.information_gain(LINE, belief, [0], noise_std=0)
    with pytest.raises(pf.DataError, match="a first time and a later one"):
        pf.design(LINE, belief, count=1, between=(2, 1), noise_std=1)
