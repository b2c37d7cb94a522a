"""When a prior holds, and what a state hands on to the run that continues it."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, k, v, c, u, t, dose = sp.symbols("x k v c u t dose")
DECAY = pf.Model({x: -k * x})
DILUTED = pf.Model({x: -k * x}, observe={"y": x / v})
SCHEDULED = pf.Model({x: -k * x}, events=[pf.Event({x: x + 10}, at=[24])])
LATE = pd.DataFrame({"y": [6.73, 5.46, 4.51, 2.99, 2.03]}, [2, 3, 4, 6, 8])
READINGS = pd.DataFrame({"x": [10, 8.1, 6.8, 5.4]}, [0, 1, 2, 3])
UNKNOWN = {x: pf.normal(10, 2), k: pf.lognormal(-1.5, 0.5)}


def tracked(model, prior, data, **options):
    tracker = pf.Tracker(model, prior, **options)
    for time, row in data.iterrows():
        tracker.step(time, row)
    return tracker


@pytest.mark.parametrize("start", [100.0, 100, 500 * k], ids=str)
@pytest.mark.parametrize(
    "call",
    [
        lambda prior, **options: pf.smooth(DILUTED, prior, LATE, noise_std=0.03, **options),
        lambda prior, **options: pf.assimilate(DILUTED, prior, LATE, noise_std=0.03, **options),
        lambda prior, **options: tracked(DILUTED, prior, LATE, noise_std=0.03, **options),
        lambda prior, **options: pf.tune(DILUTED, prior, LATE, **options),
        lambda prior, **options: pf.metropolis_hastings(DILUTED, prior, LATE, noise_std=0.03, **options),
        lambda prior, **options: pf.propagate(DILUTED, prior, LATE.index, **options),
        lambda prior, **options: DILUTED.simulate(prior, LATE.index, **options),
    ],
    ids=["smooth", "assimilate", "Tracker", "tune", "metropolis_hastings", "propagate", "simulate"],
)
def test_a_given_initial_value_needs_its_time(call, start):
    with pytest.raises(pf.DataError, match="pass t0=0 or t0=2"):
        call({x: start, k: pf.lognormal(-1.5, 0.5), v: pf.lognormal(2, 1)})


def test_either_time_gives_its_own_volume():
    prior = {x: 100.0, k: pf.lognormal(-1.5, 0.5), v: pf.lognormal(2, 1)}
    volumes = [pf.smooth(DILUTED, prior, LATE, noise_std=0.03, t0=t0).final[v].mean() for t0 in (0, 2)]
    assert volumes == pytest.approx([9.97, 14.9], abs=0.03)


def test_experiments_that_share_an_initial_value_need_its_time():
    data = {"a": READINGS, "b": READINGS.iloc[1:]}
    times = pf.each({name: table.index for name, table in data.items()})
    for call in (
        lambda: pf.smooth(DECAY, UNKNOWN, data, noise_std=0.1),
        lambda: pf.propagate(DECAY, UNKNOWN, times),
        lambda: DECAY.simulate(UNKNOWN, times),
    ):
        with pytest.raises(pf.DataError, match=r"share the initial value of 'x'.*t0="):
            call()
    apart = pf.assimilate(DECAY, {x: pf.each(pf.normal(9, 2)), k: 0.2}, data, noise_std=0.1)
    assert [each.initial.time for each in apart.experiments.values()] == [0, 1]


@pytest.mark.parametrize("prior", [{x: 1.0, k: 0.5}, {x: pf.normal(1, 0.1), k: 0.5}])
def test_a_lone_time_is_not_taken_as_the_start(prior):
    assert pf.propagate(DECAY, prior, 3).final[x].mean() == pytest.approx(np.exp(-1.5))
    assert pf.propagate(DECAY, prior, [3], t0=0).final[x].mean() == pytest.approx(np.exp(-1.5))
    for times in ([3], [-2]):
        with pytest.raises(pf.DataError, match="t0="):
            pf.propagate(DECAY, prior, times)
    with pytest.raises(pf.DataError, match="cannot go back to -2"):
        pf.propagate(DECAY, prior, -2)


def test_an_event_before_the_default_start_is_not_lost():
    with pytest.raises(pf.DataError, match=r"Pass t0=24 for the event to happen, or t0=25"):
        pf.assimilate(SCHEDULED, UNKNOWN, pd.DataFrame({"x": [10.0]}, [25]), noise_std=1.0)
    dosed = pf.Model({x: -k * x}, inputs=[dose], events=[pf.Event({x: x + dose}, at=dose)])
    with pytest.raises(pf.DataError, match="Pass t0=0"):
        dosed.simulate(UNKNOWN, [1, 2], inputs=pd.DataFrame({"dose": [5.0]}, [0]))


def test_a_state_knows_its_time():
    whole = pf.smooth(DECAY, UNKNOWN, READINGS, noise_std=0.1)
    first = pf.smooth(DECAY, UNKNOWN, READINGS.iloc[:2], noise_std=0.1)
    second = pf.smooth(DECAY, first.final, READINGS.iloc[2:], noise_std=0.1)
    assert second.final[k].mean() == pytest.approx(whole.final[k].mean(), abs=0.1 * whole.final[k].std())
    assert second.final[k].std() == pytest.approx(whole.final[k].std(), rel=0.1)
    assert first.log_likelihood + second.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.1)
    for times in ([10], 10):
        assert pf.propagate(DECAY, whole.final, times).final[x].mean() == pytest.approx(1.34, abs=0.03)
    assert pf.Tracker(DECAY, whole.final, noise_std=0.1).time == 3


def test_a_state_goes_to_another_time_only_when_told():
    final = pf.propagate(DECAY, {x: pf.normal(8, 1), k: 0.5}, [0, 4]).final
    with pytest.raises(pf.DataError, match=r"a state at time 4.*leave out the earlier rows.*t0=0"):
        pf.propagate(DECAY, final, [0, 2])
    assert pf.propagate(DECAY, final, [0, 2], t0=0).final[x].mean() == pytest.approx(8 * np.exp(-3))
    pair = pf.Model({x: -x, v: -v})
    states = pf.propagate(pair, {x: pf.normal(), v: pf.normal()}, [0, 1, 2])
    with pytest.raises(pf.DataError, match="different times"):
        pf.propagate(pair, {x: states.at(1)[x], v: states.at(2)[v]}, [3])


def test_parameters_alone_do_not_carry_a_time():
    final = pf.assimilate(DECAY, UNKNOWN, READINGS, noise_std=0.1).final
    assert pf.propagate(DECAY, {**final, "x": 4.0}, [0, 1]).initial.time == 0


def test_a_state_knows_its_known_parameters_and_inputs():
    model = pf.Model({x: u - c * x}, inputs=[u])
    final = pf.propagate(model, {x: pf.normal(0, 0.1), c: 0.5}, [0, 4], inputs={u: 1}).final
    assert (final.known, final.inputs) == ({"c": 0.5}, {"u": 1.0})
    assert pf.propagate(model, final, [9]).final[x].mean() == pytest.approx(2 * -np.expm1(-4.5))
    assert pf.propagate(model, {**final, c: 0.0}, [9]).final[x].mean() == pytest.approx(2 * -np.expm1(-2) + 5)


@pytest.mark.parametrize("fit", [pf.assimilate, pf.smooth])
def test_a_state_knows_its_clock(fit, tmp_path):
    hours = np.array([0, 4, 8, 12, 16.0])
    dates = pd.Timestamp("2024-03-01 06:00") + pd.to_timedelta(hours, "h")
    data = pd.DataFrame({"x": 10 * np.exp(-0.1 * hours)}, dates)
    fit(SCHEDULED, {x: pf.normal(10, 1), k: 0.1}, data.iloc[:3], noise_std=0.1, time_unit="h").save(tmp_path / "first")
    data.iloc[3:].to_csv(tmp_path / "rest.csv", index_label="time")
    for rest in (data.iloc[3:], tmp_path / "rest.csv", pf.read_data(tmp_path / "rest.csv", time_unit="min")):
        second = fit(SCHEDULED, pf.load(tmp_path / "first").final, rest, noise_std=0.1)
        forecast = second.forecast(["2024-03-02 08:00"])
        assert forecast.final[x].mean() == pytest.approx(10 * np.exp(-2.6) + 10 * np.exp(-0.2))


def test_dates_for_a_model_that_reads_the_time_need_one_origin():
    data = pd.DataFrame({"x": [9.0, 8.0]}, pd.to_datetime(["2024-03-01 07:00", "2024-03-01 08:00"]))
    options = {"noise_std": 1.0, "time_unit": "h"}
    with pytest.raises(pf.DataError, match=r"add an empty row at that date.*t0=-1"):
        pf.assimilate(SCHEDULED, UNKNOWN, data, t0="2024-03-01 06:00", **options)
    assert pf.assimilate(SCHEDULED, UNKNOWN, data, t0=-1, **options).initial.time == -1
    assert pf.assimilate(DECAY, UNKNOWN, data, t0="2024-03-01 06:00", **options).initial.time == -1


def test_experiments_go_on_each_from_its_own_time():
    prior = {x: pf.each(pf.normal(10, 2)), k: 0.2}
    data = {"a": READINGS, "b": READINGS.set_axis([5, 6, 7, 8])}
    whole = pf.smooth(DECAY, prior, data, noise_std=0.1)
    first = pf.smooth(DECAY, prior, {name: table.iloc[:2] for name, table in data.items()}, noise_std=0.1)
    second = pf.smooth(DECAY, first.final, {name: table.iloc[2:] for name, table in data.items()}, noise_std=0.1)
    pd.testing.assert_frame_equal(second.summary(), whole.summary(), rtol=1e-6)
