import pytest
import sympy as sp

from pcefilt.modelling.operations import OPERATIONS
from pcefilt.modelling.tables import Lookup, Table
from pcefilt.solvers.codegen.scalar_code import namespace, to_code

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
    assert float(value) == pytest.approx(float(exact if exact.is_number else bool(exact)), rel=1e-13)
