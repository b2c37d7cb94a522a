"""The kernels that go straight to vector code, against the same source as NumPy runs it."""

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.modelling.array_code import as_function
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.compilation.machine_code import MachineFunction
from pcefilt.solvers.codegen.gradient import Gradient
from pcefilt.solvers.codegen.lane_kernels import lane_kernel
from pcefilt.solvers.codegen.scalar_code import partial_derivative
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Interval, solver_of

x, y, p, k, u, t = sp.symbols("x y p k u t", real=True)
FUNCTIONS = (sp.exp, sp.log, sp.sqrt, sp.sin, sp.tan, sp.acos, sp.tanh, sp.erf, sp.Abs, sp.sign, sp.floor, sp.Heaviside)
FORMULAS = [
    *(function(x) for function in FUNCTIONS),
    k * x**5 / (p + y**2) - 3 * u * sp.exp(-t),
    x**p + sp.atan2(y, k),
    sp.Min(x, y, k) * sp.Max(x, 0.5),
    sp.Piecewise((x, (x < 0.4) & (t > 0)), (k, (y > 0.5) | sp.Ne(u, 2)), (p, x >= y)),
    k,
    sp.S.Zero,
]


def map_of(formulas):
    others = {sp.Symbol(f"z{row}"): formula for row, formula in enumerate(formulas)}
    return Dynamics(pf.Model.discrete({x: x, y: y} | others, time=t, inputs=[u]), {"k": 0.7})


@pytest.mark.parametrize("width", [1, 3, 6, 8, 32, 37])
def test_each_width_gives_what_numpy_does(width):
    dynamics = map_of(FORMULAS)
    rng = np.random.default_rng(width)
    states = rng.uniform(0.1, 0.9, (len(FORMULAS) + 2, width))
    states[1] = states[0] - 0.01
    parameters = rng.uniform(0.5, 2, (1, width))
    moved = solver_of(dynamics).advance(states, parameters, Interval(3.0, 4.0, np.array([2.0]), np.array([2.0])))
    expected = as_function(FORMULAS)({"x": states[0], "y": states[1], "p": parameters[0], "k": 0.7, "u": 2, "t": 3})
    np.testing.assert_allclose(moved.states[2:], np.broadcast_arrays(*expected), rtol=1e-14)
    kernel = lane_kernel(dynamics.equations.drift, dynamics.equations.symbols, width)
    assert isinstance(kernel.function, MachineFunction) == JIT_ENABLED


def test_values_that_are_not_finite_are_passed_on_as_in_numpy():
    solver = solver_of(map_of(FORMULAS))
    special = [np.nan, np.inf, -np.inf, 0.0, -2.0, 0.45]
    states = np.zeros((len(FORMULAS) + 2, len(special) ** 2))
    states[:2] = np.reshape(np.meshgrid(special, special), (2, -1))
    parameters = np.full((1, states.shape[1]), 1.5)
    drift = solver.dynamics.equations.drift
    found = solver.evaluate(drift, states[None], parameters, np.array([3.0]), np.array([[2.0]]))[0]
    expected = as_function(FORMULAS)({"x": states[0], "y": states[1], "p": 1.5, "k": 0.7, "u": 2, "t": 3})
    np.testing.assert_allclose(found[2:], np.broadcast_arrays(*expected), rtol=1e-14)


def test_a_rare_operation_is_left_to_numba():
    equations = map_of([sp.gamma(x)]).equations
    assert not isinstance(lane_kernel(equations.drift, equations.symbols, 8).function, MachineFunction)


def test_the_gradient_in_one_pass_is_that_by_each_symbol():
    value = k * x**2 * y / (p + x + y) ** 2 + x**p * sp.Abs(y) - sp.Piecewise((x * y, t < 1), (0, True)) + u
    slopes = Gradient(frozenset([x, y]))(value)
    point = {x: 0.3, y: -0.8, p: 1.7, k: 2.0, t: 0.5}
    assert set(slopes) == {x, y}
    for symbol, slope in slopes.items():
        assert float(slope.subs(point)) == pytest.approx(float(partial_derivative(value, symbol).subs(point)))
