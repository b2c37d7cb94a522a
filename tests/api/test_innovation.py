import numpy as np
import pytest
from scipy.stats import multivariate_normal

import pcefilt as pf
from pcefilt.filters.innovation import Innovation
from pcefilt.modelling.additive_noise import Noise


@pytest.mark.parametrize("sensors", [3, 30])
@pytest.mark.parametrize("correlation", [0.0, 0.4])
@pytest.mark.parametrize("tapered", [False, True])
def test_the_fit_is_that_of_the_gaussian_density(sensors, correlation, tapered):
    rng = np.random.default_rng(0)
    predicted, difference, stds = rng.normal(size=(sensors, 6)), rng.normal(size=sensors), rng.uniform(1, 2, sensors)
    noise_cov = np.outer(stds, stds) * np.where(np.eye(sensors), 1.0, correlation)
    taper = pf.GaspariCohn(4).weights(sensors, sensors) if tapered else None
    innovation = Innovation(np.ones(sensors, bool), predicted, difference, Noise.from_cov(noise_cov), taper)
    cov = predicted[:, 1:] @ predicted[:, 1:].T * (taper if tapered else 1.0) + noise_cov
    nis, log_determinant = innovation._fit
    assert nis == pytest.approx(difference @ np.linalg.solve(cov, difference))
    density = -0.5 * (nis + log_determinant + sensors * np.log(2 * np.pi))
    assert density == pytest.approx(multivariate_normal(cov=cov).logpdf(difference))
    misses, shares = innovation.standardised()
    weighted = np.linalg.solve(cov, difference)
    assert misses @ shares @ misses == pytest.approx(weighted @ (cov - noise_cov) @ weighted)
    assert np.trace(shares) == pytest.approx(np.trace(np.linalg.solve(cov, cov - noise_cov)))


def test_under_localisation_errors_outside_the_few_germs_are_no_misfit():
    rng, sensors = np.random.default_rng(0), 400
    predicted = rng.normal(size=(sensors, 21)) / np.sqrt(20)
    parts = np.ones(sensors, bool), predicted, rng.normal(size=sensors), Noise.from_variances(np.full(sensors, 0.01))
    assert Innovation(*parts)._fit[0] > 50 * sensors
    assert 0.7 * sensors < Innovation(*parts, pf.GaspariCohn(4).weights(sensors, sensors))._fit[0] < 1.5 * sensors
