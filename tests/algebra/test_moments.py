"""Moments and quantiles of long vectors, and of functions of many germs."""

import math

import numpy as np
import pytest
from scipy import stats

import pcefilt as pf
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.integrals import expectations
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE


class Growth:
    """Lognormals exp(t · s) at several times t, for s the standardised sum of the germs. It counts its points."""

    def __init__(self, rows):
        self.times = np.linspace(0.05, 0.5, rows)
        self.points = 0

    def __call__(self, germs):
        self.points += germs.shape[1]
        return np.exp(np.outer(self.times, germs.sum(axis=0) / math.sqrt(len(germs))))

    def variable(self, germs):
        x = pf.normal(np.zeros(germs))
        path = from_function(self, x.germs, self.times.shape, series=1 + self.times * x.sum() / math.sqrt(germs))
        self.points = 0
        return path


@pytest.mark.parametrize("germs", [1, 2, 4])
def test_the_rows_of_one_function_are_integrated_together(germs):
    two = Growth(2)
    two.variable(germs).cov()
    many = Growth(200)
    path = many.variable(germs)
    means = np.exp(many.times**2 / 2)
    np.testing.assert_allclose(path.mean(), means, rtol=1e-7)
    covariance = np.outer(means, means) * np.expm1(np.outer(many.times, many.times))
    np.testing.assert_allclose(path.cov(), covariance, rtol=1e-6)
    assert many.points <= 1.5 * two.points


def test_many_rows_of_full_rank_have_their_covariance():
    cuts = np.linspace(-1, 1, 200)
    x = pf.normal()
    steps = from_function(lambda germs: 1.0 * (germs[0] < cuts[:, None]), x.germs, (200,), series=x * np.ones(200))
    below = stats.norm.cdf(cuts)
    np.testing.assert_allclose(steps.cov(), np.minimum.outer(below, below) - np.outer(below, below), atol=5e-4)


@pytest.mark.parametrize("germs", [1, 2])
def test_the_rows_of_one_function_share_the_points_of_their_quantiles(germs):
    one = Growth(1)
    one.variable(germs).quantile(0.9)
    many = Growth(8)
    path = many.variable(germs)
    law = stats.lognorm(many.times)
    np.testing.assert_allclose(path.quantile(0.9), law.ppf(0.9), rtol=1e-3)
    assert many.points < 1.5 * one.points
    np.testing.assert_allclose(path.cdf(1.05), law.cdf(1.05), atol=1e-3)


def test_a_long_gaussian_vector_has_closed_forms():
    walk = np.tri(1000, k=-1) @ pf.normal(np.ones(1000))
    law = stats.norm(np.arange(1, 1000), np.sqrt(np.arange(1, 1000)))
    levels = np.array([[0.0], [0.05], [1.0]])
    np.testing.assert_allclose(walk.quantile(levels[:, 0])[:, 1:], law.ppf(levels))
    np.testing.assert_allclose(walk.cdf(500.0)[1:], law.cdf(500.0), atol=1e-14)
    np.testing.assert_allclose([walk.skew(), walk.kurtosis()], 0, atol=1e-12)
    assert list(walk.quantile([0, 1])[:, 0]) == [0, 0]
    assert list(walk.cdf([-1e-9, 0])[:, 0]) == [0, 1]


def cosine_of_squares(germs, scale):
    """Return cos(q) for q = scale · Σ ξ², the variable q, and E[exp(i k q)] as a function of k."""
    z = pf.normal(np.zeros(germs), degree=2)
    q = scale * (z @ z)
    return np.cos(q), q, lambda k: (1 - 2j * k * scale) ** (-germs / 2)


@pytest.mark.parametrize(("germs", "tolerance"), [(2, 1e-7), (4, 1e-5), (12, 0.02)])
def test_a_noisy_cosine_of_a_quadratic(germs, tolerance):
    cosine, q, characteristic = cosine_of_squares(germs, 0.02)
    y = 3 * cosine + pf.normal(0, 0.001)
    variance = (1 + characteristic(2).real) / 2 - characteristic(1).real ** 2
    covariance = (0.02 * germs * characteristic(1) * (1 / (1 - 0.04j) - 1)).real
    assert y.var() == pytest.approx(9 * variance + 1e-6, rel=tolerance)
    assert pf.cov(q, y) == pytest.approx(3 * covariance, rel=tolerance)
    assert pf.cov(q, -y) == pytest.approx(-3 * covariance, rel=tolerance)
    assert pf.stack([q, y]).cov()[1] == pytest.approx([3 * covariance, y.var()], rel=tolerance)
    joint = pf.stack([q, y, y]).cov()
    assert joint[1] == pytest.approx([3 * covariance, y.var(), y.var()], rel=tolerance)


def test_a_costly_function_gets_more_points_in_place_of_a_warning(monkeypatch):
    monkeypatch.setattr(expectations, "_OPERATIONS", 1)
    cosine, _, characteristic = cosine_of_squares(10, 0.02)
    variance = (1 + characteristic(2).real) / 2 - characteristic(1).real ** 2
    assert cosine.std() == pytest.approx(math.sqrt(variance), rel=0.02)


def test_the_maximum_of_a_random_walk():
    steps = pf.normal(np.zeros(100))
    highest = from_function(lambda germs: np.cumsum(germs, axis=0).max(axis=0).clip(0), steps.germs, series=steps[0])
    # Spitzer's identity gives the moments from those of the positive parts of the partial sums.
    terms = 1 / np.sqrt(2 * math.pi * np.arange(1, 101))
    square = 50 + np.convolve(terms, terms)[:99].sum()
    assert highest.mean() == pytest.approx(terms.sum(), rel=5e-3)
    assert highest.std() == pytest.approx(math.sqrt(square - terms.sum() ** 2), rel=0.01)


def test_a_moment_of_an_absurd_order_is_refused():
    with pytest.raises(pf.ModelError, match="past the limit"):
        pf.RandomVariable.from_coefficients([0, 1, 1], total_degree_basis((HERMITE,), 2)).moment(10**6)
