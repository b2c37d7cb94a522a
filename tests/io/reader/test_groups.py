"""Grouped and long tables are taken apart on request, and never merged in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pcefilt as pf
from pcefilt.io.experiments import split_experiments
from pcefilt.io.measurements import as_measurements

RUNS = "run,time,x|A,0,10|A,1,6|B,0,5|B,1,3"
LONG = "time,sensor,value|0,T,20|0,p,1.0|1,T,21|1,p,1.1"


@pytest.fixture
def write(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text.replace("|", "\n") + "\n")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("text", "options", "labels"),
    [
        (RUNS, {}, ["A", "B"]),
        (RUNS, {"columns": {"run": None}}, ["A", "B"]),
        (RUNS.replace("A", "none"), {}, ["none", "B"]),
        ("run,date,x|A,13/01/2024,10|A,14/01/2024,6|B,01/02/2024,5|B,02/02/2024,3", {"time_unit": "day"}, ["A", "B"]),
        ("time,x,run|0,10,A|0,5,B|1,3,B|1,6,A", {}, ["A", "B"]),
        ("run,time,x|A,0,10|,1,6|B,0,5|,1,3", {}, ["A", "B"]),
        ("run,time,x|2,0,10|2,1,6|1,0,5|1,1,3", {}, [2, 1]),
        ("run,time,x|1,0,10|1,1,6|01,0,5|01,1,3", {}, ["1", "01"]),
        ("run;age;x|0,5;0;10|0,5;1;6|1;0;5|1;1;3", {}, [0.5, 1.0]),
        ("x,run,s|10,A,0|6,A,1|5,B,0|3,B,1", {"time": 2, "columns": {0: "x"}}, ["A", "B"]),
        ("run,date,x|A,2024-01-31,10|A,2024-02-01,6|B,2024-05-20,5|B,2024-05-21,3", {"time_unit": "day"}, ["A", "B"]),
        ("run,time,x|A,18:00,10|A,19:00,6|B,08:00,5|B,09:00,3", {"time_unit": "h"}, ["A", "B"]),
        ("run,t,what,v|A,0,x,10|A,1,x,6|B,0,x,5|B,1,x,3", {"long": ("what", "v")}, ["A", "B"]),
    ],
)
def test_a_column_of_experiments(write, text, options, labels):
    frame = pf.read_data(write(text), experiment="run", **options)
    assert frame.index.tolist() == [(label, time) for label in labels for time in (0, 1)]
    assert frame.to_dict("list") == {"x": [10, 6, 5, 3]}


def test_each_experiment_keeps_its_own_first_date(write):
    path = write("run,date,x|A,2024-01-31,10|A,2024-02-01,6|B,2024-05-20,5")
    tables = split_experiments(pf.read_data(path, experiment="run", time_unit="day"), ["x"], [])
    assert tables["B"].attrs == {"time_unit": "day", "time_origin": "2024-05-20T00:00:00"}


def test_a_long_table_keeps_replicates_inputs_and_error_bars(write):
    text = "time,sensor,value,sd,u,unit|0,T,20,2,7,K|0,p,1.0,0.1,,bar|0,T,22,3,7,K|1,p,1.1,0.2,8,bar"
    frame = pf.read_data(write(text), long=("sensor", "value"), columns={"p": "pressure"})
    assert frame.index.tolist() == [0, 0, 1]
    expected = [[20, 1.0, 2, 0.1, 7], [22, np.nan, 3, np.nan, 7], [np.nan, 1.1, np.nan, 0.2, 8]]
    assert_array_equal(frame[["T", "pressure", "T_sd", "p_sd", "u"]], expected)


def test_a_long_table_may_have_lines_of_doses_and_a_column_of_units(write):
    text = "ID,TIME,AMT,DV,what,unit|1,0,100,.,.,.|1,1,.,5,Na,mM|1,1,.,<3,K,uM|2,0,200,.,.,.|2,1,.,9,Na,mM"
    frame = pf.read_data(write(text), experiment="ID", long=("what", "DV"))
    gap = np.nan
    assert_array_equal(frame[["AMT", "Na", "K"]], [[100, gap, gap], [gap, 5, 3], [200, gap, gap], [gap, 9, gap]])
    assert frame.loc[(1, 1), "censored_K"] == -1
    assert frame.attrs["units"] == {"Na": "mM", "K": "uM"}


def test_numbers_that_name_experiments_serve_as_inputs(write):
    path = write("heat,rep,time,x|300,1,0,10|300,2,0,6|320,1,0,5")
    assert pf.read_data(path, experiment=["heat", "rep"])["heat"].tolist() == [300, 300, 320]
    assert pf.read_data(path, experiment="heat", columns={"heat": "T"})["T"].tolist() == [300, 300, 320]


def test_several_files(write):
    cold, warm = write("time,x|0,1|1,2", "cold.csv"), write("t;y;x|0;4,5;3", "warm.txt")
    frame = pf.read_data([cold, warm])
    assert frame.index.tolist() == [("cold", 0), ("cold", 1), ("warm", 0)]
    assert_array_equal(frame, [[1, np.nan], [2, np.nan], [3, 4.5]])
    assert pf.read_data({280: cold, 300: warm}).index.unique(0).tolist() == [280, 300]
    twins = [write(RUNS, "monday/log.csv"), write(RUNS, "friday/log.csv")]
    assert pf.read_data(twins, experiment="run").index.unique(0).tolist()[1:3] == ["monday/B", "friday/A"]
    with pytest.raises(pf.DataError, match="different units for x"):
        pf.read_data([write("time,x|s,mV|0,1|1,2", "a.csv"), write("time,x|s,V|0,1|1,2", "b.csv")])
    with pytest.raises(pf.DataError, match="time_unit="):
        pf.read_data([write("time (s),x|0,1|1,2", "a.csv"), write("time (min),x|0,1|1,2", "b.csv")])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RUNS, {"experiment": "batch"}, "no column 'batch'"),
        (RUNS, {"experiment": "run", "time": "run"}, "different columns"),
        ("run,time,x|A,0,1|,1,2|A,2,3", {"experiment": "run"}, "Line 3 names no experiment"),
        ("run,time,x|A,0,1|A,1,2|B,0,3|B,2,4|Total,3,10", {"experiment": "run"}, r"'Total'.*skip_rows=\[6\]"),
        ("run,time,x|A,0,1|A,1,2|A mean,0.5,1.5|B,0,3|B,2,4", {"experiment": "run"}, "Line 4, 'A mean'"),
        ("what,t,v|p,0,1|q,0,2|p,1,3|Sum,1,6", {"long": ("what", "v")}, "Line 5, 'Sum'"),
        (LONG, {"long": "sensor"}, "two columns"),
        (LONG, {"long": ("value", "sensor")}, "'sensor' is text"),
        ("t,what,v,unit|0,p,1,bar|1,p,900,mbar", {"long": ("what", "v")}, "'p' has the units 'bar', 'mbar'"),
        ("run,time,x,y|A,0,lost,1|B,0,5,1", {"experiment": "run"}, "Line 2, column 'x'"),
        ("time,c|1,2.1|4,BLQ", {}, "detection limit"),
        (LONG.replace("21", "2x1"), {"long": ("sensor", "value")}, "line 4, column 'T'"),
    ],
)
def test_bad_requests(write, text, options, message):
    with pytest.raises(pf.DataError, match=message):
        pf.read_data(write(text), **options)


@pytest.mark.parametrize(
    ("text", "column", "option"),
    [
        (RUNS, "run", "experiment="),
        (LONG.replace("value", "x"), "sensor", "long="),
        ("time,x,oven|0,10,1|1,6,1|0,5,2|1,3,2", "oven", "experiment="),
        ("time,x,oven|0,10,1|0,5,2|1,6,1|1,3,2", "oven", "experiment="),
        ("time,x,oven|0,10,7|2,6,7|4,5,7|1,5,3|3,3,3", "oven", "experiment="),
        ("time,x,oven|0,10,7|0,6,3|1,5,7|1,5,3|2,3,3|3,2,7|3,1,3", "oven", "experiment="),
        ("time,x,oven|0,10,a|0,9,a|0,5,b|0,4,b|1,6,a|1,7,a|1,3,b|1,2,b", "oven", "experiment="),
        ("time,x,Subject ID|0,10,1|0.5,5,2|1,6,1|1.5,3,2", "Subject ID", "experiment="),
        ("time,x,batch|0,10,1|1,6,1|2,10,2|3,5,2", "batch", "experiment="),
        ("time,x,what|0,20,T|1,1.0,p|2,21,T|3,1.1,p|4,21,T|5,1.1,p", "what", "long="),
        ("time,x,what|0,20,1|0,1.0,2|1,21,1|1,1.1,2", "what", "long="),
        ("time,x,oven|0,10,A|1,6,|0,5,B|1,3,", "oven", "experiment="),
        ("time,x,oven|0,10,1|1,6,1|2,4,1|10,9,2|11,5,2|12,3,2", "oven", "experiment="),
        ("time,x,oven|0,10,m1|1,6,m1|2,9,m2|3,5,m2", "oven", "experiment="),
        ("time,x,tank|0,10,1|1,6,1|2,9,2|3,5,2", "tank", "experiment="),
        ("time,x,oven|10,9,7|11,6,7|0,9,2|1,5,2|20,3,9|21,2,9|30,3,4|31,1,4", "oven", "experiment="),
        ("time,x,oven|0,10,left|0.1,9,right|1,7,left|1.1,6,right|2,4,left|2.1,3,right", "oven", "experiment="),
        ("time,x,oven|0,10,1|0.1,60,2|1,9,1|1.1,59,2|2,8,1|2.1,58,2", "oven", "experiment="),
        ("time,x,channel|0,10,1|0.1,9,2|1,7,1|1.1,6,2|2,4,1|2.1,3,2", "channel", "long="),
    ],
)
def test_groups_are_not_merged_in_silence(write, text, column, option):
    path = write(text)
    with pytest.raises(pf.DataError, match=f"'{column}'.*{option}"):
        pf.read_data(path)
    for data in (path, pd.read_csv(path)):
        with pytest.raises(pf.DataError, match=f"'{column}'.*{option}"):
            as_measurements(data, ["x"], [])
    assert pf.read_data(path, columns={column: None}).shape == (text.count("|"), 1)


def test_groups_within_experiments_are_noticed(write):
    with pytest.raises(pf.DataError, match=r"'sensor'.*long="):
        pf.read_data(write("run,time,sensor,value|A,0,T,2|A,0,p,1|A,1,T,2|A,1,p,1|B,0,T,4"), experiment="run")
    with pytest.raises(pf.DataError, match=r"'rep' seems to divide"):
        pf.read_data(write("run,rep,time,x|A,1,0,2|A,1,1,1|A,2,0,2|A,2,1,1|B,1,0,4"), experiment="run")
    both = write("run,time,sensor,value|A,0,T,20|A,1,T,21|B,0,p,2|B,1,p,2.1")
    with pytest.raises(pf.DataError, match="experiment='run'"):
        pf.read_data(both)
    with pytest.raises(pf.DataError, match="experiment='run'"):
        pf.read_data(both, long=("sensor", "value"))


@pytest.mark.parametrize(
    "text",
    [
        "time,x|0,1|0,2|1,1|1,2",
        "time,x,y|0,1.1,4|0,1.2,5|1,2.1,6|1,2.2,7",
        "time,x,status|0,1,ok|1,2,ok|2,3,hot|3,4,hot|4,3,ok|5,2,hot",
        "time,x,remark|0,1,start|1,2,|1,3,again|2,4,",
        "time,x,run|0,1,A|1,2,A|2,3,A",
        "id,time,x|1,0,1|2,1,2|3,1,3|4,2,5",
        "time,x,valve|0,1,0|1,2,0|1,2,1|2,3,1|3,4,1|3,4,0|4,2,0",
        "time,x,valve|0,1,0|1,2,0|1,2,1|2,3,1|2,3,0|3,4,0|3,4,1|4,2,1",
        "time,x,dose,evid|0,,100,1|0,0,0,0|1,5,0,0|2,3,0,0|12,,100,1|12,1,0,0|13,6,0,0",
        "time,x,valve|3,1,0|2,2,0|1,2,1|0,3,1",
        "time,x,x_sd|1,2.1,0.1|1,2.2,0.2|2,1.1,0.1|2,1.3,0.2|3,1,0.1|3,1.1,0.2",
        "time,x,dose|0,,100|0,0,0|12,,100|12,3,0|24,,100|24,4,0",
        "time,x,type,dose|0,0,obs,|0,,dose,100|12,3,obs,|12,,dose,100|24,4,obs,|24,,dose,100",
        "time,x,y,source|0,1,,a|0,,2,b|1,2,,a|1,,3,b|2,3,,a|2,,4,b",
        "time,x,treatment,signal,quantity|0,1,0,0,1|1,2,0,0,2|2,2,1,1,2|3,3,1,1,3|4,3,0,0,3|5,2,0,0,2",
        "time,x,Id|0,3,1.5|1,3,1.5|2,3,2.5|3,2,2.5|4,2,1.5|5,1,2.5",
        "time,x,code|0,1,A|1,2,A|2,1,P|3,1,P",
        "time,x,u|0,1,1|1,2,2|2,3,1|3,4,2|4,5,1|5,6,2",
        "time,x,phase|0,1,A|1,2,A|2,2,B|3,3,B",
    ],
)
def test_ordinary_tables_are_one_record(write, text):
    path = write(text)
    assert len(pf.read_data(path)) == len(as_measurements(pd.read_csv(path), ["x"], []).times) == text.count("|")


def test_coarse_readings_in_order_are_one_record(write):
    rng = np.random.default_rng(1)
    for rows in (8, 15, 40, 200) * 15:
        walk = np.cumsum(rng.normal(0, 0.5, rows))
        times = np.cumsum(rng.uniform(0.5, 1.5, rows))
        frame = pd.DataFrame(
            {"time": times, "x": np.round(walk + 5), "y": walk, "weather": rng.choice(list("xyz"), rows)}
        )
        assert len(pf.read_data(write(frame.to_csv(index=False)))) == rows


def test_replicates_of_small_counts_are_one_record(write):
    rng = np.random.default_rng(0)
    for copies, mean in [(2, 0.5), (2, 3), (3, 1), (4, 2), (6, 0.7)] * 10:
        times = np.repeat(np.arange(12), copies)
        frame = pd.DataFrame({"time": times, "x": rng.poisson(mean, len(times)), "y": rng.normal(size=len(times))})
        assert len(pf.read_data(write(frame.to_csv(index=False)))) == len(times)
