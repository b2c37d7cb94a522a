import numpy as np
import pytest
from scipy import stats

import pcefilt as pf

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def assert_same_moments(fitted, draws):
    np.testing.assert_allclose(fitted.mean(), draws.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(fitted.cov(), np.cov(draws.T, bias=True), atol=1e-12)


@pytest.mark.parametrize("weights", [(2, 2, 2), (1, 3, 8), (2, 2, 2, 2, 2)])
def test_shares_sum_to_one_and_keep_their_marginals(weights):
    draws = np.random.default_rng(0).dirichlet(weights, 20_000)
    fitted = pf.from_samples(draws)
    assert_same_moments(fitted, draws)
    np.testing.assert_allclose(fitted.sample(100, rng=0).sum(axis=1), 1, atol=1e-12)
    gaps = fitted.quantile(LEVELS) - stats.beta(weights, sum(weights) - np.array(weights)).ppf(np.c_[LEVELS])
    assert np.abs(gaps / draws.std(axis=0)).max() < 0.06
    np.testing.assert_allclose(fitted.skew(), stats.skew(draws), atol=0.1)


def test_constant_and_repeated_columns_in_any_units():
    a, b = np.random.default_rng(0).gamma(3.0, size=(2, 2000))
    draws = np.column_stack([a, np.full(2000, 0.1), a, b])
    units = np.array([1e-9, 1, 1e9, 1])
    fitted = pf.from_samples(draws * units) / units
    assert_same_moments(fitted, draws)
    assert len(fitted.germs) == 2
    assert (fitted[1].mean(), fitted[1].std()) == (0.1, 0)
    assert (fitted[0] - fitted[2]).std() < 1e-12
    assert not pf.from_samples(np.ones((9, 2, 3))).std().any()


@pytest.mark.parametrize("shape", [(8, 30), (50, 120)])
def test_more_columns_than_samples(shape):
    draws = np.random.default_rng(0).normal(size=shape)
    assert_same_moments(pf.from_samples(draws), draws)


def test_a_shape_that_the_degree_cannot_follow_warns():
    draws = np.random.default_rng(0).choice([0.0, 1.0], 1000)
    with pytest.warns(pf.AccuracyWarning, match="Raise `degree=`"):
        assert pf.from_samples(draws).var() == pytest.approx(draws.var())
