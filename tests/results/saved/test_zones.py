"""Every kind of time zone is saved, and keeps its clocks."""

import copy
import datetime
import time
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
import sympy as sp
import tzlocal
from dateutil import tz
from saved_samples import SAVED

import pcefilt as pf
from pcefilt.io.archive import read_archive, write_archive
from pcefilt.io.zones import name_in, zone_name

x = sp.Symbol("x")
ZONES = {
    "zoneinfo": lambda: ZoneInfo("Europe/Oslo"),
    "tzfile": lambda: tz.gettz("Europe/Oslo"),
    "tzlocal": tz.tzlocal,
    "tzoffset": lambda: tz.tzoffset("IST", 19800),
    "tzutc": tz.tzutc,
    "offset with a zone's name": lambda: datetime.timezone(datetime.timedelta(hours=1), "CET"),
}


def reload_local_zone():
    time.tzset()
    tzlocal.reload_localzone()
    name_in.cache_clear()


@pytest.fixture
def in_oslo(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("the local zone cannot be set here")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Oslo")
        reload_local_zone()
        yield
    reload_local_zone()


def saved(zone, path):
    index = pd.date_range("2024-03-30", periods=3, freq="24h", tz="UTC").tz_convert(zone)
    data = pd.DataFrame({"x": [1.0, 1.1, 0.9]}, index)
    pf.assimilate(pf.Model({x: 0}), {x: pf.normal(1, 1)}, data, noise_std=0.1, time_unit="day").save(path)
    return [str(date) for date in index]


@pytest.mark.parametrize("kind", ZONES)
def test_local_times_survive_saving_and_a_change_of_clocks(kind, in_oslo, tmp_path):
    zone = ZONES[kind]()
    dates, loaded = saved(zone, tmp_path / "result"), pf.load(tmp_path / "result")
    assert [str(date) for date in loaded.data.index] == dates
    later = pd.to_datetime(["2024-07-01", "2024-12-01"], utc=True).tz_convert(zone)
    assert [str(date) for date in loaded.forecast(later).mean.index] == [str(date) for date in later]


def test_a_zone_with_changing_clocks_and_no_name_is_refused():
    nameless = copy.copy(tz.gettz("Europe/Oslo"))
    nameless._filename = "clocks"
    with pytest.raises(pf.DataError, match=r"has no IANA name.*tz_convert"):
        zone_name(pd.date_range("2024-03-30", periods=3, tz=nameless))


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("tzfile('/opt/elsewhere/zoneinfo/posix/Europe/Oslo')", "12:00:00+02:00"),
        (r"tzfile('C:\\zones\\Europe\\Oslo')", "12:00:00+02:00"),
        ("tzfile('/etc/localtime')", "12:00:00+02:00"),
        ("tzlocal()", "12:00:00+02:00"),
        ("tzoffset('CET', 3600)", "11:00:00+01:00"),
        ("CET", "11:00:00+01:00"),
    ],
)
def test_a_zone_that_format_1_kept_as_its_repr(text, last, in_oslo, tmp_path):
    kind, header, arrays = read_archive(SAVED / "format-1" / "result-smoothed-with-dates.pcefilt")
    header["index"]["zone"], header["clock"]["zone"] = text, None
    write_archive(tmp_path / "result", kind, header, arrays)
    assert str(pf.load(tmp_path / "result").data.index[-1]) == f"2024-04-01 {last}"
