"""The Galerkin system that a user reads is the one that is integrated."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf

x, y, k, tau, t, u, s = sp.symbols("x y k tau t u s")
ARRHENIUS = {x: -k * sp.exp(-4 / y) * x, y: 3 * k * sp.exp(-4 / y) * x - (y - 1)}
CASES = {
    "polynomial": (pf.Model({x: y, y: -k * x - x**3}), {x: pf.normal(1, 0.05), y: 0.0, k: pf.uniform(0.7, 1.3)}),
    "time constant": (pf.Model({x: -x / tau}), {x: pf.normal(1, 0.1), tau: pf.lognormal(0, 0.2)}),
    "lognormal start": (pf.Model({x: -k * x**2}), {x: pf.lognormal(0, 0.1), k: pf.lognormal(0, 0.1)}),
    "Arrhenius": (pf.Model(ARRHENIUS), {x: 1.0, y: pf.normal(1.2, 0.02), k: pf.uniform(4, 6)}),
    "bounded": (pf.Model({x: k * x * (1 - x) - s * x}, bounds={x: (0, 1)}), {x: 0.2, k: pf.normal(1, 0.1), s: 0.1}),
    "forced": (pf.Model({x: sp.sin(k * t) - x}, time=t), {x: 1 / k, k: pf.uniform(1, 1.2)}),
    "tables": (
        pf.Model(
            {x: pf.lookup(t, [0, 1, 3], [0, k, 1]) - pf.lookup(x, [-1, 0, 2, 5], [0, 1, 2, 6], kind="cubic")}, time=t
        ),
        {x: 1.0, k: pf.uniform(1, 1.2)},
    ),
    "events at the start": (
        pf.Model({x: -k * x}, events=[pf.Event({x: x + 1}, at=[0, 0]), pf.Event({x: s * x * sp.sqrt(k)}, at=0)]),
        {x: 0.0, k: pf.uniform(1, 1.2), s: 3.0},
    ),
}


def integrated(system, stop):
    unknowns = list(system.initial)
    slopes = sp.lambdify([system.time, unknowns], [equation.rhs.subs(system.known) for equation in system])
    return solve_ivp(slopes, (0, stop), list(system.initial.values()), rtol=1e-11, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.slow
def test_scipy_integrates_it_to_our_answer(name, degree):
    model, prior = CASES[name]
    system = model.galerkin_system(prior, degree=degree)
    ours = pf.propagate(model, prior, 2, degree=degree, tolerance=0.5)
    assert ours.check.method == "Galerkin projection"
    found = integrated(system, 2).reshape(len(model.states), len(system.basis))
    np.testing.assert_allclose(found, ours.final.coefficients[: len(model.states)], atol=1e-8)


def test_its_expansions_give_the_closed_form():
    model, prior = CASES["time constant"]
    system = model.galerkin_system(prior, degree=4)
    final = system.expansions["x"].subs(dict(zip(system.initial, integrated(system, 1), strict=True)))
    point = dict(zip(sp.symbols("xi_1 xi_2"), [0.5, -1.0], strict=True))
    assert float(final.subs(point)) == pytest.approx(1.05 * np.exp(-np.exp(0.2)), rel=1e-3)
    assert float(system.expansions["tau"].subs(system.known).subs(point)) == pytest.approx(np.exp(-0.2), rel=1e-4)


def test_an_expectation_is_shown_and_evaluated_in_every_way():
    system = pf.Model({x: sp.sin(x)}).galerkin_system({x: pf.normal(0.3, 0.2)}, degree=3)
    right = system[0].rhs
    assert repr(system).startswith("dx_0/dt = E[sin(")
    assert r"\operatorname{E}\left[" in system._repr_latex_()
    assert "E[" in sp.pretty(system[0].rhs.subs(system.initial), use_unicode=False, wrap_line=False)
    exact = np.sin(0.3) * np.exp(-0.02)
    assert float(right.subs(system.initial)) == pytest.approx(exact)
    assert float(right.doit().subs(system.initial)) == pytest.approx(exact)
    for modules in ("math", "numpy", "scipy", "mpmath"):
        assert sp.lambdify(list(system.initial), right, modules)(*system.initial.values()) == pytest.approx(exact)
    mean = next(iter(system.initial))
    assert float(right.diff(mean).subs(system.initial)) == pytest.approx(np.cos(0.3) * np.exp(-0.02))
    if not sp.__version__.startswith("1.13"):  # That version cannot pickle an undefined function.
        assert pickle.loads(pickle.dumps(system)).known == system.known


def test_process_noise_is_shown():
    system = pf.Model({x: -x}, diffusion={x: s}).galerkin_system({x: 0.0, s: pf.uniform(1, 2)}, degree=1)
    (noise,) = system[0].rhs.atoms(sp.Derivative)
    amplitudes = [float(equation.rhs.coeff(noise).subs(system.known)) for equation in system]
    assert amplitudes == pytest.approx([1.5, 12**-0.5])
    shared = pf.Model({x: 0, y: 0}, diffusion=sp.Matrix([[1, 0], [2, 3]])).galerkin_system({x: 0.0, y: 0.0})
    assert repr(shared).splitlines() == ["dx_0/dt = dW_1/dt", "dy_0/dt = 2*dW_1/dt + 3*dW_2/dt"]


def test_scipy_integrates_the_drift_of_a_noisy_model():
    system = pf.Model({x: -x, y: 0}, diffusion={x: 0.5}).galerkin_system({x: pf.normal(1, 0.1), y: 0.0}, degree=1)
    assert [system[0].rhs.diff(noise) for noise in system.noises] == [0.5]
    np.testing.assert_allclose(integrated(system, 1), np.exp(-1) * np.array([1, 0.1, 0, 0]))


@pytest.mark.parametrize("feed", [u, sp.Symbol("u", positive=True), sp.Function("u", real=True)(t)], ids=sp.srepr)
def test_it_holds_the_users_own_symbols(feed):
    model = pf.Model({x: feed - k * x + s * t}, inputs=[feed], time=t)
    model.bounds = {k: (None, None)}  # A change makes the model read its own equations again.
    system = pickle.loads(pickle.dumps(model)).galerkin_system({x: 1.0, k: pf.normal(1, 0.1), s: 2.0}, degree=1)
    assert (system.time, system.inputs, system.known[s]) == (t, [feed], 2.0)
    assert system[0].rhs.subs(feed, 3).subs(system.initial).subs(system.known).subs(t, 5) == pytest.approx(12)


def test_a_lognormal_is_expanded_as_the_equations_have_it():
    prior = {x: 1.0, k: pf.lognormal(0, 0.3)}
    for rate in (-k * x, -x / k):
        system = pf.Model({x: rate}).galerkin_system(prior, degree=1)
        constants = system.expansions["k"].free_symbols - {sp.Symbol("xi_1")}
        assert constants == set(system.known) == system[0].rhs.free_symbols - {system.time}


def test_an_expectation_does_not_read_like_a_parameter():
    energy = sp.Symbol("E")
    system = pf.Model({x: energy * sp.sin(x)}).galerkin_system({x: pf.normal(), energy: 2.0}, degree=1)
    assert repr(system).startswith("dx_0/dt = E*Expectation[sin(")


@pytest.mark.parametrize("at", [[0, 1], u])
def test_later_events_are_shown_and_cannot_be_passed_by(at):
    system = pf.Model({x: -x}, inputs=[u], events=[pf.Event({x: x + 1}, at=at)]).galerkin_system({x: 0.0})
    assert "leave out the event: x becomes x + 1" in repr(system)
    with pytest.raises(pf.ModelError, match="leave out the event"):
        integrated(system, 2)


def test_a_state_that_is_past_its_events_starts_the_system():
    model = pf.Model({x: 0}, events=[pf.Event({x: x + 1}, at=[0, 1])])
    system = model.galerkin_system(pf.propagate(model, {x: 0.0}, [0, 1]).final)
    assert list(system.initial.values()) == pytest.approx([2])


def test_a_map_shows_its_next_values():
    system = pf.Model.discrete({x: k * x + u}, inputs=[u], dt=0.5).galerkin_system({x: pf.normal(), k: 2}, degree=1)
    assert repr(system).splitlines() == ["x_0(t + 1/2) = k*x_0 + u", "x_1(t + 1/2) = k*x_1"]


@pytest.mark.parametrize("other", ["k_1", "x_0", "xi_1", "t", "xi"])
def test_no_name_means_two_things(other):
    added = sp.Symbol(other)
    prior = {x: 1.0, k: pf.normal(1, 0.1), added: pf.normal(0.5, 0.1) if other == "xi" else 0.5}
    model = pf.Model({x: -sp.exp(k) * x + added})
    system = model.galerkin_system(prior)
    names = [each.name for each in (*system.known, *system.initial, system.time, *system.basis[1].free_symbols)]
    assert len(set(names)) == len(names)
    assert all(equation.doit().lhs != 0 for equation in system)
    ours = pf.propagate(model, prior, 1, degree=2, tolerance=0.5)
    np.testing.assert_allclose(integrated(system, 1), ours.final.coefficients[0], atol=1e-8)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pf.Model({x: -k * x}), {"degree": 30}, "496 terms"),
        (pf.Model({x: -k * x}), {"degree": 0}, "degree"),
        (pf.Model({x: -k}, events=[pf.Event({x: 1}, when=x < 0)]), {}, "no Galerkin system"),
        (pf.BlackBox(lambda x, p, t0, t1: x, states=["x"], parameters=["k"]), {}, "no Galerkin system"),
    ],
)
def test_what_cannot_be_shown_is_refused(model, options, message):
    with pytest.raises(pf.ModelError, match=message):
        model.galerkin_system({x: pf.normal(1, 0.1), k: pf.normal(1, 0.1)}, **options)
