import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pcefilt as pf

VARIABLES = {
    "scalar": lambda: pf.normal(1, 0.3) * pf.uniform(),
    "constant": lambda: pf.stack([1.0, 2.0]),
    "singular": lambda: np.array([[1e-9, 0], [1e9, 2e9], [3e-9, 0], [0, 0]]) @ pf.normal([1, 2]) ** 2,
    "functions": lambda: np.exp(np.array([[0.3, 0], [0.2, 0.2], [0.3, 0]]) @ pf.normal([0, 0])),
    "matrix": lambda: pf.uniform(np.zeros((2, 2)), 1, degree=2) + pf.normal(),
}


@pytest.mark.parametrize("method", ["gaussian", "nataf"])
@pytest.mark.parametrize("name", VARIABLES)
def test_rebase_keeps_the_mean_and_covariance(name, method):
    x = VARIABLES[name]()
    rebased = x.rebase(method)
    assert (rebased.shape, len(rebased.germs), rebased.degree) == (x.shape, x.size, x.degree)
    assert set(rebased.germs).isdisjoint(x.germs)
    np.testing.assert_allclose(rebased.mean(), x.mean(), rtol=1e-12)
    np.testing.assert_allclose(rebased.cov(), x.cov(), rtol=1e-7)


def test_nataf_keeps_the_skew_of_any_family():
    x = pf.stack([pf.random_variable(stats.gamma(4)), -pf.lognormal(0, 0.3), pf.uniform()])
    assert x.rebase("nataf").skew() == pytest.approx([1, -stats.lognorm(0.3).stats("s"), 0], abs=0.02)
    assert x.rebase().skew() == pytest.approx([0, 0, 0], abs=1e-12)
    thesis_example = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    assert thesis_example.rebase("nataf").skew() == pytest.approx(1.515, rel=0.05)
    with pytest.raises(pf.ModelError, match="nataf"):
        x.rebase("skewed")


def test_rebase_keeps_doubts():
    x = pf.normal([0, 0])
    x = pf.RandomVariable.from_coefficients(x.coefficients, x.basis, [replace(x.germs[0], doubts=("why",)), x.germs[1]])
    assert [germ.doubts for germ in x.rebase().germs] == [("why",)] * 2


def update(x, z):
    y = np.sin(x[0]) + pf.normal(0, 0.05)
    return x + pf.cov(x, y) / y.var() * (z - y)


@pytest.mark.parametrize("std", [0.1, 0.5, 2.0])
def test_a_step_with_a_nonlinear_sensor_matches_the_closed_form(std):
    prior = np.array([[1.0, 0.5], [0.5, 2.0]]) * std**2
    damping = math.exp(-(std**2) / 2)
    predicted = math.sin(0.8) * damping
    variance = (1 - math.cos(1.6) * damping**4) / 2 - predicted**2 + 0.05**2
    gain = prior[0] * math.cos(0.8) * damping / variance
    x = update(pf.multivariate_normal([0.8, 0], prior), 0.6).rebase()
    assert x.mean() == pytest.approx([0.8, 0] + gain * (0.6 - predicted), rel=1e-7)
    assert x.cov() == pytest.approx(prior - np.outer(gain, gain) * variance, rel=1e-6)


def advance(x):
    x = pf.stack([x[0] + 0.1 * x[1], x[1] - 0.1 * x[0] * x[1]])
    return x.with_coefficients(x.coefficients)


def test_a_loop_without_rebase_gets_one_hint():
    x = pf.normal([0.8, 0], 0.1, degree=1)
    with pytest.warns(pf.AccuracyWarning, match=r"x\.rebase\(\)") as caught:
        for _ in range(8):
            x = update(advance(x), 0.7)
    assert len(caught) == 1


def test_a_loop_with_rebase_and_repeated_covariances_get_no_hint():
    x = pf.normal([0.8, 0], 0.1, degree=2)
    for _ in range(12):
        x = update(advance(x), 0.7).rebase()
    assert x.basis.size == 3
    square = pf.normal(np.zeros(8)).sum() ** 2
    for _ in range(12):
        assert pf.cov(square, square + pf.normal()) == pytest.approx(128)
