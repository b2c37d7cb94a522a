import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcefilt.io.clock import Clock
from pcefilt.io.measurements import as_measurements
from pcefilt.io.reader.reading import read_data
from pcefilt.runtime.errors import DataError

TIMES = [2.0, 0.5, 2.0]
COLUMNS = {"x": [1.0, 2.0, np.nan], "u": [4.0, np.nan, 6.0]}
FRAME = pd.DataFrame(COLUMNS, index=TIMES)
ARRAY = FRAME.to_numpy()


@pytest.mark.parametrize(
    ("data", "times"),
    [
        (FRAME, None),
        (FRAME[["u", "x"]].assign(note="a"), None),
        (FRAME.rename(columns={"x": " X "}), None),
        (FRAME.convert_dtypes(), None),
        (FRAME.astype(object), None),
        (FRAME.reset_index(names="t").set_index("t", drop=False), None),
        (FRAME.reset_index(names="t"), None),
        (FRAME.reset_index(names="Time (s)").set_axis([4, 7, 9]), None),
        (FRAME.reset_index(drop=True), TIMES),
        (FRAME.to_records(index=False), TIMES),
        ({"time": TIMES, **COLUMNS}, None),
        (COLUMNS, TIMES),
        (ARRAY, TIMES),
        (np.ma.masked_equal(np.nan_to_num(ARRAY), 0), TIMES),
        ((TIMES, ARRAY.tolist()), None),
    ],
)
def test_forms_of_data(data, times):
    found = as_measurements(data, ["x"], ["u"], times=times)
    assert found.times.tolist() == found.index.tolist() == [0.5, 2, 2]
    assert_array_equal(found.values, [[2], [1], [np.nan]])
    assert_array_equal(found.inputs, [[np.nan], [4], [6]])


def test_series_absent_sensors_and_inputs_only():
    assert as_measurements(pd.Series([3, 4]), ["x"], []).values.tolist() == [[3], [4]]
    assert np.isnan(as_measurements(FRAME, ["y", "x"], []).values[:, 0]).all()
    assert np.isnan(as_measurements(pd.DataFrame({"x10": [1], "x12": [2]}), ["x10", "x11"], []).values[0, 1])
    assert as_measurements(FRAME, [], ["u"]).values.shape == (3, 0)
    assert as_measurements((TIMES, np.empty((3, 0))), [], []).inputs.shape == (3, 0)


def test_a_temperature_is_not_the_time():
    found = as_measurements(pd.DataFrame({"T": [20, 30], "t": [5, 6]}), ["T"], [])
    assert (found.times.tolist(), found.values.tolist()) == ([5, 6], [[20], [30]])
    assert as_measurements(pd.DataFrame({"x": [1, 2], "T": [30, 20]}), ["x"], []).times.tolist() == [0, 1]


def test_the_callers_data_are_not_shared():
    frame = FRAME.sort_index()
    found = as_measurements(frame, ["x"], ["u"])
    found.times[:] = found.values[:] = found.inputs[:] = -1
    pd.testing.assert_frame_equal(frame, FRAME.sort_index())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME[["x"]], "input 'u' has no column"),
        (FRAME[["u"]], "None of the sensors"),
        (FRAME.assign(linx=1), "'lynx' has no column, but 'linx'"),
        (FRAME.assign(**{"lynx (k)": 1}), "looks like it"),
        (FRAME.assign(Lynx=1, LYNX=2), "could be any of"),
        (FRAME.assign(x=[1, np.inf, 2]), "Row 1, column 'x': 'inf' is infinite"),
        (FRAME.assign(u=[1, 2, "low"]), "Row 2, column 'u': 'low'"),
        (FRAME.assign(x=1j), "not a number"),
        (FRAME.set_axis([0, np.nan, 1]), "Row 1 has no time"),
        (FRAME.set_axis([0, np.inf, 1]), "Row 1.*is infinite.*give a finite time"),
        (FRAME.set_axis(list("abc")), "'a' is not a time"),
        (FRAME.set_axis(pd.date_range("2024", periods=3)), "time_unit="),
        (FRAME.set_index("u", append=True), "one-dimensional"),
        (FRAME.iloc[:0], "empty"),
        (ARRAY, r"shape \(3, 2\)"),
        (np.ones((3, 3)), "no times"),
        (([0, 1], np.ones((3, 3))), "one for each of the 3 rows"),
        ({"t": [0, 1], "x": [1]}, "same length"),
        (None, "must be a DataFrame"),
    ],
)
def test_faults_are_named(data, message):
    with pytest.raises(DataError, match=message):
        as_measurements(data, ["x", "lynx"], ["u"])


@pytest.mark.parametrize(
    ("index", "unit", "times"),
    [
        (pd.date_range("2024-02-28", periods=3, freq="12h"), "day", [0, 0.5, 1]),
        (pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"), "h", [0, 24, 47]),
        (pd.date_range("2023-11-30", periods=4, freq="ME"), "month", [0, 1, 2, 3]),
        (pd.to_datetime(["2023-01-01", "2024-07-02"]), "year", [0, 1.5]),
        (pd.to_datetime(["1700-01-01", "2024-01-01"]).as_unit("ns"), "year", [0, 324]),
        (pd.date_range("2024-03-01", periods=3, freq="MS", tz="Europe/Berlin"), "month", [0, 1, 2]),
        (pd.to_timedelta([30, 90], "s"), "min", [0.5, 1.5]),
    ],
)
def test_clock_converts_both_ways_and_survives_json(index, unit, times):
    found = as_measurements(pd.Series(1.0, index[::-1]), ["x"], [], time_unit=unit)
    clock = Clock(**json.loads(json.dumps(dataclasses.asdict(found.clock))))
    assert found.times.tolist() == times
    assert found.index.equals(index)
    assert clock.to_index(times).tolist() == index.tolist()
    assert clock.to_numbers(index[-1]) == times[-1]


def test_periods():
    index = pd.period_range("2023-12", periods=3, freq="M")
    found = as_measurements(pd.Series(1.0, index), ["x"], [], time_unit="month")
    assert found.times.tolist() == [0, 1, 2]
    assert found.index.equals(index)


@pytest.mark.parametrize("unit", ["s", "day", "month", "year"])
def test_numbers_return_from_dates(unit):
    clock = Clock("2020-01-30T06:00:00", unit)
    numbers = np.random.default_rng(0).uniform(-50, 50, 100)
    assert_allclose(clock.to_numbers(clock.to_index(numbers)), numbers, atol=1e-8)


def test_dates_need_an_origin_and_an_unambiguous_spelling():
    assert Clock().to_numbers([1, 2]).tolist() == [1, 2]
    with pytest.raises(DataError, match="is a date, but"):
        Clock().to_numbers("2024-01-01")
    with pytest.raises(DataError, match="Write dates like"):
        Clock("2024-01-01", "day").to_numbers("01/02/2024")


def test_a_file_keeps_its_origin_and_its_text_columns(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("date,x,pump\n2024-01-01,1,on\n2024-01-03,2,off\n")
    for found in (
        as_measurements(path, ["x"], [], time_unit="day"),
        as_measurements(read_data(path, time_unit="day"), ["x"], []),
    ):
        assert found.clock.to_numbers("2024-01-11") == 10
        assert found.clock.to_index([10]).tolist() == [10]
    with pytest.raises(DataError, match="'pump': 'on' is not a number"):
        as_measurements(path, ["x", "pump"], [], time_unit="day")


@pytest.mark.parametrize(
    "column", [{"age": [0.5, 0.5, 3.0]}, {"total": [1, 4, 9]}], ids=lambda column: next(iter(column))
)
def test_row_numbers_are_not_the_time_beside_a_column_that_could_be(column):
    frame = pd.DataFrame({**column, "x": [1.0, 2.0, 3.0]})
    for table in (frame, frame.iloc[[2, 0, 1]]):
        with pytest.raises(DataError, match=f"set_index\\('{frame.columns[0]}'\\)"):
            as_measurements(table, ["x"], [])
    assert_array_equal(as_measurements(frame.rename_axis("time"), ["x"], []).times, [0, 1, 2])


def test_row_numbers_are_the_time_beside_other_columns():
    frame = pd.DataFrame({"x": [1.0, 2.0, 3.0], "y": [3.0, 1.0, 2.0], "step": [0, 1, 2], "site": list("abc")})
    assert_array_equal(as_measurements(frame, ["x"], []).times, [0, 1, 2])
