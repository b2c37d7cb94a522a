from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.io.archive import read_archive, write_archive
from pcefilt.models import lotka_volterra, sir

SAVED = Path(__file__).parents[2] / "saved"
DATA = pf.example_data("lynx_hare")
x, k = sp.symbols("x k")
DECAY = pf.Model({x: -k * x})


def step(x, p, t0, t1):
    return x * np.exp(-p * (t1 - t0))


def decay_on(index, model=DECAY, **options):
    data = pd.DataFrame({"x": [1.0, np.nan, 0.4]}, index)
    return pf.assimilate(model, {x: pf.normal(1, 0.1), k: pf.uniform(0.2, 0.8)}, data, noise_std=0.1, **options)


RESULTS = {
    "smoothed": lambda: pf.smooth(lotka_volterra.model, lotka_volterra.prior, DATA, noise_std=0.25, t0=1899.5),
    "noise expression": lambda: pf.assimilate(
        sir.model, sir.prior, ([1, 2], [3.0, 8.0]), noise_std=sir.noise_std, t0=0
    ),
    "forecast": lambda: pf.propagate(
        DECAY, {x: pf.lognormal(0, 0.1), k: pf.uniform(0, 1)}, [0, 1], integrator=pf.RK4(0.1)
    ),
    "zoned dates": lambda: decay_on(
        pd.date_range("2024-03-30", periods=3, tz="Europe/Oslo", name="when"), time_unit="day"
    ),
    "periods": lambda: decay_on(pd.period_range("2024-01", periods=3, freq="M"), time_unit="month"),
    "durations": lambda: decay_on(pd.to_timedelta([0, 1, 2], "h"), time_unit="h", store_expansions=False),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_comes_back_whole(name, tmp_path):
    result = RESULTS[name]()
    result.save(tmp_path / "first")
    loaded = pf.load(tmp_path / "first")
    for table in ("mean", "std", "data", "diagnostics"):
        pd.testing.assert_frame_equal(
            getattr(loaded, table), getattr(result, table), check_exact=True, check_freq=False
        )
    for state in ("prior", "initial", "final"):
        pd.testing.assert_frame_equal(
            getattr(loaded, state).summary(), getattr(result, state).summary(), check_exact=True
        )
    later = [result.final.time + 0.5]
    pd.testing.assert_frame_equal(loaded.forecast(later).std, result.forecast(later).std, check_exact=True)
    assert repr(loaded) == repr(result)
    loaded.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_a_black_box_is_given_again_to_forecast(tmp_path):
    box = pf.BlackBox(step, states=["x"], parameters=["k"])
    result = decay_on([0, 1, 2], box)
    result.save(tmp_path / "box")
    with pytest.raises(pf.ModelError, match=r"pf.load\(path, model="):
        pf.load(tmp_path / "box").forecast([3])
    with pytest.raises(pf.ModelError, match="not the one that was saved"):
        pf.load(tmp_path / "box", model=DECAY)
    pd.testing.assert_frame_equal(pf.load(tmp_path / "box", model=box).forecast([3]).mean, result.forecast([3]).mean)


@pytest.mark.parametrize(
    "damage",
    [
        lambda header, arrays: arrays.pop("means"),
        lambda header, arrays: arrays.update(coefficients=arrays["coefficients"][..., 1:]),
        lambda header, arrays: header["model"].update(equations=[["sympify", ["Symbol", "1+1"]]]),
        lambda header, arrays: header.update(integrator={"type": "load", "fields": {"path": "x"}}),
    ],
)
def test_contents_that_make_no_sense_are_refused(damage, tmp_path):
    decay_on([0, 1, 2]).save(tmp_path / "result")
    kind, header, arrays = read_archive(tmp_path / "result")
    damage(header, arrays)
    write_archive(tmp_path / "result", kind, header, arrays)
    with pytest.raises(pf.DataError, match="its result is damaged"):
        pf.load(tmp_path / "result")


def test_a_tracker_with_a_users_update_is_refused_without_a_file(tmp_path):
    tracker = pf.Tracker(DECAY, {x: 1, k: 1}, noise_std=1, method=pf.Filter(lambda x, y, z, noise: x))
    with pytest.raises(pf.ModelError, match="Use pickle"):
        tracker.save(tmp_path / "tracker")
    assert not list(tmp_path.iterdir())


def test_files_of_format_1_open():
    """Lynx and hare: the whole record filtered, and a tracker stopped after 1909. Never write these again."""
    result = pf.load(SAVED / "result-format-1.pcefilt")
    np.testing.assert_array_equal(result.data, DATA)
    assert result.final["alpha"].mean() == pytest.approx(result.mean["alpha"][1920]) == pytest.approx(0.55, abs=0.01)
    assert result.forecast([1921]).final["hare"].mean() > result.final["hare"].mean()
    tracker = pf.load(SAVED / "tracker-format-1.pcefilt")
    for time, row in DATA.loc[1910:].iterrows():
        tracker.step(time, row)
    np.testing.assert_allclose(tracker.state.summary(), result.summary(), rtol=0.01)
