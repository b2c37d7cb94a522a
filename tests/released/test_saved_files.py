"""What a release saved opens whole, and goes on with today's algorithms. The samples are never written again."""

import json

import numpy as np
import pandas as pd
import pytest
import saved_samples
from saved_samples import BOX, SAVED, later, moments

import pcefilt as pf
from pcefilt.io.archive import FORMAT_VERSION, read_archive
from pcefilt.models import lorenz96

EXPECTED = {
    path.parent / f"{name}.pcefilt": each
    for path in sorted(SAVED.glob("format-*/expected.json"))
    for name, each in json.loads(path.read_text(encoding="utf-8")).items()
}
# These Lorenz-63 trackers were saved with a shorter window than today's filter keeps, so it goes on differently.
SHORT_WINDOWS = [
    saved_samples.folder(version) / f"tracker-{name}.pcefilt"
    for version in (1, 2)
    for name in ("wrapped-window", "split-intervals")
]
# Its writer forecast from a series in place of the posterior, which lost the skew and changed the constant parameters.
WRONGLY_FORECAST = saved_samples.folder(2) / "result-posterior-with-process-noise.pcefilt"
pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")


def samples(kind):
    paths = [path for path in EXPECTED if path.name.startswith(kind) and path not in SHORT_WINDOWS]
    assert paths, f"no saved sample starts with {kind!r}"
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}")


def distance(state, expected, columns=4):
    """In standard deviations, over the first `columns` of: the mean, the std and the ends of the 95% interval."""
    expected = np.array(expected)
    return np.max((np.abs(moments(state) - expected) / np.maximum(expected[:, 1:2], np.finfo(float).tiny))[:, :columns])


def repeatable_columns(path):
    """Format 1's writer let rounding turn the germs of process noise, and with them the points behind a quantile."""
    if path.name == "tracker-filter.pcefilt":
        return 2  # Its writers kept too much of the forecast's skew, which moved the ends of the intervals.
    return 2 if path.parent.name == "format-1" and read_archive(path)[1]["model"]["diffusion"] else 4


def test_every_format_has_every_sample():
    for version in range(1, FORMAT_VERSION + 1):
        names = {f"tracker-{name}" for name in saved_samples.trackers_of(version)}
        names |= {f"result-{name}" for name in saved_samples.results_of(version)}
        assert {path.stem for path in EXPECTED if path.parent == saved_samples.folder(version)} == names


@samples("tracker")
def test_a_tracker_goes_on(path):
    tracker, expected = pf.load(path, model=BOX if "black-box" in path.name else None), EXPECTED[path]
    assert distance(tracker.state, expected["saved"]) < 1e-9
    columns = repeatable_columns(path)
    assert max(distance(tracker.step(time, row), state, columns) for time, row, state in expected["steps"]) < 1e-4
    assert tracker.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_tracker_with_a_short_window_joins_an_uninterrupted_run(version):
    path = saved_samples.folder(version) / "tracker-split-intervals.pcefilt"
    tracker = pf.load(path)
    assert distance(tracker.state, EXPECTED[path]["saved"]) < 1e-9
    make, _ = saved_samples.TRACKERS["split-intervals"]
    model, prior, data, options = make()
    uninterrupted = pf.assimilate(model, prior, data, **options, method=pf.GaussNewton())
    for time, row, _ in EXPECTED[path]["steps"]:
        assert distance(tracker.step(time, row), moments(uninterrupted.at(time)), columns=2) < 0.25
    assert distance(tracker.state, moments(uninterrupted.final)) < 0.01
    assert tracker.log_likelihood == pytest.approx(uninterrupted.log_likelihood, abs=0.05)


@pytest.mark.parametrize("version", [1, 2])
def test_a_tracker_whose_ring_had_wrapped_stays_with_its_writer(version):
    """Its 610 chaotic rows cannot be simulated again, so the reference is the writer, within a quarter of a std."""
    path = saved_samples.folder(version) / "tracker-wrapped-window.pcefilt"
    tracker = pf.load(path)
    assert distance(tracker.state, EXPECTED[path]["saved"]) < 1e-9
    for time, row, state in EXPECTED[path]["steps"]:
        assert distance(tracker.step(time, row), state, columns=2) < 0.25
    assert tracker.log_likelihood == pytest.approx(EXPECTED[path]["log_likelihood"], abs=0.25)


@samples("result")
def test_a_result_is_whole_and_forecasts(path):
    result, expected = pf.load(path, model=BOX if "black-box" in path.name else None), EXPECTED[path]
    if "change" in expected:
        assert saved_samples.change(result) == pytest.approx(expected["change"], rel=1e-6)
    assert [str(label) for label in result.data.index] == expected["index"]
    np.testing.assert_array_equal(result.mean, expected["mean"])
    np.testing.assert_array_equal(result.std, expected["std"])
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-12)
    assert distance(result.initial, expected["initial"]) < 1e-9
    columns = repeatable_columns(path)
    expected_later = np.array(expected["later"])
    if path == WRONGLY_FORECAST:
        columns = 2
        expected_later[2:, :2] = np.transpose([expected["mean"][-1][2:], expected["std"][-1][2:]])
    assert distance(later(result), expected_later, columns) < 0.05  # it may be more accurate now


def test_a_tracker_with_mixed_terms_of_many_states_goes_on_without_them():
    """It was saved after three of these rows, on the full basis of degree 2 that the first release used."""
    data = pd.read_csv(SAVED / "tracker-of-24-states.csv", index_col=0)
    path = SAVED / "tracker-of-24-states.pcefilt"
    tracker = pf.load(path)
    coefficients = read_archive(path)[2]["last_coefficients"][0]
    assert coefficients.shape == (24, 325)
    np.testing.assert_allclose(tracker.state.summary()["mean"], coefficients[:, 0])
    np.testing.assert_allclose(tracker.state.cov(), coefficients[:, 1:] @ coefficients[:, 1:].T, atol=1e-12)

    for time, row in data.iloc[3:].iterrows():
        tracker.step(time, row)
    model, _ = lorenz96.build(24)
    prior = {name: pf.normal(2 + 3 * np.sin(place), 0.5) for place, name in enumerate(model.states)}
    uninterrupted = pf.assimilate(model, prior | {"F": 8.0}, data, noise_std=1.0, t0=0.0)
    assert distance(tracker.state, moments(uninterrupted.final)) < 0.05
