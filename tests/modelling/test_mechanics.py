"""Models from matrices and from `sympy.physics.mechanics`, and noise that states share."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from sympy.physics import mechanics

import pcefilt as pf

x, y, u, g = sp.symbols("x y u g")
A, G = np.array([[-1, 0.5], [-0.3, -2]]), np.array([[0.5, 0.2, 0], [-0.4, 0.1, 0.3]])
STATES = sp.Matrix([x, y])
TIMES = np.linspace(0, 3, 7)


def swing(torque=0.0):
    rates = lambda _, s: [s[1], torque - 9.81 * np.sin(s[0])]  # noqa: E731
    return solve_ivp(rates, (0, 3), [1, 0.5], t_eval=TIMES, rtol=1e-11, atol=1e-12).y


def test_matrices_with_correlated_noise(tmp_path):
    model = pf.Model.from_matrices(STATES, A * STATES + sp.Matrix([1, 0]) * u, inputs=[u], diffusion=sp.Matrix(G))
    rest, flow = solve_continuous_lyapunov(A, -G @ G.T), expm(A)
    mean, cov = np.linalg.solve(A, (flow - np.eye(2)) @ [2, 0]), rest - flow @ rest @ flow.T
    forecast = pf.propagate(model, {x: 0.0, y: 0.0}, [0, 1], inputs={u: 2.0})
    np.testing.assert_allclose(forecast.mean.iloc[-1], mean, rtol=1e-8)
    np.testing.assert_allclose(forecast.final.cov(), cov, rtol=1e-8)
    forecast.save(tmp_path / "saved")
    data, gain = pd.DataFrame({"x": [np.nan, 1.0], "u": 2.0}, [0, 1]), cov[0] / (cov[0, 0] + 0.01)
    result = pf.assimilate(pf.load(tmp_path / "saved").model, {x: 0.0, y: 0.0}, data, noise_std=0.1, t0=0)
    np.testing.assert_allclose(result.mean.iloc[-1], mean + gain * (1 - mean[0]), rtol=1e-8)


def test_one_wiener_process_drives_two_bounded_states():
    """Geometric Brownian motions, with y = 1 / (x·exp(0.09·t))."""
    model = pf.Model({x: 0, y: 0}, diffusion=[[0.3 * x], [-0.3 * y]], bounds={x: (0, None)})
    np.testing.assert_allclose(model.simulate({x: 1.0, y: 1.0}, [0, 1], rng=0).prod(axis=1), [1, np.exp(-0.09)], 0.02)
    found = pf.propagate(model, {x: 1.0, y: 1.0}, [0, 1], tolerance=0.02).final.cov()
    np.testing.assert_allclose(found, np.expm1([[0.09, -0.09], [-0.09, 0.09]]), rtol=0.05)


def test_a_map_shares_its_noise():
    model = pf.Model.discrete({x: x, y: y}, diffusion=G)
    np.testing.assert_allclose(pf.propagate(model, {x: 0.0, y: 0.0}, [0, 3]).final.cov(), 3 * G @ G.T)


@pytest.mark.slow
def test_tuning_scales_the_rows_of_a_diffusion():
    def build(scale):
        return pf.Model.from_matrices(STATES, A * STATES, diffusion=scale * G)

    data = build(1).simulate({x: 0.0, y: 0.0}, np.arange(300.0), noise_std=0.01, rng=0)
    tuned = pf.tune(build(3), {x: 0.0, y: 0.0}, data, noise_std=0.01, fixed=["noise_std"])
    np.testing.assert_allclose(np.array([list(row) for row in tuned.model.diffusion.values()], float), G, rtol=0.15)


def test_lagrange():
    q, torque = mechanics.dynamicsymbols("q torque")
    method = mechanics.LagrangesMethod(q.diff() ** 2 / 2 + g * sp.cos(q) + torque * q, [q])
    model = pf.Model.from_mechanics(method, observe={"angle": q, "speed": q.diff()})
    assert (model.states, model.inputs, model.parameters) == (("q", "q'"), ("torque",), ("g",))
    prior = {q: 1.0, q.diff(): 0.5, g: 9.81}
    np.testing.assert_allclose(model.simulate(prior, TIMES, inputs={"torque": 2.0}).T[:2], swing(2.0), atol=1e-7)
    final = pf.propagate(model, prior, TIMES, inputs={"torque": 2.0}).final
    assert final[q.diff()].mean() == pytest.approx(swing(2.0)[1, -1])


def test_lagrange_with_a_constraint():
    a, b = mechanics.dynamicsymbols("a b")
    energy = (a.diff() ** 2 + b.diff() ** 2) / 2 - 9.81 * b
    model = pf.Model.from_mechanics(mechanics.LagrangesMethod(energy, [a, b], hol_coneqs=[a**2 + b**2 - 1]))
    start = {a: np.sin(1), b: -np.cos(1), a.diff(): 0.5 * np.cos(1), "b'": 0.5 * np.sin(1)}
    np.testing.assert_allclose(model.simulate(start, TIMES)["a"], np.sin(swing()[0]), atol=1e-6)


def test_kane():
    q, w = mechanics.dynamicsymbols("q w")
    ground, pivot = mechanics.ReferenceFrame("N"), mechanics.Point("O")
    rod = ground.orientnew("A", "Axis", [q, ground.z])
    rod.set_ang_vel(ground, w * ground.z)
    pivot.set_vel(ground, 0)
    bob = pivot.locatenew("P", rod.x)
    bob.v2pt_theory(pivot, ground, rod)
    method = mechanics.KanesMethod(ground, [q], [w], [q.diff() - w])
    with pytest.raises(pf.ModelError, match="kanes_equations"):
        pf.Model.from_mechanics(method)
    method.kanes_equations([mechanics.Particle("bob", bob, 2)], [(bob, 2 * g * ground.x)])
    data = pf.Model.from_mechanics(method).simulate({q: 1.0, w: 0.5, g: 9.81}, TIMES)
    np.testing.assert_allclose(data.T, swing(), atol=1e-7)


def test_shapes_are_checked():
    with pytest.raises(pf.ModelError, match=r"\(2, 1\) and \(3, 1\)"):
        pf.Model.from_matrices(STATES, G.T * STATES)
    with pytest.raises(pf.ModelError, match=r"row for each of the 2 states.*\(3, 2\)"):
        pf.Model({x: 0, y: 0}, diffusion=G.T)
