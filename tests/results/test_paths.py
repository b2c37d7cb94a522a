"""A result as a random path, against dense Gaussian algebra, closed forms and simulated paths."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from saved_samples import folder
from scipy import optimize, stats
from scipy.linalg import block_diag, expm

import pcefilt as pf

x, v, k = sp.symbols("x v k")
WALK = pf.Model({x: 0}, diffusion={x: 1})
DECAY = pf.Model({x: -k * x})
SPRING = pf.Model({x: v, v: -2 * x - 0.4 * v}, observe=[x], diffusion={v: 0.5})
SPRING_PRIOR = {x: pf.normal(1, 0.5), v: pf.normal(0, 0.3)}
DECAY_DATA = pd.DataFrame({"x": [10, 8.1, 6.8, 5.4]})
DECAY_PRIOR = {x: pf.normal(10, 2), k: pf.lognormal(-1, 1)}


def dense_spring(times, readings=None, noise=0.2):
    """The mean and the covariance of (x, v) at all times together, from the prior at the first."""
    drift = np.array([[0, 1], [-2, -0.4]])
    sources = [np.diag([0.25, 0.09])]
    for gap in np.diff(times):
        blocks = expm(np.block([[-drift, np.diag([0, 0.25])], [np.zeros((2, 2)), drift.T]]) * gap)
        sources.append(blocks[2:, 2:].T @ blocks[:2, 2:])
    rows = range(len(times))
    flow = np.block([[expm(drift * (times[i] - times[j])) * (i >= j) for j in rows] for i in rows])
    mean, cov = flow[:, 0], flow @ block_diag(*sources) @ flow.T
    if readings is None:
        return mean, cov
    read = 2 * np.flatnonzero(~np.isnan(readings))
    gain = cov[:, read] @ np.linalg.inv(cov[np.ix_(read, read)] + noise**2 * np.eye(len(read)))
    return mean + gain @ (readings[read // 2] - mean[read]), cov - gain @ cov[read]


def spring_case(seed, kind):
    rng = np.random.default_rng(seed)
    times = np.append(0, np.cumsum(rng.uniform(0.05, 1.0, rng.integers(2, 14))))
    if kind == "forecast":
        return pf.propagate(SPRING, SPRING_PRIOR, times), *dense_spring(times)
    readings = np.cos(1.4 * times) * np.exp(-0.2 * times) + 0.2 * rng.normal(size=len(times))
    readings[rng.integers(len(times))] = np.nan
    result = pf.smooth(SPRING, SPRING_PRIOR, pd.DataFrame({"x": readings}, times), noise_std=0.2)
    return result, *dense_spring(times, readings)


def interleaved(result):
    return pf.stack([result[x], result[v]], axis=1).reshape(-1)


@pytest.mark.parametrize("kind", ["forecast", "smoothed"])
@pytest.mark.parametrize("seed", range(4))
def test_a_linear_path_has_the_dense_covariance(seed, kind, tmp_path):
    result, mean, cov = spring_case(seed, kind)
    result.save(tmp_path / "path.pcefilt")
    for each in (result, pf.load(tmp_path / "path.pcefilt"), pickle.loads(pickle.dumps(result))):
        path = interleaved(each)
        np.testing.assert_allclose(path.mean(), mean, atol=1e-8)
        np.testing.assert_allclose(path.cov(), cov, atol=1e-8)
        first, last = each.data.index[[1, -1]]
        assert pf.cov(each.at(first)[v], each.at(last)[x]) == pytest.approx(cov[3, -2], abs=1e-8)
        assert pf.cov(each.initial[x], each.final[v]) == pytest.approx(cov[0, -1], abs=1e-8)


@pytest.mark.parametrize("kind", ["forecast", "smoothed"])
def test_samples_have_the_dense_covariance(kind):
    result, mean, cov = spring_case(0, kind)
    draws = result.sample(20_000, rng=0)
    assert draws.index.names == ["sample", "time"]
    paths = draws.to_numpy().reshape(20_000, -1)
    stds = np.sqrt(np.diag(cov))
    np.testing.assert_allclose((paths.mean(axis=0) - mean) / stds, 0, atol=0.03)
    np.testing.assert_allclose((np.cov(paths.T) - cov) / np.outer(stds, stds), 0, atol=0.04)
    pd.testing.assert_frame_equal(result.sample(3, rng=1), result.sample(3, rng=1))


def test_a_random_walk():
    result = pf.propagate(WALK, {x: 0.0}, range(11))
    step = result.at(10)[x] - result.at(9)[x]
    assert (step.mean(), step.std()) == pytest.approx((0, 1))
    times = np.arange(1, 11)
    exceeds = 1 - stats.multivariate_normal(cov=np.minimum.outer(times, times), seed=0).cdf(np.full(10, 3.0))
    assert exceeds == pytest.approx(0.263, abs=1e-3)
    passage = result.first_time(x > 3)
    for condition in (np.max(result[x]) > 3, (result[x] > 3).any(), passage < np.inf):
        assert condition.probability() == pytest.approx(exceeds, abs=3e-3)
    assert (passage <= 2).probability() == pytest.approx(0.0174, abs=1e-3)
    assert (result.at(3)[x] * result.at(7)[x]).mean() == pytest.approx(3)
    assert (result.at(7)[x] ** 2 - result.at(3)[x] ** 2).mean() == pytest.approx(4)
    assert result.at(4)[x].given(result.final[x] > 0).mean() == pytest.approx(0.4 * np.sqrt(20 / np.pi), rel=5e-3)
    is_ahead = result.at(4)[x] > 0
    assert (result.final[x].given(is_ahead) - result.at(4)[x].given(is_ahead)).var() == pytest.approx(6, rel=5e-3)
    assert result.final[x].sobol(result.at(4)[x]) == pytest.approx([0.4], abs=1e-3)


def test_a_constant_does_not_change():
    result = pf.smooth(pf.Model({x: 0}), {x: pf.normal(0, 3)}, pd.DataFrame({"x": [1, 1.2]}), noise_std=0.5)
    change = result.at(1)[x] - result.at(0)[x]
    assert (change.mean(), change.std()) == pytest.approx((0, 0), abs=1e-12)


def test_the_mean_level_of_the_nile_over_a_decade():
    model = pf.Model({x: 0}, observe={"flow": x}, diffusion={x: 38.3})
    result = pf.smooth(model, {x: pf.normal(1000, 1000)}, pf.example_data("nile"), noise_std=122.9)
    first = result.data.index.get_loc(1900)
    for decade in (sum(result.at(year)[x] for year in range(1900, 1910)) / 10, np.mean(result[x][first : first + 10])):
        assert (decade.mean(), decade.std()) == pytest.approx((873.7, 32.45), abs=0.06)


def test_the_path_of_a_nonlinear_forecast_is_a_function_of_its_prior():
    rate = pf.uniform(0, 2)
    result = pf.propagate(DECAY, {x: 1.0, k: rate}, np.arange(6))
    path = result[x]
    np.testing.assert_allclose((path[2] - path[1] ** 2).std(), 0, atol=1e-5)
    np.testing.assert_allclose((path - np.exp(-rate * np.arange(6))).std(), 0, atol=1e-5)
    assert (result[k] - rate).std().max() == 0
    halved = result.first_time(x < 0.5)
    assert (halved <= 2).probability() == pytest.approx(1 - np.log(2) / 4, abs=1e-3)
    assert (halved < np.inf).probability() == pytest.approx(1 - np.log(2) / 10, abs=1e-3)
    least_rate = optimize.brentq(lambda rate: np.exp(-5 * rate) - rate / 4, 0, 2)
    assert (result.first_time(path < rate / 4) <= 5).probability() == pytest.approx(1 - least_rate / 2, abs=1e-3)


@pytest.mark.parametrize("method", [None, pf.GaussNewton()], ids=["nodes", "Gaussian"])
def test_a_smoothed_path_follows_the_model(method):
    result = pf.smooth(DECAY, DECAY_PRIOR, DECAY_DATA, noise_std=0.1, **{"method": method} if method else {})
    draws = result.sample(200, rng=0)
    ratios = draws[x].xs(3, level="time") / draws[x].xs(0, level="time")
    np.testing.assert_allclose(ratios, np.exp(-3 * draws[k].xs(1, level="time")), rtol=2e-3)
    assert (result.at(3)[k] - result.at(0)[k]).std() < 0.02 * result.final[k].std()


def euler_paths(drift, start, diffusion, times, count=40_000, steps=50):
    rng = np.random.default_rng(0)
    paths = [np.full(count, start)]
    for gap in np.diff(times) / steps:
        state = paths[-1]
        for _ in range(steps):
            state = state + drift(state) * gap + diffusion * np.sqrt(gap) * rng.standard_normal(count)
        paths.append(state)
    return np.array(paths)


@pytest.mark.parametrize(("start", "diffusion"), [(1.0, 0.05), (0.0, 0.5)], ids=["one well", "both wells"])
def test_a_nonlinear_path_with_process_noise(start, diffusion, tmp_path):
    times = np.linspace(0, 4, 9)
    result = pf.propagate(pf.Model({x: x - x**3}, diffusion={x: diffusion}), {x: start}, times)
    simulated = euler_paths(lambda state: state - state**3, start, diffusion, times)
    limit = np.quantile(simulated.max(axis=0), 0.7)
    result.save(tmp_path / "path.pcefilt")
    for each in (result, pf.load(tmp_path / "path.pcefilt")):
        assert (each[x][-1] - each[x][-2]).std() == pytest.approx(np.std(simulated[-1] - simulated[-2]), rel=0.03)
        assert (np.max(each[x]) > limit).probability() == pytest.approx(0.3, abs=0.025)


@pytest.mark.slow
def test_a_posterior_under_process_noise_holds_whole_paths():
    times = np.arange(12.0)
    readings = np.cumsum(np.random.default_rng(0).normal(size=12))
    model = pf.Model({x: k}, diffusion={x: 1})
    result = pf.smooth(
        model, {x: pf.normal(0, 2), k: pf.uniform(-0.01, 0.01)}, pd.DataFrame({"x": readings}), noise_std=1
    )
    cov = np.linalg.inv(np.linalg.inv(4 + np.minimum.outer(times, times)) + np.eye(12))
    step = np.sqrt(cov[5, 5] + cov[6, 6] - 2 * cov[5, 6])
    assert (result.at(6)[x] - result.at(5)[x]).std() == pytest.approx(step, rel=0.06)
    assert np.mean(result[x]).std() == pytest.approx(np.sqrt(cov.mean()), rel=0.06)


def test_an_output_is_a_path_too():
    result = pf.propagate(pf.Model({x: 0}, diffusion={x: 1}, outputs={"square": x**2}), {x: 0.0}, range(5))
    change = result["square"][4] - result["square"][2]
    assert (change.mean(), change.std()) == pytest.approx((2, np.sqrt(24)), rel=0.02)


def test_a_forecast_goes_on_from_the_path_of_its_fit():
    result, _, cov = spring_case(1, "smoothed")
    end = result.data.index[-1]
    later = result.forecast([end + 1.0])
    flow = expm(np.array([[0, 1], [-2, -0.4]]))
    assert pf.cov(result.initial[x], later.final[x]) == pytest.approx(flow[0] @ cov[0, -2:], abs=1e-8)


def test_a_prior_may_take_its_entries_from_two_times():
    walk = pf.propagate(WALK, {x: 0.0}, range(5))
    result = pf.propagate(pf.Model({v: k}), {v: walk.at(1)[x], k: walk.at(4)[x]}, [0, 1], t0=0)
    assert result.final[v].var() == pytest.approx(1 + 4 + 2)


def test_the_experiments_of_one_fit_are_sampled_together():
    prior = {x: pf.each(pf.normal(10, 2)), k: pf.lognormal(-1, 1)}
    result = pf.smooth(DECAY, prior, {"a": DECAY_DATA, "b": DECAY_DATA[:3]}, noise_std=0.1)
    draws = result.sample(5, rng=0)
    assert draws.index.names == ["sample", "experiment", "time"]
    assert (draws[k].groupby("sample").nunique() == 1).all()
    with pytest.raises(pf.ModelError, match="Choose one"):
        result[x]


def test_a_filter_refuses_arithmetic_across_its_rows():
    result = pf.assimilate(DECAY, DECAY_PRIOR, DECAY_DATA, noise_std=0.1)
    tracker = pf.Tracker(DECAY, DECAY_PRIOR, noise_std=0.1)
    states = [tracker.step(time, row) for time, row in DECAY_DATA.iterrows()]
    refused = [
        lambda: result.at(1)[x] - result.at(0)[x],
        lambda: pf.cov(result.at(1)[x], result.final[k]),
        lambda: np.maximum(result.at(1)[x], result.final[x]),
        lambda: result[x],
        lambda: result.sample(2),
        lambda: result.first_time(x < 7),
        lambda: states[1][x] - states[0][x],
    ]
    for each in refused:
        with pytest.raises(pf.ModelError, match=r"pf\.smooth"):
            each()
    assert (result.at(3)[x] - result.final[x]).std() == 0


def test_an_older_file_refuses_only_the_arithmetic_that_it_lacks():
    result = pf.load(folder(2) / "result-direct-smoother.pcefilt")
    assert (result.final[x] * result.final[k]).std() > 0
    with pytest.raises(pf.ModelError, match="earlier format"):
        result.final[x] - result.initial[x]
    at_nodes = pf.load(folder(2) / "result-posterior-at-nodes.pcefilt")
    residual = at_nodes.final[x] - at_nodes.initial[x] * np.exp(-3.3 * at_nodes.final[k])
    assert residual.std() < 1e-3 * at_nodes.final[x].std()


def test_the_state_before_an_update_is_the_forecast_of_the_kalman_filter():
    times = np.array([0.0, 0.5, 1.2])
    readings = np.array([0.9, 0.8, np.nan])
    result = pf.assimilate(SPRING, SPRING_PRIOR, pd.DataFrame({"x": [0.9, 0.8, 0.1]}, times), noise_std=0.2)
    mean, cov = dense_spring(times, readings)
    before = result.before(1.2).vector()
    np.testing.assert_allclose(before.mean(), mean[-2:], atol=1e-8)
    np.testing.assert_allclose(before.cov(), cov[-2:, -2:], atol=1e-8)
    assert result.before(0)[x].std() == pytest.approx(0.5)
    with pytest.raises(pf.ModelError, match="Only a filter"):
        pf.propagate(WALK, {x: 0.0}, 1).before(1)


def test_memory_grows_linearly_with_the_rows():
    def peak(rows):
        readings = np.cumsum(np.random.default_rng(0).normal(size=rows))
        result = pf.smooth(WALK, {x: pf.normal(0, 3)}, pd.DataFrame({"x": readings}), noise_std=1)
        tracemalloc.start()
        path = result[x]
        assert (path[-1] - path[rows // 3]).std() > 0
        assert "shape" in repr(path)
        result.sample(2, rng=0)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(4000) < 6 * peak(1000)


def test_doubts_pass_to_all_that_is_derived():
    wrong = pd.DataFrame({"x": [10, 2, 9, 1, 8, 0.5]})
    with pytest.warns(pf.AccuracyWarning):
        fit = pf.smooth(DECAY, DECAY_PRIOR, wrong, noise_std=0.1)
    derived = [
        lambda: fit.forecast([7]),
        lambda: fit.forecast([7]).forecast([8]),
        lambda: pf.propagate(DECAY, fit.final, [7]),
        lambda: pf.propagate(DECAY, {x: 1.0, k: 2 * fit.final[k] + 0.1}, 1),
        lambda: pf.propagate(DECAY, {x: 1.0, k: fit[k][2]}, 1),
        lambda: pf.assimilate(DECAY, fit.final, pd.DataFrame({"x": [1.0]}, [7]), noise_std=10),
    ]
    for each in derived:
        with pytest.warns(pf.AccuracyWarning):
            result = each()
        assert set(fit.doubts) <= set(result.doubts)
        assert not result.check.verified
        assert result.final.doubts == result.doubts
    with warnings.catch_warnings(action="error"):
        assert not pf.propagate(DECAY, DECAY_PRIOR, 1).doubts


def test_tables_take_symbols_and_several_probabilities():
    result = pf.propagate(DECAY, {x: 1.0, k: pf.uniform(0, 2)}, [0, 1])
    assert result.mean[x][1] == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-3)
    assert result.quantile([0.1, 0.9])[x].loc[1].tolist() == pytest.approx(np.exp([-1.8, -0.2]), rel=2e-3)
    with pytest.raises(KeyError, match="'y' is not"):
        result["y"]


def test_a_forecast_predicts_readings_with_a_given_or_a_known_noise():
    result = pf.propagate(WALK, {x: 0.0}, [0, 3])
    assert result.predictive(noise_std=1)["x"]["std"].tolist() == pytest.approx([1, 2], rel=2e-3)
    with pytest.raises(pf.ModelError, match="noise_std="):
        result.predictive()
    tracker = pf.Tracker(WALK, {x: 0.0}, t0=0, noise_std=1)
    assert tracker.forecast([3]).predictive()["x"]["std"].tolist() == pytest.approx([2], rel=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.sample(10**10), "MB"),
        (lambda result: result.final.sample(10**10), "MB"),
        (lambda result: result.sample(-1), "size"),
        (lambda result: result.first_time(x), "inequality"),
        (lambda result: result.first_time(v > 1), "'v'"),
        (lambda result: result.first_time(result.final[x] > 1), "a component for each"),
        (lambda result: result.quantile(95), "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pf.ModelError, match=message):
        call(pf.propagate(WALK, {x: 0.0}, range(4)))


def test_a_first_time_among_dates_is_a_number_and_says_how_to_compare_it():
    dates = pd.date_range("2024-03-01", periods=6, freq="h")
    result = pf.propagate(DECAY, {x: 1.0, k: pf.uniform(0, 2)}, dates, time_unit="h")
    halved = result.first_time(x < 0.5)
    with pytest.raises(pf.ModelError, match=r"result.at\(date\).time"):
        _ = halved <= dates[2]
    assert (halved <= result.at(dates[2]).time).probability() == pytest.approx(1 - np.log(2) / 4, abs=1e-3)
    assert repr(halved).startswith("RandomVariable(median 1 (inf with probability 0.069")


def test_the_messages_of_a_forecast_are_about_a_forecast():
    result = pf.propagate(DECAY, {x: 1.0, k: pf.uniform(0, 2)}, [0, 1, 2])
    with pytest.raises(pf.DataError, match="add that time to the `times`"):
        result.at(1.5)
    with pytest.raises(pf.ModelError, match="holds a distribution"):
        result.predictive(noise_std=pf.lognormal(-2, 0.1))


@pytest.mark.parametrize("fit", [pf.assimilate, pf.smooth])
def test_an_estimate_is_not_combined_with_its_prior_or_with_a_fit_that_it_continues(fit):
    first = fit(DECAY, DECAY_PRIOR, DECAY_DATA[:2], noise_std=0.1)
    second = fit(DECAY, first.final, DECAY_DATA[2:3], noise_std=0.1)
    third = fit(DECAY, second.final, DECAY_DATA[3:], noise_std=0.1)
    refused = [
        lambda: first.prior[k] - first.final[k],
        lambda: second.final[x] - first.final[x],
        lambda: second.initial[x] - first.final[x],
        lambda: pf.cov(third.final[k], 2 * first.final[k]),
    ]
    for each in refused:
        with pytest.raises(pf.ModelError, match="different data"):
            each()
    separate = fit(DECAY, DECAY_PRIOR, DECAY_DATA[:2], noise_std=0.1)
    assert (separate.final[k] - first.final[k]).var() == pytest.approx(2 * first.final[k].var(), rel=0.01)
