"""Many points through all rows."""

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Interval, solver_of

x, y, k = sp.symbols("x y k")
TIMES = np.array([0.0, 0.5, 0.5, 2.0])
ROWS = Rows(TIMES, np.zeros((4, 0)), np.zeros((4, 0)))


def blowing_up(s, p, t0, t1):
    if s[0] * (t1 - t0) >= 1:
        raise OverflowError
    return s / (1 - s * (t1 - t0))


@pytest.mark.parametrize("model", [pf.Model({x: x**2}), pf.BlackBox(blowing_up, states=["x"])], ids=["SymPy", "box"])
def test_a_point_that_fails_takes_no_other_with_it(model):
    starts = np.linspace(-1.01, 3, 150)
    paths = solver_of(Dynamics(model, {}, precise=True)).solve(starts[None], np.zeros((0, 150)), ROWS).states
    left = 1 - starts * TIMES[:, None]
    np.testing.assert_allclose(paths[:, 0], np.where(left > 0, starts / left, np.nan), rtol=1e-5)


def test_a_stiff_model_and_its_readings():
    dynamics = Dynamics(pf.Model({x: -x, y: k * (x - y)}, observe={"root": sp.sqrt(y - 0.2)}), {}, precise=True)
    trajectories, rates = solver_of(dynamics), np.geomspace(1e2, 1e8, 70)[None]
    paths = trajectories.solve(np.ones((2, 70)), rates, ROWS).states
    np.testing.assert_allclose(paths[-1, 1], np.exp(-2) * rates[0] / (rates[0] - 1), rtol=1e-6)
    early, late = (trajectories.readings(paths[[i]], rates, ROWS.times[:1], ROWS.inputs[:1])[0] for i in (1, 3))
    np.testing.assert_allclose(early[0] ** 2, paths[1, 1] - 0.2)
    assert np.isnan(late).all()


def test_the_stiff_method_has_order_five():
    """A loose tolerance leaves the step to `max_step`. The solution is 1 / (2 − sin t)."""
    time, errors = sp.Symbol("t"), []
    model = pf.Model({x: sp.cos(time) * x**2}, time=time)
    for step in (0.025, 0.0125):
        dynamics = Dynamics(model, {}, integrator=pf.Implicit(tolerance=0.1, max_step=step), precise=True)
        paths = solver_of(dynamics).solve(np.full((1, 1), 0.5), np.zeros((0, 1)), ROWS).states
        errors.append(np.abs(paths[:, 0, 0] - 1 / (2 - np.sin(TIMES))).max())
    assert 4.6 < np.log2(errors[0] / errors[1]) < 5.4


def test_a_large_point_does_not_hide_the_error_of_a_small_one():
    model = pf.Model({x: k * y, y: -k * x})
    trajectories = solver_of(Dynamics(model, {}, pf.Adaptive(tolerance=1e-7), {}))
    sizes, rates = np.array([1e9] * 31 + [1.0]), np.array([[0.1] * 31 + [9.0]])
    paths = trajectories.solve(np.array([0 * sizes, sizes]), rates, ROWS).states
    np.testing.assert_allclose(paths[-1, 0] / sizes, np.sin(2 * rates[0]), atol=1e-4)


def test_each_point_has_its_status():
    solver = solver_of(Dynamics(pf.Model({x: x**2}), {}))
    solution = solver.solve(np.array([[0.1, 1.0, np.nan]]), np.zeros((0, 3)), ROWS)
    assert list(solution.status == 0) == list(np.isfinite(solution.states[-1, 0])) == [True, False, False]


def test_the_mean_noise_of_an_interval_counts_a_narrow_bump():
    t, u, size = sp.symbols("t u size")
    diffusion = {x: size * x * sp.exp(-(((t - k) / 0.02) ** 2)), y: 2}
    solver = solver_of(Dynamics(pf.Model({x: u, y: 0}, diffusion=diffusion, time=t, inputs=[u]), {"size": 3.0}))
    interval = Interval(0.0, 100.0, np.ones(1), np.ones(1))
    variances = solver.mean_noise_variances(np.array([[1.0, 2.0], [0, 0]]), np.array([[37.0, 61.0]]), interval)
    area = 9 * 0.02 * np.sqrt(np.pi / 2)
    np.testing.assert_allclose(variances, [[area / 100, 4 * area / 100], [4, 4]], rtol=1e-5)
