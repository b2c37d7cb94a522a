import tracemalloc

import numpy as np
import pytest
from scipy.linalg import sqrtm

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.modelling.additive_noise import Noise


def random_vector(components, germs, degree):
    basis = total_degree_basis((HERMITE,) * germs, degree)
    coefficients = np.random.default_rng(0).normal(size=(components, basis.size))
    return pf.RandomVariable.from_coefficients(coefficients, basis)


@pytest.mark.parametrize("form", ["transform", "svd"])
def test_the_transform_is_the_symmetric_root_on_the_same_germs(form):
    x = random_vector(3, 2, 3)
    posterior = pf.update(x, x[:2], [0, 0], noise_std=0.5, method=pf.SquareRootUpdate(form))
    whitened = x.coefficients[:2, 1:] / 0.5
    transform = np.linalg.inv(sqrtm(np.eye(9) + whitened.T @ whitened))
    assert posterior.germs == x.germs
    np.testing.assert_allclose(posterior.coefficients[:, 1:], x.coefficients[:, 1:] @ transform, atol=1e-10)


@pytest.mark.parametrize(("germs", "degree", "sensors"), [(20, 4, 5), (3, 2, 10_000)])
def test_ten_thousand_terms_or_sensors_need_no_square_matrix(germs, degree, sensors):
    x = random_vector(4, germs, degree)
    operator = np.random.default_rng(1).normal(size=(sensors, 4))
    y = operator @ x
    tracemalloc.start()
    posterior = pf.update(x, y, np.zeros(sensors), noise_std=2.0, method=pf.SquareRootUpdate())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(x.basis.size, sensors) >= 10_000
    assert peak < 20e6  # one 10,000 x 10,000 matrix takes 800e6
    precision = np.linalg.inv(x.cov()) + operator.T @ operator / 4
    np.testing.assert_allclose(posterior.cov() @ precision, np.eye(4), atol=1e-9)


def test_a_vague_prior_keeps_the_digits_of_precise_sensors():
    x = pf.normal(0.0, 1e6)
    posterior = pf.update(x, pf.stack([x, x]), [1.0, 1.002], noise_std=1e-3)
    assert (posterior.mean(), posterior.std()) == pytest.approx((1.001, 1e-3 / np.sqrt(2)), rel=1e-6)


def test_a_prediction_that_is_not_finite_stops_the_update():
    with pytest.raises(pf.DivergenceError, match="NaN or infinite"):
        pf.SquareRootUpdate().analyse(np.eye(1), np.full((1, 1), np.nan), np.ones(1), Noise.from_variances(1))
