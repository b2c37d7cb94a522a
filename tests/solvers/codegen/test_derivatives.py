"""Every operation must survive being differentiated: for process noise, implicit steps and tangent models."""

import numpy as np
import pytest
import sympy as sp
from scipy import special

import pcefilt as pf
from pcefilt.modelling.operations import OPERATIONS, check_supported
from pcefilt.modelling.source_code import to_code
from pcefilt.modelling.tables import Lookup, Table
from pcefilt.solvers.codegen.scalar_code import namespace, partial_derivative

x = sp.Symbol("x", real=True)
TABLE = Table([0, 0.2, 0.5, 0.9, 2], [1, 0, 2, 1, 3], "cubic")
BINARY = (sp.Add, sp.Mul, sp.Pow, sp.atan2, sp.Mod, sp.Min, sp.Max)


def applied(operation, argument):
    if operation in BINARY:
        return operation(argument, x**2 + 0.2)
    if operation is sp.Piecewise:
        return sp.Piecewise((argument**2, argument < 1), (x, True))
    if operation is Lookup:
        return Lookup(argument, TABLE, 0)
    if operation is sp.polygamma:
        return sp.polygamma(1, argument)
    return operation(argument + (operation in (sp.asec, sp.acsc, sp.acosh, sp.acoth)) * 1)


def value(expression, at):
    names, values = {x: "x", TABLE: "table"}, {"x": np.float64(at), "table": TABLE.packed}
    return eval(to_code(expression, names), namespace(compiled=False), values)


FUNCTIONS = [each for each in OPERATIONS if issubclass(each, sp.Expr) and each is not Table]


@pytest.mark.parametrize("operation", FUNCTIONS)
@pytest.mark.parametrize("argument", [x, sp.sqrt(x), -sp.log(x) / 2])
def test_two_derivatives_agree_with_differences(operation, argument):
    expression = applied(operation, argument)
    for _ in range(2):
        difference = (value(expression, 0.3 + 1e-6) - value(expression, 0.3 - 1e-6)) / 2e-6
        expression = partial_derivative(expression, x)
        check_supported(expression, "The derivative")
        assert value(expression, 0.3) == pytest.approx(difference, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("order", range(4))
def test_polygamma(order):
    points = [-7.3, -0.6, 1e-3, 0.5, 3.0, 14.9, 40.0, 1e8]
    values = [value(sp.polygamma(order, x), at) for at in points]
    np.testing.assert_allclose(values, special.polygamma(order, points), rtol=1e-12)


@pytest.mark.parametrize("integrator", [None, pf.Implicit()])
@pytest.mark.slow
def test_loggamma_with_a_diffusion_has_the_spread_of_its_linearisation(integrator):
    model = pf.Model({x: -sp.loggamma(x)}, diffusion={x: 0.01})
    final = pf.propagate(model, {x: 2.0}, [0, 30], integrator=integrator).final[x]
    assert final.std() == pytest.approx(0.01 / np.sqrt(2 * (1 - np.euler_gamma)), rel=2e-3)


@pytest.mark.slow
def test_all_operations_compile_with_noise_implicit_steps_and_the_tangent_model():
    rate = sp.Add(*(applied(operation, x) for operation in FUNCTIONS)) / 1000
    arguments = (pf.Model({x: rate}, diffusion={x: 1e-4}), {x: pf.normal(0.3, 1e-4)}, ([0.0, 0.1], [[0.3], [0.303]]))
    tangent = pf.PseudoTimeSmoother(linearisation="jacobian")
    results = [
        pf.smooth(*arguments, noise_std=0.01, **options).final[x]
        for options in ({"method": pf.PseudoTimeSmoother()}, {"method": tangent, "integrator": pf.Implicit()})
    ]
    assert results[1].mean() == pytest.approx(results[0].mean(), abs=1e-6)
    assert results[1].std() == pytest.approx(results[0].std(), rel=1e-2)
