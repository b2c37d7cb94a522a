"""`model.advance`, and the filter by hand that it serves."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import H, random_case

import pcefilt as pf
from pcefilt.models import lorenz63

x, v, k, u, t, gain = sp.symbols("x v k u t gain")
DECAY = pf.Model({x: -k * x})


def updated(state, predicted, reading):
    return state + pf.solve_gain(pf.cov(state, predicted), predicted.cov()) @ (reading - predicted)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_loop_is_the_kalman_filter(seed, noisy):
    case = random_case(seed, noisy=noisy)
    (_, state), *others = case.prior.items()
    start, held = 0.0, 0.0
    for row, (stop, values) in enumerate(case.data.iterrows()):
        state = case.model.advance(state, start, stop, known=dict(others), inputs={"u": held})
        start, held = stop, values["u"]
        readings = values.to_numpy()[:2]
        seen = np.flatnonzero(~np.isnan(readings))
        if len(seen):
            noise = pf.multivariate_normal([0, 0], case.options["noise_cov"])
            state = updated(state, (H @ state + noise)[seen], readings[seen]).rebase()
        np.testing.assert_allclose(state.mean(), case.filtered[0][row], atol=1e-8)
        np.testing.assert_allclose(state.cov(), case.filtered[1][row], atol=1e-8)


def test_the_loop_is_the_filter_with_the_same_update_on_lorenz_63():
    known = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
    state = pf.normal([1.5, -1.5, 25.5], 1.4)
    prior = {("x", "y", "z"): state, **known}
    data = lorenz63.model.simulate(prior, 0.1 * np.arange(1, 41), t0=0, noise_std=1.4, rng=0)
    ours = pf.assimilate(lorenz63.model, prior, data, t0=0, noise_std=1.4, method=pf.Filter(pf.LinearUpdate()))
    start = 0.0
    for stop, readings in data.iterrows():
        state = lorenz63.model.advance(state, start, stop, known=known)
        state = updated(state, state + pf.normal(np.zeros(3), 1.4), readings.to_numpy()).rebase()
        start = stop
        np.testing.assert_allclose(state.mean(), ours.mean.loc[stop], atol=1e-4)
        np.testing.assert_allclose(state.std(), ours.std.loc[stop], rtol=1e-4)
    assert len(state.germs) == 3


def test_the_loop_of_a_pendulum_learns_its_stiffness():
    model = pf.Model({x: v, v: -k * sp.sin(x)}, observe={"z": sp.sin(x)})
    data = model.simulate({x: 1.0, v: 0.0, k: 4.0}, 0.1 * np.arange(1, 61), t0=0, noise_std=0.05, rng=0)
    state = pf.normal([0.8, 0.0, 3.5], 0.3)
    for start, stop, z in zip(data.index - 0.1, data.index, data["z"], strict=True):
        state = model.advance(state, start, stop)
        y = np.sin(state[0]) + pf.normal(0, 0.05)
        state = (state + pf.cov(state, y) / y.var() * (z - y)).rebase()
    assert abs(state[2].mean() - 4) < 3 * state[2].std() < 0.1


def test_a_loop_without_rebase_gets_one_hint_and_no_other_warning():
    model = pf.Model({x: v, v: -k * sp.sin(x)})
    state = pf.normal([0.8, 0.0], 0.3)
    with pytest.warns(pf.AccuracyWarning, match="rebase") as warned:
        for step in range(10):
            state = model.advance(state, 0.1 * step, 0.1 * (step + 1), known={k: 4.0})
            y = np.sin(state[0]) + pf.normal(0, 0.05)
            state = state + pf.cov(state, y) / y.var() * (np.sin(np.cos(0.19 * (step + 1))) - y)
    assert len(warned) == 1


def test_the_result_stays_correlated_with_the_start():
    rate = pf.uniform(0.5, 1.5)
    later = DECAY.advance(pf.stack([1.0, rate]), 0, 1, degree=6)
    assert (later[0] - np.exp(-rate)).std() < 1e-6
    assert (later[1] - rate).std() == 0
    assert DECAY.advance(pf.normal(1, 0.1), 0, 1, known={k: 1}).mean() == pytest.approx(np.exp(-1))
    assert DECAY.advance(pf.normal(1, 0.1), 0, 1, known={k: 2}).mean() == pytest.approx(np.exp(-2))
    assert DECAY.advance([2.0], 1, 1, known={k: 2}).mean() == [2]


def test_every_kind_of_model():
    start = pf.normal([1.0], 0.5)

    def later(model, stop=1, **options):
        state = model.advance(start, 0, stop, known={k: 1} if "k" in model.parameters else None, **options)
        return state.mean()[0], state.std()[0]

    decayed = pytest.approx((np.exp(-1), 0.5 * np.exp(-1)), rel=1e-5)
    assert later(pf.Model({x: -k * x}, bounds={x: (0, None)})) == decayed
    assert later(pf.Model({x: -k * x}, observe={"y": gain * x})) == decayed
    assert later(pf.Model({x: -k * x}, observe={"y": pf.Sensor(x, total=True)})) == decayed
    assert later(pf.BlackBox(lambda x, p, t0, t1: x * np.exp(p * (t0 - t1)), states=["x"], parameters=["k"])) == decayed
    assert later(pf.Model.discrete({x: x / 2}, dt=0.5)) == pytest.approx((0.25, 0.125))
    assert later(pf.Model({x: 2 * t}, time=t), 2) == pytest.approx((5, 0.5))
    assert later(pf.Model({x: 0}, diffusion={x: 0.5}), 3) == pytest.approx((1, 1))
    switched = pd.DataFrame({"u": [1.0, 3.0, 9.0]}, [-1, 0.5, 4])
    assert later(pf.Model({x: u}, inputs=[u]), inputs=switched) == pytest.approx((3, 0.5))


def test_an_event_at_the_end_of_a_step_happens_once():
    scheduled = pf.Model({x: 0}, events=[pf.Event({x: x + 1}, at=[1, 2.5])])
    dosed = pf.Model({x: 0}, inputs=[u], events=[pf.Event({x: x + u}, at=u)])
    for model, inputs in ((scheduled, None), (dosed, pd.DataFrame({"u": [1.0, 1.0]}, [1, 2.5]))):
        states = [pf.normal([0.0], 1)]
        for step in range(4):
            states.append(model.advance(states[-1], step, step + 1, inputs=inputs))
        assert [state.mean()[0] for state in states] == pytest.approx([0, 1, 1, 2, 2])
    with pytest.raises(pf.DataError, match="table by time"):
        dosed.advance(states[0], 0, 1, inputs={u: 1.0})


SCHEDULED = pf.Model({x: -k * x}, events=[pf.Event({x: x + 100}, at=[0, 12])])
DOSED = pf.Model({x: -k * x}, inputs=[u], events=[pf.Event({x: x + u}, at=u)])
DOSES = pd.DataFrame({"u": [100.0, 100.0]}, [0, 12])
DOSINGS = pytest.mark.parametrize(("model", "inputs"), [(SCHEDULED, None), (DOSED, DOSES)], ids=["at", "input"])


def level_at(time):
    return sum(100 * np.exp(-0.1 * (time - given)) for given in (0, 12) if given <= time)


@DOSINGS
@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_loop_gives_each_dose_once(model, inputs, is_rebuilt):
    options = {"known": {k: 0.1}, "inputs": inputs}
    state = pf.normal([0.0], 1)
    with pytest.raises(pf.DataError, match=r"events_at_start=True.*or False"):
        model.advance(state, 0, 6, **options)
    start = 0
    events_at_start = True
    for stop in (0, 6, 12, 12, 18):
        state = model.advance(state, start, stop, events_at_start=events_at_start, **options)
        assert state.mean() == pytest.approx([level_at(stop)], rel=1e-5)
        state = updated(state, state + pf.normal(0, 1), level_at(stop)).rebase()
        events_at_start = None
        if is_rebuilt:
            state = pf.normal(state.mean(), state.std())
            events_at_start = False
        start = stop


def test_a_dose_that_is_chosen_after_a_reading_is_not_lost():
    state = DOSED.advance(pf.normal([0.0], 1), -1, 0, known={k: 0.1})
    for start in (0, 12):
        state = DOSED.advance(state.rebase(), start, start + 12, known={k: 0.1}, inputs=DOSES.loc[[start]])
    assert state.mean() == pytest.approx([level_at(24)], rel=1e-5)


@DOSINGS
def test_a_state_knows_its_parameters_and_its_doses(model, inputs):
    for rate in (0.1, pf.normal(0.1, 1e-5)):
        result = pf.propagate(model, {x: pf.normal(0, 1), k: rate}, [0, 12], inputs=inputs)
        for state, start in ((result.initial, 0), (result.at(0), 0), (result.final, 12)):
            assert model.advance(state, start, 18, inputs=inputs)[0].mean() == pytest.approx(level_at(18), rel=1e-5)
    with pytest.raises(pf.ModelError, match=r"also needs \['v'\]"):
        pf.Model({x: v, v: -k * x}).advance(result.final, 12, 18)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((pf.normal([1.0], 0.1), 0, 1), {}, r"\['x', 'k'\].*known=\{'k'"),
        ((pf.normal([1.0, 1, 1], 0.1), 0, 1), {}, r"shape \(3,\)"),
        ((pf.normal(np.ones((2, 1)), 0.1), 0, 1), {}, "vector"),
        ((pf.normal([1.0], 0.1), 0, 1), {"known": {"kk": 1}}, "not a parameter"),
        ((pf.normal([1.0], 0.1), 0, 1), {"known": {k: pf.normal()}}, "into x"),
        ((pf.normal([1.0, 1], 0.1), 1, 0), {}, "forward"),
        ((pf.normal([1.0, 1], 0.1), 0, np.nan), {}, "finite numbers"),
        ((pf.normal([1.0, 1], 0.1), 0, 1), {"degree": 0}, "degree"),
        ((pf.normal([1.0, 1], 0.1), 0, 1), {"degree": 5000}, "limit"),
        ((pf.normal([1.0, 1], 0.1), 0, 1), {"inputs": {"u": 1}}, "not an input"),
        ((pf.normal([1.0, 1], 0.1), 0, 1), {"events_at_start": "no"}, "True or False"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(pf.PcefiltError, match=message):
        DECAY.advance(*arguments, **options)
