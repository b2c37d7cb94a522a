"""Generated code against SymPy's exact arithmetic, at the whole numbers where floors and comparisons switch."""

import random

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.modelling.array_code import as_function
from pcefilt.modelling.source_code import to_code
from pcefilt.solvers.codegen.scalar_code import namespace

t, x, y, z, a, b, k, P, R = sp.symbols("t x y z a b k P R", real=True)
KNOWN = {a: 7, k: -3, P: 49}
TIMES = np.arange(148)
DIVISORS = [3, 7, 10, 24, 49, 75, P, a, k, a * k]


def indicator(condition):
    return sp.Piecewise((1, condition), (0, True))


def random_level(rng):
    """An expression of the time that is a whole number at some of the `TIMES`."""
    divisor, other = rng.sample(DIVISORS, 2)
    shifted = t - rng.choice([0, 1, 7, 31, a, P])
    return rng.choice(
        [
            shifted / divisor,
            shifted / divisor * rng.choice([5, a, k]),
            sp.expand(shifted / divisor),
            shifted / divisor + (t - 2) / other,
            shifted / divisor + sp.Rational(rng.randint(1, 6), 7),
            (shifted / divisor) ** 2,
            sp.floor(shifted / 2) / divisor,
        ]
    )


def random_switch(rng):
    level = random_level(rng)
    reached = level.xreplace(KNOWN | {t: sp.Integer(rng.randrange(len(TIMES)))})
    comparison = rng.choice([sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne])
    return rng.choice(
        [
            sp.floor(level),
            sp.ceiling(level),
            sp.Mod(level, rng.choice([1, 2, sp.Rational(1, 3)])),
            sp.sign(level - reached),
            sp.Heaviside(level - reached),
            indicator(comparison(level, reached)),
        ]
    )


def exact_values(expressions):
    known = [each.xreplace({name: sp.Integer(value) for name, value in KNOWN.items()}) for each in expressions]
    return np.array([[float(each.xreplace({t: sp.Integer(time)})) for time in TIMES] for each in known])


def random_switches(seed, count):
    rng = random.Random(seed)
    return [random_switch(rng) for _ in range(count)]


def values_in_arrays(expressions):
    known = {name.name: value for name, value in KNOWN.items()}
    return np.broadcast_arrays(TIMES, *as_function(expressions)(known | {"t": TIMES}))[1:]


def values_of_sensors(expressions):
    sensors = {f"sensor{place}": each for place, each in enumerate(expressions)}
    model = pf.Model({x: 0 * x}, time=t, observe=sensors | {"all": a + k + P})
    return model.simulate({x: 0} | KNOWN, TIMES)[list(sensors)].to_numpy().T


@pytest.mark.parametrize(("evaluate", "seed"), [(values_in_arrays, 0), (values_in_arrays, 1), (values_of_sensors, 2)])
@pytest.mark.slow
def test_random_switches_are_exact(evaluate, seed):
    expressions = random_switches(seed, 48)
    for expression, found, exact in zip(expressions, evaluate(expressions), exact_values(expressions), strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-15, atol=0, err_msg=str(expression))


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
def test_random_switches_of_a_counting_state_are_exact_beside_an_uncertain_one(propagator):
    expressions = random_switches(3, 8)
    states = sp.symbols("s:8")
    steps = {state: each.xreplace({t: x}) for state, each in zip(states, expressions, strict=True)}
    model = pf.Model.discrete({x: x + 1, y: y + a + k + P} | steps)
    prior = {x: 0, y: pf.normal(0, 1)} | dict.fromkeys(states, 0) | KNOWN
    means = pf.propagate(model, prior, np.arange(len(TIMES) + 1), propagator=propagator).mean
    found = means[[state.name for state in states]].to_numpy()[1:].T
    np.testing.assert_allclose(found, exact_values(expressions), atol=1e-9)


@pytest.mark.parametrize("evaluate", [values_in_arrays, values_of_sensors])
@pytest.mark.slow
def test_roots_logarithms_and_waves_are_exact_where_they_are_whole(evaluate):
    expressions = [
        sp.floor((t - 7) / 24),
        sp.floor(t / P),
        sp.floor(sp.cbrt(t)),
        sp.ceiling(t ** sp.Rational(2, 3)),
        sp.floor(sp.log(t**3 + 1000 * sp.floor(1 / (t + 1)), 10)),
        sp.ceiling(sp.log(t + 1, 5)),
        sp.sign(sp.sin(2 * sp.pi * t / 24)),
        sp.Heaviside(sp.cos(sp.pi * (t - 1) / (2 * a))),
        sp.sign(sp.exp(t - 49) - 1),
        sp.ceiling(sp.sqrt(1 - ((sp.Mod(t, 15) - 7) / a) ** 2)),
    ]
    for expression, found, exact in zip(expressions, evaluate(expressions), exact_values(expressions), strict=True):
        np.testing.assert_array_equal(found, exact, err_msg=str(expression))


@pytest.mark.parametrize("divisor", [3, 7, 10, 24, 49, 100])
def test_a_division_by_a_float_does_what_that_by_the_equal_integer_does(divisor):
    def switches(by):
        return [rounding(shifted / by) for rounding in (sp.floor, sp.ceiling) for shifted in (t, t - 7, 2 - t)]

    np.testing.assert_array_equal(values_in_arrays(switches(float(divisor))), exact_values(switches(divisor)))


def test_a_decimal_threshold_is_met_at_the_float_that_is_typed_alike():
    thresholds = [sp.Rational(57, 100), 0.57]
    steps = [sp.Heaviside(t - each) for each in thresholds] + [indicator(sp.Eq(t, each)) for each in thresholds]
    assert as_function(steps)({"t": 0.57}) == [0.5, 0.5, 1, 1]
    assert as_function([sp.Mod(t, P), sp.floor(t / P)])({"t": 1, "P": 0.1}) == [0, 10]


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
def test_equal_products_cancel(propagator):
    differences = [a * x - b * k, 3 * (a * x - b * k), 0.3 * x - b * k, x / a - k / b, x**2 - k**2]
    states = sp.symbols("s:5")
    steps = {state: sp.sign(each) for state, each in zip(states, differences, strict=True)}
    model = pf.Model.discrete({x: x, z: 3 * x * z} | steps)
    prior = {x: 0.7, k: 0.7, a: 0.3, b: 0.3, z: pf.normal(0, 1)} | dict.fromkeys(states, 1)
    final = pf.propagate(model, prior, [0, 1], propagator=propagator).final
    assert [final[state].mean() for state in states] == [0] * len(states)


def test_a_root_may_start_on_the_edge_of_its_domain():
    model = pf.Model({x: -sp.sqrt(R**2 - x**2) - 0.01})
    assert model.simulate({x: 0.7, R: 0.7}, [0, 0.1])["x"].iloc[-1] == pytest.approx(0.69378, abs=1e-5)


def test_the_integrator_stops_at_a_time_that_a_quotient_sets():
    pulse = indicator(sp.Abs(t - 60 * sp.floor(sp.floor(t) / P) + 10.5) < 1e-4)  # at 49.5, and again at 109.5
    assert pf.Model({x: pulse}, time=t).simulate({x: 0, P: 49}, [0, 60])["x"].iloc[-1] == pytest.approx(2e-4)


def test_a_piecewise_may_have_hundreds_of_branches():
    stairs = sp.Piecewise(*((step, t < step + 1) for step in range(210)), evaluate=False)
    times = np.array([0, 49, 209.5, 210, np.nan])
    expected = [0, 49, 209, np.nan, np.nan]
    np.testing.assert_array_equal(as_function([stairs])({"t": times})[0], expected)
    scalar = eval(f"lambda t: {to_code(stairs, {t: 't'})}", namespace(compiled=False))
    np.testing.assert_array_equal([scalar(time) for time in times], expected)


def test_the_condition_and_the_jump_of_an_event_are_exact():
    events = [
        pf.Event({x: 1}, when=sp.floor((y - 7) / 24) >= 1),
        pf.Event({y: 31, z: z / P}, at=[1]),
    ]
    model = pf.Model({x: 0, y: 0, z: 0}, events=events)
    assert model.simulate({x: 0, y: 0, z: 49, P: 49}, [0, 2]).iloc[-1].tolist() == [1, 31, 1]
