"""The samples in ``saved/format-*/dosing``, which were saved in the middle of inputs, doses and totals.

``python tests/saved_dosing_samples.py`` writes those that the present format lacks. Beside each goes what the writer
got: the contents of the file, and the states of the original object after going on.
"""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf
from pcefilt.io.archive import FORMAT_VERSION

FIRST_FORMAT = 2
x, k, u, dose = sp.symbols("x k u dose")
EVENTS = [pf.Event({x: x + dose}, at=dose), pf.Event({x: x + 20}, at=[2, 6, 10])]
MODEL = pf.Model(
    {x: u - k * x}, observe={"level": x, "lost": pf.Sensor(k * x, total=True)}, inputs=[u, dose], events=EVENTS
)
NOISY_MODEL = pf.Model({x: u - k * x**2 / 50}, inputs=[u, dose], events=EVENTS, diffusion={x: 8.0})
BISTABLE_MODEL = pf.Model(
    {x: u - k * x + 40 * sp.tanh((x - 90) / 20) + 40}, inputs=[u, dose], events=EVENTS, diffusion={x: 25.0}
)
PRIOR = {x: pf.normal(10, 2), k: pf.lognormal(-1.2, 0.3)}
OPTIONS = {"noise_std": 1.0}
FEW_NODES = pf.FullBayes(nodes=100)

# A dose from the table and a scheduled event both fall on the time of saving.
SAVED_AT = 6.0
RECORD = pd.DataFrame(
    [
        [0.0, 110.4, np.nan, 2.0, 100.0],
        [1.0, 82.6, 28.9, 2.0, np.nan],
        [2.0, 84.1, 21.2, 2.0, np.nan],
        [3.0, 113.2, 22.6, 2.0, 50.0],
        [4.0, 86.3, 29.1, 5.0, np.nan],
        [5.0, 67.2, 23.4, 5.0, np.nan],
        [6.0, 105.1, 17.7, 5.0, 30.0],
        [7.0, 81.0, 28.3, 5.0, np.nan],
        [8.0, 65.4, 21.1, 0.0, np.nan],
        [9.0, 87.5, 17.2, 0.0, 40.0],
        [10.0, 85.8, 22.4, 0.0, np.nan],
    ],
    columns=["time", "level", "lost", "u", "dose"],
).set_index("time")
EARLY = RECORD.loc[:SAVED_AT]
LATE = RECORD.loc[SAVED_AT + 1 :]
EARLY_INPUTS = EARLY[["u", "dose"]]
# This table repeats the dose at the time of saving, which must not be given again.
LATE_INPUTS = RECORD.loc[SAVED_AT:, ["u", "dose"]]
LATE_TIMES = [7.0, 9.0, 10.0, 12.0]
STARTS = {"spring": "2024-03-30 22:00", "autumn": "2024-10-26 23:00"}  # the clocks change during both


def dates(hours, start):
    return pd.Timestamp(start, tz="Europe/Oslo") + pd.to_timedelta(list(hours), unit="h")


def dated(table, start):
    return table.set_axis(dates(table.index, start))


def moments(state):
    return {name: [float(state[name].mean()), float(state[name].std())] for name in state}


def rows_of(result):
    return [moments(result.at(time)) for time in LATE_TIMES]


def forecasts(saved):
    with_doses = saved.forecast(LATE_TIMES, inputs=LATE_INPUTS)
    without_doses = saved.forecast(LATE_TIMES, inputs={"u": 5.0, "dose": np.nan})
    return rows_of(with_doses) + rows_of(without_doses)


def forecasts_and_fit(result):
    rest = pf.assimilate(MODEL, result.final, LATE, t0=SAVED_AT, **OPTIONS)
    return [*forecasts(result), moments(rest.final)]


def forecast_by_date(result):
    start = STARTS["spring"]
    return [moments(result.forecast(dates(LATE_TIMES, start), inputs=dated(LATE_INPUTS, start)).final)]


def fit_experiments():
    records = {name: dated(EARLY, start) for name, start in STARTS.items()}
    records["autumn"]["level"] -= 0.5
    return pf.smooth(MODEL, PRIOR, records, time_unit="h", method=FEW_NODES, **OPTIONS)


def forecast_experiments(result):
    times = {name: dates(LATE_TIMES, start) for name, start in STARTS.items()}
    inputs = {name: dated(LATE_INPUTS, start) for name, start in STARTS.items()}
    return [moments(result.forecast(pf.each(times), inputs=pf.each(inputs)).final)]


def fit_in_two_pieces():
    first = pf.assimilate(MODEL, PRIOR, RECORD.loc[:2.0], **OPTIONS)
    return pf.assimilate(MODEL, first.final, EARLY.loc[3.0:], t0=2.0, **OPTIONS)


def steps(tracker, times):
    return [moments(tracker.step(time, RECORD.loc[time])) for time in times]


def tracked(times, **options):
    tracker = pf.Tracker(MODEL, PRIOR, t0=0.0, **OPTIONS, **options)
    steps(tracker, times)
    return tracker


def propagated(model, **options):
    return pf.propagate(model, PRIOR, [0.0, 1.0, 3.0, 4.5, SAVED_AT], inputs=EARLY_INPUTS, **options)


def fitted(data=EARLY, **options):
    return pf.smooth(MODEL, PRIOR, data, method=FEW_NODES, **OPTIONS, **options)


class Sample(NamedTuple):
    make: Callable
    go_on: Callable  # takes the result or tracker, and returns the moments of some later states


SAMPLES = {
    "smoothed": Sample(fitted, forecasts_and_fit),
    "filtered": Sample(lambda: pf.assimilate(MODEL, PRIOR, EARLY, **OPTIONS), forecasts_and_fit),
    "filtered-in-two-pieces": Sample(fit_in_two_pieces, forecasts_and_fit),
    "smoothed-with-dates": Sample(lambda: fitted(dated(EARLY, STARTS["spring"]), time_unit="h"), forecast_by_date),
    "experiments-with-dates": Sample(fit_experiments, forecast_experiments),
    "forecast-of-a-prior": Sample(lambda: propagated(MODEL), forecasts),
    "forecast-of-a-fit": Sample(
        lambda: fitted(RECORD.loc[:3.0]).forecast([4.5, SAVED_AT], inputs=EARLY_INPUTS.loc[3.0:]), forecasts
    ),
    "forecast-with-process-noise": Sample(lambda: propagated(NOISY_MODEL, tolerance=0.03), forecasts),
    "forecast-at-nodes": Sample(lambda: propagated(BISTABLE_MODEL, tolerance=0.03), forecasts),
    "tracker": Sample(lambda: tracked(EARLY.index), lambda tracker: forecasts(tracker) + steps(tracker, LATE.index)),
    # The row at 3 has a dose, and comes after the file is opened again.
    "tracker-with-late-readings": Sample(
        lambda: tracked([0.0, 1.0, 2.0, 5.0, 4.0, 6.0], max_delay=3.5),
        lambda tracker: steps(tracker, [3.0, 8.0, 7.0, 9.0, 10.0]),
    ),
}


def contents(saved):
    """What a result or tracker holds, as JSON data."""
    if isinstance(saved, pf.Tracker):
        return {"labels": [saved.time], "numbers": {"state": saved.state.summary().to_numpy().tolist()}}
    tables = {"data": saved.data, "mean": saved.mean, "std": saved.std, "quantile": saved.quantile(0.9)}
    tables |= {"initial": saved.initial.summary(), "final": saved.final.summary()}
    labels = [saved.kind, saved.check.verified, *map(str, saved.data.index), *saved.data.columns, *saved.mean.columns]
    return {"labels": labels, "numbers": {name: table.to_numpy(float).tolist() for name, table in tables.items()}}


def folder(version):
    return Path(__file__).with_name("saved") / f"format-{version}" / "dosing"


def write_missing(target):
    target.mkdir(parents=True, exist_ok=True)
    for name, sample in SAMPLES.items():
        listing = target / f"{name}.json"
        if listing.exists():
            continue
        saved = sample.make()
        path = listing.with_suffix(".pcefilt")
        saved.save(path)
        expected = contents(pf.load(path)) | {"log_likelihood": saved.log_likelihood}
        expected["later"] = sample.go_on(saved)
        listing.write_text(json.dumps(expected) + "\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.AccuracyWarning)
    write_missing(folder(FORMAT_VERSION))
