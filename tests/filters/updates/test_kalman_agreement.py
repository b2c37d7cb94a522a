"""Every consistent method against the Kalman formulas, on ordinary and on degenerate problems."""

import numpy as np
import pytest

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE

METHODS = {
    "transform": pf.SquareRootUpdate(),
    "svd": pf.SquareRootUpdate(form="svd"),
    "gain": pf.SquareRootUpdate(form="gain"),
    "linear": pf.LinearUpdate(),
    "polynomial": pf.PolynomialUpdate(degree=1),
}
CASES = ["plain", "correlated", "singular prior", "perfect sensor", "shared noise", "many sensors"]
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def random_problem(case, seed):
    rng = np.random.default_rng(seed)
    basis = total_degree_basis((HERMITE,) * 3, 2)
    sensors = 25 if case == "many sensors" else 3
    both = pf.RandomVariable.from_coefficients(rng.normal(size=(4 + sensors, basis.size)), basis)
    x, y = both[:4], both[4:]
    root = np.diag(rng.uniform(0.2, 2, sensors))
    if case == "correlated":
        root = rng.normal(size=(3, 3))
    elif case == "shared noise":
        root = rng.normal(size=(3, 2))
    elif case == "perfect sensor":
        root[1] = 0
    elif case == "singular prior":
        x = pf.stack([x[0], 2 * x[0], x[0] - x[1], 3.0])
        y = rng.normal(size=(3, 4)) @ x
    return x, y, y.mean() + rng.normal(size=sensors), root @ root.T


def kalman(x, y, z, noise_cov):
    gain = np.linalg.solve(y.cov() + noise_cov, pf.cov(y, x)).T
    return x.mean() + gain @ (z - y.mean()), x.cov() - gain @ pf.cov(y, x)


@every_method
@pytest.mark.parametrize("case", CASES)
def test_mean_and_covariance_are_kalmans(method, case):
    for seed in range(5):
        x, y, z, noise_cov = random_problem(case, seed)
        posterior = pf.update(x, y, z, noise_cov=noise_cov, method=method)
        mean, cov = kalman(x, y, z, noise_cov)
        np.testing.assert_allclose(posterior.mean(), mean, atol=1e-9)
        np.testing.assert_allclose(posterior.cov(), cov, atol=1e-9)


@every_method
@pytest.mark.parametrize("case", CASES)
def test_units_do_not_matter(method, case):
    x, y, z, noise_cov = random_problem(case, 7)
    state_units, units = np.logspace(-8, 8, 4), np.logspace(-9, 9, len(z))
    scaled_cov = noise_cov * np.outer(units, units)
    posterior = pf.update(x * state_units, y * units, z * units, noise_cov=scaled_cov, method=method)
    mean, cov = kalman(x, y, z, noise_cov)
    np.testing.assert_allclose((posterior / state_units).mean(), mean, atol=1e-9)
    np.testing.assert_allclose((posterior / state_units).cov(), cov, atol=1e-9)


@every_method
def test_repeated_perfect_sensors_count_once(method):
    x = pf.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    posterior = pf.update(x, pf.stack([x[0], 3 * x[0]]), [2.0, 6.0], noise_std=0, method=method)
    np.testing.assert_allclose(posterior.mean(), [2, 1])
    np.testing.assert_allclose(posterior.var(), [0, 0.75], atol=1e-12)


@pytest.mark.parametrize("name", ["transform", "gain", "linear", "polynomial", "svd"])
@pytest.mark.parametrize("total", [0.0, 5.0])
def test_imposing_a_constraint_again_changes_nothing(name, total):
    x = pf.normal([1.0, 2.0, -0.3], [0.3, 1.1, 0.7])
    once = pf.update(x, x.sum(), total, noise_std=0, method=METHODS[name])
    twice = pf.update(once, once.sum(), total, noise_std=0, method=METHODS[name])
    np.testing.assert_allclose(twice.mean(), once.mean(), atol=1e-12)
    np.testing.assert_allclose(twice.cov(), once.cov(), atol=1e-12)


@every_method
def test_a_random_measurement_adds_its_variance_to_the_noise(method):
    x = pf.normal(0.0, 5.0)
    posterior = pf.update(x, x, pf.normal(2.0, 3.0), noise_std=4.0, method=method)
    assert (posterior.mean(), posterior.var()) == pytest.approx((1.0, 12.5))


@every_method
def test_the_mean_of_the_noise_is_a_bias(method):
    x = pf.normal(0.0, 1.0)
    posterior = pf.update(x, x, 5.0, noise=pf.normal(3.0, 1.0), method=method)
    assert (posterior.mean(), posterior.var()) == pytest.approx((1.0, 0.5))


@pytest.mark.parametrize(
    ("method", "variance", "skewness"),
    [
        (METHODS["transform"], 0.037377, 1.515079),
        (METHODS["svd"], 0.037377, 1.515079),
        (METHODS["gain"], 0.037377, 1.515079),
        (pf.LinearUpdate(noise="extend"), 0.037377, 0.025441),
        (pf.LinearUpdate(noise="ignore"), 0.002451, 1.515079),
        (pf.LinearUpdate(noise="colinear"), 0.054534, None),
    ],
)
def test_the_scalar_example_of_the_thesis(method, variance, skewness):
    x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    posterior = pf.update(x, x, 1.0, noise_std=0.2, method=method)
    assert (posterior.mean(), posterior.var()) == pytest.approx((1.026230, variance), abs=1e-6)
    assert skewness is None or posterior.skew() == pytest.approx(skewness, abs=1e-6)
