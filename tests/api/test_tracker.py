import gc
import pickle
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import random_case

import pcefilt as pf
from pcefilt.models import lotka_volterra

METHODS = [pf.GaussianSum(), pf.Filter(), pf.Filter(pf.LinearUpdate())]
DATA = pf.example_data("lynx_hare")
pytestmark = pytest.mark.filterwarnings("ignore:The data miss")  # one pass, or arbitrary data, fits poorly


def lynx_hare(**options):
    return pf.Tracker(lotka_volterra.model, lotka_volterra.prior, noise_std=0.25, **options)


def feed(tracker, data):
    return np.array([tracker.step(time, row).coefficients for time, row in data.iterrows()])


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_equals_assimilate(method):
    case = random_case(0)
    for model, prior, data, options in (
        (lotka_volterra.model, lotka_volterra.prior, DATA, {"noise_std": 0.25}),
        (case.model, case.prior, case.data.iloc[7:], case.options | {"t0": None}),
    ):
        result, tracker = (
            pf.assimilate(model, prior, data, method=method, **options),
            pf.Tracker(model, prior, method=method, **options),
        )
        np.testing.assert_array_equal(feed(tracker, data), [result.at(time).coefficients for time in data.index])
        assert tracker.log_likelihood == pytest.approx(result.log_likelihood, rel=1e-12)
        assert tracker.diagnostics.to_dict() == pytest.approx(result.diagnostics.iloc[-1].to_dict())


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("stop", [0, 1, 9])
def test_continues_bit_for_bit_from_a_file_or_a_pickle(method, stop, tmp_path):
    tracker = lynx_hare(method=method)
    feed(tracker, DATA.iloc[:stop])
    tracker.save(tmp_path / "tracker.pcefilt")
    copies = [pf.load(tmp_path / "tracker.pcefilt"), pickle.loads(pickle.dumps(tracker))]
    now, later = tracker.state.summary(), feed(tracker, DATA.iloc[stop:])
    for copy in copies:
        pd.testing.assert_frame_equal(copy.state.summary(), now, check_exact=True)
        np.testing.assert_array_equal(feed(copy, DATA.iloc[stop:]), later)
        assert copy.log_likelihood == tracker.log_likelihood


@pytest.mark.parametrize(
    ("time", "values", "message"),
    [
        (1903, {"hare": 1.0}, "must not go back"),
        (np.nan, {"hare": 1.0}, "must be finite"),
        (1905, {"hare": np.inf}, "must be finite"),
        (1905, {"hare": -1.0}, "must be positive"),
        (1905, {"hares": 1.0}, "Did you mean 'hare'"),
        (1905, {"hare": "many"}, "must be a number"),
        (1905, [1.0], "a value for each"),
    ],
)
def test_a_refused_measurement_changes_nothing(time, values, message):
    tracker = lynx_hare()
    feed(tracker, DATA.iloc[:5])
    with pytest.raises(pf.DataError, match=message):
        tracker.step(time, values)
    np.testing.assert_array_equal(feed(tracker, DATA.iloc[5:]), feed(lynx_hare(), DATA)[5:])


def test_a_divergence_changes_nothing():
    x, k, K = sp.symbols("x k K")
    trackers = [
        pf.Tracker(pf.Model({x: k * x * (1 - x / K)}), {x: pf.normal(1, 0.1), k: 1, K: -1}, noise_std=0.1)
        for _ in range(2)
    ]
    for tracker in trackers:
        tracker.step(0, {x: 1.0})
    with pytest.raises(pf.DivergenceError, match="tracker is unchanged"):
        trackers[0].step(50, {x: 1.0})
    np.testing.assert_array_equal(*(tracker.step(0.1, 1.2).coefficients for tracker in trackers))


def level(**options):
    return pf.Tracker(pf.Model({"x": 0}), {"x": pf.normal()}, noise_std=0.1, **options)


def test_doubts_describe_the_present():
    tracker = level()
    readings = [0.0] * 20 + [1.0] + [0.0] * 500 + [5.0] * 200
    warned_at = []
    in_doubt = []
    for time, value in enumerate(readings):
        with warnings.catch_warnings(record=True, action="always") as caught:
            tracker.step(time, value)
        warned_at += [time] * len(caught)
        in_doubt.append(bool(tracker.doubts))
    assert warned_at == [20, 521]
    assert in_doubt[20] and not in_doubt[520] and all(in_doubt[521:])
    assert tracker.state.doubts == tracker.doubts
    tracker.reset({"x": pf.normal(5, 1)})
    assert not tracker.doubts


@pytest.mark.parametrize("method", [None, pf.GaussNewton(lag=2, iterations=3)], ids=repr)
def test_memory_is_constant(method):
    tracker = level(method=method)
    tracemalloc.start()
    held = []
    for time in range(600):
        tracker.step(time, 0.0)
        if time in (199, 599):
            sys._clear_type_cache()  # it keeps up to 4096 of the attribute names that numba looks up
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 8 * 400  # not even one number a step


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
def test_arrays_go_in_and_out(method):
    case = random_case(0)
    trackers = [pf.Tracker(case.model, case.prior, method=method, **case.options | {"t0": None}) for _ in range(2)]
    data = case.data.iloc[7:][[*case.model.sensors, *case.model.inputs]]
    buffer = np.empty(data.shape[1])
    for time, row in data.iterrows():
        buffer[:] = row
        trackers[0].step(time, buffer)
        state = trackers[1].step(time, row)
    assert trackers[0].names == tuple(state)
    np.testing.assert_allclose(trackers[0].mean, state.summary()["mean"], rtol=1e-12)
    np.testing.assert_allclose(trackers[0].cov, state.cov(), rtol=1e-9, atol=1e-15)
    assert trackers[0].log_likelihood == trackers[1].log_likelihood


def test_the_mean_and_covariance_are_in_the_users_units():
    tracker = lynx_hare()
    for rows in (DATA.iloc[:0], DATA.iloc[:4]):
        feed(tracker, rows)
        np.testing.assert_allclose(tracker.mean, tracker.state.summary()["mean"], rtol=1e-6)
        np.testing.assert_allclose(tracker.cov, tracker.state.cov(), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
def test_reset_replaces_what_it_is_given_and_keeps_the_rest(method, tmp_path):
    x, v, k = sp.symbols("x v k")
    prior = {x: pf.normal(), v: pf.normal(), k: 1.0}
    tracker = pf.Tracker(pf.Model({x: v, v: k}, observe=[x]), prior, noise_std=0.1, t0=0, method=method)
    tracker.step(1.0, [2.0])
    speed = tracker.mean[1]
    variance = tracker.cov[1, 1]
    for bad, message in [({"w": 1.0}, "'w'"), ({k: pf.normal()}, "known parameter"), ({x: np.nan}, "finite")]:
        with pytest.raises(pf.ModelError, match=message):
            tracker.reset(bad)
    tracker.reset({x: pf.normal(1, 0.1), k: 0.3})
    tracker.save(tmp_path / "tracker")
    for each in (tracker, pf.load(tmp_path / "tracker")):
        assert each.step(3.0).known == {"k": 0.3}
        np.testing.assert_allclose(each.mean, [1 + 2 * speed + 0.6, speed + 0.6])
        np.testing.assert_allclose(each.cov, [[0.01 + 4 * variance, 2 * variance], [2 * variance, variance]])
