"""A gate by sensor gives what the data would give without the readings that it rejects."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from saved_samples import linear, lynx_hare

import pcefilt as pf

BY_SENSOR = {"gate": 1 - 1e-7, "gate_by": "sensor"}
a, b = sp.symbols("a b")
CONSTANTS, STANDARD = pf.Model({a: 0, b: 0}), {a: pf.normal(), b: pf.normal()}


def spoilt_and_missing(data, places, factor=1, shift=0):
    bad = np.zeros(data.shape, bool)
    bad[tuple(np.transpose(places))] = True
    return data.mask(bad, factor * data + shift), data.mask(bad), bad[:, :2]


def assert_same(gated, plain, bad, within):
    np.testing.assert_array_equal(gated.diagnostics[[f"rejected_{name}" for name in gated.model.sensors]], bad)
    np.testing.assert_array_equal(gated.diagnostics["rejected"], bad.any(axis=1))
    np.testing.assert_array_less(abs(gated.mean - plain.mean), within * plain.std)
    np.testing.assert_allclose(gated.std, plain.std, rtol=within)
    assert gated.log_likelihood == pytest.approx(plain.log_likelihood, abs=10 * within)


def test_the_good_reading_of_a_row_is_kept():
    data = pd.DataFrame({"a": [50.0], "b": [0.8]})
    result = pf.assimilate(CONSTANTS, STANDARD, data, noise_std=0.1, gate=0.999, gate_by="sensor")
    np.testing.assert_allclose(result.final.moments, [[0, 0.8 / 1.01], [1, 0.1 / 1.01**0.5]], atol=1e-12)


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.parametrize(
    ("estimate", "method"),
    [
        *((pf.assimilate, each) for each in (None, pf.GaussNewton(compiled=False), pf.Filter(), pf.KalmanFilter())),
        *((pf.assimilate, each) for each in (pf.EnSRF(20), pf.VanDijk(smoother=False))),
        *((pf.smooth, each) for each in (None, pf.PseudoTimeSmoother())),
    ],
)
def test_each_method_with_correlated_noise(estimate, method):
    model, prior, data, options = linear(method=method)
    spoilt, missing, bad = spoilt_and_missing(data, [(2, 0), (5, 1), (7, 0), (7, 1)], shift=30)
    gated = estimate(model, prior, spoilt, **options, **BY_SENSOR)
    assert_same(gated, estimate(model, prior, missing, **options), bad, 1e-7)


@pytest.mark.parametrize(("estimate", "method"), [(pf.assimilate, None), (pf.smooth, None)])
def test_logarithmic_sensors_and_a_saved_result(estimate, method, tmp_path):
    model, prior, data, options = lynx_hare(method=method)
    spoilt, missing, bad = spoilt_and_missing(data, [(12, 0), (16, 1)], factor=100)
    estimate(model, prior, spoilt, **options, **BY_SENSOR).save(tmp_path / "result")
    assert_same(pf.load(tmp_path / "result"), estimate(model, prior, missing, **options), bad, 0.02)


def test_a_tracker_keeps_its_gate_in_a_file(tmp_path):
    pf.Tracker(CONSTANTS, STANDARD, noise_std=0.1, **BY_SENSOR).save(tmp_path / "tracker")
    tracker = pf.load(tmp_path / "tracker")
    assert tracker.step(0, [50, 0.8])[b].mean() == pytest.approx(0.8 / 1.01)
    assert tracker.diagnostics[["rejected", "rejected_a", "rejected_b"]].tolist() == [True, True, False]


def test_a_broken_sensor_is_named():
    data = pd.DataFrame({"a": 50.0, "b": np.random.default_rng(0).normal(0, 0.1, 20)})
    with pytest.warns(pf.AccuracyWarning, match="20 of 20 readings of 'a'"):
        pf.assimilate(CONSTANTS, STANDARD, data, noise_std=0.1, **BY_SENSOR)


@pytest.mark.parametrize(("options", "message"), [({"gate": None}, "needs a gate"), ({"gate_by": "column"}, "one of")])
def test_bad_options(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.Tracker(CONSTANTS, STANDARD, noise_std=0.1, **BY_SENSOR | options)


@pytest.mark.parametrize("gate_by", ["row", "sensor"])
def test_a_filter_that_its_gate_locks_out_says_so_and_one_that_rides_out_a_glitch_does_not(gate_by):
    model, prior = pf.Model({sp.Symbol("x"): 0}), {"x": pf.normal()}
    noise, options = np.random.default_rng(0).normal(0, 0.1, 100), {"noise_std": 0.1, "gate": 0.999, "gate_by": gate_by}
    glitch, step = (pd.DataFrame({"x": noise + np.isin(range(100), rows)}) for rows in (range(40, 44), range(93, 100)))
    assert not pf.assimilate(model, prior, glitch, **options).doubts
    with pytest.warns(pf.AccuracyWarning, match="rejected 7 of the last 7 readings of 'x'"):
        pf.assimilate(model, prior, step, **options)
    tracker = pf.Tracker(model, prior, **options)
    for time, row in glitch.iterrows():
        tracker.step(time, row)
    with pytest.warns(pf.AccuracyWarning, match="rejected 6 of the last 6") as said:
        for time, row in step.iterrows():
            tracker.step(100 + time, row)
    assert len(said) == 1
