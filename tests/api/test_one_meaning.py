"""Properties of generated models and records: all entry points agree, whatever the form of the data and of time.

The models are linear, so that every method is exact, and SciPy gives the reference.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf

x, y, u, dose, t = sp.symbols("x y u dose t")
a, b, c, wave, frequency, zero, first, second = sp.symbols("a b c wave frequency zero first second")
NOISE = 0.2
ORIGIN = pd.Timestamp("2024-03-29 22:10", tz="Europe/Oslo")  # The clocks change two days later.
SEEDS = pytest.mark.parametrize("seed", range(8))


@cache
def model_of(interpolation):
    return pf.Model(
        {x: -a * x + b * y + c * u, y: -b * x - a * y + wave * sp.cos(frequency * (t - zero))},
        observe={"p": x + u, "q": y},
        time=t,
        inputs=[u, dose],
        interpolation=interpolation,
        events=[pf.Event({y: y / 2 + x}, at=[first, second]), pf.Event({x: x + dose}, at=dose)],
    )


@dataclass
class Case:
    interpolation: str
    known: dict
    data: pd.DataFrame

    @classmethod
    def drawn(cls, seed):
        """Rows on a coarse grid, so that readings, steps of the input, doses and scheduled events often coincide."""
        rng = np.random.default_rng(seed)
        times = np.sort(np.append(0.0, rng.integers(0, 12, 15) / 2))
        data = pd.DataFrame(rng.normal(size=(16, 4)), times, ["p", "q", "u", "dose"]).rename_axis("time")
        data = data.mask(rng.random(data.shape) < [0.3, 0.3, 0.5, 0.7])
        data.iloc[[0, -1], [0, 2]] = rng.normal(size=(2, 2))
        known = dict(zip((a, b, c, wave, frequency), rng.uniform(0.2, 1.0, 5), strict=True))
        known |= {zero: 0.0, first: rng.choice(times[:4]), second: rng.uniform(2, 5)}
        case = cls(("hold", "linear")[seed % 2], known, data)
        truth = case.truth()
        data["p"] = NOISE * data["p"] + truth["x"] + truth["u"]
        data["q"] = NOISE * data["q"] + truth["y"]
        return case

    @property
    def model(self):
        return model_of(self.interpolation)

    @property
    def exact(self):
        return {x: 1.0, y: -1.0, **self.known}

    @property
    def prior(self):
        return {x: pf.normal(1, 1), y: pf.normal(-1, 1), **self.known}

    def filled_input(self):
        times, values = self.data.index.to_numpy(), self.data["u"].to_numpy().copy()
        given = np.flatnonzero(~np.isnan(values))
        for before, after in pairwise(given):
            span = times[after] - times[before]
            slope = (values[after] - values[before]) / span if span and self.interpolation == "linear" else 0.0
            values[before:after] = values[before] + slope * (times[before:after] - times[before])
        return values

    def truth(self):
        """The states after each row, by SciPy."""
        p, times, inputs = self.known, self.data.index.to_numpy(), self.filled_input()
        state, pending, states = np.array([1.0, -1.0]), sorted([p[first], p[second]]), []
        for row, time in enumerate(times):
            now, ends = times[max(row - 1, 0)], [max(row - 1, 0), row]

            def rates(at, z, ends=ends):
                held = np.interp(at, times[ends], inputs[ends]) if self.interpolation == "linear" else inputs[ends[0]]
                forcing = p[wave] * np.cos(p[frequency] * at)
                return [-p[a] * z[0] + p[b] * z[1] + p[c] * held, -p[b] * z[0] - p[a] * z[1] + forcing]

            for stop in [*(each for each in pending if each <= time), None]:
                if (time if stop is None else stop) > now:
                    span = (now, time if stop is None else stop)
                    state, now = solve_ivp(rates, span, state, rtol=1e-11, atol=1e-12).y[:, -1], span[1]
                if stop is not None:
                    state, pending = np.array([state[0], state[1] / 2 + state[0]]), pending[1:]
            state = state + np.array([np.nan_to_num(self.data["dose"].iloc[row]), 0.0])
            states.append([*state, inputs[row]])
        return pd.DataFrame(states, self.data.index, ["x", "y", "u"])


def tracked(model, prior, data, **options):
    tracker = pf.Tracker(model, prior, **options)
    for time, row in data.iterrows():
        tracker.step(time, row)
    return tracker


def outcome(fit, model, prior, data, **options):
    """The final means and stds, and the log-likelihood."""
    result = fit(model, prior, data, noise_std=NOISE, **options)
    state = result.state if fit is tracked else result.final
    return np.append(state.moments, result.log_likelihood)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def in_other_unit(known, scale, shift=0.0):
    """The known parameters for times that are `scale` times as large, and then moved by `shift`."""
    rates = {name: known[name] / scale for name in (a, b, c, wave, frequency)}
    return rates | {name: known[name] * scale + shift for name in (zero, first, second)}


@SEEDS
def test_all_entry_points_agree_on_known_values(seed):
    case = Case.drawn(seed)
    truth = case.truth()[["x", "y"]]
    for fit in (pf.assimilate, pf.smooth):
        assert_same(fit(case.model, case.exact, case.data, noise_std=NOISE).mean, truth)
    tracker = pf.Tracker(case.model, case.exact, noise_std=NOISE)
    rows = case.data.assign(u=case.filled_input())  # A tracker cannot know where a ramp is going.
    assert_same([tracker.step(time, row).moments[0] for time, row in rows.iterrows()], truth)
    last = truth.groupby(level=0).last().iloc[::2]
    inputs = case.data[["u", "dose"]]
    assert_same(pf.propagate(case.model, case.exact, last.index, inputs=inputs).mean, last)
    data, simulated = case.model.simulate(case.exact, last.index, inputs=inputs, return_truth=True)
    assert_same(simulated, last)
    again = pf.assimilate(case.model, case.exact, data, noise_std=NOISE)
    assert_same(again.mean.groupby(level=0).last().loc[last.index], last)


@SEEDS
def test_every_form_of_the_data_gives_the_same_result(seed, tmp_path):
    case = Case.drawn(seed)
    data = case.data.assign(u=case.filled_input())
    expected = outcome(pf.assimilate, case.model, case.prior, case.data)
    data.to_csv(tmp_path / "data.csv")
    forms = [
        tmp_path / "data.csv",
        pd.read_csv(tmp_path / "data.csv"),
        pf.read_data(tmp_path / "data.csv"),
        data.reset_index().to_dict("list"),
        (data.index.to_numpy(), data.to_numpy()),
        data.sort_index(ascending=False, kind="stable").iloc[:, ::-1],
    ]
    for form in forms:
        assert_same(outcome(pf.assimilate, case.model, case.prior, form), expected)
    assert_same(outcome(pf.smooth, case.model, case.prior, case.data), expected)
    assert_same(outcome(tracked, case.model, case.prior, data), expected)


@SEEDS
@pytest.mark.parametrize("fit", [pf.assimilate, pf.smooth, tracked])
@pytest.mark.slow
def test_the_form_of_time_does_not_move_the_answer(fit, seed):
    case = Case.drawn(seed)
    rng = np.random.default_rng(seed)
    data = case.data.assign(u=case.filled_input()) if fit is tracked else case.data
    expected = outcome(fit, case.model, case.prior, data)
    if fit is not tracked or case.interpolation == "hold":
        empty = pd.DataFrame(np.nan, np.append(rng.uniform(0, data.index[-1], 5), data.index[3:6]), data.columns)
        assert_same(outcome(fit, case.model, case.prior, pd.concat([data, empty]).sort_index(kind="stable")), expected)
    for scale, shift in [(1.0, rng.uniform(-1e3, 1e3)), (10 ** rng.uniform(-6, 6), 0.0)]:
        prior = case.prior | in_other_unit(case.known, scale, shift)
        assert_same(outcome(fit, case.model, prior, data.set_axis(data.index * scale + shift)), expected)
    durations = pd.to_timedelta(data.index, "D")
    for index in (durations, ORIGIN + durations):
        assert_same(outcome(fit, case.model, case.prior, data.set_axis(index), time_unit="day"), expected)
        prior = case.prior | in_other_unit(case.known, 24)
        assert_same(outcome(fit, case.model, prior, data.set_axis(index), time_unit="h"), expected)


@SEEDS
def test_forecasts_and_simulations_take_dates(seed):
    case = Case.drawn(seed)
    last = case.truth()[["x", "y"]].groupby(level=0).last()
    dates = ORIGIN + pd.to_timedelta(last.index, "D")
    options = {"inputs": case.data.set_axis(ORIGIN + pd.to_timedelta(case.data.index, "D")), "time_unit": "day"}
    forecast = pf.propagate(case.model, case.exact, dates[1:], t0=dates[0], **options)
    assert_same(forecast.mean, last.iloc[1:])
    assert list(forecast.mean.index) == list(dates[1:])
    assert_same(case.model.simulate(case.exact, dates, return_truth=True, **options)[1], last)


@SEEDS
@pytest.mark.parametrize("fit", [pf.assimilate, pf.smooth, tracked])
@pytest.mark.slow
def test_a_record_in_two_pieces_gives_the_answer_of_the_whole(fit, seed, tmp_path):
    case = Case.drawn(seed)
    data = case.data.assign(u=case.filled_input()) if case.interpolation == "linear" else case.data
    options = {}
    if seed % 4 > 1:
        data, options = data.set_axis(ORIGIN + pd.to_timedelta(data.index, "D")), {"time_unit": "day"}
    expected = outcome(fit, case.model, case.prior, data, **options)
    for cut in np.random.default_rng(seed).choice(np.arange(1, 16), 4, replace=False):
        fit(case.model, case.prior, data.iloc[:cut], noise_std=NOISE, **options).save(tmp_path / "first")
        earlier = pf.load(tmp_path / "first")
        found = outcome(fit, case.model, earlier.state if fit is tracked else earlier.final, data.iloc[cut:])
        found[-1] += earlier.log_likelihood
        assert_same(found, expected)


def test_integers_do_what_equal_floats_do():
    model = model_of("linear")

    def answers(kind):
        prior = {x: pf.normal(kind(1), kind(2)), y: kind(1)}
        prior |= dict(
            zip((a, b, c, wave, frequency, zero, first, second), map(kind, (1, 1, 2, 1, 3, 0, 1, 3)), strict=True)
        )
        data = pd.DataFrame({"p": [3, 4, 3], "u": [1, 0, 2], "dose": [1, 0, 2]}, [0, 2, 3]).astype(kind)
        data.index = data.index.astype(kind)
        options = {"t0": kind(0), "noise_std": kind(2)}
        constants = {u: kind(1), dose: kind(2)}
        results = [fit(model, prior, data, **options) for fit in (pf.assimilate, pf.smooth)]
        results += [results[0].forecast([kind(5)], inputs=constants, tolerance=kind(1))]
        results += [pf.propagate(model, prior, kind(4), t0=kind(0), inputs=constants)]
        tracker = tracked(model, prior, data, max_delay=kind(1), **options)
        simulated = model.simulate(prior, data.index, inputs=constants, rng=0, **options)
        bands = results[1].predictive([kind(1), kind(4)], inputs=constants)
        return [*(each.mean for each in results), tracker.state.summary(), simulated, bands]

    for from_integers, from_floats in zip(answers(int), answers(float), strict=True):
        np.testing.assert_array_equal(from_integers, from_floats)
