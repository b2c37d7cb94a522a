"""Events on a condition."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of

h, v, e, drag, floor, x, n, on, t, k, u = sp.symbols("h v e drag floor x n on t k u")
BALL = pf.Model({h: v, v: -9.81 - drag * v}, observe=[h], events=[pf.Event({v: -e * v}, when=h < floor)])
DROP = {h: 1.0, v: 0.0, e: 0.8, drag: 0.0, floor: 0.0}
SWITCHES = [pf.Event({on: 0}, when=x > 21), pf.Event({on: 1}, when=x < u)]
THERMOSTAT = pf.Model({x: k * (10 + 20 * on - x), on: 0}, observe=[x], inputs=[u], events=SWITCHES)
INTEGRATORS = pytest.mark.parametrize("integrator", [pf.Adaptive(), pf.Implicit(), pf.RK4(0.01)], ids=repr)


def heights(times, bounce, friction=0.0):
    def ground(time, state):
        return state[0]

    ground.terminal, ground.direction = True, -1
    start, state, found = 0.0, [1.0, 0.0], np.empty(len(times))
    while start < times[-1]:
        options = {"events": ground, "dense_output": True, "rtol": 1e-11, "atol": 1e-13, "max_step": 0.05}
        run = solve_ivp(lambda _, s: [s[1], -9.81 - friction * s[1]], (start, times[-1]), state, "DOP853", **options)
        found[times >= start] = run.sol(times[times >= start])[0]
        start, state = run.t[-1], [0.0, -bounce * run.y[1, -1]]
    return found


def temperatures(times, rate):
    """From 19 with the heater on, the period is two logarithms."""
    half = np.log(11 / 9) / rate
    phase = times % (2 * half)
    return np.where(phase < half, 30 - 11 * np.exp(-rate * phase), 10 + 11 * np.exp(-rate * (phase - half)))


@INTEGRATORS
@pytest.mark.parametrize("times", [np.linspace(0, 3, 31), np.array([0, 3.0])], ids=["dense", "sparse"])
def test_ball_matches_solve_ivp(integrator, times):
    data = BALL.simulate(DROP | {drag: 0.2}, times, integrator=integrator)
    np.testing.assert_allclose(data["h"], heights(times, 0.8, 0.2), atol=1e-7)


@INTEGRATORS
def test_thermostat_matches_its_closed_form(integrator):
    times = np.array([0, 0.3, 7, 100])
    data = THERMOSTAT.simulate({x: 19.0, on: 1, k: 0.5}, times, inputs={u: 19}, integrator=integrator)
    np.testing.assert_allclose(data["x"], temperatures(times, 0.5), atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 0.5, -1000.0])
@pytest.mark.parametrize("rows", [2, 1000])
@pytest.mark.parametrize("bounce", [0.01, 0.8])
def test_endless_bounces_are_an_error(level, rows, bounce):
    rest = np.sqrt(2 / 9.81) * (1 + bounce) / (1 - bounce)
    with pytest.raises(pf.DivergenceError, match=rf"v becomes -e\*v.*chatters: near time {str(rest)[:4]}"):
        BALL.simulate(DROP | {h: level + 1, floor: level, e: bounce}, np.linspace(0, 5, rows))


def test_a_switch_without_hysteresis_is_an_error():
    with pytest.raises(pf.DivergenceError, match="chatters"):
        THERMOSTAT.simulate({x: 19.0, on: 1, k: 0.5}, [0, 10], inputs={u: 21})


def test_brief_conditions_are_counted_once_each():
    events = [pf.Event({n: n + 1}, when=x > 0.99999), pf.Event({on: on + 1}, when=(sp.Mod(t, 7) < 1e-3) & (n >= 0))]
    model = pf.Model({x: v, v: -x, n: 0, on: 0}, time=t, events=events)
    for times in ([0, 100], np.arange(101.0)):
        for integrator in (pf.Adaptive(), pf.RK4(0.05)):
            last = model.simulate({x: 0.0, v: 1.0, n: 0, on: 0}, times, integrator=integrator).iloc[-1]
            assert (last["n"], last["on"]) == (16, 14)


def test_one_event_sets_off_another_and_a_new_input_does_too():
    events = [pf.Event({x: 5}, at=1), pf.Event({n: n + 1}, when=x > u), pf.Event({v: n}, when=n > 0.5)]
    model = pf.Model({x: 0, n: 0, v: 0}, inputs=[u], events=events)
    inputs = pd.DataFrame({"u": [3.0, 9.0, 4.0, 9.0]}, [0, 2, 3, 4])
    result = pf.propagate(model, {x: 0, n: 0, v: 0}, [0, 1, 2, 3, 4], inputs=inputs)
    assert result.mean["n"].tolist() == [0, 1, 1, 2, 2] and result.mean["v"].tolist() == [0, 1, 1, 1, 1]
    assert result.forecast([4, 5], inputs={u: 0.0}).mean["n"].tolist() == [3, 3]


def test_forecast_turns_to_nodes():
    times, bounces = np.array([0, 0.4, 1.2, 2.0]), 0.7 + 0.2 * (np.arange(200) + 0.5) / 200
    paths = np.array([heights(times, bounce) for bounce in bounces])
    result = pf.propagate(BALL, DROP | {e: pf.uniform(0.7, 0.9)}, times)
    np.testing.assert_allclose(result.mean["h"], paths.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(result.std["h"], paths.std(axis=0), atol=1e-3)
    assert result.check.verified


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_fits_match_a_grid(tmp_path, seed):
    times, rates = np.arange(0, 6, 0.1), np.linspace(0.45, 0.55, 4001)
    data = pd.DataFrame({"x": temperatures(times, 0.5), "u": 19.0}, times)
    data["x"] += 0.1 * np.random.default_rng(seed).standard_normal(len(times))
    misses = np.array([data["x"] - temperatures(times, rate) for rate in rates])
    weights = np.exp(-0.5 * np.sum((misses / 0.1) ** 2, axis=1) - 0.5 * ((rates - 0.45) / 0.05) ** 2)
    mean = np.average(rates, weights=weights)
    std = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    for fit in (pf.smooth, pf.assimilate):
        result = fit(THERMOSTAT, {x: 19.0, on: 1, k: pf.normal(0.45, 0.05)}, data, noise_std=0.1)
        assert result.final["k"].mean() == pytest.approx(mean, abs=0.5 * std)
        assert result.final["k"].std() == pytest.approx(std, rel=0.3)
    result.save(tmp_path / "saved")
    assert pf.load(tmp_path / "saved").model.events == THERMOSTAT.events


def test_a_filter_does_not_lose_the_ball_through_the_floor():
    times = np.arange(0, 2.5, 0.02)
    data = pd.DataFrame({"h": heights(times, 0.8) + 0.02 * np.random.default_rng(0).standard_normal(len(times))}, times)
    prior = DROP | {h: pf.normal(1.1, 0.1), v: pf.normal(0, 0.2), e: pf.uniform(0.6, 0.95)}
    for method in (None, pf.Filter(), pf.EnSRF(50, seed=0)):
        found = pf.assimilate(BALL, prior, data, noise_std=0.02, method=method).final["e"]
        assert abs(found.mean() - 0.8) < 3 * found.std() < 0.02


def test_noise_before_a_crossing_moves_its_time():
    """x falls at the speed 1 and then 3, so what it gained before is tripled."""
    model = pf.Model({x: -v, v: 0}, diffusion={x: 0.01}, events=[pf.Event({v: 3}, when=x < 0)])
    expected = 0.01 * np.sqrt(9 + 1.1)
    data = pd.DataFrame({"x": [1.0, np.nan]}, [0, 2.1])
    filtered = pf.assimilate(model, {x: 1.0, v: 1.0}, data, noise_std=1.0, method=pf.Filter())
    assert filtered.final["x"].std() == pytest.approx(expected, rel=0.02)
    assert pf.propagate(model, {x: 1.0, v: 1.0}, [0, 2.1], tolerance=0.03).final["x"].std() == pytest.approx(
        expected, rel=0.05
    )


@pytest.mark.parametrize(
    ("condition", "count"),
    [
        (sp.sin(10 * x) > 0.5, 16),
        (sp.sin(x**2) > 0.99999, 16),
        (sp.Mod(x, 0.7) < 1e-3, 14),
        (sp.exp(-(((x - 3.7) / 0.002) ** 2)) > 0.5, 1),
        (sp.expand((x - 4.2) * (x - 4.3) * (x - 4.4)) > 0, 2),
        (sp.expand((x - 4.3) ** 3) > 0, 1),
        (x > t + 1e-4 - 1e3 * (t - 4.2) * (t - 4.3) * (t - 4.4), 2),
        (((x > 3) & (x < 3.01)) | ((x > 3.5) & (x < 3.51)) | ((x > 4) & (x < 4.01)), 3),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_condition_that_varies_faster_than_the_states_is_counted_each_time(condition, count):
    model = pf.Model({x: k, n: 0}, time=t, events=[pf.Event({n: n + 1}, when=condition)])
    assert model.simulate({x: 0.0, n: 0, k: 1.0}, [0, 10])["n"].iloc[-1] == count
    forecast = pf.propagate(model, {x: pf.uniform(0, 1e-4), n: 0, k: 1.0}, [0, 10])
    assert forecast.mean["n"].iloc[-1] == pytest.approx(count)


def test_one_bounded_state_is_briefly_far_ahead_of_another():
    ahead = pf.Event({n: n + 1}, when=x - v > 0.5)
    model = pf.Model({x: x * (1 - x), v: v * (1 - v), n: 0}, bounds={x: (0, 1), v: (0, 1)}, events=[ahead])
    assert model.simulate({x: np.exp(-10), v: np.exp(-13), n: 0}, [0, 30])["n"].iloc[-1] == 1


def test_a_ball_bounces_on_a_condition_that_is_not_linear():
    model = pf.Model({h: v, v: -9.81}, events=[pf.Event({v: -e * v}, when=h**3 < floor**3)])
    times = np.array([0, 1, 3.0])
    start = {h: 2.0, v: 0.0, e: 0.8, floor: 1.0}
    np.testing.assert_allclose(model.simulate(start, times)["h"], 1 + heights(times, 0.8), atol=1e-7)
    for bounce in (0.01, 0.8):
        with pytest.raises(pf.DivergenceError, match="chatters"):
            model.simulate(start | {e: bounce}, [0, 5])


def test_linear_conditions_do_not_limit_the_steps():
    events = [pf.Event({v: -e * v}, when=(h < floor) & (v < 0)), pf.Event({v: 0}, when=x > 2)]
    model = pf.Model({h: v, v: -9.81, x: x}, bounds={x: (0, None)}, events=events)
    assert not any(Dynamics(model, {}).equations.indicators)


@pytest.mark.parametrize("integrator", [pf.Adaptive(tolerance=1e-9), pf.Implicit(tolerance=1e-9)], ids=repr)
def test_points_share_their_steps_across_a_condition_on_the_time_and_the_inputs(integrator):
    model = pf.Model({x: -k * x}, time=t, inputs=[u], events=[pf.Event({x: x + k}, when=sp.sin(t) > u)])
    dynamics = Dynamics(model, {}, integrator)
    assert not dynamics.equations.runs_singly
    rates = np.linspace(0.1, 0.9, 5)
    times = np.array([0.0, 3.0, 8.0])
    rows = Rows(times, np.zeros((3, 0)), np.full((3, 1), 0.5))
    paths = solver_of(dynamics).solve(np.ones((1, 5)), rates[None], rows).states[:, 0]
    since = times[:, None, None] - np.array([[np.pi / 6], [13 * np.pi / 6]])
    from_events = np.where(since > 0, rates * np.exp(-rates * since), 0.0).sum(axis=1)
    np.testing.assert_allclose(paths, np.exp(-rates * times[:, None]) + from_events, rtol=1e-7)
