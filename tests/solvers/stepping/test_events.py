"""Events at known times and at the rows of an input."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, y, k, dose, lag = sp.symbols("x y k dose lag")
SCHEDULED = pf.Model({x: -k * x}, events=[pf.Event({x: x + 100}, at=[0, 12, 12, 24])])
DOSED = pf.Model({x: -k * x}, inputs=[dose], events=[pf.Event({x: x + dose}, at=dose)])
DOSES = pd.DataFrame({"dose": [100.0, 150.0, 50.0, 100.0]}, index=[0, 12, 12, 24])
BOTH = pytest.mark.parametrize(("model", "inputs"), [(SCHEDULED, None), (DOSED, DOSES)], ids=["times", "column"])
TIMES = np.array([0, 5, 12, 20, 30.0])
KNOWN = {x: pf.normal(10, 5), k: 0.1}
WIDE = {x: 0.0, k: pf.lognormal(-2.0, 0.3)}


def amount(times, rate=0.1, start=0.0):
    ages = np.subtract.outer(times, DOSES.index.to_numpy())
    return (
        start * np.exp(-rate * np.asarray(times)) + np.where(ages >= 0, np.exp(-rate * ages), 0) @ DOSES["dose"].values
    )


def at_times(table, times=TIMES):
    return table.groupby(level=0).last().loc[times].to_numpy()


@BOTH
@pytest.mark.parametrize("integrator", [pf.Adaptive(), pf.Implicit(), pf.RK4(0.05)], ids=repr)
def test_a_reading_is_taken_after_the_doses(model, inputs, integrator):
    data = model.simulate({x: 0.0, k: 0.1}, TIMES, inputs=inputs, integrator=integrator)
    np.testing.assert_allclose(data["x"].dropna(), amount(TIMES), rtol=1e-8)


def test_a_time_that_is_off_by_rounding_is_the_time_of_the_event():
    assert SCHEDULED.simulate({x: 0.0, k: 0.0}, [0, np.nextafter(12, 0), 13])["x"].tolist() == [100, 300, 300]


@BOTH
@pytest.mark.parametrize("options", [{}, {"degree": 6}, {"propagator": pf.Quadrature(), "degree": 6}], ids=str)
def test_forecast_matches_quadrature(model, inputs, options):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    paths = np.array([amount(TIMES, rate) for rate in np.exp(-2 + 0.3 * nodes)])
    mean = weights @ paths / weights.sum()
    result = pf.propagate(model, WIDE, TIMES, inputs=inputs, **options)
    np.testing.assert_allclose(result.mean["x"], mean, rtol=1e-3)
    np.testing.assert_allclose(result.std["x"] ** 2, weights @ (paths - mean) ** 2 / weights.sum(), 0.02, 1e-9)
    assert result.check.verified and result.initial["x"].mean() == 0 and list(result.mean.index) == list(TIMES)


@BOTH
@pytest.mark.parametrize("method", [None, pf.GaussNewton(compiled=False), pf.Filter(), pf.KalmanFilter()], ids=repr)
def test_filters_match_least_squares(model, inputs, method):
    data = model.simulate({x: 12.0, k: 0.1}, TIMES, inputs=inputs, noise_std=2.0, rng=0)
    slopes, misses = np.exp(-0.1 * TIMES), data["x"].dropna().to_numpy() - amount(TIMES, start=10)
    variances = 1 / (1 / 25 + np.cumsum(slopes**2) / 4)
    starts = variances * np.cumsum(slopes * misses) / 4
    result = pf.assimilate(model, KNOWN, data, noise_std=2.0, method=method)
    np.testing.assert_allclose(at_times(result.mean["x"]), amount(TIMES, start=10) + slopes * starts, rtol=1e-7)
    np.testing.assert_allclose(at_times(result.std["x"]), slopes * np.sqrt(variances), rtol=1e-6)
    assert result.at(12)["x"].mean() == pytest.approx(at_times(result.mean["x"])[2])
    smoothed = pf.smooth(model, KNOWN, data, noise_std=2.0)
    assert smoothed.initial["x"].mean() == pytest.approx(10 + starts[-1], abs=0.02)


@BOTH
@pytest.mark.parametrize("cut", [0, 5, 12])
def test_a_run_that_is_continued_has_each_dose_once(model, inputs, cut, tmp_path):
    data = model.simulate({x: 10.0, k: 0.1}, TIMES, inputs=inputs)
    later, expected = TIMES[cut <= TIMES], amount(TIMES[cut <= TIMES], start=10)
    tracker = pf.Tracker(model, KNOWN, noise_std=2.0)
    for time, row in data.loc[:cut].iterrows():
        tracker.step(time, row)
    firsts = [
        tracker,
        pf.assimilate(model, KNOWN, data.loc[:cut], noise_std=2.0),
        pf.smooth(model, KNOWN, data.loc[:cut], noise_std=2.0),
        pf.propagate(model, KNOWN, TIMES[cut >= TIMES], inputs=inputs),
    ]
    for first in firsts:
        first.save(tmp_path / "saved")
        for each in (first, pf.load(tmp_path / "saved")):
            prior = {k: 0.1, **(each.state if isinstance(each, pf.Tracker) else each.final)}
            for result in (
                each.forecast(later, inputs=inputs),
                pf.propagate(model, prior, later, inputs=inputs),
                pf.assimilate(model, prior, data.loc[cut:], noise_std=2.0),
            ):
                np.testing.assert_allclose(at_times(result.mean["x"], later), expected, atol=0.05)
    for time, row in data.loc[cut + 1 :].iterrows():
        tracker.step(time, row)
    assert tracker.state["x"].std() == pytest.approx(pf.assimilate(model, KNOWN, data, noise_std=2.0).final["x"].std())
    assert tracker.state["x"].mean() == pytest.approx(expected[-1])


def test_a_new_dose_at_the_end_of_a_run_happens():
    first = pf.propagate(DOSED, {x: 0.0, k: 0.0}, [0, 5], inputs=DOSES)
    assert first.forecast([5, 6], inputs={"dose": 7.0}).mean["x"].tolist() == [107, 107]
    assert first.forecast([30]).mean["x"].tolist() == [100]
    tracker = pf.Tracker(SCHEDULED, {x: pf.normal(), k: 0.0}, noise_std=1.0, t0=0)
    assert tracker.forecast([0]).mean["x"].tolist() == [100]
    before = pf.propagate(pf.Model({x: -k * x}), {x: 1.0, k: 0.0}, [0, 24])
    assert pf.propagate(SCHEDULED, {k: 0.0, **before.final}, [24], t0=24).mean["x"].tolist() == [101]


def test_bounded_state_and_uncertain_time():
    model = pf.Model({x: -0.1 * x}, bounds={x: (0, None)}, events=[pf.Event({x: x + k}, at=[lag, lag + 3])])
    result = pf.propagate(model, {x: 1.0, k: 2.0, lag: pf.uniform(0, 2)}, [0, 1, 6])
    at_one, at_six = np.exp(-0.1) + 10 * (1 - np.exp(-0.1)), np.exp(-0.6) * (1 + 10 * np.expm1(0.2) * (1 + np.exp(0.3)))
    np.testing.assert_allclose(result.mean["x"], [1, at_one, at_six], rtol=3e-3)
    assert model.simulate({x: 1.0, k: 2.0, lag: 0.0}, [0])["x"].tolist() == pytest.approx([3])
    with pytest.raises(pf.DivergenceError, match=r"x becomes k \+ x.*bounds"):
        model.simulate({x: 1.0, k: -2.0, lag: 1.0}, [0, 2])


@pytest.mark.parametrize("method", [None, pf.KalmanFilter()], ids=repr)
def test_process_noise_goes_through_a_jump(method):
    model = pf.Model({x: 0, y: 0}, diffusion={x: 1, y: 2}, events=[pf.Event({x: x + y, y: y / 2}, at=1)])
    data = pd.DataFrame({"x": [0.0, np.nan]}, [0, 3])
    result = pf.assimilate(model, {x: 0.0, y: 0.0}, data, noise_std=1.0, method=method)
    np.testing.assert_allclose(result.final.cov(), [[5 + 2, 2], [2, 1 + 8]], rtol=1e-8)


def test_noisy_paths_meet_a_jump_at_a_row():
    model = pf.Model({x: 0}, diffusion={x: 1}, inputs=[dose], events=[pf.Event({x: dose * x**2}, at=dose)])
    result = pf.propagate(model, {x: 0.0}, [0, 1, 2], inputs=pd.DataFrame({"dose": [3.0]}, [1]), tolerance=0.03)
    np.testing.assert_allclose(result.mean["x"], [0, 3, 3], rtol=0.03)
    np.testing.assert_allclose(result.std["x"], np.sqrt([0, 18, 19]), rtol=0.05)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pf.Event({x: 1}), "either at="),
        (lambda: pf.Event(x + 1, at=0), "must map states"),
        (lambda: pf.Model({x: -k}, events=[pf.Event({k: 1}, at=0)]), "only change states"),
        (lambda: pf.Model({x: 0}, events=[pf.Event({x: x + dose}, at=dose)]), r"inputs=\[dose\]"),
        (lambda: pf.Model({x: 0}, events=[pf.Event({x: 1}, at=x)]), "Use when="),
        (lambda: pf.Model({x: 0}, events=[pf.Event({x: 1}, at=[np.nan])]), "not a finite"),
        (lambda: pf.Model({x: 0}, events=[pf.Event({x: 1}, when=sp.Eq(x, 0))]), "inequality"),
        (lambda: pf.Model({x: 0}, events=[pf.Event({x: 1}, when=x == 0)]), "inequality"),
        (lambda: pf.Model({x: 0, y: 0}, diffusion={x: 1}, events=[pf.Event({y: y + 1}, when=x > 1)]), "chatter"),
        (lambda: pf.Model.discrete({x: x}, events=[pf.Event({x: 1}, at=0)]), "Piecewise"),
    ],
)
def test_bad_events_are_named(build, message):
    with pytest.raises(pf.ModelError, match=message):
        build()
