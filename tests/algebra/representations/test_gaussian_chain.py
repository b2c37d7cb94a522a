"""A Markov chain in independent innovations, against the products of its correlations."""

import numpy as np
import pytest

from pcefilt.algebra.representations.gaussian_chain import GaussianChain


def random_correlations(rng, count, size):
    """Some directions are carried on exactly, and some are forgotten at once."""
    left, right = np.linalg.qr(rng.normal(size=(2, count, size, size)))[0]
    return (left * rng.choice([0.0, 0.5, 0.99, 1.0], (count, 1, size))) @ right


@pytest.mark.parametrize("seed", range(12))
def test_the_rows_have_the_covariance_of_the_chain(seed):
    rng = np.random.default_rng(seed)
    rows, size = seed + 1, 1 + seed % 3
    correlations = random_correlations(rng, rows - 1, size)
    chain = GaussianChain(correlations)
    loadings = chain.values(np.eye(len(chain.innovations)))
    for first in range(rows):
        expected = np.eye(size)
        for later in range(first, rows):
            np.testing.assert_allclose(loadings[later] @ loadings[first].T, expected, atol=1e-7)
            expected = correlations[later] @ expected if later < rows - 1 else expected
        innovations, own = chain.loadings(first)
        columns = [chain.innovations.tolist().index(each) for each in innovations.tolist()]
        np.testing.assert_allclose(own, loadings[first][:, columns], atol=1e-12)
        np.testing.assert_allclose(own @ own.T, np.eye(size), atol=1e-7)


def test_a_row_depends_on_few_innovations():
    chain = GaussianChain(np.full((4096, 1, 1), 0.9))
    assert max(len(chain.loadings(row)[0]) for row in range(0, 4097, 37)) <= 14
