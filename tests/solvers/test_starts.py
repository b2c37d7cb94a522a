"""Starts that are formulas of the parameters, or at rest."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, y, z, k, dose, volume, made, total, u = sp.symbols("x y z k dose volume made total u")
DECAY = pf.Model({x: -k * x})
BOLUS = {x: dose / (1 + volume), dose: 10.0, volume: pf.lognormal(0, 0.3), k: pf.lognormal(-1, 0.3)}
TURNOVER = pf.Model({x: made + u - k * x**2}, inputs=[u])
RESTING = {x: pf.steady(1.0), made: pf.lognormal(1, 0.3), k: pf.lognormal(-1, 0.3)}
TIMES = np.arange(0, 4, 0.5)
SCORES = np.linspace(-5, 5, 601)
FIRST, SECOND = (each.ravel() for each in np.meshgrid(SCORES, SCORES))


def bolus(first, second):
    return 10 / (1 + np.exp(0.3 * first)) * np.exp(-np.multiply.outer(TIMES, np.exp(-1 + 0.3 * second)))


def turnover(first, second):
    """At rest, and from the time 1 on with an input of 5."""
    source, loss = np.exp(1 + 0.3 * first), np.exp(-1 + 0.3 * second)
    level, ages = np.sqrt((source + 5) / loss), np.maximum(TIMES - 1, 0)
    return level * np.tanh(np.multiply.outer(ages, loss * level) + np.arctanh(np.sqrt(source / loss) / level))


STEP = pd.DataFrame({"u": 5.0 * (TIMES >= 1)}, TIMES)
CASES = pytest.mark.parametrize(
    ("model", "prior", "solution"), [(DECAY, BOLUS, bolus), (TURNOVER, RESTING, turnover)], ids=["formula", "steady"]
)


def moments(values, log_likelihood=0.0):
    weights = np.exp(log_likelihood - (FIRST**2 + SECOND**2) / 2)
    mean = values @ weights / weights.sum()
    return mean, np.sqrt((values.T - mean).T ** 2 @ weights / weights.sum())


def record(solution):
    return STEP.assign(x=solution(0.5, -0.5) + 0.1 * np.random.default_rng(0).standard_normal(len(TIMES)))


def exact(solution):
    paths = solution(FIRST, SECOND)
    fit = -0.5 * np.sum((record(solution)["x"].to_numpy() - paths.T) ** 2, axis=1) / 0.01
    return moments(paths, fit), moments(np.exp(-1 + 0.3 * SECOND), fit)


@CASES
def test_forecast(model, prior, solution, tmp_path):
    result = pf.propagate(model, prior, TIMES, inputs=STEP)
    np.testing.assert_allclose([result.mean["x"], result.std["x"]], moments(solution(FIRST, SECOND)), rtol=2e-3)
    assert result.check.verified
    result.save(tmp_path / "saved")
    assert pf.load(tmp_path / "saved").initial["x"].mean() == pytest.approx(result.mean["x"].iloc[0], rel=1e-3)


@CASES
@pytest.mark.parametrize("method", [None, pf.GaussNewton()], ids=repr)
@pytest.mark.slow
def test_smoothers_match_a_grid(model, prior, solution, method, tmp_path):
    (means, stds), (rate, spread) = exact(solution)
    pf.smooth(model, prior, record(solution), noise_std=0.1, method=method).save(tmp_path / "saved")
    result = pf.load(tmp_path / "saved")
    np.testing.assert_array_less(abs(result.mean["x"] - means), 0.1 * stds)
    np.testing.assert_allclose(result.std["x"], stds, rtol=0.05)
    assert result.initial["x"].mean() == pytest.approx(means[0], abs=0.1 * stds[0])
    assert result.initial["x"].std() == pytest.approx(stds[0], rel=0.05)
    assert result.final["k"].mean() == pytest.approx(rate, abs=0.1 * spread)
    assert result.prior["x"].mean() == pytest.approx(moments(solution(FIRST, SECOND))[0][0], rel=2e-3)


@CASES
def test_filters_carry_the_dependence(model, prior, solution, tmp_path):
    data, (_, (rate, spread)) = record(solution)[["x", *model.inputs]], exact(solution)
    tracker = pf.Tracker(model, prior, noise_std=0.1)
    for time, row in data.iterrows():
        tracker.save(tmp_path / "saved")
        (tracker := pf.load(tmp_path / "saved")).step(time, row)
    first = pf.assimilate(model, prior, data.loc[:1.5], noise_std=0.1)
    for state, slack in (
        (tracker.state, 0.15),
        (pf.assimilate(model, {**prior, **first.final}, data.loc[2:], noise_std=0.1, t0=1.5).final, 0.3),
        (pf.assimilate(model, prior, data, noise_std=0.1, method=pf.EnSRF(500, seed=0)).final, 1.0),
    ):
        assert state["k"].mean() == pytest.approx(rate, abs=slack * spread)
        assert state["k"].std() == pytest.approx(spread, rel=slack)
        assert set(state) == {"x", "k", "volume" if model is DECAY else "made"}


def test_a_linear_start_is_exact_and_comes_before_a_dose():
    model = pf.Model({x: 0, y: 0}, observe=[x], events=[pf.Event({x: x + 1}, at=0)])
    prior = {x: total - y, y: pf.normal(0, 1), total: pf.normal(0, 1)}
    for method in (None, pf.KalmanFilter()):
        result = pf.smooth(model, prior, pd.DataFrame({"x": [4.0]}), noise_std=1.0, method=method)
        np.testing.assert_allclose(result.mean.iloc[0], [3, -1, 1])
        assert result.initial["x"].mean() == pytest.approx(2)


@pytest.mark.slow
def test_tuning_finds_a_parameter_of_a_start():
    prior = {x: dose / volume, dose: 10.0, volume: 1.0, k: pf.lognormal(-1, 0.3)}
    tuned = pf.tune(DECAY, prior, record(bolus)[["x"]], noise_std=0.1, search={volume: (0.5, 5)}, fixed=["noise_std"])
    assert tuned.prior["volume"] == pytest.approx(1 + np.exp(0.15), rel=0.03)


@pytest.mark.parametrize(
    ("equations", "guesses", "expected"),
    [
        ({x: y - 1e9 * x, y: 1e9 * x - y}, [3, 4], [7 / (1 + 1e9), 7 / (1 + 1e-9)]),
        ({x: z - x * y, y: z - x * y, z: x * y - z}, [3, 4, 0], [1, 2, 2]),
        ({x: (y - x) / 3, y: x - y}, [4, 0], [3, 3]),
        ({x: x * (1 - x / 1e6)}, [1e-3], [1e6]),
        ({x: x - x**3}, [-0.01], [-1]),
        ({x: 1e-9 - x, y: x - 1e-6 * y, z: y - z}, [0, 0, 0], [1e-9, 1e-3, 1e-3]),
        ({x: x * (2 - y), y: y * (x - 3)}, [1, 1], [3, 2]),
        ({x: y, y: 2 * (1 - x**2) * y - x + 0.5}, [0.2, 0.1], [0.5, 0]),
        ({x: 2 - sp.sqrt(x)}, [100], [4]),
        ({x: -x}, [5], [0]),
    ],
    ids=["stiff", "binding", "volumes", "growth", "bistable", "chain", "centre", "cycle", "root", "zero"],
)
def test_states_of_rest(equations, guesses, expected):
    prior = dict(zip(equations, map(pf.steady, guesses), strict=True))
    found = pf.Tracker(pf.Model(equations), prior, noise_std=1.0).state.moments[0]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-15)


def test_an_uncertain_total_and_a_map():
    prior = {x: pf.steady(total), y: pf.steady(0), z: 2 * y, total: pf.normal(6, 1)}
    start = pf.Tracker(pf.Model({x: y - 2 * x, y: 2 * x - y, z: -z}), prior, noise_std=1.0).state
    np.testing.assert_allclose(start.moments, [[2, 4, 8, 6], [1 / 3, 2 / 3, 4 / 3, 1]], rtol=1e-3)
    growth = pf.Model.discrete({x: 2.5 * x * (1 - x)})
    np.testing.assert_allclose(growth.simulate({x: pf.steady(0.1)}, [0, 3])["x"], 0.6)


@pytest.mark.parametrize(
    ("model", "prior", "message"),
    [
        (TURNOVER, RESTING | {made: -1.0}, "No steady state of 'x'.*made = -1"),
        (pf.Model({x: sp.exp(-x)}), {x: pf.steady(0)}, "No steady state"),
        (pf.Model({x: 1}), {x: pf.steady(0)}, "No steady state"),
        (pf.Model({x: -x * y, y: x * y - y}), {x: pf.steady(3), y: pf.steady(0.1)}, "isolated"),
        (DECAY, {x: sp.log(-k), k: 1.0}, r"log\(-k\) of 'x' is undefined.*k = 1"),
        (DECAY, {x: dose, k: 1.0}, "no entry for 'dose'"),
        (DECAY, {x: 2 * x, k: 1.0}, "depends on itself"),
        (DECAY, {x: 1.0, k: 2 * dose, dose: 1.0}, "only a state"),
        (pf.BlackBox(print, states=["x"]), {x: pf.steady(1)}, "needs the equations"),
    ],
)
def test_bad_starts_are_named(model, prior, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.propagate(model, prior, TIMES, inputs=STEP)
    with pytest.raises(pf.ModelError, match=message):
        pf.smooth(model, prior, record(bolus), noise_std=0.1)


def test_rest_under_other_inputs_survives_saving(tmp_path):
    prior = {x: pf.steady(1.0, inputs={u: 7.0}), made: 2.0, k: pf.lognormal(0, 0.1)}
    pf.propagate(TURNOVER, prior, [0.0, 50.0], inputs={u: 2.0}).save(tmp_path / "rest.pcefilt")
    means = pf.load(tmp_path / "rest.pcefilt").mean["x"]
    np.testing.assert_allclose(means, np.array([3.0, 2.0]) * np.exp(0.05**2 / 2), rtol=1e-3)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-10])
def test_a_model_that_rings_for_long_comes_to_rest_at_any_tolerance(tolerance):
    prior = {x: pf.steady(0, inputs={}), y: pf.steady(0, inputs={}), made: 3.0}
    ringing = pf.Model({x: y, y: made - x - 0.06 * y})
    start = ringing.simulate(prior, [0], integrator=pf.Adaptive(tolerance=tolerance))["x"].iloc[0]
    assert start == pytest.approx(3, rel=1e-8)
