"""A file that was saved in the middle of inputs, doses and totals opens whole, and goes on from there."""

import json

import numpy as np
import pytest
from saved_dosing_samples import FIRST_FORMAT, LATE_INPUTS, RECORD, SAMPLES, contents, folder, moments, steps, tracked
from scipy.stats import norm

import pcefilt as pf
from pcefilt.io.archive import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
every_format = pytest.mark.parametrize("version", range(FIRST_FORMAT, FORMAT_VERSION + 1))
every_sample = pytest.mark.parametrize("name", SAMPLES)


def opened(version, name):
    return pf.load(folder(version) / f"{name}.pcefilt")


def expected_of(version, name):
    return json.loads((folder(version) / f"{name}.json").read_text(encoding="utf-8"))


def assert_close(state, expected, stds):
    assert state.keys() == expected.keys()
    for name, (mean, std) in expected.items():
        assert state[name] == pytest.approx([mean, std], abs=stds * std), name


@every_format
@every_sample
def test_it_opens_whole(version, name):
    saved = opened(version, name)
    expected = expected_of(version, name)
    found = contents(saved)
    assert found["labels"] == expected["labels"]
    assert saved.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-6, nan_ok=True)
    for table, numbers in expected["numbers"].items():
        # This writer took its quantiles from 8,192 points among the posterior's nodes. Today all nodes are used.
        is_resampled = (version, name) == (2, "forecast-of-a-fit") and table in ("quantile", "final")
        sampling_error = 0.01 * saved.std.to_numpy().max() if is_resampled else 0
        np.testing.assert_allclose(found["numbers"][table], numbers, rtol=1e-5, atol=sampling_error, err_msg=table)


@every_format
@every_sample
def test_it_goes_on(version, name):
    later = SAMPLES[name].go_on(opened(version, name))
    for state, expected in zip(later, expected_of(version, name)["later"], strict=True):
        assert_close(state, expected, stds=0.05)


@every_format
def test_late_readings_end_where_sorted_ones_do(version):
    tracker = opened(version, "tracker-with-late-readings")
    steps(tracker, [3.0, 8.0, 7.0, 9.0, 10.0])
    assert_close(moments(tracker.state), moments(tracked(RECORD.index).state), stds=0.01)


@every_format
def test_a_forecast_of_a_forecast_has_each_dose_once(version):
    """The closed form, at Gauss-Hermite nodes of the rate."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    weights *= norm.pdf(0)
    rate = np.exp(-1.2 + 0.3 * nodes)
    jumps = [(0, 10), *RECORD["dose"].dropna().items(), (2, 20), (6, 20), (10, 20)]
    level = sum(amount * np.exp(-rate * (12 - time)) for time, amount in jumps)
    level += sum(change * -np.expm1(-rate * (12 - time)) / rate for time, change in [(0, 2), (4, 3), (8, -5)])
    mean = weights @ level
    std = np.sqrt(weights @ ((level - mean) ** 2 + (2 * np.exp(-12 * rate)) ** 2))

    final = opened(version, "forecast-of-a-prior").forecast([12.0], inputs=LATE_INPUTS).final["x"]
    assert [final.mean(), final.std()] == pytest.approx([mean, std], abs=0.01 * std)
