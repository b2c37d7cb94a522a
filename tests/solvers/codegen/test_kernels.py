"""The generated kernels against dense tensors and tensor-grid quadrature."""

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.polynomials.quadrature import tensor_rule
from pcefilt.algebra.series.transforms import IDENTITY, Transform
from pcefilt.models import lorenz96
from pcefilt.solvers.codegen.galerkin_plan import Plan
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import projection_of
from pcefilt.solvers.solver import Interval

x, y, z, p, k = sp.symbols("x y z p k")
FAMILIES = [HERMITE, LEGENDRE, Family("laguerre", (2.5,)), Family("jacobi", (2.0, 3.0))]
POLYNOMIAL = pf.Model.discrete({x: p * (y - x) + k, y: x * (k - z) - y**2 + x * z, z: p * x * y - k * (z + 1) ** 3})
STEP = Interval(0.0, 1.0, np.zeros(0), np.zeros(0))


def one_step(model, known, basis, coefficients, unroll=False):
    system = projection_of(Dynamics(model, known), None, basis, [IDENTITY] * len(coefficients), unroll=unroll)
    return system.advance(coefficients, STEP)


def dense_product(basis):
    nodes, weights = tensor_rule(basis.families, [2 * basis.degree + 1] * len(basis.families))
    values = basis.evaluate(nodes)
    tensor = np.einsum("iq,jq,kq->ijk", values * weights, values, values, optimize=True)
    return lambda a, b: np.einsum("ijk,i,j->k", tensor, a, b)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_products_equal_the_dense_form_on_random_bases(seed):
    rng = np.random.default_rng(seed)
    unroll = seed < 2  # each unrolled basis is compiled anew
    families = tuple(FAMILIES[i] for i in rng.integers(4, size=2 if unroll else rng.integers(1, 5)))
    basis = total_degree_basis(
        families, int(rng.integers(2, 4) if unroll else rng.integers(1, 5)), rng.choice([1.0, 0.7])
    )
    X, Y, Z, P = coefficients = rng.standard_normal((4, basis.size))
    times, one = dense_product(basis), np.eye(basis.size)[0]
    expected = [
        times(P, Y - X) + 0.7 * one,
        times(X, 0.7 * one - Z) - times(Y, Y) + times(X, Z),
        times(times(X, Y), P) - 0.7 * times(times(Z + one, Z + one), Z + one),
        P,
    ]
    np.testing.assert_allclose(
        one_step(POLYNOMIAL, {"k": 0.7}, basis, coefficients, unroll), expected, rtol=1e-10, atol=1e-10
    )


@pytest.mark.parametrize(
    "basis",
    [
        total_degree_basis((HERMITE,) * 4, 3),
        total_degree_basis((HERMITE, LEGENDRE, HERMITE, FAMILIES[2]), 3),
        total_degree_basis(tuple(FAMILIES[1:]), 3),
        Basis((HERMITE, HERMITE), [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [3, 0]]),
        total_degree_basis((HERMITE,) * 2, 1),
    ],
    ids=["symmetric", "partly symmetric", "no two germs alike", "lopsided", "no triples"],
)
@pytest.mark.parametrize("parameter_terms", [0, 1, 3, None])
def test_mirror_images_and_short_parameters_leave_out_no_triple(basis, parameter_terms):
    model = pf.Model.discrete({x: p * (y - x), y: x * (p - z), z: x * y - z * p})
    X, Y, Z, P = coefficients = np.random.default_rng(0).standard_normal((4, basis.size))
    P[len(P[:parameter_terms]) :] = 0.0
    times = dense_product(basis)
    expected = [times(P, Y - X), times(X, P - Z), times(X, Y) - times(Z, P), P]
    np.testing.assert_allclose(one_step(model, {}, basis, coefficients), expected, rtol=1e-10, atol=1e-10)


def test_a_lognormal_parameter_has_terms_in_its_own_germ_alone():
    basis = total_degree_basis((HERMITE,) * 2, 3)
    coefficients = np.zeros((2, basis.size))
    coefficients[0, 0] = 1.0
    coefficients[1, 2] = 0.3
    transforms = [IDENTITY, Transform(lower=0.0)]
    projection = projection_of(Dynamics(pf.Model.discrete({x: p * x}), {}), None, basis, transforms)
    found = projection.advance(coefficients, STEP)[0]
    is_own = basis.indices.sum(axis=1) == basis.indices[:, 1]
    assert not found[~is_own].any()
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    polynomials = np.polynomial.hermite_e.hermevander(nodes, 3) / np.sqrt([1, 1, 2, 6])
    np.testing.assert_allclose(found[is_own], weights * np.exp(0.3 * nodes) @ polynomials / weights.sum(), rtol=1e-12)


def test_a_long_model_is_split_into_functions_and_full_vectors():
    model = pf.Model.discrete(lorenz96.build(51)[0].equations)
    basis = total_degree_basis((HERMITE,) * 2, 2)
    X, times = np.random.default_rng(0).standard_normal((51, basis.size)), dense_product(basis)
    expected = [times(X[(i + 1) % 51] - X[i - 2], X[i - 1]) - X[i] + 8 * np.eye(basis.size)[0] for i in range(51)]
    np.testing.assert_allclose(one_step(model, {"F": 8.0}, basis, X), expected, atol=1e-12)


def test_products_are_shared_and_known_parameters_need_none():
    plan = Plan([k * x * y - x, p * x * y + k**2 * y, sp.exp(x) * k, x - sp.exp(x)], [x, y, p])
    assert next((product.left, product.right) for product in plan.products) == (x, y)
    assert len(plan.products) == 2
    assert list(plan.quadratures) == [sp.exp(x)]


def test_every_elementary_function_is_evaluated_and_projected():
    functions = [
        *(
            f(x)
            for f in (
                sp.exp,
                sp.log,
                sp.sqrt,
                sp.sin,
                sp.cos,
                sp.tan,
                sp.cot,
                sp.sec,
                sp.csc,
                sp.asin,
                sp.acos,
                sp.atan,
            )
        ),
        *(
            f(x)
            for f in (
                sp.sinh,
                sp.cosh,
                sp.tanh,
                sp.coth,
                sp.sech,
                sp.csch,
                sp.asinh,
                sp.atanh,
                sp.acot,
                sp.asech,
                sp.acsch,
            )
        ),
        *(f(x + 1) for f in (sp.acosh, sp.asec, sp.acsc, sp.acoth, sp.erf, sp.erfc, sp.gamma, sp.loggamma, sp.sinc)),
        *(f(x - 0.45) for f in (sp.Abs, sp.sign, sp.Heaviside, sp.floor, sp.ceiling)),
        sp.Min(x, 0.5, k),
        sp.Max(x, 0.5),
        sp.Mod(x, 0.21),
        sp.atan2(x, -k),
        sp.Piecewise((x, (x < 0.45) & (k > 0)), (k, (x > 0.55) | (k < 0)), (x**2, True)),
        x**k / (1 + x) ** 2 + 2**x + x ** sp.Rational(-3, 2) + sp.pi,
    ]
    model = pf.Model({x: 0}, observe={f"f{i}": function for i, function in enumerate(functions)})
    basis = total_degree_basis((LEGENDRE,), 4)
    system = projection_of(Dynamics(model, {"k": 0.7}), None, basis, [IDENTITY])
    readings = system.observe(np.array([[0.5, 0.1, 0, 0, 0]]), 0.0, np.zeros(0))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    values = np.array([[float(f.subs({x: 0.5 + 0.1 * 3**0.5 * node, k: 0.7})) for node in nodes] for f in functions])
    polynomials = np.polynomial.legendre.legvander(nodes, 4) * np.sqrt(2 * np.arange(5) + 1)
    np.testing.assert_allclose(readings, values * weights / 2 @ polynomials, atol=1e-12)


def test_the_displayed_galerkin_system_is_the_compiled_one():
    prior = {x: pf.normal(1, 0.1), y: 2, z: 1, p: pf.uniform(0, 1), k: 0.7}
    basis = total_degree_basis((HERMITE, LEGENDRE), 2)
    coefficients = np.random.default_rng(1).standard_normal((4, basis.size))
    system = POLYNOMIAL.galerkin_system(prior)
    unknowns = [*system.initial, *(symbol for symbol in system.known if symbol.name.startswith("p_"))]
    values = system.known | dict(zip(unknowns, coefficients.ravel(), strict=True))
    shown = [float(equation.rhs.xreplace(values)) for equation in system]
    np.testing.assert_allclose(shown, one_step(POLYNOMIAL, {"k": 0.7}, basis, coefficients)[:3].ravel(), rtol=1e-10)
