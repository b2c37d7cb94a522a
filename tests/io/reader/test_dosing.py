"""Dosing records in NONMEM's layout, as people save them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pcefilt as pf

GAP = np.nan


@pytest.fixture
def file(tmp_path):
    """Writes lines that are separated by bars, and returns the path."""

    def write(text):
        path = tmp_path / "study.csv"
        path.write_text(text.replace("|", "\n") + "\n")
        return path

    return write


@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,AMT,DV,MDV,EVID|7,0,100,0,1,1|7,1.5,0,4,0,0|7,3,0,9,1,0|8,0,50,0,1,1|8,2,0,0,0,0",
        "#ID,TIME,AMT,DV|7,0,100,.|7,1.5,.,4|7,3,.,.|8,0,50,.|8,2,.,0",
        "id time amt dv|7   0 100 0|7 1.5   0 4|7   3   0 .|8   0  50 0|8   2   0 0",
        "# ID TIME AMT DV|7 0 100 .|7 1.5 . 4|7 3 . .|8 0 50 .|8 2 . 0",
        "C,ID,TIME,AMT,DV|.,7,0,100,.|C,7,1,.,99|.,7,1.5,.,4|,7,3,.,.|.,8,0,50,.|.,8,2,.,0",
        "C,ID,TIME,AMT,DV|.,7,0,100,.|.,7,1.5,.,4|.,7,3,.,.|.,8,0,50,.|.,8,2,.,0",
        "ID,TIME,AMT,DV|7,0,100,.|C the second sample was lost|7,1.5,.,4|7,3,.,.|8,0,50,.|8,2,.,0",
        "Id;Time;Amt;Dv|7;0;100;NA|7;1,5;NA;4|7;3;NA;NA|8;0;50;NA|8;2;NA;0",
        "ID,TIME,AMT,DV|7,8:00,100,.|7,9:30,.,4|7,11:00,.,.|8,9:15,50,.|8,11:15,.,0",
        '"","ID","TIME","AMT","DV"|"1",7,0,100,NA|"2",7,1.5,0,4|"3",7,3,0,NA|"4",8,0,50,NA|"5",8,2,0,0',
    ],
)
def test_spellings_of_one_record(file, text):
    data = pf.read_dosing(file(text))
    assert data.index.names == ["experiment", "time"]
    assert data.index.tolist() == [(7, 0), (7, 1.5), (7, 3), (8, 0), (8, 2)]
    assert_array_equal(data["DV"], [GAP, 4, GAP, GAP, 0])
    assert_array_equal(data["AMT"], [100, GAP, GAP, 50, GAP])
    pd.testing.assert_frame_equal(pf.read_dosing(data), data)


def test_a_frame_is_read_like_its_file(file):
    path = file("ID,TIME,AMT,DV,sex,wt|a,0,100,.,f,60|a,1,.,<0.5,f,60|b,0,50,.,m,80|b,2,.,3,m,80")
    data = pf.read_dosing(path)
    assert data["sex"].tolist() == list("ffmm")
    assert data["censored_DV"].tolist() == [0, -1, 0, 0]
    from_frame = pf.read_dosing(pd.read_csv(path))
    pd.testing.assert_frame_equal(from_frame.drop(columns="source row"), data.drop(columns="source line"))


def test_time_starts_again_at_a_reset(file):
    data = pf.read_dosing(file("ID,TIME,AMT,DV,EVID|1,0,5,.,1|1,8,.,1,0|1,0,5,.,4|1,2,.,3,0|1,1,.,.,3|2,0,5,.,4"))
    assert data.index.get_level_values("time").tolist() == [0, 8, 8, 10, 10, 0]
    assert data["stated time"].tolist() == [0, 8, 0, 2, 1, 0]


@pytest.mark.parametrize(
    "text", ["CENS|1,0,5,.,.|1,1,.,2,0|1,2,.,0.1,1", "BLQ,LLOQ|1,0,5,.,0,.|1,1,.,2,0,0.1|1,2,.,0,1,0.1"]
)
def test_readings_below_a_limit(file, text):
    data = pf.read_dosing(file("ID,TIME,AMT,DV," + text))
    assert_array_equal(data[["DV", "censored_DV"]], [[GAP, 0], [2, 0], [0.1, -1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DATE|1,0,5,.,1", "'DATE' is not supported"),
        ("pcmt|1,0,5,.,1", "'pcmt' is not supported"),
        ("L2|1,0,5,.,1", "'L2' is not supported"),
        ("WT|1,0,5,.,1|1,1,-5,.,1", "Line 3 has a negative AMT, -5"),
        ("WT|1,0,5,.,1|1,1,five,.,1", "Line 3, column 'AMT'"),
        ("WT|1,2,5,.,1|1,1,.,3,1", "Line 3 has TIME = 1, which is earlier"),
        ("WT|1,0,5,.,1|2,0,5,.,1|1,1,.,3,1", "Line 4 goes back to an earlier ID"),
        ("EVID|1,0,5,.,101", "Line 2 has EVID = 101"),
        ("EVID|1,0,5,.,0", "Line 2 has AMT = 5, but its EVID"),
        ("EVID|1,0,.,.,1", "Line 2 is a dose without an AMT"),
        ("RATE|1,0,5,.,-3", "Line 2 has RATE = -3"),
        ("ADDL|1,0,5,.,2", "Line 2 has ADDL, but no interval"),
        ("SS|1,0,5,.,1", "Line 2 has SS, but no interval"),
        ("CMT|1,0,5,.,-1", "Line 2 has CMT = -1"),
        ("CMT|1,0,5,.,depot", "Line 2 has a name as its CMT"),
        ("DUR|1,0,5,.,2", "Line 2 has a duration in 'DUR'"),
        ("BLQ|1,0,5,.,0|1,1,.,0,1", "Line 3 is flagged in BLQ"),
        ("CENS,LIMIT|1,0,5,.,.,.|1,1,.,1,1,0", "Line 3 has a LIMIT"),
    ],
)
def test_faults_are_named(file, text, message):
    with pytest.raises(pf.DataError, match=message):
        pf.read_dosing(file("ID,TIME,AMT,DV," + text))


def test_read_data_refuses_what_it_would_misread(file):
    path = file("ID,TIME,AMT,DV,MDV|1,0,100,0,1|1,1,0,4,0|1,2,0,3,0")
    for options in ({}, {"experiment": "ID"}, {"columns": {"DV": "y"}}):
        with pytest.raises(pf.DataError, match="read_dosing"):
            pf.read_data(path, **options)
    plain = pf.read_data(file("ID,TIME,AMT,DV|1,0,100,.|1,1,.,4|2,0,50,.|2,2,.,3"), experiment="ID")
    assert_array_equal(plain["DV"], [GAP, 4, GAP, 3])


def test_a_faulty_option_is_named_with_its_value(tmp_path):
    (tmp_path / "doses.csv").write_text("TIME,AMT\n0,100\n")
    with pytest.raises(pf.DataError, match="skip_rows= must be a list of line numbers, got 3"):
        pf.read_dosing(tmp_path / "doses.csv", skip_rows=3)
