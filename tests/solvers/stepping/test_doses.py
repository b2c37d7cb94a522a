"""Dosing records and periodic orbits, against superposition and SciPy."""

import io

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pcefilt as pf
from pcefilt.io.measurements import as_measurements

x, k, lag, f, r, d, WT = sp.symbols("x k lag f r d WT")
MODEL = pf.Model(
    {x: -k * x},
    observe={"DV": x},
    inputs=[WT],
    doses={1: pf.Dose(x, lag=lag, fraction=f * WT / 70, rate=r, duration=d), 2: x},
)
VALUES = {k: 0.1, lag: 7.3, f: 0.8, r: 9.0, d: 17.0}
TIMES = np.arange(0.5, 60, 1.7)


def record(text):
    """Return the record of one subject of 70 kg, from lines that are separated by bars."""
    return pf.read_dosing(pd.read_csv(io.StringIO(text.replace("|", "\n"))).assign(WT=70)).loc[1]


def superposed(times, starts, amount, duration=0.0, rate=0.1):
    """Return the sum of the responses to equal doses that begin at the `starts`."""
    since = np.subtract.outer(times, np.asarray(starts, float))
    if not duration:
        return np.sum(amount * np.exp(-rate * np.abs(since)) * (since >= 0), axis=-1)
    infused = np.clip(since, 0, duration)
    return np.sum(amount / duration / rate * -np.expm1(-rate * infused) * np.exp(-rate * np.abs(since - infused)), -1)


def simulated(inputs, times=TIMES, values=VALUES):
    return MODEL.simulate(values, times, inputs=inputs)["DV"].dropna().to_numpy()


@pytest.mark.parametrize(("rate", "duration"), [(0, 0.0), (5, 16.0), (-1, 80 / 9), (-2, 17.0)])
@pytest.mark.parametrize("steady", [0, 1])
def test_lagged_and_overlapping_doses(rate, duration, steady):
    inputs = record(f"TIME,AMT,RATE,II,ADDL,SS|0,100,{rate},3,5,{steady}")
    starts = 7.3 + 3 * np.arange(-200 * steady, 6)
    assert_allclose(simulated(inputs), superposed(TIMES, starts, 80, duration), rtol=1e-7, atol=1e-9)


def test_any_number_of_doses_may_be_pending():
    inputs = pd.DataFrame({"AMT": 1.0, "WT": 70}, np.arange(0, 7, 0.05))
    assert_allclose(simulated(inputs), superposed(TIMES, inputs.index + 7.3, 0.8), rtol=1e-7)


def test_order_at_one_time():
    inputs = record("TIME,AMT,CMT,II,ADDL|0,100,2,0.1,3|5,0,2,0,0|5,100,2,0,0|5,0,2,0,0")
    before = superposed([0.3, 5], [0, 0.1, 0.2, 0.3], 100)
    assert_allclose(simulated(inputs, [0.3, 5, 5]), [*before, before[1] + 100])


def test_steady_states_replace_or_add():
    inputs = record("TIME,AMT,CMT,II,ADDL,SS,RATE|0,900,2,1,99,0,0|10,100,2,24,1,1,0|22,50,2,24,0,2,0|50,0,2,0,0,1,3")
    times = np.array([11, 23, 40, 55])
    first = superposed(times, 10 + 24 * np.arange(-20, 2), 100)
    second = superposed(times, 22 + 24 * np.arange(-20, 1), 50)
    assert_allclose(simulated(inputs, times), [first[0], *(first + second)[1:3], 30 * np.exp(-0.5)], rtol=1e-7)


def test_steady_state_of_a_slow_model():
    found = simulated(record("TIME,AMT,CMT,II,SS|0,100,2,1,1"), [0], VALUES | {k: 1e-4})
    assert_allclose(found, 100 / -np.expm1(-1e-4), rtol=1e-7)
    with pytest.raises(pf.DivergenceError, match="no steady state"):
        simulated(record("TIME,AMT,CMT,II,SS|0,100,2,1,1"), [0], VALUES | {k: 0.0})


def test_reset_restores_the_start_and_cancels_doses():
    inputs = record("TIME,AMT,CMT,EVID,II,ADDL|0,100,1,1,2,50|9,0,0,0,0,0|0,40,2,4,0,0")
    expected = [5 * np.exp(-0.9) + 80 * np.exp(-0.17), 45 * np.exp(-2)]
    assert_allclose(simulated(inputs, [9, 29], VALUES | {x: 5}), expected, rtol=1e-7)
    with pytest.raises(pf.ModelError, match="back to its initial value"):
        simulated(inputs, [9, 29], VALUES | {x: pf.normal(5, 1)})


def test_periodic_start_has_the_doses_of_earlier_periods():
    inputs = record("TIME,AMT,RATE|0,100,0|20,100,-2")
    past = 24 * np.arange(-20, 1)
    expected = superposed(TIMES, past + 7.3, 80) + superposed(TIMES, past + 27.3, 80, 17.0)
    assert_allclose(simulated(inputs, values=VALUES | {x: pf.steady(0, period=24)}), expected, rtol=1e-7)


def test_orbit_of_a_nonlinear_model():
    def trough(start):
        return solve_ivp(lambda _, y: -5 * y / (30 + y), (0, 24), [start + 100], rtol=1e-11, atol=1e-11).y[0, -1]

    peak = 100 + brentq(lambda start: trough(start) - start, 1, 1e4)
    model = pf.Model({x: -k * x / (30 + x)}, doses=x)
    once = pd.DataFrame({"AMT": [100]}, [0.0])
    by_column = model.simulate({k: 5}, [0], inputs=once.assign(SS=1, II=24))
    by_prior = model.simulate({k: 5, x: pf.steady(0, period=24)}, [0], inputs=once)
    assert_allclose([by_column["x"], by_prior["x"]], peak, rtol=1e-7)
    with pytest.raises(pf.ModelError, match="No orbit of the period 24"):
        model.simulate({k: 4, x: pf.steady(0, period=24)}, [0], inputs=once)


def test_orbit_under_plain_events():
    model = pf.Model({x: -0.05 * x}, events=[pf.Event({x: x + 100}, at=[0, 24, 48])])
    assert_allclose(model.simulate({x: pf.steady(0, period=24)}, [0, 48])["x"], 100 / -np.expm1(-1.2))


def test_posterior_of_a_lag_and_its_saved_forecast(tmp_path):
    """At the last reading one infusion is running, and the others are yet to begin."""
    inputs = record("TIME,AMT,RATE,II,ADDL|0,100,5,4,3")
    data = MODEL.simulate(VALUES, [8, 9, 10], inputs=inputs, noise_std=1.0, rng=0)
    result = pf.smooth(MODEL, VALUES | {lag: pf.uniform(5, 9)}, data, noise_std=1.0)

    lags = np.linspace(5, 9, 2001)
    paths = superposed(np.subtract.outer([8, 9, 10, 25, 40], lags), 4 * np.arange(4), 80, 16.0)
    weights = np.exp(-0.5 * np.sum((paths[:3].T - data["DV"].dropna().to_numpy()) ** 2, axis=1))
    weights /= weights.sum()
    assert result.final["lag"].mean() == pytest.approx(weights @ lags, abs=0.01)
    result.save(tmp_path / "fit.pcefilt")
    for each in (result, pf.load(tmp_path / "fit.pcefilt")):
        assert_allclose(each.forecast([25, 40]).mean["x"], paths[3:] @ weights, rtol=1e-3)


def test_each_kind_of_reading_goes_to_its_sensor():
    sensors = ["DV1", "DV2"]
    both = record("TIME,AMT,DV,CMT|0,5,0,2|1,0,4,1|1,0,3,2")
    assert_allclose(as_measurements(both, sensors, MODEL.inputs).values, [[np.nan] * 2, [4, np.nan], [np.nan, 3]])
    assert_allclose(as_measurements(both.iloc[:2], sensors, MODEL.inputs).values[1], [4, np.nan])
    # The readings that a simulation puts into the rows of doses are all of one kind.
    data = MODEL.simulate(VALUES, [1, 9], inputs=record("TIME,AMT,CMT|1,5,2|9,5,1"))
    assert_allclose(as_measurements(data, ["DV"], MODEL.inputs).values[:, 0], 5 * np.exp([0, -0.8]))


def test_faults_of_a_record_name_their_line(tmp_path):
    path = tmp_path / "study.csv"

    def fit(text, model=MODEL, choose=lambda data: data):
        path.write_text(text.replace("|", "\n"))
        pf.smooth(model, VALUES | {k: pf.lognormal(0, 1)}, choose(pf.read_dosing(path)), noise_std=1.0)

    with pytest.raises(pf.DataError, match="Line 4 has a dose into the compartment 3"):
        fit("ID,TIME,AMT,DV,CMT,WT|1,0,5,.,1,70|1,1,.,2,.,70|2,0,5,.,3,70|2,1,.,2,.,70")
    with pytest.raises(pf.DataError, match="Line 4 has no value of the covariate 'WT'"):
        fit("ID,TIME,AMT,DV,WT|1,0,5,.,70|1,1,.,2,70|2,0,5,.,.|2,1,.,2,.")
    kinds = "ID,TIME,AMT,DV,dvid,WT|1,0,5,.,0,70|1,1,.,2,1,70|2,0,5,.,0,70|2,1,.,2,2,70"
    with pytest.raises(pf.DataError, match="several kinds of reading"):
        fit(kinds)
    with pytest.raises(pf.DataError, match="Line 3 comes after a dose that is no longer"):
        fit(kinds, choose=lambda data: data[data.dvid == 1])
    without = pf.Model({x: -k * x}, observe={"DV": x})
    for data in (path, pf.read_dosing(path)):
        with pytest.raises(pf.DataError, match=r"doses=.*read_dosing"):
            pf.smooth(without, {x: 0, k: pf.lognormal(0, 1)}, data, noise_std=1.0)


def test_an_uncertain_fraction_has_a_galerkin_system():
    inputs = record("TIME,AMT,RATE,II,ADDL|0,100,-2,4,3|3,50,0,0,0")
    forecast = pf.propagate(MODEL, VALUES | {f: pf.normal(0.8, 0.05)}, TIMES, inputs=inputs)
    whole = superposed(TIMES, 7.3 + 4 * np.arange(4), 100, 17.0) + superposed(TIMES, [10.3], 50)
    assert forecast.check.method == "Galerkin projection"
    assert_allclose([forecast.mean["x"], forecast.std["x"]], np.outer([0.8, 0.05], whole), rtol=1e-7, atol=1e-9)
