"""Tables that could be misread give the right values, or an error that names the readings and the remedy."""

import datetime
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

import pcefilt as pf
from pcefilt.io.experiments import split_experiments
from pcefilt.io.measurements import as_measurements, require_one_time_unit
from pcefilt.io.writing import write_csv

GAP = np.nan


@pytest.fixture
def write(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "unit", "times"),
    [
        ("Time (min),x|0,10|60,8.19|120,6.70", "h", [0, 1, 2]),
        ("sample_date,x|2024-03-01,10|2024-03-08,7.05|2024-03-15,4.97", "day", [0, 7, 14]),
        ("taken,x|30.03.2024,10|31.03.2024,7|02.04.2024,5", "day", [0, 1, 3]),
        ("date,x|20240228,10|20240301,7", "day", [0, 2]),
        ("date,x|45296.25,10|45297.5,7", "h", [0, 30]),
        ("Day,Time,x|1,08:00,10|2,09:00,6.07|3,09:30,3.72", "h", [0, 25, 49.5]),
        ("Date,Time,x|2024-01-05,23:00,10|2024-01-06,01:00,7", "h", [0, 2]),
        ("year,month,day,time,x|2024,1,5,23:00,10|2024,1,6,01:00,7", "h", [0, 2]),
        ("time,x|09:15,10|09:45,7", "min", [0, 30]),
        ("time,x|23:00:00,10|25:30:00,7", "h", [23, 25.5]),
        ("T,elapsed_sec,x|20.1,0,10|20.2,10,8.19|20.3,20,6.70", None, [0, 10, 20]),
        ("Sample,Incubation (h),x|1,0,10|2,6,8.87", None, [0, 6]),
        ("Sample,time,x|1,0,10|2,6,8.87", None, [0, 6]),
        ("well,Incubation (h),x|A,0,10|A,6,8.87", None, [0, 6]),
        ("Jahr,x|1900,10|1902,7|1904,5", None, [1900, 1902, 1904]),
        ("date,day,x|2024-01-30,1,10|2024-02-01,3,7|2024-02-05,7,5", None, [1, 3, 7]),
        ("date,time (h),x|2024-01-30,0,10|2024-01-30,6,7|2024-01-31,24,5", "h", [0, 6, 24]),
        ("timestamp,elapsed (s),x|1700000000,0,10|1700003600,3600,7", "h", [0, 1]),
        ("time (s),time (min),x|0,0,10|60,1,7|180,3,5", "min", [0, 1, 3]),
        ("date,T_min,x|2024-01-30,3,10|2024-01-31,4,7", "day", [0, 1]),
        ("Jahr,pos_y,P (W),x|1,2,3,10|2,3,4,7|3,5,6,5", None, [1, 2, 3]),
        ("time,pulse (ms),x|0,3,10|1,4,7", None, [0, 1]),
        ("time,x|100,10|200,7|300,5", "min", [100, 200, 300]),
        ("day,x|0,10|28,7|0,11|28,6", None, [0, 0, 28, 28]),
        ("date,x|2023-02-28,10|2023-03-28,7|2023-04-28,5", "month", [0, 1, 2]),
        ("date,x|2023-02-28,10|2023-03-30,7|2023-04-30,5", "month", [0, 1, 2]),
        ("date,x|2023-02-28,10|2023-03-31,7|2023-04-30,5", "month", [0, 1, 2]),
        ("date,x|2023-02-28,10|2024-02-28,7|2025-02-28,5", "year", [0, 1, 2]),
        ("date,x|3 März 2024,10|5 Mai 2024,7", "day", [0, 63]),
    ],
)
def test_a_path_and_its_frame_have_the_right_times(write, text, unit, times):
    path = write(text)
    for data in (path, pd.read_csv(path), pf.read_data(path, time_unit=unit)):
        found = as_measurements(data, ["x"], [], time_unit=unit)
        assert_allclose(found.times, times)
        assert found.values[0, 0] == 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,x|50,1|51,2|52,3|1,4|2,5", "'1' is earlier.*overnight=False"),
        ("month,x|11,1|12,2|1,3", "is earlier"),
        ("hour,x|22,1|23,2|0,3", "is earlier"),
        ("Date,Time,x|2024-03-01,11:00,1|2024-03-01,12:00,2|2024-03-01,1:00,3|2024-03-01,2:00,4", "AM and PM"),
        ("Time,x|11:00,1|12:00,2|1:00,3", "AM and PM"),
        ("Time,x|0830,1|0845,2|0900,3", "date_format='%H%M'"),
        ("Time,x|1030,1|1045,2|1100,3", "date_format='%H%M'"),
        ("Day,Time,x|1,8,10|2,9,6|3,9.5,3", "'Time', 'Day'"),
        ("date,time,x|2024-03-01,8,1|2024-03-01,14,2|2024-03-02,9,3|2024-03-02,15,4", "'time', 'date'"),
        ("taken,measured,x|2024-03-01,2024-04-01,1|2024-03-08,2024-04-02,2|2024-03-09,2024-04-05,3", "'measured'"),
        ("date,t,x|2024-03-01,8,1|2024-03-02,3,2|2024-03-03,9,3", "'t', 'date'"),
        ("Sample,reaction (ms),x|1,300,1|2,250,2|3,280,2", "No column is named like a time"),
        ("x,sample_date|1,3 gen 2024|2,9 gen 2024", "is not a time.*date_format="),
        ("week,clock,x|1,08:00,1|2,09:00,2", "'week', 'clock'"),
        ("Sample,lag (s),wait (s),x|1,0,5,1|2,3,9,2", r"'lag \(s\)', 'wait \(s\)'"),
        ("time,x,time,y|0,1,0,2|1,2,2,3", "several time columns"),
        ("t,x|0,1|1,ND", "'not detected' or 'not determined'"),
        ("t,x|0,1|1,n.d.", "not detected"),
    ],
)
def test_a_path_and_its_frame_are_refused_alike(write, text, message):
    path = write(text)
    with pytest.raises(pf.DataError, match=message):
        pf.read_data(path, time_unit="min")
    for data in (path, pd.read_csv(path)):
        with pytest.raises(pf.DataError, match=message):
            as_measurements(data, ["x"], [], time_unit="min")


def test_an_estimator_says_whose_options_it_advises():
    with pytest.raises(pf.DataError, match=r"dayfirst=.*pf\.read_data"):
        as_measurements({"date": ["01/02/2024", "02/02/2024"], "x": [1, 2]}, ["x"], [], time_unit="day")


def test_the_remedies_work(write):
    assert pf.read_data(write("Time,x|0830,1|0845,2|0900,3"), date_format="%H%M", time_unit="min").index[-1] == 30
    assert pf.read_data(write("Time (min),x|0830,1|0845,2|0900,3")).index[-1] == 900
    assert pf.read_data(write("week,x|50,1|1,4"), overnight=False).index.tolist() == [1, 50]
    assert_array_equal(pf.read_data(write("t,x|0,1|1,ND"), missing=["ND"])["x"], [1, GAP])


def test_an_index_is_the_time_only_if_no_column_is():
    frame = pd.DataFrame({"time": [0, 5, 10], "x": [3, 2, 1]})
    for index in (pd.Index([1, 2, 3], name="sample"), pd.Index(["a", "b", "c"])):
        assert as_measurements(frame.set_axis(index), ["x"], []).times.tolist() == [0, 5, 10]
    with pytest.raises(pf.DataError, match=r"'depth', 'time'.*set_index\('time'\)"):
        as_measurements(frame.set_axis(pd.Index([1.0, 2, 4], name="depth")), ["x"], [])
    dated = pd.DataFrame({"date": pd.date_range("2024", periods=2), "x": [3, 2]}, index=[0.0, 24.0])
    assert as_measurements(dated, ["x"], []).times.tolist() == [0, 24]
    by_sample = pd.DataFrame({"x": [3, 2], "y": [1, 2]}, pd.Index([1, 2], name="sample"))
    assert as_measurements(by_sample, ["x"], []).times.tolist() == [1, 2]


def test_a_chosen_time_stays_the_time(write):
    data = pf.read_data(write("age,year,x|3,2001,1|7,1990,2"), time="age")
    assert as_measurements(data, ["x"], []).times.tolist() == [3, 7]


def test_converted_times_do_not_keep_the_name_of_their_old_unit(write):
    data = pf.read_data(write("Time (min),x|0,1|60,2"), time_unit="h")
    assert pf.read_data(write(data.to_csv()), time_unit="h").index.tolist() == [0, 1]


def test_an_index_of_clock_times():
    clocks = [datetime.time(hour) for hour in (22, 23, 1)]
    assert as_measurements(pd.Series(1.0, clocks[:2]), ["x"], [], time_unit="h").times.tolist() == [0, 1]
    with pytest.raises(pf.DataError, match="is earlier than the time above"):
        as_measurements(pd.Series(1.0, clocks), ["x"], [], time_unit="h")


def test_experiments_in_different_units_are_converted_or_refused(write):
    paths = {"a": write("Time (min),x|0,1|60,2", "a.csv"), "b": write("Time (h),x|0,1|1,2", "b.csv")}
    with pytest.raises(pf.DataError, match=r"'min', 'h'.*time_unit="):
        require_one_time_unit({label: as_measurements(path, ["x"], []) for label, path in paths.items()})
    tables = {label: as_measurements(path, ["x"], [], time_unit="h") for label, path in paths.items()}
    require_one_time_unit(tables)
    assert tables["a"].times.tolist() == tables["b"].times.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("text", "options", "rows", "units"),
    [
        ("Pt\tT\tVf|#\ts\tV|0\t0\t1.00|1\t30\t0.74", {"columns": ["Vf"]}, [[0, 1], [30, 0.74]], {"Vf": "V"}),
        ("time,level,lat,lon|0,0.5,48.1 N,11.5 E|60,0.4,48.1 N,11.5 E", {}, [[0, 0.5], [60, 0.4]], None),
        ("time,x,dose|0,1,|#1,9,|2,3,", {"columns": ["x"]}, [[0, 1], [2, 3]], None),
        ("run,t,x|A,0,1|#A,1,9|# A,1,9|A,2,3", {}, [[0, 1], [2, 3]], None),
        (
            "Serial : 12 34|Range : 0 10|Gain : 2|Meter : X 1 -7|ch\tstamp\tflow\tspeed\t|u\t\t[l/s]\t[m/s]\t"
            "|A\t13.09.2020 12:00:00\t1,5\t1500,1\t",
            {"time_unit": "s"},
            [[0, 1.5, 1500.1]],
            {"flow": "l/s", "speed": "m/s"},
        ),
    ],
)
def test_layouts(write, text, options, rows, units):
    frame = pf.read_data(write(text), **options)
    assert_allclose(frame.reset_index(), rows)
    assert frame.attrs.get("units") == units


def test_a_list_of_channels_is_not_the_header(write):
    path = write("Channel 1,Time (s)|Channel 2,Level (m)|0,2.0|60,1.5|120,1.1")
    with pytest.raises(pf.DataError, match=r"line 1 or on line 2.*header_row="):
        pf.read_data(path)
    assert pf.read_data(path, header_row=2).index.tolist() == [0, 60, 120]


def test_labels_that_begin_like_comments(write):
    for text, labels in (
        ("A,0,10|A,1,8|#2,0,20|#2,1,16", ["A", "#2"]),
        ("#1,0,10|#1,1,8|#2,0,20|#2,1,16", ["#1", "#2"]),
    ):
        frame = pf.read_data(write(f"run,t,x|{text}"), experiment="run")
        assert frame["x"].to_dict() == dict(zip([(a, t) for a in labels for t in (0, 1)], [10, 8, 20, 16], strict=True))
    frame = pf.read_data(write("sensor,t,v|%CO2,0,5|T,0,20|%CO2,1,6|T,1,21|# end"), long=("sensor", "v"))
    assert frame.to_dict("list") == {"%CO2": [5, 6], "T": [20, 21]}


def test_several_tables(write):
    path = write("OD600|Time,A1|0,0.1|1,0.2||GFP|Gain,50|Time,A1,A2|0,150,1|1,340,2|End")
    with pytest.raises(pf.DataError, match=r"2 tables.*table="):
        pf.read_data(path)
    assert pf.read_data(path, table=0).to_dict("list") == {"A1": [0.1, 0.2]}
    for second in (1, 1.0, np.int64(1)):
        assert pf.read_data(path, table=second).to_dict("list") == {"A1": [150, 340], "A2": [1, 2]}
    for wrong in (2, -1, "GFP"):
        with pytest.raises(pf.DataError, match="not among its 2 tables"):
            pf.read_data(path, table=wrong)


@pytest.mark.parametrize(
    "head", ["Cycle Nr.,1,2,3|Time [s],0,600,1200", "Time [s],0,600,1200", "Plate 4|Gain,50||Time [s],0,600,1200"]
)
def test_time_across_the_columns(write, head):
    path = write(f"{head}|A1,0.10,0.14,0.20|A2,0.3,,|End of run")
    with pytest.raises(pf.DataError, match="transpose=True"):
        pf.read_data(path)
    frame = pf.read_data(path, transpose=True, time_unit="min")
    assert_array_equal(frame[["A1", "A2"]].reset_index(), [[0, 0.1, 0.3], [10, 0.14, GAP], [20, 0.2, GAP]])


def test_several_tables_with_the_time_across(write):
    path = write("OD600|Time,0,1|A1,0.1,0.2||GFP|Time,0,2|A1,150,340")
    with pytest.raises(pf.DataError, match="2 tables"):
        pf.read_data(path, transpose=True)
    assert pf.read_data(path, transpose=True, table=1)["A1"].to_dict() == {0: 150, 2: 340}


def test_names_of_experiments(write, tmp_path):
    decomposed = unicodedata.normalize("NFD", "é")
    for names, expected in ((("cold", "Cold"), None), (("é", decomposed), ["é"])):
        path = write("run,t,x|{},0,1|{},1,2".format(*names))
        frame = pd.read_csv(path)
        for split in (
            lambda path=path: split_experiments(pf.read_data(path, experiment="run"), ["x"], []),
            lambda frame=frame: split_experiments(frame.groupby("run"), ["x"], []),
            lambda frame=frame: split_experiments(frame.set_index(["run", "t"]), ["x"], []),
        ):
            if expected:
                assert {label: len(table) for label, table in split().items()} == {"é": 2}
            else:
                with pytest.raises(pf.DataError, match="one experiment or two"):
                    split()
    index = pd.MultiIndex.from_product([["-20C", "+5", "=a"], [0.0, 1.0]], names=["experiment", "time"])
    write_csv(pd.DataFrame({"x": 1.0}, index), tmp_path / "estimates.csv")
    assert pf.read_data(tmp_path / "estimates.csv", experiment="experiment").index.equals(index)


@pytest.mark.parametrize("dropna", [True, False])
def test_a_groupby_loses_no_rows(write, dropna):
    frame = pd.read_csv(write("run,t,x|A,0,10|,1,8|,2,6|B,0,20|,1,16|,2,12"))
    with pytest.raises(pf.DataError, match=r"4 of the rows belong to no experiment.*ffill"):
        split_experiments(frame.groupby("run", dropna=dropna), ["x"], [])
    assert list(map(len, split_experiments(frame.groupby(frame["run"].ffill()), ["x"], []).values())) == [3, 3]


@pytest.mark.parametrize(
    ("days", "formats", "unit", "times"),
    [
        ([0.25, 0.75, 1.25, 1.75], ["h:mm:ss"] * 2 + ["[h]:mm:ss"] * 2, "h", [6, 18, 30, 42]),
        ([0.25, 0.75], ["[h]:mm:ss"] * 2, "h", [6, 18]),
        (np.arange(4) * 0.0004 / 86400, ["mm:ss.000"] * 4, "ms", [0, 0.4, 0.8, 1.2]),
        (45296.5 + np.arange(3) * 0.0004 / 86400, ["yyyy-mm-dd h:mm:ss.000"] * 3, "ms", [0, 0.4, 0.8]),
    ],
)
def test_the_times_of_a_workbook(tmp_path, days, formats, unit, times):
    book = openpyxl.Workbook()
    book.active.append(["time", "x"])
    for line, (day, number_format) in enumerate(zip(days, formats, strict=True), 2):
        book.active.append([day, 1])
        book.active.cell(line, 1).number_format = number_format
    book.save(tmp_path / "a.xlsx")
    assert_allclose(pf.read_data(tmp_path / "a.xlsx", time_unit=unit).index, times)


def test_labview_segments_with_relative_times_and_a_quote(write):
    text = "LabVIEW Measurement\t|Time_Pref\tRelative|***End_of_Header***\t|"
    for clock, comment in (("10:00:00", '"warm'), ("10:01:00", "")):
        text += (
            f"|Channels\t1\t|Date\t2024/01/05\t|Time\t{clock}\t|X0\t0.0\t|Delta_X\t1.0\t|***End_of_Header***\t"
            f"|X_Value\tV\tComment|0.0\t1.0\t{comment}|1.0\t2.0|"
        )
    assert pf.read_data(write(text))["V"].to_dict() == {0: 1, 1: 2, 60: 1, 61: 2}


def test_sparse_vectors_and_empty_cells_of_a_mat_file(tmp_path):
    cells = np.empty(3, dtype=object)
    cells[:] = [1.5, np.empty((0, 0)), 3.5]
    savemat(tmp_path / "a.mat", {"t": [0.0, 1, 2], "s": sparse.csc_array([[0.0], [2], [0]]), "c": cells})
    assert_array_equal(pf.read_data(tmp_path / "a.mat")[["s", "c"]], [[0, 1.5], [2, GAP], [0, 3.5]])
