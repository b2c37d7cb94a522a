import math
import pickle
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, stats

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.polynomials.germs import Isolation
from pcefilt.algebra.polynomials.quadrature import tensor_rule

FAMILIES = (HERMITE, LEGENDRE, Family("laguerre", (3,)), Family("jacobi", (2, 4)))


def arbitrary(shape, rng):
    basis = total_degree_basis(FAMILIES, 2)
    coefficients = rng.standard_normal((*shape, basis.size))
    return pf.RandomVariable.from_coefficients(coefficients, basis, degree=6)


OPERATIONS = [
    lambda x, y: x + y - 2,
    lambda x, y: np.arange(3) - x * [1, 2, 3] / 4,
    lambda x, y: x * y,
    lambda x, y: y**3,
    lambda x, y: x @ y,
    lambda x, y: y @ y,
    lambda x, y: y @ x.T,
    lambda x, y: x @ x.T,
    lambda x, y: np.arange(8.0).reshape(4, 2) @ x,
    lambda x, y: np.arange(24.0).reshape(3, 4, 2) @ x,
    lambda x, y: np.arange(2.0) @ x,
    lambda x, y: x @ np.arange(12.0).reshape(3, 4),
    lambda x, y: x @ np.arange(24.0).reshape(2, 3, 4),
    lambda x, y: x @ [1, 2, 3],
    lambda x, y: y @ np.arange(12.0).reshape(3, 4),
    lambda x, y: np.arange(6.0).reshape(2, 3) @ y,
    lambda x, y: x[..., ::-1][None, 1] + x[[0, 1], [2, 0]].sum() + y[np.array([True, False, True])][1],
    lambda x, y: x.sum(axis=-1) + np.sum(x.reshape(3, 2), axis=0),
]


@pytest.mark.parametrize("operation", OPERATIONS)
def test_operations_agree_with_numpy_at_every_point(operation):
    rng = np.random.default_rng(0)
    x = arbitrary((2, 3), rng)
    y = pf.RandomVariable.from_coefficients(rng.standard_normal((3, 15)), x.basis, x.germs, degree=6)
    points = rng.standard_normal((4, 5))
    expected = [operation(x.evaluate(points)[..., q], y.evaluate(points)[..., q]) for q in range(5)]
    np.testing.assert_allclose(operation(x, y).evaluate(points), np.stack(expected, axis=-1), atol=1e-9)


@pytest.mark.parametrize(("degree", "q"), [(3, 1.0), (4, 0.6)])
def test_truncated_product_is_the_orthogonal_projection(degree, q):
    x, y = arbitrary((2,), np.random.default_rng(1)).truncate(degree, q=q)
    product = x * y
    basis = total_degree_basis(FAMILIES, degree, q)
    nodes, weights = tensor_rule(FAMILIES, [5] * 4)
    expected = basis.evaluate(nodes) @ (x.evaluate(nodes) * y.evaluate(nodes) * weights)
    np.testing.assert_allclose(product.coefficients_on(basis, x.germs), expected, atol=1e-11)
    assert product.var() == pytest.approx((x.evaluate(nodes) * y.evaluate(nodes) - expected[0]) ** 2 @ weights)


def test_a_large_truncated_product_keeps_its_variance():
    square = pf.normal(np.zeros(20), degree=2).sum() ** 2
    assert (square * square).var() == pytest.approx((105 - 9) * 20**4, rel=5e-3)
    assert ((1e4 + square) * (1e4 + square)).mean() == pytest.approx(1e8 + 2e4 * 20 + 3 * 400)


def test_correlations_are_tracked():
    a = pf.normal(1.0, 0.1)
    assert not (a - a).coefficients.any()
    assert (a - pf.normal(1.0, 0.1)).var() == pytest.approx(0.02)
    assert (a / a).std() == 0
    assert pf.cov(pf.stack([a, pf.uniform(), 2 * a]), a) == pytest.approx([0.01, 0, 0.02])


def test_projection_onto_another_basis_follows_the_germs():
    a, b, c = pf.normal(1, 2), pf.uniform(), pf.normal(3, 4)
    target = total_degree_basis((HERMITE, HERMITE), 1)
    assert (a * c + b).coefficients_on(target, c.germs + a.germs) == pytest.approx([3.5, 4, 6])


def test_other_kinds_of_number_and_strangers():
    a = pf.normal(1.0, 0.1)
    assert (Fraction(1, 2) * a).mean() == 0.5
    assert ((a * sp.pi).mean(), (sp.sqrt(2) * a).mean(), (sp.E - a).mean()) == (math.pi, 2**0.5, math.e - 1)
    assert (a * [sp.Rational(1, 2), sp.log(2)]).mean() == pytest.approx([0.5, math.log(2)])
    assert (sp.Integer(1) < a).probability() == pytest.approx(0.5)
    assert (pd.Series([1.0, 2.0]) * a).mean() == pytest.approx([1, 2])
    assert (np.array([a, 2.0]) + a).std() == pytest.approx([0.2, 0.1])
    for misuse in (
        lambda: a + "1",
        lambda: a * None,
        lambda: a * sp.I,
        lambda: sp.Symbol("k") * a,
        lambda: math.exp(a),
        lambda: bool(a),
        lambda: np.equal(a, 1),
    ):
        with pytest.raises(TypeError):
            misuse()


def marked(variable, **fields):
    germs = [replace(germ, **fields) for germ in variable.germs]
    return pf.RandomVariable.from_coefficients(variable.coefficients, variable.basis, germs)


COMBINATIONS = [
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a**b,
    lambda a, b: np.hypot(a, b),
    lambda a, b: np.exp(a) + b,
    lambda a, b: pf.stack([a, b]),
    lambda a, b: np.where([True, False], a, b),
    lambda a, b: np.where((a > 5) & (b > 5), 1, 0),
    lambda a, b: np.linalg.solve(a[None, None], b[None]),
    lambda a, b: a.given(b > 5),
]


@pytest.mark.parametrize("combine", COMBINATIONS)
def test_doubts_of_a_shared_germ_are_kept(combine):
    x = pf.normal(5, 0.1)
    (germ,) = combine(marked(x, doubts=("first",)), marked(x, doubts=("second",))).germs
    assert set(germ.doubts) == {"first", "second"}


@pytest.mark.parametrize(
    "combine",
    [*COMBINATIONS, pf.corr, lambda a, b: pf.cov(np.sin(a), b), lambda a, b: (a > 5).probability(given=b > 5)],
)
def test_rows_without_a_joint_distribution_are_not_combined(combine):
    rows = [marked(pf.normal(5, 0.1), isolation=Isolation(7, row, "These rows are apart.")) for row in (0, 1)]
    with pytest.raises(pf.ModelError, match="rows are apart"):
        combine(*rows)


@pytest.mark.parametrize("operation", [*COMBINATIONS, lambda a, _: a[None].T.truncate(1).rebase() ** 0])
def test_a_subclass_gives_plain_variables(operation):
    class Path(pf.RandomVariable):
        def __init__(self, x):
            super().__init__(x.coefficients, x.basis, x.germs, x._truncation)

    assert type(operation(Path(pf.normal(5, 0.1)), Path(pf.normal(5, 0.1)))) is pf.RandomVariable


def test_correlation_of_two_variables():
    a = pf.normal(0, 3)
    assert pf.corr(pf.stack([a, -a, 1.0]), a + pf.normal(0, 4)) == pytest.approx([0.6, -0.6, 0])
    assert pf.corr(a / 3, np.exp(a / 3)) == pytest.approx(math.expm1(1) ** -0.5)


def test_values_are_immutable():
    source = np.array([1.0, 2.0])
    x = pf.normal().with_coefficients(source)
    source[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        x.coefficients[0] = 5
    assert x.mean() == 1


FUNCTIONS = [np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh, np.atan, np.abs, np.log1p, np.cbrt]
FUNCTIONS += [lambda x: np.tan(x / 2), lambda x: 1 / x, lambda x: x**-2, lambda x: x**1.5, lambda x: 3**x]
FUNCTIONS += [lambda x: x**x, lambda x: x**11, lambda x: x / (1 + x)]


@pytest.mark.parametrize("law", [stats.norm(1, 0.05), stats.uniform(0.5, 1), stats.gamma(9, 0.5, 0.03)])
def test_functions_match_adaptive_quadrature(law):
    x = pf.random_variable(law, degree=10)
    grid = np.linspace(max(law.ppf(1e-16), law.support()[0]), law.isf(1e-16), 4001)
    for function in FUNCTIONS:
        mean = integrate.simpson(function(grid) * law.pdf(grid), x=grid)
        variance = integrate.simpson((function(grid) - mean) ** 2 * law.pdf(grid), x=grid)
        assert (function(x).mean(), function(x).var()) == pytest.approx((mean, variance), rel=1e-6)


def test_function_of_a_gaussian_in_many_germs():
    v = pf.normal(np.zeros(12), np.linspace(0.05, 0.1, 12))
    r = np.exp(v.sum())
    assert r.var() == pytest.approx(math.exp(v.var().sum()) * math.expm1(v.var().sum()), rel=1e-6)
    assert pf.cov(r, v) == pytest.approx(r.mean() * v.var())


def test_function_of_sixteen_uniforms():
    r = np.exp(0.2 * pf.uniform(np.zeros(16), 1, degree=3).sum())
    first, second = math.expm1(0.2) / 0.2, math.expm1(0.4) / 0.4
    assert r.mean() == pytest.approx(first**16, rel=1e-7)
    assert r.sobol() == pytest.approx(first**30 * (second - first**2) / (second**16 - first**32), rel=1e-3)


def test_python_functions_may_branch():
    x = pf.normal(1.0, 0.1)
    assert pf.apply(math.log, x).coefficients == pytest.approx(np.log(x).coefficients, abs=1e-12)
    ramp = pf.uniform(-1, 1, degree=8).apply(lambda value: value if value > 0 else 0)
    assert ramp.mean() == pytest.approx(0.25, abs=1e-5)


def test_cost_follows_the_terms_present():
    assert sum(pf.normal() for _ in range(200)).basis.size == 201
    assert np.sin(pf.normal(np.ones(50), 0.1)).basis.size == 1 + 50 * 4
    assert (pf.normal(np.ones(50), 0.1) ** 2).basis.size == 1 + 50 * 2
    wide = np.exp(0.01 * pf.normal(np.zeros(200)).sum())  # 70,058,751 terms at degree 4
    assert (wide.basis.size, wide.std()) == (201, pytest.approx(stats.lognorm(0.02**0.5).std()))
    assert np.exp(0.01 * pf.normal(np.zeros(200)).sum().truncate(3, q=0.5)).basis.size == 601


def test_high_orders_keep_their_precision():
    def moment(n):
        even = range(0, n + 1, 2)
        return sum(math.comb(n, k) * Fraction(10) ** (n - 2 * k) * math.prod(range(1, k, 2)) for k in even)

    sixth = pf.normal(10, 0.1, degree=6) ** 6
    assert sixth.var() == pytest.approx(float(moment(12) - moment(6) ** 2), rel=1e-13)
    twentieth = pf.normal(degree=20) ** 20
    assert twentieth.moment(2) == pytest.approx(math.prod(range(1, 40, 2)), rel=1e-12)
    exact = [math.exp(0.5) / math.sqrt(math.factorial(k)) for k in range(21)]
    assert pf.lognormal(0, 1, degree=20).coefficients == pytest.approx(exact, abs=1e-14)


@pytest.mark.parametrize("function", [np.log, np.sqrt, lambda x: 1 / x, lambda x: x**0.5, lambda x: x.apply(math.log)])
def test_ill_defined_operations_are_reported(function):
    with pytest.raises(pf.ModelError, match=r"ill-defined.*probability 0\.16"):
        function(pf.normal(1, 1))
    with pytest.warns(pf.AccuracyWarning) as caught:
        result = function(pf.normal(1, 0.3))
    assert "ill-defined" in str(caught[0].message)
    assert np.isfinite(result.coefficients).all()


def test_functions_see_the_exact_lognormal():
    x = pf.lognormal(0.5, 0.8)
    assert np.log(x).coefficients == pytest.approx([0.5, 0.8, 0, 0, 0], abs=1e-12)
    assert (1 / x).mean() == pytest.approx(math.exp(-0.5 + 0.32))


def test_a_variable_stays_correlated_in_another_process():
    a = pf.normal(1.0, 0.5)
    script = (
        "import pickle, sys, pcefilt as pf; fresh = [pf.normal() for _ in range(3)];"
        "a = pickle.load(sys.stdin.buffer);"
        "pickle.dump((2 * a + sum(fresh), pf.lognormal(0, 0.3)), sys.stdout.buffer)"
    )
    run = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(a), capture_output=True, check=True)
    relative, stranger = pickle.loads(run.stdout)
    assert (relative - 2 * a).var() == pytest.approx(3)
    assert pf.cov(stranger, a) == 0
    assert stranger.quantile(0) == 0


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: pf.normal(0, -1), "std .* negative"),
        (lambda: pf.normal(np.nan), "mean must be finite"),
        (lambda: pf.normal([1, 2], [1, 2, 3]), "broadcast"),
        (lambda: pf.normal(degree=0), "degree"),
        (lambda: pf.uniform(3, 2), "lower"),
        (lambda: pf.multivariate_normal([0, 0], [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: pf.multivariate_normal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: pf.normal([1, 2]) + np.ones(3), r"\(2,\) and \(3,\)"),
        (lambda: np.ones((3, 3)) @ pf.normal([1, 2]), "matrix product"),
        (lambda: pf.normal() / 0, "zero"),
        (lambda: pf.stack([pf.normal(), pf.normal([1, 2])]), "shapes"),
        (lambda: pf.normal().quantile(95), "between 0 and 1"),
        (lambda: pf.normal().sample(2.5), "whole number"),
        (lambda: pf.normal().sample(10**13), "Draw it in parts"),
        (lambda: pf.normal([1, 2]).reshape(3), "cannot take the shape"),
        (lambda: pf.normal([1, 2]).broadcast_to((3,)), "broadcast"),
        (lambda: np.maximum(pf.normal([1, 2]), np.ones(3)), "broadcast"),
        (lambda: np.where([True] * 3, pf.normal([1, 2]), 0), "broadcast"),
        (lambda: np.sum(pf.normal([1, 2]), where=[True] * 3), "broadcast"),
        (lambda: np.max(pf.normal([1, 2])[:0]), "no components"),
        (lambda: pf.concatenate([pf.normal([1, 2]), np.eye(2)]), "shapes"),
        (lambda: pf.normal(np.zeros((1000, 1))) * np.ones(1000), "past the limit"),
        (lambda: pf.normal(1, 0).pdf(1), "constant"),
        (lambda: pf.normal().apply(lambda x: [x, x]), "one number"),
        (lambda: pf.random_variable(stats.gamma), "needs its parameters"),
        (lambda: pf.random_variable(stats.norm(0, -1)), "invalid parameters"),
        (lambda: pf.random_variable("normal"), "expected a chaospy"),
    ],
)
def test_bad_input_is_named(misuse, message):
    with pytest.raises(pf.ModelError, match=message):
        misuse()


@pytest.mark.parametrize(
    "use",
    [
        lambda x, cells: x + cells,
        lambda x, cells: x * cells[1],
        lambda x, cells: x - list(cells),
        lambda x, cells: x > cells,
        lambda x, cells: np.multiply(cells, x),
        lambda x, cells: np.dot(x, cells),
        lambda x, cells: x + (cells * x),
        lambda x, cells: pf.normal(cells, 1),
        lambda x, cells: pf.from_samples(np.ma.concatenate([cells] * 20)),
    ],
)
def test_the_number_under_a_mask_is_never_used(use):
    cells = np.ma.array([1.0, 999.0, 3.0], mask=[False, True, False])
    with pytest.raises(pf.ModelError, match="masked cells"):
        use(pf.normal(np.zeros(3), 1), cells)


def test_a_masked_array_without_masked_cells_is_an_array():
    assert (pf.normal(np.zeros(2), 1) + np.ma.array([1.0, 3.0])).mean().tolist() == [1, 3]
