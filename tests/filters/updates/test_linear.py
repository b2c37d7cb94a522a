import numpy as np
import pytest
from scipy import stats

import pcefilt as pf


def test_skewed_noise_shapes_the_posterior():
    x = pf.normal(0.0, 2.0)
    posterior = pf.update(x, x, 6.0, noise=stats.gamma(4), method=pf.LinearUpdate())
    # The gain is 1/2, and the gamma has mean 4, variance 4 and third central moment 8.
    assert (posterior.mean(), posterior.var()) == pytest.approx((1.0, 2.0))
    assert posterior.moment(3, central=True) == pytest.approx(-1.0)


def test_one_noise_variable_gives_independent_draws_in_successive_updates():
    x, noise = pf.normal(0.0, 1.0), pf.uniform(-np.sqrt(3), np.sqrt(3))
    for _ in range(3):
        x = pf.update(x, x, 1.0, noise=noise, method=pf.LinearUpdate())
    assert (x.mean(), x.var()) == pytest.approx((0.75, 0.25))


def test_repeated_updates_identify_a_random_measurement():
    truth = pf.RandomVariable.from_hermite([1.0, 0.8, 0.3, -0.1])
    x = truth.with_coefficients([0.0, 4.0, 0.0, 0.0])
    for _ in range(40):
        x = pf.update(x, x, truth, method=pf.LinearUpdate())
    np.testing.assert_allclose(x.coefficients, truth.coefficients, atol=1e-8)


@pytest.mark.parametrize("noise", ["colinear", "ignore"])
def test_the_shortcuts_add_no_germs(noise):
    x = pf.normal([0.0, 1.0], 1.0)
    assert pf.update(x, x, [1, 1], noise_std=1, method=pf.LinearUpdate(noise)).germs == x.germs


def test_colinear_noise_needs_a_term_per_sensor():
    x = pf.normal(0.0, 1.0)
    with pytest.raises(pf.ModelError, match="each of 2 noisy sensors"):
        pf.update(x, pf.stack([x, x]), [1, 1], noise_std=1, method=pf.LinearUpdate("colinear"))
