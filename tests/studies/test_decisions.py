"""`decide`, against closed forms and independent simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numba.core import event
from scipy import optimize, stats

import pcefilt as pf

x, u, k, y, t, dose = sp.symbols("x u k y t dose")
TANK = pf.Model({x: u - k * x}, inputs=[u], outputs={"y": 2 * x}, observe=[x])
BELIEF = {x: pf.normal(1, 0.3), k: 0.5}
TIMES = np.linspace(0, 1, 5)
Z95 = stats.norm.ppf(0.95)


def paths(inputs, start, rate, noise=0.0):
    """Return the exact states of the tank after each quarter."""
    decay = np.exp(-rate / 4)
    rng = np.random.default_rng(0)
    states = [start]
    for each in inputs:
        shock = noise * np.sqrt((1 - decay**2) / (2 * rate)) * rng.standard_normal(np.shape(start))
        states.append(decay * states[-1] + (1 - decay) / rate * each + shock)
    return np.array(states[1:])


def test_a_quadratic_cost_of_outputs_inputs_and_time():
    def expected(inputs):
        means = paths(inputs, 1.0, 0.5)
        variances = paths(0 * inputs, 0.3, 0.5) ** 2
        return np.mean((2 * means - TIMES[1:]) ** 2 + 4 * variances + 0.1 * inputs**2) + means[-1] ** 2 + variances[-1]

    best = optimize.minimize(expected, np.zeros(4), tol=1e-10)
    plan = pf.decide(TANK, BELIEF, TIMES, choose={u: (-50, 50)}, cost=(y - t) ** 2 + 0.1 * u**2, final_cost=x**2)
    assert plan.values["u"] == pytest.approx(best.x, abs=1e-3)
    assert plan.cost == pytest.approx(best.fun, rel=1e-5)
    assert plan.check.method == "Galerkin projection"
    assert plan.forecast.mean["x"].iloc[1:].to_numpy() == pytest.approx(paths(plan.values[u], 1.0, 0.5))
    assert len(pickle.loads(pickle.dumps(plan)).plot()) == 3


def test_a_chance_constraint_on_an_initial_value():
    belief = {k: pf.lognormal(-0.7, 0.3)}
    plan = pf.decide(TANK, belief, 1, inputs={u: 0}, choose={x: (0, 50)}, cost=x, require={x > 1: 0.95})
    assert plan.values["x"] == pytest.approx(np.exp(np.exp(-0.7 + 0.3 * Z95)), rel=1e-3)
    assert 0.95 <= plan.probabilities[x > 1] < 0.951


@pytest.mark.parametrize("rate", [0.5, pf.lognormal(-0.7, 0.3)], ids=["linear", "nonlinear"])
def test_probabilities_of_whole_paths_under_process_noise(rate):
    model = pf.Model({x: u - k * x}, inputs=[u], diffusion={x: 0.3})
    require = {x < 1.8: 0.9, (t < 0.6) | ~(x < 0.5): 0.95}
    plan = pf.decide(model, {**BELIEF, k: rate}, TIMES, choose={u: (-5, 5)}, cost=(x - 2) ** 2, require=require)
    rng = np.random.default_rng(1)
    rates = 0.5 if isinstance(rate, float) else rng.lognormal(-0.7, 0.3, 200_000)
    states = paths(plan.values["u"], rng.normal(1, 0.3, 200_000), rates, noise=0.3)
    reached = [(states < 1.8).all(axis=0).mean(), (states[2:] >= 0.5).all(axis=0).mean()]
    assert list(plan.probabilities.values()) == pytest.approx(reached, abs=0.006)
    assert 0.9 <= plan.probabilities[x < 1.8] < 0.905
    assert plan.cost == pytest.approx(np.mean((states - 2) ** 2), rel=0.01)


def test_a_posterior_with_two_modes():
    """The sensor cannot see the sign. The positive mode has 12%, so the limit falls within it."""
    model = pf.Model({x: u - k * x}, inputs=[u], observe={"y": x**2})
    data = pd.DataFrame({"y": [4.0], "u": [0.0]}, index=[0.0])
    posterior = pf.smooth(model, {x: pf.normal(-0.5, 1), k: 0.5}, data, noise_std=0.2).final
    plan = pf.decide(model, posterior, [0, 0.25], choose={u: (-20, 20)}, cost=-u, require={x < 1: 0.95})
    starts = np.linspace(-3, 3, 60_001)
    density = stats.norm.pdf(starts, -0.5) * stats.norm.pdf(starts**2, 4, 0.2)
    assert np.average(paths(plan.values["u"], starts, 0.5)[0] < 1, weights=density) == pytest.approx(0.95, abs=0.005)


def test_doses_in_a_record():
    model = pf.Model({x: -k * x}, doses=x)
    belief = {k: pf.lognormal(-2.5, 0.3)}
    record = pd.DataFrame({"AMT": [dose], "II": [12], "ADDL": [1]}, index=[0.0])
    goals = {"cost": x, "require": {x > 5: 0.95}}
    least = 5 * np.exp(11 * np.exp(-2.5 + 0.3 * Z95))
    plan = pf.decide(model, belief, [0, 11, 23], inputs=record, choose={dose: (0, 100)}, **goals)
    assert plan.values["dose"] == pytest.approx(least, rel=1e-3)
    plan = pf.decide(model, belief, [0, 11], choose={"AMT": (0, 100)}, **goals)
    assert plan.values["AMT"] == pytest.approx([least], rel=1e-3)


def test_a_tracker_brings_its_time_and_its_inputs():
    tracker = pf.Tracker(TANK, BELIEF, noise_std=0.1, t0=0.0)
    tracker.step(0.0, {x: 1.2, u: 2.0})
    state = tracker.step(3.0, {})
    plan = pf.decide(TANK, tracker, 3 + TIMES, choose={k: (0.1, 5)}, cost=k, require={x < 3.3: 0.95})
    assert paths([2.0] * 4, state[x].quantile(0.95), plan.values["k"]).max() == pytest.approx(3.3, rel=1e-4)

    goals = {"choose": {u: (0, 5)}, "cost": (x - 4) ** 2, "require": {x < 3.9: 0.9}}
    cold = pf.decide(TANK, tracker, 3 + TIMES, **goals)
    assert pf.decide(TANK, state, 3 + TIMES[:-1], start=cold, **goals).values["u"] == pytest.approx(
        cold.values["u"][:-1], abs=0.01
    )
    with pytest.raises(pf.DataError, match="put 3 first"):
        pf.decide(TANK, tracker, 4 + TIMES, **goals)


def test_a_step_of_a_controller_compiles_nothing():
    tracker = pf.Tracker(TANK, {**BELIEF, k: pf.lognormal(-0.7, 0.1)}, noise_std=0.1, t0=0.0)

    def step(plan, reading):
        now = tracker.time
        plan = pf.decide(
            TANK, tracker, now + TIMES, choose={u: (0, 5)}, cost=(x - 2) ** 2, require={x < 2.1: 0.9}, start=plan
        )
        tracker.step(now, {u: plan.values["u"][0]})
        tracker.step(now + 0.25, {x: reading})
        return plan

    tracker.step(0.0, {x: 1.0, u: 0.0})
    plan = step(None, 1.7)
    # Numba takes this lock to compile a function, and also to load one from its cache.
    with event.install_recorder("numba:compiler_lock") as compilations:
        for reading in (1.9, 2.0):
            plan = step(plan, reading)
    assert not compilations.buffer
    assert 0.9 <= plan.probabilities[x < 2.1] < 0.91


@pytest.mark.parametrize("bounds", [(0, 1e6), (-1e9, 3e9)])
def test_generous_bounds_do_no_harm(bounds):
    spread = 0.3 * Z95
    plan = pf.decide(TANK, BELIEF, TIMES[:2], choose={u: bounds}, cost=(x - 2) ** 2, require={x < 2: 0.95})
    assert paths(plan.values["u"], 1 + spread, 0.5) == pytest.approx([2], rel=1e-3)
    plan = pf.decide(TANK, BELIEF, TIMES[:2], choose={u: bounds}, cost=u**2, require={x > 2: 0.95})
    assert paths(plan.values["u"], 1 - spread, 0.5) == pytest.approx([2], rel=1e-3)


def test_strong_multiplicative_noise():
    """The states are the exponentials of a random walk. Their high moments are beyond any sample."""
    model = pf.Model({x: u * x}, inputs=[u], diffusion={x: x})
    goals = {"choose": {u: (-3, 3)}, "require": {x > 0.5: 0.8}}
    with pytest.warns(pf.AccuracyWarning, match="dominated by rare outcomes"):
        plan = pf.decide(model, {x: 1.0}, [0, 0.5, 1], cost=x**4, **goals)
    means = np.cumsum(plan.values["u"] - 0.5) / 2
    exact = stats.multivariate_normal(cov=[[0.5, 0.5], [0.5, 1.0]]).cdf(means - np.log(0.5))
    assert plan.probabilities[x > 0.5] == pytest.approx(exact, abs=0.004)


def test_a_black_box():
    box = pf.BlackBox(lambda x, p, t0, t1: x * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"])
    plan = pf.decide(box, {k: pf.lognormal(-0.7, 0.3)}, 1, choose={x: (0, 50)}, cost=x, require={x > 1: 0.95})
    assert plan.values["x"] == pytest.approx(np.exp(np.exp(-0.7 + 0.3 * Z95)), rel=2e-3)


def test_an_impossible_requirement_gives_the_best_probability():
    window = (x > 1) & (x < 1.3)
    with pytest.raises(pf.InfeasibleError, match=r"0\.42\d* at best") as caught:
        pf.decide(TANK, BELIEF, TIMES[:3], choose={u: (-5, 5)}, cost=u**2, require={window: 0.95})
    best = 2 * stats.norm.cdf(0.15 / (0.3 * np.exp(-1 / 8))) - 1
    assert caught.value.plan.probabilities[window] == pytest.approx(best, abs=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choose": {"uu": (0, 1)}}, "Did you mean 'u'"),
        ({"choose": {u: (1, 1)}}, "are empty"),
        ({"choose": {u: (0, np.inf)}}, "finite"),
        ({"choose": {}}, "is empty"),
        ({"cost": dose}, "'dose', which is no state"),
        ({"cost": None}, "nothing to minimise"),
        ({"require": {x < 1: 1.0}}, "between 0 and 1"),
        ({"require": {x: 0.9}}, "must be an inequality"),
        ({"inputs": {u: 1.0}}, "both chosen and given"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.decide(TANK, BELIEF, TIMES, **{"choose": {u: (0, 1)}, "cost": x**2, **options})
