"""chaospy distributions that are built from one another, against closed forms."""

import chaospy as cp
import numpy as np
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.filters.updates.measurement import as_prior

x, y, z = sp.symbols("x y z")
COV = np.array([[1.0, 0.6], [0.6, 2.0]])
a, b, u = cp.Normal(0, 1), cp.Normal(1, 2), cp.Uniform(1, 2)
pair, gammas, joint = cp.MvNormal([1, 2], COV), cp.Gamma([2, 3]), cp.J(a, b)
RELATED = {
    "multiple": (a, 2 * a, [0, 0], [[1, 2], [2, 4]]),
    "negative": (-a, 1 + a, [0, 1], [[1, -1], [-1, 1]]),
    "sum": (a + b, b, [1, 1], [[5, 4], [4, 4]]),
    "unnamed parent": (2 * a, 3 * a, [0, 0], [[4, 6], [6, 9]]),
    "product": (u * b, u, [1.5, 1.5], [[35 / 3 - 2.25, 1 / 12], [1 / 12, 1 / 12]]),
    "square": (u, u**2, [1.5, 7 / 3], [[1 / 12, 1 / 4], [1 / 4, 34 / 45]]),
    "components": (pair[0], pair[1], [1, 2], COV),
    "joint": (joint[1], joint[0] + joint[1], [1, 1], [[4, 4], [4, 5]]),
    "vector parameter": (gammas[1], gammas[0] + gammas[1], [3, 5], [[3, 3], [3, 5]]),
    "random mean": (a, cp.Normal(a, 2), [0, 0], [[1, 1], [1, 5]]),
    "random bound": (u, cp.Uniform(0, u), [1.5, 0.75], [[1 / 12, 1 / 24], [1 / 24, 7 / 9 - 0.5625]]),
    "random shape": (u, cp.Gamma(u + 20), [1.5, 21.5], [[1 / 12, 1 / 12], [1 / 12, 21.5 + 1 / 12]]),
    "random centre": (b, cp.MvNormal(joint, COV)[1], [1, 1], [[4, 4], [4, 6]]),
    "one object twice": (b, b, [1, 1], [[4, 0], [0, 4]]),
    "copies": (*cp.Iid(2 * a, 2), [0, 0], [[4, 0], [0, 4]]),
}


@pytest.mark.parametrize("name", RELATED)
def test_what_distributions_share_stays_shared(name):
    first, second, mean, cov = RELATED[name]
    in_prior = pf.propagate(pf.Model({x: 0, y: 0}), {x: first, y: second}, [0], degree=4).final.vector()
    in_list = as_prior([first, second], "x")
    for vector in (in_prior, in_list):
        np.testing.assert_allclose(vector.mean(), mean, atol=1e-6)
        np.testing.assert_allclose(vector.cov(), cov, rtol=1e-5, atol=1e-6)


def test_a_vector_entry_shares_with_a_scalar_one():
    final = pf.propagate(pf.Model({x: 0, y: 0, z: 0}), {(x, y): pair, z: 2 * pair[1]}, [0]).final
    np.testing.assert_allclose(final.cov().loc["z"], [1.2, 4, 8], rtol=1e-9)


def test_a_repeated_object_that_another_depends_on_is_refused():
    with pytest.raises(pf.ModelError, match="given 2 times"):
        pf.update([a, a, 2 * a], pf.normal(), 0.0, noise_std=1.0)


@pytest.mark.parametrize(
    ("vector", "scalars"),
    [
        (cp.Gamma([2, 3]), [cp.Gamma(2), cp.Gamma(3)]),
        (cp.Gamma([2, 3], [1, 4], 1), [cp.Gamma(2, 1, 1), cp.Gamma(3, 4, 1)]),
        (cp.Gamma([2, 2], 3), [cp.Gamma(2, 3), cp.Gamma(2, 3)]),
        (cp.Weibull([2, 3]), [cp.Weibull(2), cp.Weibull(3)]),
        (cp.LogNormal(0, [0.1, 0.2]), [cp.LogNormal(0, 0.1), cp.LogNormal(0, 0.2)]),
        (2 * cp.Gamma([20, 30]), [2 * cp.Gamma(20), 2 * cp.Gamma(30)]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_vector_parameters_give_independent_components(vector, scalars):
    variable, levels = pf.random_variable(vector), [0.05, 0.5, 0.95]
    assert variable.shape == (2,)
    assert variable.corr()[0, 1] == pytest.approx(0, abs=1e-12)
    for component, scalar in zip(variable, scalars, strict=True):
        np.testing.assert_allclose(component.quantile(levels), scalar.inv(levels), rtol=1e-6)
