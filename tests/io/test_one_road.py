"""Every form of one generated record gives the same measurements."""

import dataclasses
import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcefilt as pf
from pcefilt.io.clock import Clock
from pcefilt.io.measurements import as_measurements, as_row

SENSORS = ["x", "y"]
INPUTS = ["u"]
START = pd.Timestamp("2024-02-27 21:00")


class Record(NamedTuple):
    """Rows in random order, at whole minutes from 0, some of which repeat. Some readings are missing or censored."""

    minutes: np.ndarray
    values: np.ndarray
    signs: np.ndarray

    @property
    def cells(self):
        table = pd.DataFrame(self.values, columns=SENSORS + INPUTS)
        return table.astype(object).mask(self.signs < 0, "<" + table.astype(str)) if self.signs.any() else table


@pytest.fixture(params=range(8))
def record(request):
    rng = np.random.default_rng(request.param)
    rows = rng.integers(4, 25)
    minutes = rng.permutation([0, *rng.choice(rng.integers(1, 9000, rows), rows - 1)])
    values = rng.normal(size=(rows, 3)) * 10.0 ** rng.integers(-6, 6, 3)
    values[1:][rng.random((rows - 1, 3)) < 0.2] = np.nan
    censored = (rng.random((rows, 3)) < [0.3 * (request.param % 2), 0, 0]) & ~np.isnan(values)
    return Record(minutes, values, np.where(censored, -1.0, 0.0))


def assert_is(record, found):
    order = sorted(range(len(record.minutes)), key=record.minutes.__getitem__)
    assert_allclose(found.times, record.minutes[order] / 60, rtol=1e-12, atol=1e-12)
    assert_allclose(np.hstack([found.values, found.inputs]), record.values[order], rtol=1e-9)
    assert_array_equal(found.details[:, 1], record.signs[order, :2])


def spellings_of_the_time(minutes):
    durations = pd.to_timedelta(minutes, "min")
    dates = START + durations
    return {
        "time": minutes / 60,
        "Time (min)": minutes,
        "elapsed_s": minutes * 60.0,
        "t / day": minutes / 1440,
        "date": dates,
        "sampled": dates.strftime("%d.%m.%Y %H:%M"),
        "stamp": dates.tz_localize("America/New_York"),
        "duration": durations,
    }


def test_forms_in_memory(record):
    cells = record.cells
    for name, times in spellings_of_the_time(record.minutes).items():
        framed = cells.assign(**{name: times})
        for data in (
            framed,
            framed.set_index(name),
            framed.to_dict("list"),
            dict(framed.items()),
            framed.astype(object),
        ):
            assert_is(record, as_measurements(data, SENSORS, INPUTS, time_unit="h"))
    hours = record.minutes / 60
    for values in (
        cells,
        cells.to_numpy(),
        cells.to_numpy().tolist(),
        np.ma.array(np.where(cells.isna(), 7, cells), mask=cells.isna()),
    ):
        assert_is(record, as_measurements((hours, values), SENSORS, INPUTS))
        assert_is(record, as_measurements(values, SENSORS, INPUTS, times=hours))


def test_forms_in_files(record, tmp_path):
    path = tmp_path / "data.csv"
    dialects = [{}, {"sep": "\t", "encoding": "utf-16"}, {"sep": ";", "na_rep": "n/a", "lineterminator": "\r\n"}]
    for number, (name, times) in enumerate(spellings_of_the_time(record.minutes).items()):
        dialect = dialects[(number + len(times)) % len(dialects)]
        record.cells.set_axis(pd.Index(times, name=name)).to_csv(path, **dialect)
        from_pandas = pd.read_csv(path, sep=dialect.get("sep", ","), encoding=dialect.get("encoding"))
        for data in (
            path,
            from_pandas,
            pf.read_data(path, time_unit="h"),
            pf.read_data(path, time_unit="s" if name != "time" else "h"),
        ):
            assert_is(record, as_measurements(data, SENSORS, INPUTS, time_unit="h"))


def test_other_layouts_of_a_file(record, tmp_path):
    path = tmp_path / "data.csv"
    table = record.cells.set_axis(pd.Index(record.minutes, name="Time (min)"))
    text = table.to_csv(sep=";")
    for content, options in (
        (f"Run 7\n\n{text.replace('.', ',')}End\n", {}),
        (f"Blank\ntime;z\n0;1\n1;2\n\n{text}", {"table": 1}),
        (table.T.rename_axis("Time (min)").to_csv(), {"transpose": True}),
    ):
        path.write_text(content)
        assert_is(record, as_measurements(pf.read_data(path, **options), SENSORS, INPUTS, time_unit="h"))
    table.to_excel(tmp_path / "data.xlsx")
    assert_is(record, as_measurements(tmp_path / "data.xlsx", SENSORS, INPUTS, time_unit="h"))


def test_row_by_row(record):
    for (_, row), values, signs in zip(record.cells.iterrows(), record.values, record.signs, strict=True):
        by_signs = dict(zip(SENSORS + INPUTS, values, strict=True)) | {"censored_x": signs[0]}
        masked = np.ma.array(np.where(row.isna(), 7, row), mask=row.isna())
        for cells in (row, row.dropna().to_dict(), row.tolist(), by_signs, masked, list(masked)):
            found = as_row(2.0, cells, SENSORS, INPUTS)
            assert_array_equal(np.hstack([found.values, found.inputs]), [values])
            assert_array_equal(found.details[0, 1], signs[:2])


@pytest.mark.slow
def test_a_later_piece_is_placed_on_the_clock_of_the_first(record, tmp_path):
    path = tmp_path / "data.csv"
    is_later = record.minutes > 0
    later = Record(*(part[is_later] for part in record))
    clock = as_measurements(pd.Series([1.0], [START]), ["x"], [], time_unit="h").clock
    for name, times in spellings_of_the_time(later.minutes).items():
        if name != "stamp":
            table = later.cells.set_axis(pd.Index(times, name=name))
            table.to_csv(path)
            for data in (table, path, pf.read_data(path, time_unit="min" if name != "time" else None)):
                assert_is(later, as_measurements(data, SENSORS, INPUTS, clock=clock))


def test_clock_times_continue_and_contradictions_are_refused():
    def read(times, **options):
        return as_measurements({"time": times, "x": [1, 2]}, ["x"], [], **options)

    morning = read(["08:00", "09:00"], time_unit="h").clock
    assert read(["10:30", "11:00"], clock=morning).times.tolist() == [2.5, 3]
    assert read(["00:00", "05:00"], clock=morning).times.tolist() == [-8, -3]
    for times, clock, message in (
        (["2024-01-01", "2024-01-02"], morning, "is a date"),
        (["10:30", "11:00"], Clock("2024-01-01T00:00:00", "h"), "on an unknown day"),
        (["10:30", "11:00"], Clock(None, "h"), "on an unknown day"),
    ):
        with pytest.raises(pf.DataError, match=message):
            read(times, clock=clock)
    with pytest.raises(pf.DataError, match="earlier data count time in 'h'"):
        read([0, 1], clock=morning, time_unit="s")


def test_optional_inputs():
    found = as_measurements({"t": [0], "u": [1]}, [], ["u", "dose"], optional=["dose"])
    assert_array_equal(found.inputs, [[1, np.nan]])
    with pytest.raises(pf.DataError, match="input 'dose' has no column"):
        as_measurements({"t": [0], "u": [1]}, [], ["u", "dose"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"z": 1}, "'z' is not a sensor or an input"),
        ([1, 2], "a value for each"),
        ({"x": "ND"}, "must be a number"),
        ({"x": np.inf}, "must be finite"),
        ({"u": "<1"}, "only a sensor"),
        ({"x": 1, "censored_x": 3}, "must be -1"),
    ],
)
def test_faulty_rows(values, message):
    with pytest.raises(pf.DataError, match=message):
        as_row(0.0, values, SENSORS, INPUTS)


def test_daily_rows_of_a_map_across_a_change_of_clocks(tmp_path):
    series = pd.Series(1.0, pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"), name="x")
    series.to_csv(tmp_path / "data.csv")
    for data in (tmp_path / "data.csv", series):
        assert_allclose(as_measurements(data, ["x"], [], time_unit="day").times, [0, 1, 47 / 24])
        found = as_measurements(data, ["x"], [], time_unit="day", discrete=True)
        assert found.times.tolist() == [0, 1, 2]
    assert found.clock.to_index([3])[0] == pd.Timestamp("2024-04-02", tz="Europe/Berlin")


def test_arrow_dates():
    arrow = pytest.importorskip("pyarrow")
    days = [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 3)]
    for kind in (arrow.date32(), arrow.timestamp("s"), arrow.timestamp("us", "UTC")):
        frame = pd.DataFrame({"date": pd.array(days, pd.ArrowDtype(kind)), "x": pd.array([1, None], "double[pyarrow]")})
        for data in (frame, frame.set_index("date")):
            found = as_measurements(data, ["x"], [], time_unit="day")
            assert found.times.tolist() == [0, 2]
            assert_array_equal(found.values, [[1], [np.nan]])


def test_hours_long_ago():
    index = pd.DatetimeIndex(np.array(["1666-09-02T01", "1666-09-02T02"], "M8[s]"))
    clock = as_measurements(pd.Series(1.0, index), ["x"], [], time_unit="h").clock
    assert clock.to_index([3])[0] == pd.Timestamp("1666-09-02 04:00")


def test_a_clock_saved_without_its_newer_fields_counts_month_ends():
    clock = Clock(origin="2023-02-28T00:00:00", unit="month", zone=None, numeric=False)
    assert clock.to_numbers("2023-03-31") == 1
    assert dataclasses.replace(clock, month_day=28).to_numbers("2023-03-28") == 1
