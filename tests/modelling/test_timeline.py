"""The inputs and events between two times, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, k, u, gain, dose = sp.symbols("x k u gain dose")
FED = pf.Model({x: u - k * x}, inputs=[u])
RAMPED = pf.Model({x: u - k * x}, inputs=[u], interpolation="linear")
DOSED = pf.Model({x: -k * x}, inputs=[dose], events=[pf.Event({x: x + dose}, at=dose)])
KNOWN = {x: 0.0, k: 0.5}
FILLING = pd.DataFrame({"x": [0, 1.26, 1.73], "u": 1.0}, [0, 2, 4])


def tracked(model, prior, data, **options):
    tracker = pf.Tracker(model, prior, **options)
    for time, row in data.iterrows():
        tracker.step(time, row)
    return tracker


@pytest.mark.parametrize("fit", [pf.smooth, pf.assimilate, tracked])
@pytest.mark.parametrize("inputs", [None, pd.DataFrame({"u": [0.0]}, [10])], ids=["none", "later"])
def test_an_input_is_held_until_its_next_value(fit, inputs):
    result = fit(FED, KNOWN, FILLING, noise_std=0.01)
    assert result.forecast([9], inputs=inputs).final[x].mean() == pytest.approx(2 * -np.expm1(-4.5))
    switched_off = result.forecast([9], inputs=pd.DataFrame({"u": [0.0]}, [6]))
    assert switched_off.final[x].mean() == pytest.approx(2 * -np.expm1(-3) * np.exp(-1.5))


@pytest.mark.parametrize("model", [FED, RAMPED], ids=["hold", "linear"])
def test_an_input_is_not_held_backwards(model):
    inputs = pd.DataFrame({"u": [1.0]}, [5])
    data = pd.DataFrame({"x": [1.7, 1.8], "u": [np.nan, 1.0]}, [4, 5])
    for call in (
        lambda: pf.propagate(model, KNOWN, [0, 4], inputs=inputs),
        lambda: model.simulate(KNOWN, [0, 4], inputs=inputs),
        lambda: pf.smooth(model, KNOWN, data, t0=0, noise_std=0.1),
        lambda: tracked(model, KNOWN, data.iloc[1:], t0=0, noise_std=0.1),
    ):
        with pytest.raises(pf.DataError, match=r"'u' is needed from time 0, but has its first value at 5"):
            call()


def test_an_input_of_a_sensor_is_needed_only_from_its_first_reading():
    model = pf.Model({x: -k * x}, observe={"y": gain * x}, inputs=[gain])
    data = pd.DataFrame({"y": [2 * np.exp(-1), 3 * np.exp(-2)], "gain": [2.0, 3.0]}, [2, 4])
    result = pf.assimilate(model, {x: pf.normal(0, 100), k: 0.5}, data, t0=0, noise_std=1e-3)
    assert result.final[x].mean() == pytest.approx(np.exp(-2))
    with pytest.raises(pf.DataError, match="'gain' is needed from time 2"):
        pf.assimilate(model, KNOWN, data.assign(gain=[np.nan, 3.0]), t0=0, noise_std=1e-3)


def test_two_rows_at_one_time_make_a_step():
    inputs = pd.DataFrame({"u": [0.0, 0, 2, 2]}, [0, 10, 10, 20])
    prior = {x: 0.0, k: 0.0}
    assert pf.propagate(RAMPED, prior, [0, 10, 20], inputs=inputs).mean["x"].tolist() == pytest.approx([0, 0, 20])
    data = RAMPED.simulate(prior, [0, 10, 20], inputs=inputs)
    assert data["x"].dropna().tolist() == pytest.approx([0, 0, 20])
    assert data["u"].tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize("model", [FED, RAMPED], ids=["hold", "linear"])
def test_simulated_data_keep_every_change_of_the_inputs(model):
    inputs = pd.DataFrame({"u": [1.0, 1.0, 1.0, 3.0, 0.0]}, [-1, 0.5, 1.2, 2.5, 7])
    data = model.simulate(KNOWN, [1, 2, 4, 6], t0=0, inputs=inputs)
    assert {0, 2.5} <= set(data.index) and 0.5 not in data.index
    result = pf.assimilate(model, KNOWN, data, noise_std=0.01)
    assert result.diagnostics["innovation_x"].abs().max() < 1e-8


def test_a_misspelt_input_is_not_held_in_silence():
    result = pf.assimilate(FED, KNOWN, FILLING, noise_std=0.01)
    for inputs in ({"w": 0.0}, pd.DataFrame({"flow": [0.0]}, [5])):
        with pytest.raises(pf.DataError, match=r"'u'|Choose from u"):
            result.forecast([9], inputs=inputs)


@pytest.mark.parametrize("fit", [pf.smooth, pf.assimilate])
def test_a_reading_in_the_row_before_a_dose_is_taken_before_it(fit):
    rows = {"x": [np.nan, 30.1, np.nan, 39.2, np.nan], "dose": [100, np.nan, 100, np.nan, 100]}
    result = fit(DOSED, {x: 0.0, k: pf.lognormal(-2, 0.5)}, pd.DataFrame(rows, [0, 12, 12, 24, 24]), noise_std=0.1)
    assert result.final[k].mean() == pytest.approx(0.1, abs=2e-4)
    assert result.final[x].mean() == pytest.approx(139.2, abs=0.1)


def test_a_record_may_be_cut_between_any_two_rows_at_one_time():
    rows = {"x": [1.0, 1.0, np.nan, np.nan, 6.0, 6.0], "dose": [1, np.nan, 2, 3, np.nan, np.nan]}
    data = pd.DataFrame(rows, [0, 1, 1, 1, 1, 2])
    for cut in range(1, 6):
        first = pf.assimilate(DOSED, {x: pf.normal(), k: 0.0}, data.iloc[:cut], noise_std=1.0)
        assert pf.assimilate(DOSED, first.final, data.iloc[cut:], noise_std=1.0).final[x].mean() == pytest.approx(6)


def test_bands_between_the_rows_of_a_forecast_feel_its_inputs():
    model = pf.Model({x: u}, inputs=[u], observe={"n": pf.Sensor(x, noise=pf.Poisson())})
    forecast = pf.propagate(model, {x: 1.0}, [0, 10], inputs=pd.DataFrame({"u": [0.0, 2.0]}, [0, 4]))
    assert forecast.predictive([3, 7, 12])["n"]["mean"].tolist() == pytest.approx([1, 7, 17])


@pytest.mark.parametrize("fit", [pf.smooth, pf.assimilate])
def test_the_band_of_a_trough_reading_is_before_the_dose(fit):
    gap = np.nan
    data = pd.DataFrame({"dose": [100, gap, 100, gap, 100], "x": [gap, 30.1, gap, 39.2, gap]}, [0, 12, 12, 24, 24])
    result = fit(DOSED, {x: 0.0, k: 0.1}, data, noise_std=0.3)
    first = 100 * np.exp(-1.2)
    second = (first + 100) * np.exp(-1.2)

    def means(times=None):
        return result.predictive(times)["x"]["mean"].tolist()

    assert means() == means(data.index) == pytest.approx([100, first, first + 100, second, second + 100], rel=1e-5)
    later = (first + 100) * np.exp(-0.1)
    assert means([12, 13, 13, 24, 24, 24]) == pytest.approx(
        [first + 100, later, later, second, second, second + 100], rel=1e-5
    )
