"""The gradient from the tangent model, against closed forms and against extrapolated differences."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.posteriors.density import PosteriorDensity

x, y, t, u, a, b, c, k, lag = sp.symbols("x y t u a b c k lag")
TIMES = np.array([0.0, 0.7, 1.5, 2.6, 4.0])
TIGHT = pf.Adaptive(tolerance=1e-11)


def density_at(model, prior, point, data=None, integrator=TIGHT, **options):
    """Return the density with a prior around each value of the `point`, and those values in its order."""
    if data is None:
        data = pd.DataFrame({name: 1.2 + np.sin(TIMES + place) for place, name in enumerate(model.sensors)}, TIMES)
    prior = prior | {name: pf.normal(value, 0.01) for name, value in point.items()}
    density = pf.log_density(model, prior, data, integrator=integrator, **{"noise_std": 0.3, "t0": 0} | options)
    named = {str(name): value for name, value in point.items()}
    return density, np.array([named[name] for name in density.names])


def extrapolated_differences(function, point, step=3e-4):
    shifts = step * np.multiply.outer([1, -1, 0.5, -0.5], np.eye(len(point)))
    far_above, far_below, above, below = function(point + shifts)
    return (8 * (above - below) - (far_above - far_below)) / (6 * step)


def check(*arguments, is_exact=True, **options):
    density, point = density_at(*arguments, **options)
    expected = extrapolated_differences(density.log_likelihood, point)
    with pytest.MonkeyPatch.context() as patch:
        if is_exact:
            patch.delattr(PosteriorDensity, "likelihood_derivatives")  # which takes the differences
        found = density.likelihood_gradient(point)
    assert found == pytest.approx(expected, abs=(1e-7 if is_exact else 1e-4) * np.abs(expected).max())


def test_a_decay_has_the_gradient_of_its_closed_form_even_at_a_rate_near_zero():
    readings = np.array([2.1, 1.2, 0.75, 0.44, 0.28])
    data = pd.DataFrame({"x": readings}, TIMES)
    density = pf.log_density(pf.Model({x: -k * x}), {x: pf.normal(2, 1), k: pf.uniform(0, 3)}, data, integrator=TIGHT)
    points = np.array([[1.9, 0.6, 0.2], [2.2, 1e-13, 0.05], [0.0, 2.0, 1.0]])
    for (start, rate, noise), found in zip(points, density.likelihood_gradient(points), strict=True):
        curve = np.exp(-rate * TIMES)
        scores = (readings - start * curve) / noise
        expected = np.array([scores @ curve, -scores @ (start * TIMES * curve), scores @ scores - 5]) / noise
        assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("integrator", [TIGHT, pf.Implicit(tolerance=1e-11)], ids=["explicit", "implicit"])
def test_a_bound_a_start_a_table_a_hill_term_at_zero_and_a_noise_formula(integrator):
    rates = {x: pf.lookup(t - lag, [0, 1, 3], [0.2, a, 0.5]) - k * x, y: x**b / (1 + x**b) - sp.sqrt(y)}
    sensors = {"x": c * x, "y": pf.Sensor(y, scale="log")}
    model = pf.Model(rates, time=t, observe=sensors, bounds={y: (0, None)})
    point = {a: 2.0, b: 2.5, c: 1.3, k: 0.8, lag: 0.3}
    check(model, {x: 0.0, y: 5 * a / k}, point, noise_std={"x": 0.1 + 0.2 * c * x, "y": 0.3}, integrator=integrator)


def test_a_map():
    model = pf.Model.discrete({x: sp.Piecewise((a * x * (1 - x), x < 0.7), (b * x, True))}, dt=0.5, bounds={x: (0, 1)})
    check(model, {}, {x: 0.2, a: 3.1, b: 0.6}, pd.DataFrame({"x": [0.2, 0.5, 0.6, 0.4]}, [0.0, 1.0, 2.0, 3.5]))


def test_events_at_known_and_uncertain_times_at_crossings_and_after_other_events():
    events = [
        pf.Event({x: x + a * t}, at=[1.0, lag]),
        pf.Event({x: b * x, y: y + 1}, when=x < c),
        pf.Event({x: x + t * y}, when=y > 1.9),
    ]
    sensors = {"x": x, "sum": pf.Sensor(k * x, total=True)}
    model = pf.Model({x: -k * x**2, y: x / 100}, time=t, events=events, observe=sensors)
    data = pd.DataFrame({"x": 1.0, "sum": 0.8}, TIMES[1:])
    check(model, {y: 0.0}, {x: 1.0, a: 0.2, b: 1.6, c: 0.52, k: 1.5, lag: 1.9}, data)


def test_rates_that_jump_at_an_uncertain_time_and_at_a_state():
    """The state falls at the rate k down to c, and then at b. At the lag it grows by a tenth, and a feed starts."""
    rate = a * sp.Heaviside(t - lag) - sp.Piecewise((k * x, x > c), (b * x, True))
    model = pf.Model({x: rate}, time=t, events=[pf.Event({x: 1.1 * x}, at=[lag])])
    data = pd.DataFrame({"x": [0.8, 1.5]}, [1.5, 4.0])
    values = {x: 1.5, a: 2.0, b: 0.5, c: 1.0, k: 0.9, lag: 1.8}
    density, point = density_at(model, {}, values, data)

    fallen = c * sp.exp(-b * (t - sp.log(x / c) / k))
    rising_at = lag + sp.log((a - 1.1 * b * fallen.subs(t, lag)) / (a - b * c)) / b
    risen = a / k + (c - a / k) * sp.exp(-k * (t - rising_at))
    exact = -((fallen.subs(t, 1.5) - 0.8) ** 2 + (risen.subs(t, 4) - 1.5) ** 2) / (2 * 0.3**2)
    expected = [float(exact.diff(sp.Symbol(name)).subs(values)) for name in density.names]
    assert density.likelihood_gradient(point) == pytest.approx(expected, rel=1e-8)


EXCHANGE = pf.Model({x: b * y - k * (1 + u) * x**2, y: c * (k * (1 + u) * x**2 - b * y)}, inputs=[u])


@pytest.mark.parametrize("inputs", [None, {u: 3.0}], ids=["search", "run"])
def test_a_start_at_rest_whose_conserved_sum_has_a_parameter(inputs):
    prior = {x: pf.steady(a, inputs=inputs), y: pf.steady(0.5, inputs=inputs)}
    data = pd.DataFrame({"x": 1.0, "y": 0.7, "u": [0, 1, 1, 0, 0]}, TIMES)
    check(EXCHANGE, prior, {a: 2.0, b: 0.7, c: 1.4, k: 0.9}, data)


def test_other_noise_laws_in_several_experiments():
    sensors = {
        "count": pf.Sensor(20 * a * sp.exp(-k * t), noise=pf.NegativeBinomial(b)),
        "drifting": pf.Sensor(a * t, noise=pf.Autocorrelated(c)),
        "censored": pf.Sensor(a / (1 + k * t), limits=(0.5, None)),
    }
    table = pd.DataFrame({"count": [25, 11, 9, 2, 0], "drifting": TIMES, "censored": [1.1, 0.9, 0.6, 0.5, 0.5]}, TIMES)
    point = {a: 1.2, b: 4.0, c: 1.5, k: 0.8}
    noise = {"drifting": 0.3, "censored": 0.2}
    check(pf.Model({}, time=t, observe=sensors), {}, point, {"one": table, "two": table.iloc[:3]}, noise_std=noise)


@pytest.mark.parametrize("rate", [a - b * sp.sign(x - c), a * sp.floor(t / b) - c * x], ids=["sliding", "floor"])
def test_differences_remain_where_the_tangent_model_does_not_hold(rate):
    check(pf.Model({x: rate}, time=t), {x: 2.0}, {a: 0.3, b: 1.1, c: 0.9}, is_exact=False)


def test_differences_remain_for_a_start_on_an_orbit():
    model = pf.Model({x: -k * x}, events=[pf.Event({x: x + a}, at=[0.2, 2.2])])
    check(model, {x: pf.steady(1.0, period=2)}, {a: 1.3, k: 0.6}, is_exact=False)
