"""Files as instruments, agencies and other programs write them."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from scipy.io import savemat

import pcefilt as pf

GAP = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.txt").write_text(text.replace("|", "\n"), encoding="utf-8")
        return pf.read_data(tmp_path / "data.txt", **options)

    return read


@pytest.mark.parametrize("name", ["elapsed", "Elapsed Time (hh:mm:ss)", "Duration", "time since dose", "Run time"])
def test_elapsed_times_keep_their_zero(read, name):
    assert read(f"{name},x|0:30:00,7.79|1:00:00,6.07", time_unit="h").index.tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("first", "second", "options", "minutes"),
    [
        ("0:30:00", "1:00:00", {}, [30, 60]),
        ("8:00", "16:00", {}, [480, 960]),
        ("00:30.0", "01:30.0", {}, [0.5, 1.5]),
        ("0:30", "1:30", {"date_format": "%M:%S"}, [0.5, 1.5]),
    ],
)
def test_clock_times_that_may_be_elapsed_ask_for_their_origin(read, first, second, options, minutes):
    text, options = f"time,x|{first},7.79|{second},6.07", options | {"time_unit": "min"}
    with pytest.raises(pf.DataError, match=f"origin=0.*origin='{first}'"):
        read(text, **options)
    assert read(text, origin=first, **options).index.tolist() == [0, minutes[1] - minutes[0]]
    assert read(text, origin=0, **options).index.tolist() == minutes


@pytest.mark.parametrize("text", ["time,x|0:00:00,1|0:30:00,2", "time,x|9:15,1|9:45,2", "time,x|1:00 AM,1|1:30 AM,2"])
def test_plain_clock_times_count_from_the_first(read, text):
    assert read(text, time_unit="h").index.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("first", "second", "origin", "wrong"),
    [
        ("09:00", "10:00", "8:00", "2024-01-05"),
        ("09:00:00", "10:00:00", "8:00", 8),
        ("2024-01-05 09:00", "2024-01-05 10:00", "2024-01-05 08:00", "05/01/2024"),
        ("2024-01-05T09:00+01:00", "2024-01-05T10:00+01:00", "2024-01-05T08:00+01:00", "2024-01-05T08:00"),
        ("0 days 02:00:00", "0 days 03:00:00", "1:00:00", 1),
        ("11", "12", 10, "noon"),
    ],
)
def test_an_origin_is_time_zero(read, first, second, origin, wrong):
    text = f"time,x|{first},1|{second},2"
    assert read(text, time_unit="h", origin=origin).index.tolist() == [1, 2]
    with pytest.raises(pf.DataError, match="origin="):
        read(text, time_unit="h", origin=wrong)


@pytest.mark.parametrize(
    "line",
    [
        "12:00:0{t}.120 -> T={T} H={H}",
        "12:00:0{t}.120 -> T:{T},H:{H}",
        "[12:00:0{t}] T = {T} C, H = {H} %",
        "2024-01-05 12:00:0{t},250 T: {T}°C  H: {H}%",
        "2024-01-05T12:00:0{t}Z\tT={T};H={H};state=ON",
        "{t} T: {T} C H: {H} %",
        "t={t} T={T} H={H}",
        '{{"time": "2024-01-05T12:00:0{t}", "T": {T}, "H": {H}}}',
    ],
)
def test_readings_that_carry_their_names(read, line):
    rows = [[0, 21.5, 40.1], [1, -2, GAP], [3, 22.25, 41]]
    lines = [line.format(t=t, T=T, H=H) for t, T, H in rows]
    frame = read("|".join(["DHT22 test!", *lines[:2], "Reconnecting...", lines[2]]), time_unit="s")
    assert list(frame) == ["T", "H"]
    assert_array_equal(frame.reset_index(), rows)


def test_other_lines_of_a_serial_monitor(read):
    frame = read("12:00:00.5 -> T,H|12:00:01.5 -> 21.5,40|12:00:02.5 -> 22.5,41", time_unit="s")
    assert frame.to_dict() == {"T": {0: 21.5, 1: 22.5}, "H": {0: 40, 1: 41}}
    assert_array_equal(read("0 T=1|1 Soil moisture=7|2 T=2|3 Soil moisture=8")["Soil moisture"], [GAP, 7, GAP, 8])
    frame = read("0 Air: 20.0°C 68.0°F|1 Air: 25.0°C 77.0°F")
    assert frame.loc[1].to_dict() == {"Air (°C)": 25, "Air (°F)": 77}
    with pytest.raises(pf.DataError, match=r"No column is named like a time.*'row'"):
        read("T=21 H=40|T=22 H=41|T=23 H=42")
    with pytest.raises(pf.DataError, match=r"Line 3.*skip_rows="):
        read("0 T=21 H=40|1 T=22 H=41|2 T=2T=23 H=42|3 T=23 H=42|4 T=23 H=42")


def labview(*segments, mark=".", steps="0.25\t0.25"):
    text = "LabVIEW Measurement\t|Writer_Version\t2|Separator\tTab|Decimal_Separator\t.|***End_of_Header***\t|\t"
    for time, rows in segments:
        text += (
            f"|Channels\t2\t\t|Samples\t2\t2\t|Date\t2024/01/05\t2024/01/05\t|Time\t{time}\t{time}\t"
            f"|Y_Unit_Label\tVolts\tDeg C\t|X_Dimension\tTime\tTime\t|X0\t1.0E+0\t1.0E+0\t|Delta_X\t{steps}\t"
            f"|***End_of_Header***\t\t\t|X_Value\tVoltage\tT\tComment|{rows}|"
        )
    return text.replace(".", mark)


@pytest.mark.parametrize("mark", ".,")
def test_labview(read, mark):
    first, second = ("10:00:00.5000000000000001", "\t1.125\t20.000|\t1.250\t21.000"), ("10:00:10.5", "\t3.000\t22.000")
    frame = read(labview(first, second, mark=mark), time_unit="ms", columns=["Voltage", "T"])
    assert_allclose(frame.reset_index(), [[1000, 1.125, 20], [1250, 1.25, 21], [11000, 3, 22]])
    assert frame.attrs["units"] == {"Voltage": "Volts", "T": "Deg C"}
    assert read(labview(("10:00:00", "0.0\t1\t2|0.3\t3\t4\tvalve shut"), mark=mark)).index.tolist() == [0, 0.3]
    with pytest.raises(pf.DataError, match="no single Delta_X"):
        read(labview(first, mark=mark, steps="0.25\t0.5"))


def test_labview_channels_with_their_own_times(read):
    head = "***End_of_Header***|X_Value\ta\tX_Value\tb\tComment|0\t1\t0\t2"
    assert read(f"{head}|1\t3\t1\t4")[["a", "b"]].to_dict() == {"a": {0: 1, 1: 3}, "b": {0: 2, 1: 4}}
    with pytest.raises(pf.DataError, match="several time columns"):
        read(f"{head}|1\t3\t2\t4")


def test_an_rdb_table_through_a_change_of_clocks(read):
    head = "# Gauge|agency_cd\tsite_no\tdatetime\ttz_cd\t69_00060\t69_00060_cd|5s\t15s\t20d\t6s\t14n\t10s"
    rows = [("00:30", "EDT", 120), ("01:30", "EDT", 130), ("01:30", "EST", ""), ("02:30", "EST", 150)]
    text = head + "".join(f"|USGS\t01234567\t2023-11-05 {clock}\t{zone}\t{flow}\tP" for clock, zone, flow in rows)
    assert_array_equal(read(text, time_unit="h")["69_00060"].reset_index(), [[0, 120], [1, 130], [2, GAP], [3, 150]])
    daily = "agency_cd\tsite_no\tdatetime\tQ|5s\t15s\t20d\t14n|USGS\t0123\t2023-01-01\t5|USGS\t0123\t2023-01-03\t6"
    assert read(daily, time_unit="day")["Q"].to_dict() == {0: 5, 2: 6}


def test_a_rule_under_the_names(read):
    assert read("time  x|----  ---|0  1|1  2")["x"].to_dict() == {0: 1, 1: 2}


def test_years_and_months_without_names(read):
    text = (
        "# Monthly means|#            decimal       monthly    de-season  #days  st.dev  unc. of"
        "|#             date         average     alized          of days  mon mean"
        "| 1974   11   1974.8750      328.10      330.20     -1   -9.99   -0.99"
        "| 1974   12   1974.9583      -99.99      330.30     27    0.30    0.11"
        "| 1975    1   1975.0417      330.70      330.80     29    0.40    0.15"
    )
    with pytest.raises(pf.DataError, match=r"No column is named like a time.*time=\[0, 1\]"):
        read(text)
    with pytest.raises(pf.DataError, match=r"missing=\[-9.99\]"):
        read(text, time=2, missing=[-99.99])
    frame = read(text, time=[0, 1], time_unit="month", missing=[-99.99, -9.99])
    assert_array_equal(frame["column 4"].reset_index(), [[0, 328.1], [1, GAP], [2, 330.7]])


def test_a_position_after_an_empty_column_must_have_one_meaning(read):
    text = "a,,b,t|5,,1,0|6,,2,1"
    assert [read(text, time=position).index.name for position in (0, 1, 3)] == ["a", "b", "t"]
    with pytest.raises(pf.DataError, match="could be any of 'b', 't'"):
        read(text, time=2)


def workbook(path, rows, changes=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            for old, new in changes:
                text = re.sub(old, new, text)
            archive.writestr(name, text)
    return path


def test_zeros_that_stand_in_for_formulas(tmp_path):
    rows, zeros = [["t", "x"], [0, "=A2*0"], [1, "=A3*0"]], (r"<v ?/>|<v></v>", "<v>0</v>")
    with pytest.raises(pf.DataError, match="cell B2 was never computed"):
        pf.read_data(workbook(tmp_path / "a.xlsx", rows, [zeros]))
    computed = workbook(tmp_path / "b.xlsx", rows, [zeros, (' fullCalcOnLoad="1"', "")])
    assert pf.read_data(computed)["x"].tolist() == [0, 0]


@pytest.mark.parametrize("options", [{}, {"date_format": "excel"}])
def test_day_numbers_from_1904(tmp_path, options):
    path = workbook(tmp_path / "a.xlsx", [["date", "x"], [43830, 1], [43831.5, 2]], epoch=CALENDAR_MAC_1904)
    frame = pf.read_data(path, time_unit="h", **options)
    assert (frame.attrs["time_origin"], frame.index.tolist()) == ("2024-01-01T00:00:00", [0, 36])


T, X, Y = np.array([0, 0.5, 2, 3, 4]), np.array([1.234, GAP, 1 / 3, 1e-30, 5]), np.arange(5, dtype="uint8")


def signal(values, label):
    return {"values": values, "dimensions": 1, "label": label}


@pytest.fixture
def matlab(tmp_path):
    def read(variables, how=None, **options):
        savemat(tmp_path / "a.mat", variables, **(how or {}))
        return pf.read_data(tmp_path / "a.mat", **options)

    return read


@pytest.mark.parametrize("how", [{}, {"do_compression": True, "oned_as": "column"}, {"format": "4"}])
def test_matlab_vectors(matlab, how):
    frame = matlab({"T": X, "t": T, "y": Y, "gain": 2.0, "note": "run 4"}, how)
    assert list(frame) == ["T", "y"]
    assert_array_equal(frame.reset_index().T, [T, X, Y])


@pytest.mark.parametrize(
    ("variables", "options", "names"),
    [
        ({"log": {"time": T, "x": X, "y": Y}}, {}, ["x", "y"]),
        ({"data": np.column_stack([T, X, Y])}, {}, ["data2", "data3"]),
        ({"data": np.array([T, X, Y])}, {}, ["data2", "data3"]),
        ({"tout": T, "yout": np.column_stack([X, Y])}, {}, ["yout1", "yout2"]),
        ({"out": {"time": T, "signals": [signal(X, "x"), signal(Y, "y")]}}, {}, ["x", "y"]),
        ({"runs": [{"t": T[:3], "x": X[:3]}, {"t": T, "x": X, "y": Y}]}, {"sheet": "runs(2)"}, ["x", "y"]),
    ],
)
def test_matlab_structs_and_matrices(matlab, variables, options, names):
    frame = matlab(variables, **options)
    assert list(frame) == names
    assert_array_equal(frame.reset_index().T, [T, X, Y])


def test_matlab_dates_and_experiments(matlab):
    frame = matlab({"date": 739252 + T, "x": X}, time_unit="h")
    assert (frame.attrs["time_origin"], frame.index.tolist()) == ("2024-01-01T00:00:00", list(24 * T))
    runs = np.array(list("AABBB"), dtype=object)
    assert matlab({"t": T, "x": X, "run": runs}, experiment="run").loc["B"].index.tolist() == [2, 3, 4]


def test_matlab_faults_are_named(matlab, tmp_path):
    assert matlab({"t": T, "x": X, "v": np.diff(X)}).attrs["text_columns"] == ["v"]
    for variables, message in (
        ({"a": {"t": T, "x": X}, "b": {"t": 2 * T, "x": X}}, "several times.*sheet="),
        ({"gain": 2.0}, "no vector"),
        ({"t": T, "x": T + 1j}, "column 'x'"),
        ({"T": T, "x": X}, "time="),
    ):
        with pytest.raises(pf.DataError, match=message):
            matlab(variables)
    whole = (tmp_path / "a.mat").read_bytes()
    for content, message in ((whole[:-9], "not a readable"), (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7")):
        (tmp_path / "a.mat").write_bytes(content)
        with pytest.raises(pf.DataError, match=message):
            pf.read_data(tmp_path / "a.mat")
