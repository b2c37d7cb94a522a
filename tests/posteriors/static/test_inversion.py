import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pcefilt as pf

GAUSSIAN = {"method": pf.GaussNewton()}

DATA = Path(__file__).parents[4] / "shared" / "data"
both_ways = pytest.mark.parametrize("propagator", [None, pf.Quadrature()], ids=["arithmetic", "black box"])


def bayes(forward, density, z, noise_std, grid):
    weights = density.pdf(grid) * stats.norm.pdf(z, forward(grid), noise_std)
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return mean, std, np.average(((grid - mean) / std) ** 3, weights=weights)


@both_ways
def test_a_linear_problem_gives_the_kalman_update_once(propagator):
    rng = np.random.default_rng(0)
    prior, operator = rng.normal(size=(2, 3, 2)) @ pf.normal([1.0, -1.0], 1.0), rng.normal(size=(4, 6))
    z = operator @ prior.sample(rng=rng).ravel()
    z[1], noise_cov = np.nan, np.eye(4) + 0.5

    def forward(x):
        return operator @ x.reshape(-1)

    posterior, report = pf.invert(forward, prior, z, noise_cov=noise_cov, propagator=propagator, full_output=True)
    expected = pf.update(prior, forward(prior), z, noise_cov=noise_cov)
    assert (report.converged, report.iterations, len(posterior.germs)) == (True, 2, 2)
    assert report.check.method == "the Gauss-Newton smoother"
    np.testing.assert_allclose(posterior.mean(), expected.mean(), atol=1e-10)
    np.testing.assert_allclose(posterior.cov(), expected.cov(), atol=1e-10)


@both_ways
@pytest.mark.parametrize(
    ("forward", "density", "z", "noise_std", "span"),
    [
        (lambda x: x**3, stats.norm(0, 2), 8.0, 0.1, (1, 3)),
        (lambda x: (x - 1e8) ** 3 * 1e-9, stats.norm(1e8 + 1, 0.5), 8e-9, 1e-10, (1e8 + 1, 1e8 + 3)),
        (np.arctan, stats.norm(5, 3), 0.0, 0.01, (-1, 1)),
        (np.exp, stats.norm(0, 0.5), 1000.0, 1.0, (6.5, 7.5)),
        (np.log, stats.norm(1, 1), -2.0, 0.05, (0.01, 1)),
        (lambda x: np.exp(-2 * x), stats.lognorm(1), 0.368, 0.01, (0.1, 1)),
        (lambda x: 1 / x, stats.gamma(2), 4.0, 0.1, (0.1, 1)),
        (lambda x: x, stats.uniform(0, 1), 0.3, 0.01, (0, 1)),
    ],
    ids=["cube", "units", "overshoot", "far", "undefined", "lognormal", "gamma", "uniform"],
)
def test_scalar_posteriors_match_bayes_rule(propagator, forward, density, z, noise_std, span):
    posterior = pf.invert(forward, density, z, noise_std=noise_std, propagator=propagator)
    mean, std, skew = bayes(forward, density, z, noise_std, np.linspace(*span, 40_001))
    # The stopping tolerance, plus the bias of a statistical linearisation: a third of the skewness.
    assert posterior.mean() == pytest.approx(mean, abs=(0.02 + abs(skew) / 3) * std)
    assert posterior.std() == pytest.approx(std, rel=0.02)


@both_ways
def test_a_prior_over_many_decades_does_not_stall(propagator):
    posterior = pf.invert(lambda x: x, pf.lognormal(0.0, 3.0), 50.0, noise_std=1.0, propagator=propagator)
    assert (posterior.mean(), posterior.std()) == pytest.approx((50.0, 1.0), abs=0.05)


@both_ways
def test_nist_rat42_matches_importance_sampling(propagator):
    if not DATA.is_dir():
        pytest.skip("the NIST data are not beside the checkout")
    t, z = np.loadtxt(DATA / "nist_rat42.csv", delimiter=",", skiprows=1).T
    prior = pf.lognormal(np.log([100, 0.1, 5]), [0.5, 0.5, 0.7])

    def logistic(b):
        return b[0] / (1 + (b[0] / b[2] - 1) * np.exp(-b[1] * t))

    logs = np.log(pf.invert(logistic, prior, z, noise_std=1.1588, propagator=propagator))
    std = np.array([0.0233, 0.0495, 0.0941])
    np.testing.assert_array_less(np.abs(logs.mean() - [4.2832, -2.6952, 1.587]), 0.05 * std)
    np.testing.assert_allclose(logs.std(), std, rtol=0.05)


def test_the_posterior_stays_in_the_support():
    prior = [pf.uniform(0, 1), stats.lognorm(0.5)]
    draws = pf.invert(lambda x: x, prior, [1.1, -0.1], noise_std=0.1).sample(10_000, rng=0)
    assert draws.min() > 0 and draws[:, 0].max() < 1
    assert draws[:, 0].mean() > 0.9 and draws[:, 1].mean() < 0.3


def test_a_perfect_sensor_solves_the_equation():
    posterior = pf.invert(lambda x: x[0] ** 3, pf.normal([1.0, 0.0], 1.0), 8.0, noise_std=0)
    np.testing.assert_allclose([posterior.mean(), posterior.std()], [[2, 0], [0, 1]], atol=1e-6)


def test_a_field_costs_what_its_rank_costs_and_every_run_is_counted():
    grid, calls = np.linspace(0, 1, 300), []
    prior = np.exp(0.2 * np.cos(np.pi * np.outer(grid, range(3))) @ pf.normal(np.zeros(3), 1.0))
    truth = prior.sample(rng=0)

    def temperatures(conductivity):
        calls.append(conductivity.shape)
        return np.cumsum(1 / conductivity)[49::50] / 300

    z = temperatures(truth)
    with ThreadPoolExecutor(2) as pool:
        propagator = pf.Quadrature(executor=pool)
        posterior, report = pf.invert(temperatures, prior, z, noise_std=1e-3, propagator=propagator, full_output=True)
    assert calls == [(300,)] * (report.model_runs + 1)
    assert len(posterior.germs) == 3
    np.testing.assert_array_less(np.abs(posterior.mean() - truth), posterior.std())
    np.testing.assert_array_less(posterior.std(), 0.05 * prior.std())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": pf.GaussNewton(iterations=3)}, "to invert itself"),
        ({"method": pf.FullBayes(), "iterations": 1}, "Leave one out"),
    ],
)
def test_options_that_cannot_be_obeyed_are_refused(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.invert(lambda x: x**2, pf.normal(1.0, 0.5), 2.0, noise_std=0.1, **options)


def test_one_iteration_is_the_linear_update():
    x = pf.normal(1.0, 0.5)
    once = pf.invert(lambda x: x**2, x, 2.0, noise_std=0.1, iterations=1)
    linear = pf.update(x, x**2, 2.0, noise_std=0.1, method=pf.SquareRootUpdate())
    assert (once.mean(), once.var()) == pytest.approx((linear.mean(), linear.var()))


@pytest.mark.parametrize(
    ("forward", "z", "options", "message"),
    [
        (lambda x: x**3, 8.0, {"iterations": 2, **GAUSSIAN}, "did not converge: iteration 2"),
        (lambda x: x**4, 0.0, {"degree": 4, **GAUSSIAN}, "far from linear"),
        (lambda x: x**2, 4.0, GAUSSIAN, "two modes"),
        (lambda x: [x, x], [0.0, 3.0], {}, "misses the measurement by 15"),
        (lambda x: 1.0, 1.0, {}, "does not depend"),
    ],
)
def test_doubtful_results_warn(forward, z, options, message):
    with pytest.warns(pf.AccuracyWarning, match=message):
        pf.invert(forward, pf.normal(0.1, 1.0), z, noise_std=0.1, **options)


def test_the_lesser_of_two_modes_is_found_and_reported():
    with pytest.warns(pf.AccuracyWarning, match="two modes"):
        posterior = pf.invert(lambda x: x**2, pf.normal(0.5, 1.0), 1.0, noise_std=0.1, **GAUSSIAN)
    assert posterior.mean() == pytest.approx(1.0, abs=0.01)


def test_a_prior_with_nonlinear_dependence_is_kept_or_warns():
    a = pf.normal(0.0, 1.0)
    with pytest.warns(pf.AccuracyWarning, match="depend on each other nonlinearly"):
        pf.invert(lambda x: x[0], pf.stack([a, a**2]), 1.0, noise_std=0.1, **GAUSSIAN)
    posterior = pf.invert(lambda x: x[0], pf.stack([a, a**2]), 1.0, noise_std=0.1)
    mean, variance = 1 / 1.01, 0.01 / 1.01
    assert posterior.mean() == pytest.approx([mean, mean**2 + variance], abs=0.005)


def test_a_black_box_gets_thousands_of_runs_only_if_its_gaussian_is_wrong_and_its_runs_are_not_limited():
    def runs(forward, z, propagator):
        _, report = pf.invert(forward, pf.normal(1, 1), z, noise_std=0.02, propagator=propagator, full_output=True)
        return report.model_runs

    assert runs(lambda p: 2 * p, 0.5, pf.Quadrature()) < 100
    assert runs(np.exp, 2.0, pf.Quadrature()) < 700
    assert 1000 < runs(np.square, 0.5, pf.Quadrature()) < 7000

    limited = {"noise_std": 0.02, "propagator": pf.Regression(runs=12), "full_output": True}
    _, unchecked = pf.invert(np.exp, pf.normal(1, 1), 2.0, method=pf.GaussNewton(), **limited)
    assert runs(np.exp, 2.0, limited["propagator"]) <= 2 * unchecked.model_runs


def test_a_model_that_never_runs_reports_its_input():
    with pytest.raises(pf.DivergenceError, match="not finite"):
        pf.invert(lambda x: np.nan, pf.normal(0, 1), 1.0, noise_std=1.0, propagator=pf.Quadrature())


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"forward": math.exp}, pf.ModelError, "pass propagator="),
        ({"forward": pf.normal(0, 1)}, pf.ModelError, "must be a function"),
        ({"prior": 1.0}, pf.ModelError, "no uncertainty"),
        ({"z": [1.0, 2.0]}, pf.DataError, "shape"),
        ({"propagator": "quadrature"}, pf.ModelError, "'quadrature'"),
        ({"iterations": 0}, pf.ModelError, "iterations"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"forward": lambda x: x, "prior": pf.normal(0, 1), "z": 1.0, "noise_std": 1.0}
    with pytest.raises(error, match=message):
        pf.invert(**arguments | changes)
