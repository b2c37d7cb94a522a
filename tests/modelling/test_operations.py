import math

import numpy as np
import pytest
import sympy as sp
from scipy import special

import pcefilt as pf
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.operations import OPERATIONS
from pcefilt.modelling.source_code import to_code
from pcefilt.modelling.tables import Lookup, Table
from pcefilt.solvers.codegen.scalar_code import namespace

x, y = sp.symbols("x y")
TABLE = Table([0, 0.2, 0.5, 2], [1, 0, 2, 3], "cubic")
BUILT = {
    sp.Piecewise: sp.Piecewise((x, x < y), (y, True)),
    sp.polygamma: sp.polygamma(1, x),
    Lookup: Lookup(x, TABLE, 0),
    sp.And: (x < y) & (x > 0),
    sp.Or: (x > y) | (x > 0),
    sp.Not: ~((x < y) & (x > 0)),
    sp.ITE: sp.ITE(x < y, x > 0, y < 0),
}
BINARY = (sp.Add, sp.Mul, sp.Pow, sp.atan2, sp.Mod, sp.Min, sp.Max, sp.core.relational.Relational)
OUTSIDE_UNIT_INTERVAL = (sp.asec, sp.acsc, sp.acosh, sp.acoth)


@pytest.mark.parametrize("operation", [each for each in OPERATIONS if each.__name__ not in ("ExprCondPair", "Table")])
def test_each_operation_has_code_that_agrees_with_sympy(operation):
    if (expression := BUILT.get(operation)) is None:
        expression = operation(x, y) if issubclass(operation, BINARY) else operation(x)
    assert type(expression) is operation
    values = {"x": 1.3 if operation in OUTSIDE_UNIT_INTERVAL else 0.3, "y": 0.7}
    value = eval(
        to_code(expression, {x: "x", y: "y", TABLE: "table"}),
        namespace(compiled=True),
        values | {"table": TABLE.packed},
    )
    value = value[1] if isinstance(value, tuple) else value  # whether a condition holds
    exact = expression.subs(values)
    exact = float(exact if exact.is_number else bool(exact))
    assert float(value) == pytest.approx(exact, rel=1e-13)
    (in_arrays,) = as_function([expression])({name: [value, value] for name, value in values.items()})
    np.testing.assert_allclose(in_arrays, [exact, exact], rtol=1e-13)


CONSTANTS = [
    (sp.log(10**23), 23 * math.log(10)),
    (sp.log(10**400), 400 * math.log(10)),
    (sp.sqrt(10**41), 10**20.5),
    (sp.Integer(10**23), 1e23),
    (sp.Rational(1, 10**23), 1e-23),
    (sp.Rational(10**400 + 1, 3 * 10**400), 1 / 3),
    (sp.Rational(1, 10**400), 0.0),
    (sp.atan(10**30) / sp.loggamma(sp.Rational(10**20, 3)), math.pi / 2 / math.lgamma(1e20 / 3)),
    (sp.zeta(3) * sp.EulerGamma, special.zeta(3) * np.euler_gamma),
    (sp.besselj(0, 1), special.j0(1)),
]


def test_any_constant_works_in_kernels_starts_and_saved_files(tmp_path):
    states = sp.symbols(f"z:{len(CONSTANTS)}")
    terms = {state: constant * x for state, (constant, _) in zip(states, CONSTANTS, strict=True)}
    model = pf.Model.discrete({x: x} | terms)
    expected = [2 * value for _, value in CONSTANTS]
    pf.propagate(model, {x: 2} | dict.fromkeys(states, 0), [0, 1]).save(tmp_path / "saved")
    starts = {state: term.subs(x, y) for state, term in terms.items()}
    for each in (model, pf.load(tmp_path / "saved").model):
        table = each.simulate({x: 2, y: 2} | starts, [0, 1])
        np.testing.assert_allclose(table[[state.name for state in states]], [expected, expected], rtol=1e-14)


def test_huge_numbers_in_exponents_and_switches():
    expressions = [x ** (10**23), x ** sp.Rational(1, 10**23), sp.floor(x / 10**23), sp.Mod(x, 10**23), x < 10**23]
    assert as_function(expressions)({"x": 0.5}) == [0, 1, 0, 0.5, True]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (10**400 * x, "1.00E.400, which is too large for a float"),
        (sp.I * x, "sympy.Symbol..I"),
        (sp.asin(2) * x, "asin.2., which is not a finite real number"),
        (sp.Piecewise((sp.oo, x > 1), (0, True)), "not a finite real number"),
        (sp.besselj(0, x), "uses besselj"),
        (sp.polygamma(y, x), "its order must be a whole number"),
    ],
)
def test_what_cannot_be_compiled_is_named(rate, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.Model({x: rate})


@pytest.mark.parametrize("integrator", [pf.Adaptive(), pf.Implicit()])
def test_the_real_part_that_sympy_brings_in_is_the_value_itself(integrator):
    model = pf.Model({x: sp.Abs(sp.exp(-(x**y)))})
    final = model.simulate({x: 1, y: 1}, [0, 2], integrator=integrator)["x"].iloc[-1]
    assert final == pytest.approx(math.log(2 + math.e), rel=1e-8)
