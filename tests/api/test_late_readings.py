"""A tracker with readings out of order, and its smoothed past."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import random_case
from saved_samples import chaos, dosed, spring

import pcefilt as pf

pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")


def fed(tracker, data):
    for time, row in data.iterrows():
        tracker.step(time, row)
    return tracker


def shuffled(data, delay, seed=0):
    return data.iloc[np.argsort(data.index + np.random.default_rng(seed).uniform(0, delay, len(data)))]


@pytest.mark.parametrize("method", [None, pf.Filter(), pf.EnSRF(40)], ids=repr)
@pytest.mark.parametrize("case", [spring, dosed, lambda: chaos(30, 0.2)], ids=["spring", "doses", "chaos"])
@pytest.mark.slow
def test_it_ends_as_sorted_data_would(case, method):
    model, prior, data, options = case()
    options.pop("method", None)
    delay = max(np.ptp(data.index) / 4, 4 * np.diff(data.index).max())
    late = shuffled(data, delay)
    assert not late.index.is_monotonic_increasing
    expected = fed(pf.Tracker(model, prior, method=method, **options), data)
    found = fed(pf.Tracker(model, prior, method=method, max_delay=delay, **options), late)
    np.testing.assert_array_equal(found.state.coefficients, expected.state.coefficients)
    assert (found.time, found.log_likelihood) == (expected.time, expected.log_likelihood)


def test_it_keeps_only_the_steps_within_the_delay_and_goes_on_from_a_file(tmp_path):
    model, prior, data, options = spring()
    late = shuffled(data, 1.5)
    tracker = fed(pf.Tracker(model, prior, max_delay=1.5, **options), late.iloc[:20])
    assert len(tracker.__getstate__().open_steps) <= 4
    tracker.save(tmp_path / "tracker.pcefilt")
    copies = [pf.load(tmp_path / "tracker.pcefilt"), pickle.loads(pickle.dumps(tracker))]
    expected = fed(tracker, late.iloc[20:]).state.coefficients
    for copy in copies:
        np.testing.assert_array_equal(fed(copy, late.iloc[20:]).state.coefficients, expected)


@pytest.mark.parametrize(
    ("time", "values", "message"),
    [(1.0, {"x": 0.1}, "by more than max_delay=1"), (3.0, {"x": "many"}, "a number"), (3.0, {"u": 1e200}, "unchanged")],
)
def test_a_refused_late_reading_leaves_it_unharmed(time, values, message):
    model, prior, data, options = spring()
    tracker = fed(pf.Tracker(model, prior, max_delay=1, **options), data.iloc[:10])
    with pytest.raises(pf.PcefiltError, match=message):
        tracker.step(time, values)
    expected = fed(pf.Tracker(model, prior, **options), data)
    np.testing.assert_array_equal(fed(tracker, data.iloc[10:]).state.coefficients, expected.state.coefficients)


def test_bad_delays_and_readings_before_the_prior():
    model, prior, data, options = spring()
    with pytest.raises(pf.DataError, match="max_delay must be a finite number from 0"):
        pf.Tracker(model, prior, max_delay=-1, **options)
    tracker = fed(pf.Tracker(model, prior, max_delay=5, t0=0, **options), data.iloc[:3])
    with pytest.raises(pf.DataError, match="before the tracker's start, 0"):
        tracker.step(-1, data.iloc[0])


@pytest.mark.parametrize("compiled", [True, False])
def test_the_smoothed_past_is_the_rts_smoother(compiled):
    case = random_case(1, noisy=True, rows=12)
    data = case.data[~case.data.index.duplicated()]
    tracker = pf.Tracker(case.model, case.prior, method=pf.GaussNewton(lag=5, compiled=compiled), **case.options)
    assert tracker.smoothed() == {}
    past = fed(tracker, data).smoothed()
    exact = pf.smooth(case.model, case.prior, data, method=pf.KalmanFilter(), **case.options)
    assert 5 <= len(past) < len(data)
    assert list(past) == list(data.index[-len(past) :])
    for time, state in past.items():
        pd.testing.assert_frame_equal(state.summary(), exact.at(time).summary(), rtol=1e-7)


def test_asking_for_the_past_changes_nothing_and_needs_a_window():
    model, prior, data, options = chaos(12, 0.6)
    asked = fed(pf.Tracker(model, prior, **options), data.iloc[:8])
    assert set(asked.smoothed()) <= set(data.index[:8])
    expected = fed(pf.Tracker(model, prior, **options), data)
    np.testing.assert_array_equal(fed(asked, data.iloc[8:]).state.coefficients, expected.state.coefficients)
    with pytest.raises(pf.ModelError, match="keeps no past"):
        pf.Tracker(model, prior, method=pf.Filter(), **options).smoothed()


def test_a_copy_goes_on_bit_for_bit_from_any_row():
    model, prior, data, options = chaos(30, 0.2)
    tracker = pf.Tracker(model, prior, **options)
    for time, row in data.iterrows():
        copy = pickle.loads(pickle.dumps(tracker))
        np.testing.assert_array_equal(copy.step(time, row).coefficients, tracker.step(time, row).coefficients)
