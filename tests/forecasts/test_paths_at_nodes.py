"""A forecast at nodes stays joined to its prior, and to the result that it goes on from."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, stats

import pcefilt as pf

x, k = sp.symbols("x k")
RELAXING = pf.Model({x: -x}, diffusion={x: 0.5})
WELLS = pf.Model({x: x - x**3}, diffusion={x: 0.5})
LOGNORMAL = stats.lognorm(0.5)
READINGS = pd.DataFrame({"x": [0, 1, 0.5, 2, 1]})


def relaxing_noise(time):
    """The variance that the noise of RELAXING has added."""
    return 0.125 * (1 - np.exp(-2 * time))


def relaxing_change(time, start_variance):
    return np.sqrt(start_variance * np.expm1(-time) ** 2 + relaxing_noise(time))


def with_copies(result, path):
    result.save(path / "result.pcefilt")
    return result, pf.load(path / "result.pcefilt"), pickle.loads(pickle.dumps(result))


def test_simulated_paths_leave_their_first_row_without_a_jump(tmp_path):
    result = pf.propagate(RELAXING, {x: pf.lognormal(0, 0.5)}, [0, 0.01, 0.02])
    assert result.check.method == "simulated paths"
    step = relaxing_change(0.01, LOGNORMAL.var())
    for each in with_copies(result, tmp_path):
        assert (each[x][1] - each[x][0]).std() == pytest.approx(step, rel=0.01)
        assert (each.at(0.01)[x] - each.initial[x]).std() == pytest.approx(step, rel=0.01)
        assert np.diff(each.sample(5000, rng=0)[x].unstack())[:, 0].std() == pytest.approx(step, rel=0.04)


def test_simulated_paths_depend_on_their_prior_as_the_model_does():
    start = pf.lognormal(0, 0.5)
    result = pf.propagate(RELAXING, {x: start}, [0, 0.01, 0.02])
    end = result.final[x]
    decay = np.exp(-0.02)
    share = 1 / (1 + relaxing_noise(0.02) / (decay**2 * LOGNORMAL.var()))
    assert pf.corr(end, start) == pytest.approx(np.sqrt(share), abs=1e-3)
    assert (end - decay * start).var() == pytest.approx(relaxing_noise(0.02), rel=0.02)
    assert end.sobol(start) == pytest.approx([share], abs=0.01)

    mean = LOGNORMAL.expect(lb=2, conditional=True)
    variance = LOGNORMAL.expect(lambda value: (value - mean) ** 2, lb=2, conditional=True)
    high = end.given(start > 2)
    expected = (decay * mean, np.sqrt(decay**2 * variance + relaxing_noise(0.02)))
    assert (high.mean(), high.std()) == pytest.approx(expected, rel=0.02)
    assert ((result.first_time(x > 2) > 0) & (start > 2)).probability() == 0


def test_a_parameter_is_constant_along_a_sampled_path():
    rate = pf.uniform(0.5, 1)
    result = pf.propagate(pf.Model({x: -k * x}, diffusion={x: 0.5}), {x: pf.lognormal(0, 0.5), k: rate}, [0, 0.01])
    assert result.check.method == "simulated paths"
    assert np.ptp(result.sample(50, rng=0)[k].unstack(), axis=1).max() < 1e-12
    assert (result.final[k] - rate).std() < 1e-12


def bistable(start, time):
    return start / np.sqrt(start**2 + (1 - start**2) * np.exp(-2 * time))


def test_a_black_box_at_nodes_in_four_inputs():
    box = pf.BlackBox(lambda s, p, t0, t1: bistable(s, p.sum() * (t1 - t0)), states=["x"], parameters=["a", "b", "c"])
    prior = {"x": pf.normal(0, 0.1), "a": pf.normal(0.4, 0.02), "b": pf.normal(0.3, 0.02), "c": pf.normal(0.3, 0.02)}
    result = pf.propagate(box, prior, [0, 0.001, 6], max_runs=6000, tolerance=0.03)
    assert result.check.method == "quasi-random nodes"
    assert (result[x][1] - result[x][0]).std() == pytest.approx(0.001 * (0.1 - 3 * 0.1**3), rel=0.02)
    assert (result.final[x] * prior["x"]).sample(5000, rng=0).min() > 0
    assert result.final[x].given(prior["x"] > 0).sample(2000, rng=0).min() > 0

    later = result.forecast([6.001], max_runs=6000, tolerance=0.03)
    assert (later.final[x] - result.final[x]).std() < 0.001 * 0.385  # That is the greatest speed of the model.


def test_the_series_of_a_black_box_leaves_its_start_without_a_jump(tmp_path):
    box = pf.BlackBox(lambda s, p, t0, t1: s * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"])
    result = pf.propagate(box, {x: pf.lognormal(0, 0.5), k: pf.uniform(0.5, 1)}, [0, 0.001, 1])
    assert result.check.method == "quadrature"
    step = 0.001 * np.sqrt(LOGNORMAL.moment(2) * 7 / 12 - (0.75 * LOGNORMAL.mean()) ** 2)
    result.save(tmp_path / "box.pcefilt")
    for each in (result, pf.load(tmp_path / "box.pcefilt", model=box)):
        assert (each[x][1] - each[x][0]).std() == pytest.approx(step, rel=0.02)


def test_a_series_with_noise_is_not_accepted_if_it_starts_with_a_jump():
    result = pf.propagate(RELAXING, {x: pf.lognormal(0, 0.15)}, [0, 1e-6])
    step = relaxing_change(1e-6, stats.lognorm(0.15).var())
    assert (result[x][1] - result[x][0]).std() == pytest.approx(step, rel=0.02)


def test_a_forecast_goes_on_from_simulated_paths(tmp_path):
    first = pf.propagate(WELLS, {x: 0.0}, [0, 2], tolerance=0.03)
    second = first.forecast([2.001])
    third = second.forecast([2.002])
    assert (second.final[x] - first.final[x]).std() == pytest.approx(0.5 * np.sqrt(0.001), rel=0.02)
    assert (third.final[x] - first.final[x]).std() == pytest.approx(0.5 * np.sqrt(0.002), rel=0.03)
    for each in with_copies(pf.propagate(WELLS, first.final, [2, 2.001]), tmp_path):
        assert (each[x][1] - each[x][0]).std() == pytest.approx(0.5 * np.sqrt(0.001), rel=0.02)


def test_a_loop_of_forecasts_keeps_each_step_joined_to_the_last():
    rates = pf.uniform([0.0] * 4, [0.5] * 4)
    state = {"x": 1.0, "k": rates.sum()}
    for _ in range(10):
        before = state["x"]
        state = pf.propagate(pf.Model({x: -k * x}), {"x": state["x"] + 0, "k": state["k"]}, 0.1, t0=0).final
        residual = state["x"] - before * np.exp(-0.1 * rates.sum())
        assert np.abs(residual.sample(20, rng=0)).max() < 1e-5


@pytest.mark.parametrize("diffusion", [1.0, pf.lognormal(0, 0.3)], ids=["known noise", "unknown noise"])
@pytest.mark.slow
def test_a_forecast_goes_on_from_a_posterior_at_nodes(diffusion):
    model = pf.Model({x: 0}, diffusion={x: k})
    fit = pf.smooth(model, {x: pf.normal(0, 3), k: diffusion}, READINGS, noise_std=pf.lognormal(0, 0.3))
    level = np.sqrt((fit.final[k] ** 2).mean()) if k in fit.final else diffusion
    assert (fit.forecast([4.0001, 5])[x][0] - fit.final[x]).std() == pytest.approx(0.01 * level, rel=0.03)
    later = pf.propagate(model, fit.final, [4, 5])
    assert (later[x][1] - later[x][0]).std() == pytest.approx(level, rel=0.03)


def test_a_series_from_values_at_nodes_is_not_combined_with_them():
    first = pf.propagate(RELAXING, {x: pf.lognormal(0, 0.5)}, [0, 0.01])
    later = pf.propagate(RELAXING, first.final, [0.01, 0.02], degree=8)
    assert (later[x][1] - later[x][0]).std() == pytest.approx(relaxing_change(0.01, first.final[x].var()), rel=0.02)
    with pytest.raises(pf.ModelError, match="Leave out degree="):
        later.final[x] - first.final[x]


def test_each_experiment_goes_on_from_its_own_end():
    walk = pf.Model({x: 0}, diffusion={x: 1.0})
    fit = pf.smooth(walk, {x: pf.normal(0, 3)}, {"a": READINGS, "b": READINGS + 1}, noise_std=1.0)
    later = fit.forecast([4.0001])
    steps = [later.experiments[name].final[x] - fit.experiments[name].final[x] for name in "ab"]
    assert [step.std() for step in steps] == pytest.approx([0.01, 0.01], rel=0.02)
    with pytest.raises(pf.ModelError, match="cannot be paired"):
        (steps[0] - steps[1]).std()


def test_two_forecasts_share_their_start_and_not_their_noise():
    start = pf.lognormal(0, 0.5)
    first, second = (pf.propagate(RELAXING, {x: start}, [0, 0.1]) for _ in range(2))
    assert (first.final[x] - second.final[x]).std() == pytest.approx(np.sqrt(2 * relaxing_noise(0.1)), rel=0.03)


def test_runs_that_lie_too_far_apart_to_be_paired_are_refused():
    start = pf.lognormal([0.0] * 4, 0.7).sum()
    first, second = (pf.propagate(RELAXING, {x: start}, [0, 0.1], tolerance=0.05) for _ in range(2))
    with pytest.raises(pf.ModelError, match="cannot be paired"):
        (first.final[x] - second.final[x]).std()


def test_a_black_box_that_is_linear_in_its_states_needs_no_paths():
    def step(states, parameters, start, stop):
        return states * np.exp(-parameters * (stop - start))

    box = pf.BlackBox(step, states=["x"], parameters=["k"], diffusion={"x": 0.2})
    result = pf.propagate(box, {x: 1.0, k: pf.uniform(0.5, 1)}, [0, 1, 2])
    mean = np.exp(-1) - np.exp(-2)
    square = 2 * integrate.quad(lambda rate: np.exp(-4 * rate) - 0.02 * np.expm1(-4 * rate) / rate, 0.5, 1)[0]
    assert (result.mean[x][2], result.std[x][2]) == pytest.approx((mean, np.sqrt(square - mean**2)), rel=0.01)
    assert result.check.verified
    with pytest.warns(pf.AccuracyWarning):
        pf.propagate(box, {x: 10.0, k: pf.uniform(0, 3)}, [0, 5])


@pytest.mark.parametrize("start", [pf.normal(0, 1), pf.lognormal(0, 0.5)], ids=["series", "nodes"])
def test_the_process_noise_has_its_name(start, tmp_path):
    for each in with_copies(pf.propagate(RELAXING, {x: start}, [0, 0.1]), tmp_path)[:2]:
        assert list(each.final[x].sensitivity().index) == ["x", "process noise"]


def test_a_series_that_loses_the_spread_of_a_parameter_is_not_verified():
    at_nodes = pf.propagate(RELAXING, {x: pf.lognormal(0, 0.5)}, [0, 0.1]).final[x]
    rate = np.cos(8 * at_nodes)
    with pytest.warns(pf.AccuracyWarning, match="the parameter 'k'"):
        result = pf.propagate(pf.Model({x: -k * x}), {x: pf.normal(1, 0.1), k: rate}, [0, 1e-6], degree=2)
    assert not result.check.verified
    assert result.check.error == pytest.approx(1 - result.final[k].std() / rate.std(), abs=0.02)


def test_a_first_time_tells_a_tie_from_a_crossing():
    result = pf.propagate(pf.Model({x: -k * x}), {x: 1.0, k: pf.uniform(1, 2)}, [0, 1, 2])
    assert result.first_time(result[x] <= 1).mean() == 0
    assert result.first_time(result[x] < 1).mean() == 1
