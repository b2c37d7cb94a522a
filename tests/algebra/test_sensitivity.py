import math

import chaospy
import numpy as np
import pytest
import static_problems
from scipy import stats

import pcefilt as pf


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
