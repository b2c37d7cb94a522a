import itertools

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf
from pcefilt.models import robertson, van_der_pol
from pcefilt.solvers.stepping import explicit, implicit

x, v, t, k, u, when = sp.symbols("x v t k u when")
FORCED = pf.Model({x: -k * x**2 + sp.cos(t)}, time=t)


def order_residuals(tableau, weights):
    """Butcher's conditions up to order 4, and the quadrature condition of order 5."""
    A, c = tableau, tableau.sum(axis=1)
    trees = [
        (c**0, 1),
        (c, 2),
        (c**2, 3),
        (A @ c, 6),
        (c**3, 4),
        (c * (A @ c), 8),
        (A @ c**2, 12),
        (A @ A @ c, 24),
        (c**4, 5),
    ]
    return np.array([abs(weights @ tree - 1 / density) for tree, density in trees])


@pytest.mark.parametrize(("method", "met", "met_by_embedded"), [(explicit, 9, 8), (implicit, 8, 4)])
def test_tableaux_meet_the_conditions_of_their_orders(method, met, met_by_embedded):
    assert order_residuals(method.TABLEAU, method.TABLEAU[-1])[:met].max() < 1e-14
    embedded = order_residuals(method.TABLEAU, method.EMBEDDED)
    assert embedded[:met_by_embedded].max() < 1e-14 < 1e-5 < embedded.max()


def error_of(integrator):
    exact = solve_ivp(lambda t, x: -(x**2) + np.cos(t), (0, 2), [1.0], "DOP853", rtol=1e-13, atol=1e-14).y[0, -1]
    return abs(FORCED.simulate({x: 1, k: 1}, [0, 2], integrator=integrator)["x"].iloc[-1] - exact)


@pytest.mark.parametrize(
    ("make", "order"),
    [
        (pf.RK4, 4),
        (lambda dt: pf.Adaptive(tolerance=0.9, max_step=dt), 5),
        (lambda dt: pf.Implicit(tolerance=1e-4, max_step=dt), 4),
    ],
)
def test_order_of_convergence(make, order):
    assert np.log2(error_of(make(0.2)) / error_of(make(0.1))) > order - 0.4


@pytest.mark.parametrize("method", [pf.Adaptive, pf.Implicit])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-11])
def test_error_follows_the_tolerance(method, tolerance):
    assert error_of(method(tolerance=tolerance)) < 10 * tolerance


@pytest.mark.parametrize("integrator", [None, pf.Implicit()])
def test_robertson_matches_radau(integrator):
    def slope(t, y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    times = [0, 0.4, 40, 4e3, 4e5]
    exact = solve_ivp(slope, (0, 4e5), [1, 0, 0], "Radau", t_eval=times, rtol=1e-10, atol=1e-16).y.T
    values = robertson.prior | {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    np.testing.assert_allclose(
        pf.propagate(robertson.model, values, times, integrator=integrator).mean, exact, rtol=1e-6
    )


def test_stiff_van_der_pol_has_its_asymptotic_period():
    times = np.linspace(0, 1000, 1001)
    position = van_der_pol.model.simulate({"x": 2, "v": 0, "mu": 1000}, times)["x"]
    assert position.lt(0).idxmax() == pytest.approx(1000 * (1.5 - np.log(2)), abs=2)


def test_rk4_on_a_stiff_model_names_the_implicit_integrator():
    with pytest.raises(pf.DivergenceError, match=r"dt=0.1 is too long.*pf.Implicit"):
        pf.propagate(robertson.model, robertson.prior, [0, 10], integrator=pf.RK4(0.1))


@pytest.mark.parametrize("integrator", [None, pf.RK4(0.7), pf.Implicit()])
def test_steps_stop_at_a_brief_pulse_and_at_the_jumps_of_an_input(integrator):
    model = pf.Model({x: sp.Piecewise((1000, (t > when) & (t <= when + 0.001)), (0, True)), v: u}, time=t, inputs=[u])
    inputs = pd.DataFrame({"u": [1.0, np.nan, -2.0]}, index=[0, 2, 3.3])
    final = pf.propagate(model, {x: 0, v: 0, when: 4.321}, [0, 10], inputs=inputs, integrator=integrator).mean.iloc[-1]
    np.testing.assert_allclose(final, [1.0, 3.3 - 2 * 6.7], rtol=1e-10)


def test_a_chain_that_starts_from_zero():
    chain = sp.symbols("c:9")
    model = pf.Model({chain[0]: 0, **{after: before for before, after in itertools.pairwise(chain)}})
    final = model.simulate({state: float(state == chain[0]) for state in chain}, [0, 2]).iloc[-1]
    assert final["c8"] == pytest.approx(2**8 / 40320, rel=1e-8)


def test_sliding_friction_is_followed():
    model = pf.Model({x: v, v: -k * sp.sign(v)})
    final = pf.propagate(model, {x: 0, v: 1, k: pf.uniform(1, 2)}, [0, 2], degree=4).final
    assert final[x].mean() == pytest.approx(np.log(2) / 2, rel=1e-3)


def test_blow_up_is_an_error_with_the_rows_before_it():
    with pytest.raises(pf.DivergenceError, match="Diverged at time 3") as caught:
        pf.propagate(FORCED, {x: pf.normal(1, 0.01), k: -1}, [0, 0.2, 3])
    assert caught.value.time == 3
    assert list(caught.value.result.mean.index) == [0, 0.2]


@pytest.mark.parametrize(
    "make", [lambda: pf.RK4(0), lambda: pf.RK4("a"), lambda: pf.Adaptive(tolerance=2), lambda: pf.Implicit(max_steps=0)]
)
def test_bad_options_are_named(make):
    with pytest.raises(pf.ModelError, match="must"):
        make()


@pytest.mark.parametrize("integrator", [pf.Adaptive, pf.Implicit])
def test_running_into_a_pole_is_told_apart_from_a_lack_of_steps(integrator):
    with pytest.raises(pf.DivergenceError, match="denominator"):
        pf.propagate(pf.Model({x: -1 / x, v: x}), {x: 1.0, v: 0.0}, [0, 1], integrator=integrator(tolerance=1e-4))


@pytest.mark.parametrize(("integrator", "tolerance"), [(pf.Adaptive, 1e-6), (pf.Implicit, 1e-4)])
@pytest.mark.parametrize(("max_steps", "message"), [(1500, "ran out of steps"), (2500, "denominator")])
def test_chatter_about_a_pole_is_recognised_after_two_thousand_steps(integrator, tolerance, max_steps, message):
    stepper = integrator(tolerance=tolerance, max_steps=max_steps)
    with pytest.raises(pf.DivergenceError, match=message):
        pf.propagate(pf.Model({x: -1 / (x - 1)}), {x: 2.0}, [0, 1], integrator=stepper)
