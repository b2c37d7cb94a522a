import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.noise_options import as_noise

COV = np.array([[4.0, 1.0], [1.0, 9.0]])


@pytest.mark.parametrize(
    "given",
    [
        {"noise_std": [2, 3]},
        {"noise_std": {"b": 3, sp.Symbol("a"): 2}},
        {"noise_std": pd.Series({"b": 3, "a": 2})},
        {"noise_std": pd.Series([2, 3])},
        {"noise_cov": [4, 9]},
        {"noise_cov": {"a": 4, "b": 9}},
        {"noise_cov": np.diag([4, 9])},
        {"noise": pf.normal(0.0, [2, 3])},
    ],
)
def test_descriptions_of_uncorrelated_noise_agree_and_stay_diagonal(given):
    noise = as_noise(2, names=["a", "b"], **given)
    assert noise.is_diagonal
    np.testing.assert_allclose(noise.variances, [4, 9])


def test_a_labelled_covariance_is_put_in_the_order_of_the_sensors():
    table = pd.DataFrame(COV[::-1, ::-1], index=["b", "a"], columns=["b", "a"])
    np.testing.assert_array_equal(as_noise(2, noise_cov=table, names=["a", "b"]).cov(), COV)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "noise is missing"),
        ({"noise_std": 1, "noise_cov": 1}, "noise_std and noise_cov"),
        ({"noise_std": -0.5}, "-0.5"),
        ({"noise_std": [1, np.nan]}, "nan for sensor 'b'"),
        ({"noise_std": np.inf}, "got inf"),
        ({"noise_std": [1, 2, 3]}, r"shape \(3,\)"),
        ({"noise_std": "small"}, "'small'"),
        ({"noise_std": pf.normal(1, 1)}, "real number"),
        ({"noise_std": {"a": 1, "b": 1, "c": 1}}, r"names \['c'\]"),
        ({"noise_std": {"a": 1}}, r"no entry for \['b'\]"),
        ({"noise_cov": np.eye(3)}, r"got \(3, 3\)"),
        ({"noise_cov": [[1, 0], [0]]}, "real number"),
        ({"noise_cov": [[1, np.nan], [0, 1]]}, r"\[0, 1\] is nan"),
        ({"noise_cov": [[1e-20, 5e-21], [0, 1e-20]]}, "symmetric"),
        ({"noise_cov": [[1e-20, 2], [2, 1e20]]}, "eigenvalue -1"),
        ({"noise_cov": [[0, 1e-9], [1e-9, 1]]}, "has no variance"),
        ({"noise_cov": [[-1, 0], [0, 1]]}, "-1.0"),
        ({"noise": 0.3}, "use noise_std"),
        ({"noise": pf.normal(0, [1, 1, 1])}, "3 components for 2"),
    ],
)
def test_bad_noise_is_named(given, message):
    with pytest.raises(pf.DataError, match=message):
        as_noise(2, names=["a", "b"], **given)


@pytest.mark.parametrize(
    "noise",
    [Noise.from_cov(COV), Noise.from_variances([4, 9]), Noise.from_variable(COV @ pf.uniform([0, 0], 1))],
)
def test_operations_agree_with_the_dense_covariance(noise):
    cov = noise.cov()
    np.testing.assert_allclose(noise.whiten(noise.whiten(cov).T), np.eye(2), atol=1e-12)
    np.testing.assert_allclose(noise.variable().cov(), cov, atol=1e-12)
    np.testing.assert_allclose(noise.plus(COV).cov(), cov + COV)
    np.testing.assert_allclose(noise.plus(np.ones(2)).cov(), cov + np.eye(2))
    np.testing.assert_allclose(noise.select(np.array([False, True])).cov(), cov[1:, 1:])
    assert not pf.cov(noise.variable(), noise.variable()).any()


def test_scalar_noise_is_independent_between_sensors():
    np.testing.assert_allclose(as_noise(3, noise=pf.uniform(-3, 3)).cov(), 3 * np.eye(3))
