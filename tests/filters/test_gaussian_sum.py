"""The default filter keeps every mode, against grids and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from multimodal_problems import CASES
from scipy import stats

import pcefilt as pf

x, y, k = sp.symbols("x y k")
DECAY = pf.Model({x: -k * x})
SIZE = pf.Model({y: 0}, observe={"size": sp.Abs(y)}, diffusion={y: 1e-6})
SIXES = pd.DataFrame({"size": [6.0, 6.0, 6.0]})
SIGN_UNKNOWN = {y: pf.normal(1, 5)}
GROWTH = CASES["Kitagawa's growth model"]


def exact_rate(data):
    """Return the mean and the std of the decay's rate, and the log-evidence, on a grid."""
    logs = np.linspace(-1.4, -1.0, 2001)
    density = stats.norm.pdf(logs)
    for time, value in data["x"].dropna().items():
        density = density * stats.norm.pdf(value, 10 * np.exp(-np.exp(logs) * time), 0.05)
    mean = np.average(np.exp(logs), weights=density)
    return mean, np.average((np.exp(logs) - mean) ** 2, weights=density) ** 0.5, np.log(np.trapezoid(density, logs))


def exact_sixes(count):
    """Return the probability of the positive mode, the centres and the std of both, and the log-evidence."""
    variance = 1 / (1 / 25 + count / 0.09)
    centres = variance * (1 / 25 + count / 0.09 * np.array([6, -6]))
    cov = 25 + 0.09 * np.eye(count)
    masses = np.array([stats.multivariate_normal(np.ones(count), cov).pdf(np.full(count, side)) for side in (6, -6)])
    return masses[0] / masses.sum(), centres, variance**0.5, np.log(masses.sum())


def assert_both_signs(modes, state, count):
    probability, centres, std, _ = exact_sixes(count)
    np.testing.assert_allclose(modes["probability"], [probability, 1 - probability], atol=0.02)
    np.testing.assert_allclose(modes["y"], centres, atol=0.03)
    ends = [
        centres[1] + std * stats.norm.ppf(0.025 / (1 - probability)),
        centres[0] + std * stats.norm.isf(0.025 / probability),
    ]
    np.testing.assert_allclose(state.summary().loc["y", ["2.5%", "97.5%"]], ends, atol=0.03)
    assert (state[y] > 0).probability() == pytest.approx(probability, abs=0.02)


def test_one_precise_reading_of_a_decay():
    data = pd.DataFrame({"x": [2.2]}, [5.0])
    result = pf.assimilate(DECAY, {x: 10.0, k: pf.lognormal(0, 1)}, data, noise_std=0.05, t0=0)
    mean, std, log_evidence = exact_rate(data)
    assert (result.final[k].mean(), result.final[k].std()) == pytest.approx((mean, std), abs=0.05 * std)
    assert result.log_likelihood == pytest.approx(log_evidence, abs=0.1)


@pytest.mark.parametrize("method", [None, pf.GaussNewton()], ids=repr)
def test_many_empty_rows_change_nothing(method, recwarn):
    data = pd.DataFrame({"x": [2.2, 0.5, 0.11]}, [500, 1000, 1500])
    prior = {x: 10.0, k: pf.lognormal(0, 1)}
    padded = data.reindex([*range(1, 500, 25), *range(500, 1501)])
    plain, found = (
        pf.assimilate(DECAY, prior, each.set_axis(each.index / 100), noise_std=0.05, t0=0, method=method)
        for each in (data, padded)
    )
    np.testing.assert_allclose(found.final.summary(), plain.final.summary(), rtol=1e-9)
    if method is None:
        mean, std, _ = exact_rate(plain.data)
        assert (found.final[k].mean(), found.final[k].std()) == pytest.approx((mean, std), abs=0.05 * std)
        assert not recwarn


def test_both_signs_are_kept_by_the_result_its_file_and_its_forecast(tmp_path):
    result = pf.assimilate(SIZE, SIGN_UNKNOWN, SIXES, noise_std=0.3)
    result.save(tmp_path / "result")
    for each in (result, pf.load(tmp_path / "result")):
        assert_both_signs(each.modes(), each.final, 3)
        assert each.log_likelihood == pytest.approx(exact_sixes(3)[-1], abs=0.1)
        assert each.quantile([0.2, 0.6]).abs().min(axis=None) > 5.5
        assert each.final[y].std() == pytest.approx(each.std["y"].iloc[-1], rel=1e-3)
    later = result.forecast([5.0]).final[y]
    assert (np.abs(later) < 5).probability() < 1e-3
    assert (later > 0).probability() == pytest.approx(exact_sixes(3)[0], abs=0.03)
    result.plot()


def test_smooth_keeps_both_signs_from_the_start():
    result = pf.smooth(SIZE, SIGN_UNKNOWN, SIXES, noise_std=0.3)
    assert result.check.verified
    assert_both_signs(result.modes(), result.initial, 3)
    assert (result.initial[y] - result.final[y]).std() < 1e-3


def test_a_tracker_keeps_the_modes_of_its_prior_through_a_file(tmp_path):
    constant = pf.Model({y: 0}, observe={"size": sp.Abs(y)})
    tracker = pf.Tracker(SIZE, pf.smooth(constant, SIGN_UNKNOWN, SIXES, noise_std=0.3).final, noise_std=0.3)
    for time in (3.0, 4.0):
        tracker.save(tmp_path / "tracker")
        copies = [pf.load(tmp_path / "tracker"), pickle.loads(pickle.dumps(tracker))]
        assert_both_signs(tracker.modes(), tracker.state, int(time))
        summary = tracker.step(time, [6.0]).summary()
        for copy in copies:
            pd.testing.assert_frame_equal(copy.step(time, [6.0]).summary(), summary, check_exact=True)
    np.testing.assert_allclose([tracker.mean[0], tracker.cov[0, 0] ** 0.5], summary.loc["y", ["mean", "std"]])


def modes_past_a_range_sensor(noise_std):
    case = CASES["range only"]
    truth = {"x": -20.0, "y": -6.0, "u": 1.0, "v": 0.0}
    data = case.model.simulate(truth, case.times[:25], t0=0, noise_std=noise_std, rng=0)
    return pf.assimilate(case.model, case.prior, data, t0=0, noise_std=noise_std).modes()


def test_a_range_sensor_far_more_precise_than_the_pieces_keeps_both_sides():
    assert modes_past_a_range_sensor(0.001)["y"].tolist() == pytest.approx([6, -6], abs=1)


def test_a_track_past_a_range_sensor_keeps_both_sides():
    modes = modes_past_a_range_sensor(0.1)
    side = modes["y"].abs().mean()
    assert side == pytest.approx(6, abs=1)
    # The two sides are mirror images, but for the prior of the start.
    assert modes["probability"][modes["y"] > 0].sum() == pytest.approx(1 / (1 + np.exp(-2 * 6 / 25)), abs=0.05)


@pytest.mark.parametrize("seed", [0, 6])
def test_kitagawas_model_is_filtered_and_smoothed_as_on_a_grid(seed):
    """Each record has a mode near 1% that later rows prove right."""
    data = GROWTH.record(seed)[0].iloc[:15]
    filtered, smoothed, log_likelihoods = GROWTH.on_a_grid(data["z"])
    result = GROWTH.assimilate(data)
    np.testing.assert_array_less(np.abs(result.mean["x"] - filtered), 0.03 * result.std["x"])
    np.testing.assert_allclose(result.diagnostics["log_likelihood"], log_likelihoods, atol=0.05)
    result = pf.smooth(GROWTH.model, GROWTH.prior, data, t0=0, noise_std=1.0)
    assert result.check.verified
    np.testing.assert_array_less(np.abs(result.mean["x"] - smoothed), 0.1 * result.std["x"])


def exact_absorption(data, dose):
    """Return the means and the stds of an oral dose's ka, cl and v, on a grid of their logarithms."""
    logs = np.meshgrid(np.linspace(-3.2, 2, 101), np.linspace(0.4, 1.8, 60), np.linspace(-0.5, 4, 150))
    ka, cl, v = values = np.exp(logs).reshape(3, -1)
    log_density = -(np.log(ka) ** 2 + (np.log(cl) - 1) ** 2 + (np.log(v) - 3.5) ** 2) / 2
    for time, level in data["level"].items():
        predicted = dose * ka / (ka * v - cl) * (np.exp(-cl / v * time) - np.exp(-ka * time))
        log_density -= ((level - predicted) / 0.7) ** 2 / 2
    weights = np.exp(log_density - log_density.max())
    return np.average(values, axis=1, weights=weights), np.sqrt(np.diag(np.cov(values, aweights=weights, ddof=0)))


@pytest.mark.filterwarnings("ignore:The data miss their forecasts:pcefilt.AccuracyWarning")  # The model has no lag.
def test_the_early_errors_of_a_sum_do_not_stay_in_the_parameters():
    """The data are those of the second subject of the theophylline study. A sum alone ends 3 stds off."""
    gut, central, ka, cl, v = sp.symbols("gut central ka cl v")
    model = pf.Model({gut: -ka * gut, central: ka * gut - cl / v * central}, observe={"level": central / v})
    prior = {gut: 318.56, central: 0.0, ka: pf.lognormal(0, 1), cl: pf.lognormal(1, 1), v: pf.lognormal(3.5, 1)}
    data = pd.DataFrame(
        {"level": [1.72, 7.91, 8.31, 8.33, 6.85, 6.08, 5.4, 4.55, 3.01, 0.9]},
        [0.27, 0.52, 1.0, 1.92, 3.5, 5.02, 7.03, 9.0, 12.0, 24.3],
    )
    tracker = pf.Tracker(model, prior, t0=0, noise_std=0.7)
    for time, row in data.iterrows():
        tracker = pickle.loads(pickle.dumps(tracker))
        tracker.step(time, row)
    means, stds = exact_absorption(data, 318.56)
    found = tracker.state.summary().loc[["ka", "cl", "v"]]
    np.testing.assert_array_less(np.abs(found["mean"] - means), 0.2 * stds)
    np.testing.assert_allclose(found["std"], stds, rtol=0.2)


def test_too_few_components_are_named():
    with pytest.warns(pf.AccuracyWarning, match=r"ran out of components.*components="):
        GROWTH.assimilate(GROWTH.record(0)[0].iloc[:20], pf.GaussianSum(components=1))


def test_a_problem_that_needs_one_component_has_the_answer_of_one():
    prior = {x: pf.normal(10, 0.1), k: pf.lognormal(-1.2, 0.1)}
    data = DECAY.simulate(prior, np.arange(10.0), noise_std=0.05, rng=0)
    default, single = (
        pf.assimilate(DECAY, prior, data, noise_std=0.05, method=each) for each in (None, pf.GaussNewton())
    )
    pd.testing.assert_frame_equal(default.diagnostics, single.diagnostics, check_exact=True)
    assert len(default.modes()) == 1


def test_the_gate_judges_by_the_whole_sum():
    data = pd.DataFrame({"size": [6.0, 6.0, 9.0, 6.0]})
    result = pf.assimilate(SIZE, SIGN_UNKNOWN, data, noise_std=0.3, gate=0.999)
    assert result.diagnostics["rejected"].tolist() == [False, False, True, False]
    assert_both_signs(result.modes(), result.final, 3)


@pytest.mark.parametrize("components", [0, 2.5, "many", 10**6])
def test_bad_components_are_refused(components):
    with pytest.raises(pf.ModelError, match="components"):
        pf.GaussianSum(components=components)


def test_the_one_pass_filter_has_calibrated_intervals():
    data = pd.DataFrame({"x": [2.2]}, [5.0])
    result = pf.assimilate(
        DECAY, {x: 10.0, k: pf.lognormal(np.log(0.3), 0.2)}, data, noise_std=0.05, t0=0, method=pf.Filter()
    )
    np.testing.assert_allclose(result.final[x].quantile([0.025, 0.975]), [2.102, 2.298], atol=0.003)


@pytest.mark.parametrize("method", [None, pf.Filter()], ids=repr)
def test_a_reading_whose_noise_vanishes_adds_nothing_to_the_log_likelihood(method):
    model = pf.Model({x: k})
    prior = {x: 0.0, k: pf.normal(1, 0.05)}
    data = pd.DataFrame({"x": [0.0, 1.05, 1.9]})
    whole, rest = (
        pf.assimilate(model, prior, each, noise_std=0.1 * x, t0=0, method=method) for each in (data, data[1:])
    )
    assert whole.log_likelihood == pytest.approx(rest.log_likelihood)


def test_the_tolerance_follows_the_noise():
    v = sp.Symbol("v")
    model = pf.Model({x: v, v: -k * sp.Max(x, -5)}, observe=[x])
    times = 0.5 * np.arange(400)
    data = pd.DataFrame({"x": np.cos(2 * times)}, times)
    rate = pf.assimilate(model, {x: 1.0, v: 0.0, k: pf.normal(4, 0.02)}, data, noise_std=0.001).final[k]
    assert abs(rate.mean() - 4) < 0.5 * rate.std()
