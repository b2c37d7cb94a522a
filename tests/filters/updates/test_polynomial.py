import itertools

import numpy as np
import pytest

import pcefilt as pf


@pytest.mark.parametrize(
    ("degree", "mean", "variance"),
    [(2, 1.025328, 0.035661), (3, 1.011520, 0.034452), (4, 0.996045, 0.033672)],
)
@pytest.mark.parametrize(("offset", "unit"), [(0.0, 1.0), (1e4, 1e-7)])
def test_the_scalar_example_of_the_thesis_in_any_units(degree, mean, variance, offset, unit):
    x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    method = pf.PolynomialUpdate(degree=degree)
    posterior = pf.update(x, (x + offset) * unit, (1 + offset) * unit, noise_std=0.2 * unit, method=method)
    assert (posterior.mean(), posterior.var()) == pytest.approx((mean, variance), abs=1e-6)


def state(a, b):
    return [a + 0.1 * b * b, b + 0.5 * a]


def sensors(a, b):
    return [a + 0.2 * a * b, b - 0.15 * a * a]


def quadratic_fit_on_a_grid(z, noise_std):
    """The conditional mean and covariance, and the average covariance, by weighted least squares."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    a, b, *errors = np.array(list(itertools.product(nodes, repeat=4))).T
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=4)), axis=1)

    def features(u, v):
        return np.array([u**0, u, v, u * u, u * v, v * v])

    psi, x = features(*(np.array(sensors(a, b)) + noise_std * np.array(errors))), np.array(state(a, b))
    fit = np.linalg.solve(psi * weights @ psi.T, psi * weights).T
    residual = x - x @ fit @ psi
    at_z = fit @ features(*z)
    return x @ at_z, residual * at_z @ residual.T, residual * weights @ residual.T


@pytest.mark.parametrize("correct", ["mean", "variance", "covariance"])
def test_corrections_match_least_squares_on_a_grid(correct):
    germs, z = pf.normal([0.0, 0.0], 1.0), np.array([0.6, -0.4])
    method = pf.PolynomialUpdate(correct=correct)
    posterior = pf.update(pf.stack(state(*germs)), pf.stack(sensors(*germs)), z, noise_std=0.5, method=method)
    mean, conditional, average = quadratic_fit_on_a_grid(z, 0.5)
    scaled = average * np.trace(conditional) / np.trace(average)
    expected = {"mean": average, "variance": scaled, "covariance": conditional}[correct]
    np.testing.assert_allclose(posterior.mean(), mean, atol=1e-10)
    np.testing.assert_allclose(posterior.cov(), expected, atol=1e-10)


@pytest.mark.parametrize("correct", ["variance", "covariance"])
def test_a_gaussian_problem_with_a_singular_prior_stays_kalmans(correct):
    a = pf.normal(0.0, 1.0)
    method = pf.PolynomialUpdate(3, correct=correct)
    posterior = pf.update(pf.stack([a, 2 * a, 7.0]), a, 2.0, noise_std=1.0, method=method)
    np.testing.assert_allclose(posterior.mean(), [1, 2, 7])
    np.testing.assert_allclose(posterior.cov(), 0.5 * np.outer([1, 2, 0], [1, 2, 0]), atol=1e-12)


@pytest.mark.parametrize("correct", ["variance", "covariance"])
def test_a_perfect_reading_of_the_state_leaves_nothing_to_correct(correct):
    x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    for z in np.linspace(0.9, 4.0, 8):
        posterior = pf.update(x, x, z, noise_std=0, method=pf.PolynomialUpdate(correct=correct))
        assert (posterior.mean(), posterior.std()) == pytest.approx((z, 0.0), abs=1e-10)


@pytest.mark.parametrize("correct", ["variance", "covariance"])
def test_a_negative_variance_polynomial_warns_and_keeps_the_average(correct):
    x = pf.normal(0.0, 1.0)
    with pytest.warns(pf.AccuracyWarning, match="not positive"):
        posterior = pf.update(x, x**2, -0.5, noise_std=0.5, method=pf.PolynomialUpdate(1, correct=correct))
    assert posterior.var() == pytest.approx(1.0)


def test_extrapolation_warns():
    x = pf.normal(0.0, 1.0)
    with pytest.warns(pf.AccuracyWarning, match="extrapolates"):
        pf.update(x, x, 20.0, noise_std=1.0, method=pf.PolynomialUpdate())


def test_too_many_polynomials_are_refused():
    x = pf.normal(np.zeros(40), 1.0)
    with pytest.raises(pf.ModelError, match="12,341 polynomials"):
        pf.update(x, x, np.zeros(40), noise_std=1.0, method=pf.PolynomialUpdate(3))


def test_conditional_expectation_of_powers_is_exact_for_a_gaussian():
    x = pf.normal(0.0, 1.0)
    moments = pf.conditional_expectation(pf.stack([x, x**2, x**3]), x, 2.0, noise_std=1.0, degree=3)
    np.testing.assert_allclose(moments, [1.0, 1.5, 2.5])


def test_conditional_expectation_converges_with_the_degree():
    x = pf.normal(0.0, 0.5, degree=10)
    estimates = [pf.conditional_expectation(np.exp(x), x, 0.6, noise_std=0.5, degree=d) for d in (1, 4, 8)]
    errors = np.abs(np.array(estimates) - np.exp(0.3 + 0.125 / 2))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-6


def test_conditional_expectation_without_a_reading_is_the_mean():
    x = pf.normal(1.0, 2.0)
    assert pf.conditional_expectation(x**2, x, np.nan, noise_std=1.0) == pytest.approx(5.0)
