import itertools

import chaospy
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, stats

import pcefilt as pf
from pcefilt.models import pendulum, reactor, robertson

x, k, u = sp.symbols("x k u")
DECAY = pf.Model({x: -k * x})


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()], ids=repr)
@pytest.mark.parametrize(
    ("rate", "laplace"),
    [
        (pf.normal(1, 0.4), lambda s: np.exp(-s + 0.08 * s**2)),
        (pf.uniform(0.2, 1.8), lambda s: (np.exp(-0.2 * s) - np.exp(-1.8 * s)) / (1.6 * s)),
        (chaospy.Gamma(25, 0.04), lambda s: (1 + 0.04 * s) ** -25),
    ],
    ids=["normal", "uniform", "gamma"],
)
def test_decay_converges_spectrally(rate, laplace, propagator):
    errors = []
    for degree in (2, 4, 6, 8):
        final = pf.propagate(DECAY, {x: 1, k: rate}, [0, 1], degree=degree, propagator=propagator).final[x]
        errors.append(abs(final.var() / (laplace(2) - laplace(1) ** 2) - 1))
    assert errors[0] < 0.02
    assert all(after < max(before / 50, 1e-9) for before, after in itertools.pairwise(errors))


def monte_carlo(module, times, slope, method, draws=2**10):
    """Moments over a scrambled Sobol sample, solved by SciPy."""
    names = [name for name, value in module.prior.items() if isinstance(value, pf.RandomVariable)]
    levels = stats.qmc.Sobol(len(names), seed=0).random(draws).T
    values = {str(name): module.prior[name].quantile(row) for name, row in zip(names, levels, strict=True)}
    values = {str(name): np.full(draws, value) for name, value in module.prior.items() if name not in names} | values
    start = np.array([values[name] for name in module.model.states])
    options = {"lband": len(start), "uband": len(start)} if method == "LSODA" else {}

    def flat_slope(t, flat):
        return np.array(slope(*flat.reshape(draws, -1).T, values)).T.ravel()

    solution = integrate.solve_ivp(
        flat_slope, (0, times[-1]), start.T.ravel(), method, times, rtol=1e-7, atol=1e-12, **options
    )
    paths = solution.y.reshape(draws, len(start), -1)
    return paths.mean(axis=0).T, paths.std(axis=0).T


def reactor_slope(c, T, p):
    rate = p["k350"] * np.exp(p["activation"] * (1 / 350 - 1 / T)) * c
    return 1 - c - rate, 350 - T + 209 * rate + p["cooling"] * (285 - T)


def pendulum_slope(theta, omega, p):
    return omega, p["s"] * np.sin(theta) - p["c"] * omega


def robertson_slope(a, b, c, p):
    slow, back, fast = p["k1"] * a, p["k3"] * b * c, p["k2"] * b**2
    return back - slow, slow - back - fast, fast


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()], ids=repr)
@pytest.mark.parametrize(
    ("module", "times", "slope", "method"),
    [
        (reactor, [0.5, 2, 6], reactor_slope, "RK45"),
        (pendulum, [0.2, 0.5, 0.8], pendulum_slope, "RK45"),
        (robertson, [0.4, 40, 4000], robertson_slope, "LSODA"),
    ],
    ids=["reactor", "pendulum", "robertson"],
)
def test_agrees_with_monte_carlo(module, times, slope, method, propagator):
    means, stds = monte_carlo(module, times, slope, method)
    degree = 4 if module is pendulum else 3
    forecast = pf.propagate(module.model, module.prior, times, t0=0, degree=degree, propagator=propagator)
    states = list(module.model.states)
    np.testing.assert_array_less(abs(forecast.mean[states] - means), 0.01 * stds)
    np.testing.assert_allclose(forecast.std[states], stds, rtol=0.02)


def test_result_stays_correlated_with_the_prior_and_between_times():
    start, rate = pf.normal(1, 0.1), pf.lognormal(0, 0.1)
    forecast = pf.propagate(DECAY, {x: start, k: rate}, [0, 1, 2], degree=5)
    assert (forecast.at(1)[x] ** 2 - forecast.final[x] * start).std() < 1e-5
    assert forecast.final[x].sobol(start, rate).sum() == pytest.approx(1, abs=0.01)
    assert forecast.final[k].quantile(1e-9) == pytest.approx(np.exp(0.1 * stats.norm.ppf(1e-9)))


def test_bounds_hold_in_samples_and_quantiles():
    model = pf.Model({x: k * x * (1 - x)}, bounds={x: (0, 1)})
    forecast = pf.propagate(model, {x: 0.1, k: pf.normal(1, 0.5)}, [0, 5])
    exact = stats.norm(np.log(1 / 9) + 5, 2.5)
    assert forecast.mean["x"][5] == pytest.approx(exact.expect(stats.logistic.cdf), rel=1e-6)
    assert forecast.quantile(0.999)["x"][5] == pytest.approx(stats.logistic.cdf(exact.ppf(0.999)))
    assert 0 < forecast.final[x].sample(1000, rng=0).min() < forecast.final[x].sample(1000, rng=0).max() < 1


@pytest.mark.parametrize("bounds", [None, {x: (0, None)}])
def test_geometric_brownian_motion(bounds):
    model = pf.Model({x: 0.1 * x}, diffusion={x: 0.4 * x}, bounds=bounds)
    forecast = pf.propagate(model, {x: 2.0}, [0, 1, 2])
    assert forecast.mean["x"][2] == pytest.approx(2 * np.exp(0.2), rel=1e-6)
    assert forecast.std["x"][2] == pytest.approx(2 * np.exp(0.2) * np.sqrt(np.exp(0.32) - 1), rel=0.005)
    assert forecast.at(1).basis == forecast.final.basis


def test_noise_is_felt_by_nonlinear_terms_within_one_interval():
    model = pf.Model({x: 0, k: x**2}, diffusion={x: 1.0})
    assert pf.propagate(model, {x: 0, k: 0}, [0, 1], degree=3).final[k].mean() == pytest.approx(0.5, rel=0.01)


def test_interpolated_and_constant_inputs():
    model = pf.Model({x: u}, inputs=[u], interpolation="linear")
    ramp = pd.DataFrame({"u": [0.0, 4.0, 0.0]}, index=[0, 2, 4])
    np.testing.assert_allclose(pf.propagate(model, {x: 0}, [1, 3, 6], t0=0, inputs=ramp).mean["x"], [1, 7, 8])
    assert pf.propagate(model, {x: 0}, [0, 2], inputs={"u": 3}).final[x].mean() == pytest.approx(6)
    with pytest.raises(pf.DataError, match=r"has no value.*inputs="):
        pf.propagate(model, {x: 0}, [0, 1])


def test_a_degree_that_is_too_low_is_reported():
    with pytest.warns(pf.AccuracyWarning, match="Degree 2 is too low"):
        pf.propagate(pendulum.model, pendulum.prior, np.linspace(0, 3, 7), degree=2)


@pytest.mark.parametrize(("times", "message"), [([], "at least one"), ([1, 0], "0 follows 1"), ([0, np.inf], "finite")])
def test_bad_times_are_named(times, message):
    with pytest.raises(pf.DataError, match=message):
        pf.propagate(DECAY, {x: 1, k: 1}, times)
