import numpy as np
import pytest

import pcefilt as pf
from pcefilt.algebra.nataf import nataf_from_draws, nataf_rebase
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE


def variable(coefficients, basis):
    return pf.RandomVariable.from_coefficients(coefficients, basis)


@pytest.mark.parametrize("seed", range(12))
def test_mean_and_covariance_are_exact_in_any_units_and_rank(seed):
    rng = np.random.default_rng(seed)
    basis = total_degree_basis((HERMITE,) * 7, 1 + seed % 3, 0.6 if seed > 8 else 1.0)
    coefficients = rng.normal(size=(5, basis.size))
    coefficients[seed % 2, 1:] = 0.0
    coefficients[4] = coefficients[2] - (seed % 4) * coefficients[3]
    units = 10.0 ** rng.integers(-8, 8, (5, 1))
    rebased = nataf_rebase(coefficients * units, basis) / units
    np.testing.assert_allclose(rebased[:, 0], coefficients[:, 0])
    np.testing.assert_allclose(variable(rebased, basis).cov(), variable(coefficients, basis).cov(), atol=1e-10)
    assert not rebased[:, basis.indices[:, 5:].any(axis=1)].any()
    assert not rebased[seed % 2, 1:].any()


def test_skewed_marginals_move_onto_fewer_germs():
    a, b, c = pf.normal(np.zeros(3), 0.25)
    x = pf.stack([np.exp(a + c), -np.exp(b - c)])
    basis = total_degree_basis((HERMITE,) * 2, 4)
    rebased = variable(nataf_rebase(x.coefficients, x.basis, basis), basis)
    spread = np.exp(0.125)
    np.testing.assert_allclose(rebased.skew(), np.array([1, -1]) * (spread + 2) * np.sqrt(spread - 1), rtol=0.05)
    np.testing.assert_allclose(rebased.quantile([0.05, 0.5, 0.95]), x.quantile([0.05, 0.5, 0.95]), rtol=0.01)


def test_a_gaussian_stays_gaussian():
    basis = total_degree_basis((HERMITE,) * 4, 3)
    coefficients = np.random.default_rng(0).normal(size=(3, basis.size)) * (basis.degrees <= 1)
    assert not nataf_rebase(coefficients, basis)[:, basis.degrees > 1].any()


def test_draws_keep_their_moments_and_shape():
    rng = np.random.default_rng(0)
    first = rng.gamma(4.0, size=20_000)
    draws, basis = np.array([first, first + rng.normal(size=20_000)]), total_degree_basis((HERMITE,) * 2, 4)
    fitted = variable(nataf_from_draws(draws, basis), basis)
    np.testing.assert_allclose(fitted.cov(), np.cov(draws, bias=True))
    np.testing.assert_allclose(fitted.skew(), [1.0, 8 / 5**1.5], atol=0.06)
