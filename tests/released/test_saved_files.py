"""What a release saved opens whole, and goes on as it did there. The samples are never written again."""

import json

import numpy as np
import pytest
import saved_samples
from saved_samples import BOX, SAVED, later, moments

import pcefilt as pf
from pcefilt.io.archive import FORMAT_VERSION, read_archive

EXPECTED = {
    path.parent / f"{name}.pcefilt": each
    for path in sorted(SAVED.glob("format-*/expected.json"))
    for name, each in json.loads(path.read_text(encoding="utf-8")).items()
}
pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")


def samples(kind):
    paths = [path for path in EXPECTED if path.name.startswith(kind)]
    assert paths, f"no saved sample starts with {kind!r}"
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}")


def distance(state, expected, columns=4):
    """In standard deviations, over the first `columns` of: the mean, the std and the ends of the 95% interval."""
    expected = np.array(expected)
    return np.max((np.abs(moments(state) - expected) / np.maximum(expected[:, 1:2], np.finfo(float).tiny))[:, :columns])


def repeatable_columns(path):
    """Format 1's writer let rounding turn the germs of process noise, and with them the points behind a quantile."""
    return 2 if path.parent.name == "format-1" and read_archive(path)[1]["model"]["diffusion"] else 4


def test_every_format_has_every_sample():
    for version in range(1, FORMAT_VERSION + 1):
        names = {f"tracker-{name}" for name in saved_samples.TRACKERS}
        names |= {f"result-{name}" for name in saved_samples.results_of(version)}
        assert {path.stem for path in EXPECTED if path.parent == saved_samples.folder(version)} == names


@samples("tracker")
def test_a_tracker_goes_on(path):
    tracker, expected = pf.load(path, model=BOX if "black-box" in path.name else None), EXPECTED[path]
    assert distance(tracker.state, expected["saved"]) < 1e-9
    columns = repeatable_columns(path)
    assert max(distance(tracker.step(time, row), state, columns) for time, row, state in expected["steps"]) < 1e-4
    assert tracker.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-3)


@samples("result")
def test_a_result_is_whole_and_forecasts(path):
    result, expected = pf.load(path), EXPECTED[path]
    assert [str(label) for label in result.data.index] == expected["index"]
    np.testing.assert_array_equal(result.mean, expected["mean"])
    np.testing.assert_array_equal(result.std, expected["std"])
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-12)
    assert distance(result.initial, expected["initial"]) < 1e-9
    assert distance(later(result), expected["later"], repeatable_columns(path)) < 0.05  # it may be more accurate now
