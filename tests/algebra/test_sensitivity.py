import math

import chaospy
import numpy as np
import pytest
import static_problems
from scipy import stats

import pcefilt as pf
from pcefilt.algebra.functions import from_function


@pytest.mark.parametrize(("degree", "tolerance"), [(4, 2e-3), (14, 1e-6)])
def test_the_table_of_the_ishigami_function(degree, tolerance):
    y = static_problems.ishigami(*pf.uniform(-math.pi, [math.pi] * 3, name=["x", "y", "z"], degree=degree))
    parts = np.array([(1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * math.pi**8 / 22500])
    first, second, joint = parts / parts.sum()
    table = y.sensitivity(order=2)
    assert list(table.index) == ["x", "y", "z", "x, y", "x, z", "y, z"]
    assert list(table["first"]) == pytest.approx([first, second, 0, 0, joint, 0], abs=tolerance)
    assert list(table["total"]) == pytest.approx([first + joint, second, joint, 0, joint, 0], abs=tolerance)


def test_correlated_gaussian_inputs_count_what_they_tell_of_each_other():
    w = pf.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]])
    assert w.sum().sobol(w[0], w[1]) == pytest.approx([0.9, 0.9], abs=1e-3)
    assert w[0].sobol(np.exp(w[1]), w) == pytest.approx([0.64, 1], abs=1e-3)


def test_other_correlated_inputs_are_refused():
    a, b = pf.uniform(), pf.uniform()
    with pytest.raises(pf.ModelError, match="correlated"):
        (a + b).sobol(a, a * b)


def test_every_constructor_takes_a_name():
    draws = np.random.default_rng(0).standard_normal((500, 2))
    inputs = [
        pf.normal([0, 0], 1, name="n"),
        pf.lognormal(0, 0.1, name="l"),
        pf.uniform(),
        pf.multivariate_normal([0, 0], [[2, 1], [1, 2]], name="m"),
        pf.multivariate_normal([0, 0], [[2, 1], [1, 2]]),
        pf.random_variable(stats.gamma([1, 2]), name=["g", "h"]),
        pf.from_samples(draws, name="s"),
        pf.random_field([0, 1], [[1, 0.5], [0.5, 1]], name="f"),
        pf.from_chaospy(chaospy.variable(), chaospy.Normal(), name="c"),
        pf.RandomVariable.from_hermite([0, 1], name="e"),
    ]
    total = sum(x.sum() for x in inputs)
    table = total.sensitivity()
    assert list(table.index) == ["n[0]", "n[1]", "l", "input 4", "m", "input 6", "g", "h", "s", "f", "c", "e"]
    assert table.loc["m", "first"] == pytest.approx(6 / total.var())
    assert inputs[0].sensitivity().loc[1, "total"].to_dict() == {"n[0]": 0, "n[1]": 1}
    for misuse in (lambda: pf.normal(name=3), lambda: pf.normal([0, 0], name=["a"])):
        with pytest.raises(pf.ModelError, match="name must be"):
            misuse()


def lognormal_product(spreads, degree):
    """Return rows of exp(a ξ₁ + b ξ₂ + c ξ₃) with their series, their indices, and a list of the points used."""
    x = pf.normal(np.zeros(3), degree=degree)
    points = []

    def function(germs):
        points.append(germs.shape[1])
        return np.exp(spreads @ germs)

    y = from_function(function, x.germs, (len(spreads),), series=np.exp(spreads @ x))
    points.clear()
    whole = np.expm1(np.sum(spreads**2, axis=1, keepdims=True))
    first = np.expm1(spreads**2) / whole
    total = 1 - np.expm1(np.sum(spreads**2, axis=1, keepdims=True) - spreads**2) / whole
    return y, np.column_stack([first.ravel(), total.ravel()]), points


def test_a_good_series_gives_the_indices_after_a_few_hundred_points():
    y, expected, points = lognormal_product(np.outer(np.linspace(0.1, 1, 41), [0.5, 0.4, 0.2]), 4)
    np.testing.assert_allclose(y.sensitivity(), expected, atol=0.005)
    assert sum(points) < 1000


def test_a_series_that_lacks_the_tails_is_not_trusted():
    y, expected, points = lognormal_product(np.array([[0.1, 0.1, 0.1], [1.2, 0.8, 0.3]]), 4)
    np.testing.assert_allclose(y.sensitivity(), expected, atol=0.005)
    assert sum(points) < 20_000


def test_a_series_with_the_right_variance_in_the_wrong_terms_is_not_trusted():
    x = pf.normal(np.zeros(2))
    y = from_function(lambda germs: germs.sum(axis=0), x.germs, series=1.03 * x[0] + 0.969 * x[1])
    assert y.sobol() == pytest.approx([0.5, 0.5], abs=0.005)


def test_a_function_that_is_often_undefined_is_refused():
    x = pf.normal(np.zeros(2))
    y = from_function(lambda germs: np.sqrt(1 + germs[0]) + germs[1], x.germs, series=x.sum())
    with pytest.raises(pf.ModelError, match="ill-defined"):
        y.sensitivity()
