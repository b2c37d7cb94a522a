"""Every spelling of a table gives the clean table, or an error that names the remedy."""

import datetime
import random
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcefilt import example_data, read_data
from pcefilt.io.reader import limits
from pcefilt.runtime.errors import DataError

SHARED = Path(__file__).parents[4] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")

CLEAN = "time,x,y\n0,1.5,-2\n0.5,1234.25,3\n2,0.125,4\n"
EXPECTED = [[0, 1.5, -2], [0.5, 1234.25, 3], [2, 0.125, 4]]
BODY = CLEAN.partition("\n")[2]


def spelled(delimiter, decimal="."):
    return CLEAN.replace(",", delimiter).replace(".", decimal)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **options)

    return read


def dated(*stamps):
    return "time;x\n" + "".join(f"{stamp};{n}\n" for n, stamp in enumerate(stamps))


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"delimiter {d!r} {m}": spelled(d, m) for d in (";", "\t", " ", "   ", "|", " ; ") for m in ".,"},
    "padded commas": spelled(",\t"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n") + "\x1a",
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.split()),
    "title": "Run 4, north tank, 2024\n\n" + CLEAN,
    "padded title": "Run 4,,\n" + CLEAN,
    "title of three words": "North tank run\n" + spelled(" "),
    "date as title": "2024-01-05\n" + CLEAN,
    "settings": "".join(f"Setting {n},{n}\n" for n in range(40)) + "Date,2024-01-05,noon\n" + CLEAN,
    "comments": "# a, b, c\n% 1,2,3\n" + CLEAN.replace("\n2,", "\n# 1,9,9\n2,"),
    "comments on rows": CLEAN.replace("-2\n", "-2 # start\n"),
    "comments on aligned rows": spelled(" ").replace("-2\n", "-2 # the start\n"),
    "commented header": "# made by savetxt\n# " + spelled(" "),
    "commented header and units": "# time x y\n# s m m\n" + BODY.replace(",", " "),
    "units": "time,x,y\ns,furlongs,1/s\n" + BODY,
    "logger header": "TOA5,CR1000,1234\ntime,x,y\nTS,Volts,Deg C\n,Avg,Smp\n" + BODY,
    "footer": CLEAN + "\nEnd of data\nSource: Hewitt 1921, p. 4\n",
    "declared delimiter": "sep=;\n" + spelled(";"),
    "single quotes": "'time','x','y'\n" + BODY,
    "spaces in names": " time , x ,y\u00a0\n" + BODY,
    "quotes": "".join('"' + line.replace(",", '","').replace(".", ",") + '"\n' for line in CLEAN.split()),
    "thousands": spelled(";", ",").replace("1234", "1.234"),
    "thousands in quotes": CLEAN.replace("1234.25", '"1,234.25"'),
    "spaced thousands": spelled(";", ",").replace("1234", "1\u202f234"),
    "exponents and signs": CLEAN.replace("0.125", "+1.25D-01").replace("-2", "−2E0"),
    "unsorted": "time,x,y\n2,0.125,4\n0,1.5,-2\n0.5,1234.25,3\n",
    "time last": "x,y,time\n1.5,-2,0\n1234.25,3,0.5\n0.125,4,2\n",
    "labels first": "site,time,x,y\n" + "".join(f"north 1,{line}\n" for line in BODY.split()),
    "remarks": 'time,x,y,note\n0,1.5,-2,"a; b,\nc"\n0.5,1234.25,3\n2,0.125,4,ok\n',
    "nul bytes": CLEAN.replace("\n", "\n\0"),
}


@pytest.mark.parametrize("name", SAME)
def test_spellings_give_the_clean_table(read, name):
    frame = read(SAME[name])
    assert [frame.index.name, *frame] == ["time", "x", "y"]
    assert frame.index.dtype == float
    assert_array_equal(frame.reset_index(), EXPECTED)


@pytest.mark.parametrize("gap", ["", " ", "NA", "n/a", "NaN", "#N/A", "null", "-", "?", "None"])
def test_missing_values(read, gap):
    assert_array_equal(read(f"t,x,y\n0,{gap},{gap}\n1,2,{gap}\n2,3,4\n"), [[np.nan] * 2, [2, np.nan], [3, 4]])


def test_repeated_times_keep_their_order(read):
    frame = read("t,x\n" + "".join(f"{n % 2},{n}\n" for n in range(60)))
    assert frame["x"].tolist() == [*range(0, 60, 2), *range(1, 60, 2)]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (BODY, ["column 2", "column 3"]),
        ("time,400,410\n" + BODY, ["400", "410"]),
        ("time,1,2\ns,V,V\n" + BODY, ["1", "2"]),
        (",x,y\n" + BODY, ["x", "y"]),
        ("Jahr,x,T\n" + BODY, ["x", "T"]),
        ("year,x,y\nyears,k,k\n" + BODY, ["x", "y"]),
        ("Time (s) x (m) y [deg C]\n" + BODY.replace(",", " "), ["x (m)", "y [deg C]"]),
        ("time   upper tank   lower tank\n" + BODY.replace(",", "  "), ["upper tank", "lower tank"]),
    ],
)
def test_names(read, text, names):
    frame = read(text)
    assert list(frame) == names
    assert_array_equal(frame.reset_index(), EXPECTED)


@pytest.mark.parametrize("name", ["T (°C)", "Höhe", "c (µM)", "°C °F °C"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_western_names(read, name, encoding):
    assert list(read(f"time,{name}\n0,1\n1,2\n".encode(encoding))) == [name]


@pytest.mark.parametrize(("name", "page"), [("температура воды в баке", "cp1251"), ("水槽の温度", "cp932")])
def test_other_code_pages_need_their_name(read, name, page):
    content = f"time,{name}\n0,1\n".encode(page)
    with pytest.raises(DataError, match="encoding="):
        read(content)
    assert list(read(content, encoding=page)) == [name]


@pytest.mark.parametrize(
    "pattern",
    [
        *(
            "%Y-%m-%d %H:%M:%S",
            "%Y-%m-%dT%H:%MZ",
            "%Y/%m/%d %H:%M",
            "%d.%m.%Y %H:%M:%S,000",
            "%d.%m.%y %H:%M",
        ),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d-%b-%Y %H:%M", "%B %d, %Y %I:%M:%S %p"),
        *("%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y-%m-%d %H:%M CET"),
    ],
)
def test_dates(read, pattern):
    start = datetime.datetime(2024, 2, 3, 0, 30)
    hours = [12, 0, 26.5, 672, 600]
    frame = read(dated(*((start + datetime.timedelta(hours=h)).strftime(pattern) for h in hours)), time_unit="h")
    assert frame.index.tolist() == sorted(hours)
    assert frame.attrs["time_origin"].startswith("2024-02-03T00:30")
    assert frame.attrs["time_unit"] == "h"


@pytest.mark.parametrize(
    ("text", "unit", "times"),
    [
        (dated("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"), "h", [0, 1]),
        (dated("2024-03-31 01:00 UTC+01", "2024-03-31 01:30 GMT"), "h", [0, 1.5]),
        (dated("2023-11", "2024-03"), "month", [0, 4]),
        (dated("Nov 2023", "Mar 2024"), "month", [0, 4]),
        (dated("1/1/1900", "1/1/1903"), "year", [0, 3]),
        (dated("11:30 AM", "12:15 PM", "1:00 PM"), "min", [0, 45, 90]),
        (dated("00:00:00", "25:30:00"), "h", [0, 25.5]),
        (dated("00:00.0", "01:00.5"), "s", [0, 60.5]),
        (dated("0 days 06:00:00", "1 days 12:00:00"), "day", [0.25, 1.5]),
        ("Date,Time,x\n2024-01-05,23:00,1\n2024-01-06,01:00,2\n", "h", [0, 2]),
        ("date time x\n2024-01-05 23:00 1\n2024-01-06 01:00 2\n", "h", [0, 2]),
        ("stamp x\n2024-01-05 23:00 1\n2024-01-06 01:00 2\n", "h", [0, 2]),
        ("year,month,day,x\n2023,12,31,1\n2024,1,2,2\n", "day", [0, 2]),
        ("date,x\n45296.25,1\n45297.5,2\n", "h", [0, 30]),
        ("timestamp,x\n1700000000,1\n1700007200,2\n", "h", [0, 2]),
        ("Time (mm:ss),x\n00:00,1\n00:30,2\n", "s", [0, 30]),
        ("time_s,x\n1800,1\n7200,2\n", "hours", [0.5, 2]),
        ("Time,x\n(ms),(V)\n-500,1\n250,2\n", "s", [-0.5, 0.25]),
        ("t,x\n3,1\n4,2\n", "day", [3, 4]),
    ],
)
def test_times(read, text, unit, times):
    frame = read(text, time_unit=unit)
    assert frame.index.tolist() == times
    assert list(frame) == ["x"]


HOURS = {"time_unit": "h"}


@pytest.mark.parametrize(
    ("text", "given", "option", "expected"),
    [
        (dated("2024-01-01", "2024-01-02"), {}, HOURS, [[0, 0], [24, 1]]),
        (dated("01/02/2024", "02/02/2024"), HOURS, {"dayfirst": True}, [[0, 0], [24, 1]]),
        (dated("01/02/2024", "02/02/2024"), HOURS, {"dayfirst": False}, [[0, 0], [744, 1]]),
        (dated("24-01-15", "24-01-16"), HOURS, {"date_format": "%y-%m-%d"}, [[0, 0], [24, 1]]),
        (dated("0:00", "1:30"), {"time_unit": "s"}, {"date_format": "%M:%S"}, [[0, 0], [90, 1]]),
        (dated("45296.25", "45296.5"), HOURS, {"date_format": "excel"}, [[0, 0], [6, 1]]),
        (dated("23:00", "01:00"), HOURS, {"overnight": True}, [[0, 0], [2, 1]]),
        (dated("23:00", "01:00"), HOURS, {"overnight": False}, [[0, 1], [22, 0]]),
        ("t;x\n0;1,234\n1;2,500\n", {}, {"decimal": ","}, [[0, 1.234], [1, 2.5]]),
        ("t;x\n0;1.234\n1;2.500\n", {}, {"decimal": ","}, [[0, 1234], [1, 2500]]),
        ("t\tx\n0\t987\n1\t1.120\n", {}, {"decimal": ","}, [[0, 987], [1, 1120]]),
        ('t,x\n0.5,987\n1,"1,120"\n', {}, {"decimal": "."}, [[0.5, 987], [1, 1120]]),
        ("t,x\n0,-999.0\n1,20\n", {}, {"missing": [-999]}, [[0, np.nan], [1, 20]]),
        ("t,x\n0,-999\n1,20\n", {}, {"missing": []}, [[0, -999], [1, 20]]),
        ("t,x\n0,BDL\n1,20\n", {}, {"missing": "bdl"}, [[0, np.nan], [1, 20]]),
        ("t,x,x\n0,1,2\n", {}, {"columns": {"x #2": "x"}}, [[0, 2]]),
        ("t,x,y\n0,1,2 V\n", {}, {"columns": {"y": None}}, [[0, 1]]),
        ("a,b\n3,1\n1,2\n2,3\n", {}, {"time": "B"}, [[1, 3], [2, 1], [3, 2]]),
        (",Jahr,x\n0,1900,5\n", {}, {"time": "Jahr"}, [[1900, 0, 5]]),
        ("Time,seconds\nJahr,x\n1900,5\n", {}, {"header_row": 2}, [[1900, 5]]),
        ("Time series\nyear x\n1900 5\n", {}, {"header_row": 2}, [[1900, 5]]),
        ("month,x\n202412,5\n202501,6\n", HOURS, {"date_format": "%Y%m"}, [[0, 5], [744, 6]]),
        (dated(1700000000000, 1700003600000), HOURS, {"date_format": "unix_ms"}, [[0, 0], [1, 1]]),
        ("day,hour,x\n1,0,5\n1,6,7\n", {}, {"time": 1}, [[0, 1, 5], [6, 1, 7]]),
        ("t1,x1,t2,x2\n0,1,5,2\n", {}, {"time": "t2", "columns": ["x2"]}, [[5, 2]]),
        ("t,x\n0,1\n1,2\nTotal,3\n", {}, {"skip_rows": [4]}, [[0, 1], [1, 2]]),
        ("Some title\n0,1,2\n", {}, {"header_row": 0}, [[0, 1, 2]]),
    ],
)
def test_the_named_option_settles_an_ambiguity(read, text, given, option, expected):
    with pytest.raises(DataError, match=f"{next(iter(option))}="):
        read(text, **given)
    assert_array_equal(read(text, **given, **option).reset_index(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,x\n", "no rows"),
        ("time (m),x\n0,1\n", "not a known unit"),
        ("x\n1\n2\n", "needs a column of times and one of numbers"),
        ("t,x\n0,1\n1,inf\n", "Line 3, column 'x': 'inf' is not a number, or not a finite one"),
        ("t,x\n0,1e999\n", "too large"),
        ("t,x\n0,1_0\n1,2\n", "'1_0' is not a number"),
        ("t,x\n0,1\x002\n1,2\n", "is not a number"),
        ("t,x,y\n0,3O.0,1\n1,2,3\n2,3,4\n", "Line 2, column 'x'"),
        ("t,x,y\n19O0,3,1\n1901,2,3\n1902,3,4\n", "Line 2, column 't'"),
        ("t,x\n0,err\n1,2\n2,3\n", "Line 2, column 'x'"),
        ("t,x\n0,1\n,2\n", "Line 3 has no time"),
        ("t,x\n,1\n1,2\n2,3\n", "Line 2 has no time"),
        ("t,x\n0,1,5\n1,2,5\n", "decimal comma"),
        ("t,x\n0,1\n1,2,5\n2,3\n", "Line 3 has 3 cells"),
        ("t x y\n0 1 2\n1 2\n", "Line 3 has 2 cells"),
        ("t;x\n0;1,5\n1;2.5\n", "does not fit the decimal mark"),
        ("t,x\n0,1\nt,x\n0,2\n", "2 tables.*lines 1, 3.*skip_rows="),
        ('t,x,n\n0,1,"a\n1,2,b\n2,3,c\n', "Line 2 opens a quote"),
        (dated("13/01/2024", "01/13/2024"), "not a date that fits"),
        (dated("2024-02-28", "2024-02-30"), "Line 3"),
        (dated("2024-02-28 10:00+99:00", "2024-02-29 10:00+99:00"), "no valid UTC offset"),
        ("t,x,censored_x\n0,<1,0\n1,2,0\n", "has cells such as <0.1 and a column 'censored_x'"),
        (dated("13.01.65", "13.01.75"), "century"),
        (dated("2024-03-31 01:00 CET", "2024-03-31 03:00 CEST"), "UTC offset"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), r"\.xls"),
        (b"PK\x03\x04broken", "workbook"),
        (bytes(range(256)) * 4, "not text|no rows"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content, time_unit="h")


@pytest.mark.parametrize(
    "option",
    [
        *({"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "runes"}, {"sheet": 0}, {"skip_rows": 2}),
        *({"time_unit": "m"}, {"header_row": "a"}, {"date_format": "%Q"}),
    ],
)
def test_bad_options_are_named(read, option):
    with pytest.raises(DataError, match=f"{next(iter(option))}="):
        read(CLEAN, **({"time_unit": "s"} | option))


def test_mapping_renames_and_a_list_selects(read):
    text = "t,Level (m),u\n0,1,2\n"
    assert list(read(text, columns={"level": "h"})) == ["h", "u"]
    assert list(read(text, columns=["U"])) == ["u"]
    assert read(text, columns={1: "u"}).to_dict("list") == {"u": [1]}
    with pytest.raises(DataError, match=r"no column 'z'.*'Level \(m\)'"):
        read(text, columns=["z"])


def test_paths_that_are_not_files(tmp_path):
    for path, message in ((tmp_path, "folder"), (tmp_path / "none.csv", "No such file"), (3, "path")):
        with pytest.raises(DataError, match=message):
            read_data(path)


@pytest.mark.parametrize("what", limits.LIMITS)
def test_limits(read, monkeypatch, what):
    monkeypatch.setitem(limits.LIMITS, what, 2)
    with pytest.raises(DataError, match=f"{what}, and the limit is 2"):
        read(CLEAN)


def test_damaged_text_is_read_or_refused_but_never_crashes(read):
    rng = random.Random(0)
    texts = [text for text in SAME.values() if isinstance(text, str) and text.isascii()]
    texts += [dated("13/01/2024 10:00", "14/01/2024 11:00"), dated("10:00", "11:00"), dated("3 May 2024")]
    accepted = 0
    for _ in range(300):
        text = list(rng.choice(texts))
        for _ in range(rng.randint(1, 6)):
            start = rng.randrange(len(text) + 1)
            text[start : start + rng.choice([0, 1, 1, 9])] = rng.choice([*',;.\n\t "#-:/e19x', ""])
        try:
            frame = read("".join(text), time_unit="h")
        except DataError:
            continue
        assert frame.index.is_monotonic_increasing
        assert frame.size
        assert not np.isinf(frame.to_numpy()).any()
        accepted += 1
    assert 30 < accepted < 300


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_workbook(tmp_path):
    rows = [["Tank"], [], [None, "when", "x", "y"]]
    rows += [
        [None, datetime.datetime(2024, 1, 2), 1.234, "2,5"],
        [None, datetime.datetime(2024, 1, 2, 6), 12],
    ]
    frame = read_data(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], run=rows), time_unit="h")
    assert_array_equal(frame.reset_index(), [[0, 1.234, 2.5], [6, 12, np.nan]])


def test_workbook_with_a_named_range_and_a_filter(tmp_path):
    """openpyxl refuses these before 3.1.3."""
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", a=[["t", "x"], [0, 1.5]]))
    page, filters = book["a"], openpyxl.worksheet.filters
    page.defined_names["x"] = openpyxl.workbook.defined_name.DefinedName("x", attr_text="a!$B$2")
    not_blank = filters.CustomFilters(customFilter=[filters.CustomFilter("notEqual", " ")])
    page.auto_filter.ref, page.auto_filter.filterColumn = "A1:B2", [filters.FilterColumn(1, customFilters=not_blank)]
    book.save(path)
    assert read_data(path)["x"].tolist() == [1.5]


def test_workbook_with_several_tables_needs_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["t", "x"], [0, 1]], b=[["t", "x"], [0, 2]])
    with pytest.raises(DataError, match="sheet="):
        read_data(path)
    assert read_data(path, sheet="B")["x"].tolist() == read_data(path, sheet=2)["x"].tolist() == [2]


def test_formula_without_a_value_is_not_a_gap(tmp_path):
    with pytest.raises(DataError, match="formula in cell B3"):
        read_data(workbook(tmp_path / "a.xlsx", a=[["t", "x"], [0, 1], [1, "=B2*2"]]))


def test_workbook_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes", 10_000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(100_000))
    with pytest.raises(DataError, match="100,000 bytes"):
        read_data(tmp_path / "a.xlsx")


def test_example_data():
    nile, pelts = example_data("nile"), example_data("lynx_hare")
    assert nile.index.tolist() == list(range(1871, 1971))
    assert nile["flow"].mean() == pytest.approx(919.35)
    assert pelts.loc[1920].to_dict() == {"hare": 24.7, "lynx": 8.6}
    with pytest.raises(DataError, match="lynx_hare, nile"):
        example_data("lynx")


@needs_shared
def test_clean_files_agree_with_pandas():
    paths = list(SHARED.glob("*.csv"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path).select_dtypes("number")
        frame = read_data(path).reset_index()
        assert list(frame) == list(expected)
        assert_allclose(frame, expected, rtol=1e-12)


@needs_shared
@pytest.mark.parametrize(
    ("name", "layout", "unit"),
    [
        ("pohl_wheel_400mA_cassy.csv", {"sep": ";", "decimal": ",", "skiprows": 1}, "s"),
        ("temperatures_tab_decimal_comma.txt", {"sep": "\t", "decimal": ",", "skiprows": 2}, "s"),
        ("waveform_picoscope.csv", {"skiprows": 3}, "ms"),
    ],
)
def test_raw_files(tmp_path, name, layout, unit):
    (tmp_path / name).write_bytes((SHARED / "raw" / name).read_bytes().replace(b"\0", b""))
    frame = read_data(SHARED / "raw" / name)
    assert_allclose(frame.reset_index(), pd.read_csv(tmp_path / name, header=None, **layout), rtol=1e-12)
    assert frame.attrs["time_unit"] == unit


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("\ufeffZeit t / s;Winkel / rad\n0;1,5\n0,5;\n1;-2,25\n", "s"),
        ("Zeit\tT\r\n(s)\t(°C)\r\n0\t1,5\0\r\n0,5\t\r\n1\t-2,25\r\n\0", "s"),
        ("Time,Channel A\n(ms),(V)\n\n0.0,1.5\n0.5,\n1.0,-2.25\n", "ms"),
    ],
)
def test_the_layouts_of_the_raw_files(tmp_path, text, unit):
    (tmp_path / "log.csv").write_bytes(text.encode())
    frame = read_data(tmp_path / "log.csv")
    assert_allclose(frame.reset_index(), [[0, 1.5], [0.5, np.nan], [1, -2.25]])
    assert frame.attrs["time_unit"] == unit


@needs_shared
def test_runs_side_by_side():
    path = SHARED / "raw" / "cooling_pasco_capstone.csv"
    with pytest.raises(DataError, match=r"several time columns.*'Time \(s\) #2'.*time=.*columns="):
        read_data(path)
    frame = read_data(path, time="Time (s) #3", columns={"Temperature (°C) #5": "T"})
    expected = pd.read_csv(path, skiprows=2, header=None, usecols=[10, 11]).dropna(subset=10)
    assert_allclose(frame.reset_index(), expected, rtol=1e-12)
