"""The kinds of problem in `test_measured_data.py`, on records that SciPy simulates and solves. None is skipped."""

from math import log

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from grids import Grid
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pcefilt as pf
from pcefilt.models import cascaded_tanks, pendulum, sir


def noisy(values, std):
    return values + std * np.random.default_rng(0).standard_normal(np.shape(values))


def assert_logs_match(variables, grid, *, mean_within=0.25, std_within=0.2):
    for name, variable in variables.items():
        found, exact = np.log(variable.sample(100_000, rng=0)), grid.values[name]
        assert abs(found.mean() - grid.mean(exact)) < mean_within * grid.std(exact), name
        assert found.std() == pytest.approx(grid.std(exact), rel=std_within), name


def least_squares(misses, start):
    """The estimate and its standard errors, for `misses` in stds."""
    fit = optimize.least_squares(misses, start, x_scale="jac")
    return fit.x, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))


def test_saturation_from_six_readings():
    t = np.array([1.0, 2, 3, 5, 7, 10])
    z = noisy(200 * (1 - np.exp(-0.5 * t)), 15)

    def log_density(b1, b2):
        curves = np.exp(b1)[..., None] * (1 - np.exp(-np.exp(b2)[..., None] * t))
        return stats.norm.logpdf(z, curves, 15).sum(-1) - (b1 - log(100)) ** 2 / 2 - (b2 - log(0.75)) ** 2 / 2

    y, b1, b2 = sp.symbols("y b1 b2")
    prior = {y: 0, b1: pf.lognormal(log(100), 1), b2: pf.lognormal(log(0.75), 1)}
    final = pf.assimilate(pf.Model({y: b2 * (b1 - y)}), prior, pd.DataFrame({"y": z}, t), noise_std=15, t0=0).final
    grid = Grid(log_density, b1=np.linspace(4.8, 6, 200), b2=np.linspace(-2.5, 1, 200))
    assert_logs_match({name: final[name] for name in grid.values}, grid)


def test_logistic_growth_by_filter_smoother_and_inversion():
    t, centres, widths = np.linspace(9, 79, 9), np.log([100, 0.1, 5]), np.array([0.5, 0.5, 0.7])

    def logistic(b):
        return b[0] / (1 + (b[0] / b[2] - 1) * np.exp(-b[1] * t))

    def log_density(**logs):
        logs = np.array(list(logs.values()))
        fit = stats.norm.logpdf(z, logistic(np.exp(logs)[..., None]), 1.2).sum(-1)
        return fit + stats.norm.logpdf(logs.T, centres, widths).sum(-1).T

    z, (y, b1, b3) = noisy(logistic([70, 0.07, 5]), 1.2), sp.symbols("y b1 b3")
    grid = Grid(log_density, b1=np.linspace(4.1, 4.45, 60), b3=np.linspace(-3, -2.3, 60), y=np.linspace(1, 2.2, 60))
    prior = pf.lognormal(centres, widths)
    problem = pf.Model({y: b3 * y * (1 - y / b1)}), {(b1, b3, y): prior}, pd.DataFrame({"y": z}, t)
    final, initial = (
        pf.assimilate(*problem, noise_std=1.2, t0=0).final,
        pf.smooth(*problem, noise_std=1.2, t0=0).initial,
    )
    assert_logs_match({name: final[name] for name in ("b1", "b3")}, grid)
    assert_logs_match(initial, grid, mean_within=0.05, std_within=0.05)
    inverted = dict(zip(grid.values, pf.invert(logistic, prior, z, noise_std=1.2), strict=True))
    assert_logs_match(inverted, grid, mean_within=0.05, std_within=0.05)


def test_a_network_with_tiny_rates_and_long_times():
    def matrix(k):
        return [[-k[0] - k[1], 0, 0, 0], [k[0], 0, 0, 0], [k[1], 0, -k[2], k[3]], [0, 0, k[2], -k[3]]]

    def curves(logs):
        return 100 * np.array([expm(np.array(matrix(np.exp(logs))) * time)[:, 0] for time in t])

    t, truth = np.geomspace(1200, 36_000, 8), np.log([6e-5, 3e-5, 2.5e-4, 4e-5])
    z, states, rates = noisy(curves(truth), 0.7), sp.Matrix(sp.symbols("y:4")), sp.symbols("k:4")
    best, errors = least_squares(lambda logs: np.append((curves(logs) - z) / 0.7, logs - log(5e-5)), truth)
    model = pf.Model.from_matrices(states, sp.Matrix(matrix(rates)) * states)
    prior = dict(zip(states, [100, 0, 0, 0], strict=True)) | {rate: pf.lognormal(log(5e-5), 1) for rate in rates}
    final = pf.assimilate(model, prior, pd.DataFrame(z, t, model.states), noise_std=0.7, t0=0).final
    logs = np.log(pf.stack([final[rate] for rate in rates]))
    np.testing.assert_array_less(abs(logs.mean() - best), 0.5 * errors)
    np.testing.assert_allclose(logs.std(), errors, rtol=0.2)


def test_an_epidemic_with_noise_that_depends_on_the_state():
    days = np.arange(1, 15)

    def ill(beta, gamma):
        def slopes(time, values):
            healthy, infected = values.reshape(2, -1)
            return np.append(-(new := beta * healthy * infected / 763), new - gamma * infected)

        return solve_ivp(slopes, (0, 14), np.repeat([762.0, 1], len(beta)), t_eval=days, rtol=1e-8).y[len(beta) :]

    def log_density(beta, gamma):
        means = ill(np.exp(beta.ravel()), np.exp(gamma.ravel()))
        fit = stats.norm.logpdf(z, means, np.sqrt(means + 0.137 * means**2)).sum(-1).reshape(beta.shape)
        return fit + stats.norm.logpdf(beta, log(2), 0.4) + stats.norm.logpdf(gamma, log(0.5), 0.5)

    (means,) = ill(np.array([1.75]), np.array([0.5]))
    z = np.random.default_rng(0).negative_binomial(7.3, 7.3 / (7.3 + means))
    grid = Grid(log_density, beta=np.linspace(0.3, 0.85, 70), gamma=np.linspace(-1.2, -0.2, 70))
    problem, options = (sir.model, sir.prior, pd.DataFrame({"in_bed": z}, days)), {"noise_std": sir.noise_std, "t0": 0}
    for method, mean_within, std_within in ((pf.assimilate, 1.0, 0.3), (pf.smooth, 0.05, 0.05)):
        final = method(*problem, **options).final
        variables = {name: final[name] for name in grid.values}
        assert_logs_match(variables, grid, mean_within=mean_within, std_within=std_within)


def test_a_pendulum_with_a_precise_encoder():
    t, truth = np.arange(0, 4, 0.01), [1.55, 0.3, 64.0, 0.06]

    def angles(p):
        def slopes(time, x):
            return [x[1], p[2] * np.sin(x[0]) - p[3] * x[1]]

        return solve_ivp(slopes, (0, 4), p[:2], "DOP853", t, rtol=1e-10, atol=1e-12).y[0]

    z = noisy(angles(truth), 0.003)
    best, errors = least_squares(lambda p: (angles(p) - z) / 0.003, truth)
    data = pd.DataFrame({"angle": np.angle(np.exp(1j * z))}, t)
    fit = pf.assimilate(pendulum.model, pendulum.prior, data, noise_std=0.003).summary().loc[["s", "c"]]
    np.testing.assert_array_less(abs(fit["mean"] - best[2:]), 0.25 * errors[2:])
    np.testing.assert_allclose(fit["std"], errors[2:], rtol=0.1)


@pytest.mark.slow
def test_a_house_with_interpolated_inputs_and_its_tuning():
    def step(draught, loss):
        """Of the wall, the room, the heating and its slope, by Van Loan's method."""
        drift = np.array([[-loss - 3, 3, 0, 0], [25, -25, 60, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
        blocks = expm(np.block([[-drift, np.diag([draught**2, 0, 0, 0])], [0 * drift, drift.T]]) / 48)
        return blocks[4:, 4:].T[:2], (blocks[4:, 4:].T @ blocks[:4, 4:])[:2, :2]

    def log_likelihood(values):
        (move, gained), mean, cov, total = step(*values[1:]), np.full(2, 10.0), 0.01 * np.eye(2), 0.0
        for reading, held in zip(z, inputs, strict=True):
            variance, miss = cov[1, 1] + values[0] ** 2, reading - mean[1]
            total -= (np.log(2 * np.pi * variance) + miss**2 / variance) / 2
            mean, cov = mean + cov[1] * miss / variance, cov - np.outer(cov[1], cov[1]) / variance
            mean, cov = move @ [*mean, *held], move[:, :2] @ cov @ move[:, :2].T + gained
        return total

    rng, t, truth = np.random.default_rng(0), np.arange(150) / 48, np.array([0.03, 0.5, 0.35])
    heating, states, (move, gained) = rng.integers(0, 2, 31).repeat(5)[:151], [np.full(2, 10.0)], step(*truth[1:])
    inputs = np.column_stack([heating[:-1], 48 * np.diff(heating)])
    for held in inputs[:-1]:
        states.append(rng.multivariate_normal(move @ [*states[-1], *held], gained))
    z = np.array(states)[:, 1] + truth[0] * rng.standard_normal(150)

    wall, room, u, draught, loss = sp.symbols("wall room u draught loss")
    equations = {wall: 3 * (room - wall) - loss * wall, room: 25 * (wall - room) + 60 * u}
    model = pf.Model(equations, observe=[room], inputs=[u], interpolation="linear", diffusion={wall: draught})
    prior, data = {(wall, room): pf.normal([10, 10], 0.1)}, pd.DataFrame({"room": z, "u": heating[:-1]}, t)
    found = pf.assimilate(model, prior | {draught: truth[1], loss: truth[2]}, data, noise_std=truth[0])
    assert found.log_likelihood == pytest.approx(log_likelihood(truth), abs=1e-3)
    best = np.exp(optimize.minimize(lambda logs: -log_likelihood(np.exp(logs)), np.log(truth)).x)
    tuned = pf.tune(model, prior | {draught: 1.5, loss: 0.12}, data, noise_std=0.09, parameters=[loss])
    np.testing.assert_array_less(abs(tuned.values - best), 0.2 * tuned.standard_errors)


@pytest.mark.slow
def test_tanks_that_overflow_predict_another_record():
    def lower_tank(p, pump, rng=None):
        """By Euler and Maruyama's method."""
        levels, found = np.array([5.0, 5.0]), []
        for u in pump:
            found.append(levels[1])
            for _ in range(40):
                roots, spilt = np.sqrt(levels), 0.5 * np.maximum(levels - 10, 0)
                rises = [p["k4"] * max(u - p["idle"], 0) - p["k1"] * roots[0], p["k2"] * roots[0] - p["k3"] * roots[1]]
                levels = levels + 0.1 * (rises - spilt + [0, p["caught"] * spilt[0]])
                levels += 0.05 * np.sqrt(0.1) * rng.standard_normal(2) if rng else 0
        return np.array(found)

    truth = {"k1": 0.045, "k2": 0.06, "k3": 0.065, "k4": 0.055, "idle": 0.6, "caught": 0.5}
    t, rng = 4.0 * np.arange(100), np.random.default_rng(0)
    pump, other = 3 + 2 * np.sin(t / 35), 3 + 1.5 * np.cos(t / 50)
    data = pd.DataFrame({"y": noisy(lower_tank(truth, pump, rng), 0.05), "u": pump}, t)
    fit = pf.smooth(
        cascaded_tanks.model,
        cascaded_tanks.prior,
        data,
        noise_std=0.05,
        method=pf.GaussNewton(),
        integrator=pf.RK4(2.0),
    )
    summary = fit.summary().loc[list(truth)]
    np.testing.assert_array_less(abs(summary["mean"] - list(truth.values())), 3 * summary["std"])
    assert np.sqrt(np.mean((lower_tank(summary["mean"], other) - lower_tank(truth, other)) ** 2)) < 0.45
