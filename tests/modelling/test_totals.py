"""Totals over a period, against the closed form of a decay."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x, k = sp.symbols("x k")
WEEKS = pd.DataFrame({"n": [95, 86, np.nan, 70, 64, 58, 52, 47]}, range(1, 9))
PRIOR = {x: 1000.0, k: pf.lognormal(-2, 1)}
START = {x: pf.normal(100, 10), k: 0.1}
WEEKLY = pf.Model({x: -k * x}, observe={"lost": pf.Sensor(k * x, total=7), "left": x})


def counted(total):
    return pf.Model({x: -k * x}, observe={"n": pf.Sensor(k * x, total=total, noise=pf.Poisson())})


def lost(times, length=7, start=100, rate=0.1):
    return start * np.exp(-rate * np.asarray(times)) * np.expm1(rate * length)


def weekly_data(days, readings):
    data = pd.DataFrame({"left": 110 * np.exp(-0.1 * np.asarray(days, float))}, days)
    totals = pd.DataFrame({"lost": lost(readings, start=110)}, readings)
    return data.join(totals, how="outer")


def exact_start(data, noise=0.5):
    """The posterior mean of the initial value, by least squares."""
    slopes = np.append(lost(data["lost"].dropna().index, start=1), np.exp(-0.1 * data["left"].dropna().index))
    return (100 / 100 + 110 * slopes @ slopes / noise**2) / (1 / 100 + slopes @ slopes / noise**2)


def test_a_blank_between_totals_has_two_meanings():
    for call in (pf.smooth, pf.assimilate):
        with pytest.raises(pf.DataError, match=r"'n' is blank at time 3.*total=1\b.*total='since_last'"):
            call(counted(True), PRIOR, WEEKS, t0=0)
    tracker = pf.Tracker(counted(True), PRIOR, t0=0)
    for time, row in WEEKS.iloc[:3].iterrows():
        tracker.step(time, row)
    with pytest.raises(pf.DataError, match="two meanings"):
        tracker.step(4, {"n": 70})


def test_blanks_between_evenly_spaced_totals_have_one_meaning():
    model = pf.Model({x: -k * x}, observe={"lost": pf.Sensor(k * x, total=True), "left": x})
    data = weekly_data(range(22), [7, 14, 21])
    assert pf.smooth(model, START, data, noise_std=0.5).initial[x].mean() == pytest.approx(exact_start(data))


@pytest.mark.parametrize("data", [WEEKS, WEEKS.dropna()], ids=["blank", "dropped"])
def test_a_lost_period_matches_a_grid(data):
    rates = np.linspace(0.05, 0.16, 2001)
    means = lost(data.dropna().index, 1, 1000, rates[:, None])
    weights = stats.poisson(means).pmf(data["n"].dropna()).prod(axis=1) * stats.lognorm(1, scale=np.exp(-2)).pdf(rates)
    mean = np.average(rates, weights=weights)
    std = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    found = pf.smooth(counted(1), PRIOR, data).final[k]
    assert (found.mean(), found.std()) == pytest.approx((mean, std), abs=0.05 * std)
    assert (mean, std) == pytest.approx((0.1002, 0.0068), abs=2e-4)


@pytest.mark.parametrize(
    ("days", "readings"),
    [(range(30), [7, 21, 28]), (range(30), [10, 17, 27.5]), ([0, 2], [9, 40]), ([0], [7, 7, 14])],
    ids=["on a grid", "off it", "without rows", "twice"],
)
def test_every_fit_reads_each_total_over_its_own_period(days, readings, tmp_path):
    data = weekly_data(days, readings)
    end = np.exp(-0.1 * data.index[-1]) * exact_start(data)
    tracker = pf.Tracker(WEEKLY, START, noise_std=0.5)
    for time, row in data.iterrows():
        tracker.step(time, row)
        if time in (2, 9, 24):
            tracker.save(tmp_path / "tracker")
            tracker = pf.load(tmp_path / "tracker")
    assert tracker.state[x].mean() == pytest.approx(end)
    for fit in (pf.assimilate, pf.smooth):
        fit(WEEKLY, START, data, noise_std=0.5).save(tmp_path / "result")
        result = pf.load(tmp_path / "result")
        assert result.final[x].mean() == pytest.approx(end)
        assert result.model.sensors["lost"].total == 7


@pytest.mark.parametrize("cut", [3, 7, 10, 14, 17])
def test_a_record_of_totals_may_be_cut_within_a_period(cut):
    data = weekly_data(range(29), [7, 21, 28])
    first = pf.assimilate(WEEKLY, START, data.loc[:cut], noise_std=0.5)
    second = pf.assimilate(WEEKLY, first.final, data.loc[cut + 1 :], noise_std=0.5)
    assert second.final[x].mean() == pytest.approx(np.exp(-2.8) * exact_start(data))


def test_a_period_that_cannot_be_gathered_is_refused():
    with pytest.raises(pf.DataError, match="overlaps that at 8"):
        pf.assimilate(WEEKLY, START, weekly_data([0], [7, 8]), noise_std=0.5)
    with pytest.raises(pf.DataError, match="Pass t0=-2"):
        pf.assimilate(WEEKLY, START, weekly_data([0], [5]), t0=0, noise_std=0.5)
    first = pf.assimilate(WEEKLY, START, weekly_data(range(6), []), noise_std=0.5)
    with pytest.raises(pf.DataError, match="go on from a state at or before 3"):
        pf.assimilate(WEEKLY, first.final, weekly_data([], [10]), noise_std=0.5)


def test_simulations_and_bands_of_totals():
    known = {x: 100.0, k: 0.1}
    data = WEEKLY.simulate(known, range(16))
    assert data["lost"].dropna().to_dict() == pytest.approx({7: lost(7), 14: lost(14)})
    assert WEEKLY.simulate(known, [7, 20])["lost"].dropna().tolist() == pytest.approx(lost([7, 20]))
    forecast = pf.propagate(WEEKLY, known, range(16))
    assert forecast.mean["total[lost]"][[6, 7, 13, 14]].tolist() == pytest.approx([0, lost(7), lost(7), lost(14)])
    times = [3, 7, 9.5, 14, 17, 21, 40]
    bands = pf.smooth(WEEKLY, known, data, noise_std=0.5).predictive(times)["lost"]["mean"]
    np.testing.assert_allclose(bands, [np.nan, *lost(times[1:])], rtol=1e-6)
