import numpy as np
import pandas as pd
import pytest

import pcefilt as pf


def test_matrices_keep_their_shape_and_nan_is_skipped():
    x = pf.normal(np.zeros((2, 3)), 1.0)
    z = np.array([[2.0, np.nan, 2.0], [np.nan, 5.0, 10.0]])
    posterior = pf.update(x, x, z, noise_std=[1.0, 2.0, 3.0])
    np.testing.assert_allclose(posterior.mean(), [[1, 0, 0.2], [0, 1, 1]], atol=1e-12)
    np.testing.assert_allclose(posterior.var(), [[0.5, 1, 0.9], [1, 0.8, 0.9]])


@pytest.mark.parametrize("z", [[np.nan, 2.0], [None, 2.0], np.ma.array([9, 2], mask=[True, False])])
def test_a_missing_value_drops_its_row_of_correlated_noise(z):
    x = pf.normal([0.0, 0.0], 1.0)
    posterior = pf.update(x, x, z, noise_cov=[[3.0, 0.9], [0.9, 1.0]])
    np.testing.assert_allclose(posterior.mean(), [0, 1], atol=1e-12)


def test_nothing_measured_returns_the_prior():
    x = pf.lognormal(0.0, 0.3)
    assert pf.update(x, x, np.nan, noise_std=1.0) is x


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_sensors_are_matched_by_name(container):
    x = pf.normal([0.0, 0.0], 1.0)
    z = container({"b": 5.0, "a": 2.0})
    posterior = pf.update(x, {"a": x[0], "b": x[1]}, z, noise_std={"a": 1.0, "b": 2.0})
    np.testing.assert_allclose(posterior.mean(), [1, 1])


def test_a_plain_function_is_a_method():
    def kalman(x, y, z, noise):
        gain = pf.solve_gain(pf.cov(x, y), y.cov() + noise.cov())
        return x + gain @ (z - y - noise.variable())

    x = pf.normal(0.0, 3.0)
    posterior = pf.update(x, x, 5.0, noise_std=4.0, method=kalman)
    assert (posterior.shape, posterior.mean(), posterior.std()) == (
        (),
        pytest.approx(1.8),
        pytest.approx(2.4),
    )


def test_solve_gain_takes_scalars_and_checks_shapes():
    assert pf.solve_gain(2.0, 8.0) == pytest.approx(0.25)
    with pytest.raises(pf.DataError, match=r"\(2, 3\) and \(2, 2\)"):
        pf.solve_gain(np.ones((2, 3)), np.eye(2))


def test_a_prediction_unrelated_to_the_prior_warns():
    with pytest.warns(pf.AccuracyWarning, match="does not depend on x"):
        pf.update(pf.normal(0, 1), pf.normal(0, 1), 1.0, noise_std=1.0)


def test_perfect_sensors_that_disagree_warn():
    x = pf.normal(0.0, 1.0)
    with pytest.warns(pf.AccuracyWarning, match="contradict"):
        assert pf.update(x, pf.stack([x, x]), [1.0, 2.0], noise_std=0).mean() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("z", "options", "error", "message"),
    [
        ([1, 2, 3], {}, pf.DataError, r"shape \(2,\) and z has shape \(3,\)"),
        (1.0, {}, pf.DataError, "one value"),
        ([1, np.inf], {}, pf.DataError, "finite"),
        (["a", "b"], {}, pf.DataError, "must hold numbers"),
        ([1, 2], {"method": "svd"}, pf.ModelError, "'svd'"),
        ([1, 2], {"method": pf.LinearUpdate}, pf.ModelError, r"LinearUpdate\(\)"),
        ([1, 2], {"method": lambda x, y, z, noise: x.mean()}, pf.ModelError, "must return a random variable"),
    ],
)
def test_bad_input_is_named(z, options, error, message):
    x = pf.normal([0.0, 0.0], 1.0)
    with pytest.raises(error, match=message):
        pf.update(x, x, z, noise_std=1.0, **options)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (pf.SquareRootUpdate, {"form": "qr"}),
        (pf.SquareRootUpdate, {"localisation": 4.0}),
        (pf.LinearUpdate, {"noise": 0.2}),
        (pf.PolynomialUpdate, {"degree": 0}),
        (pf.PolynomialUpdate, {"correct": "skew"}),
    ],
)
def test_bad_options_are_named(method, options):
    ((name, value),) = options.items()
    with pytest.raises(pf.ModelError, match=f"{name} must be .*{value}"):
        method(**options)
