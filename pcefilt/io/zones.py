"""Time zones by their IANA names, which mean the same on every machine."""

from __future__ import annotations

import re
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

_YEAR = pd.Timedelta(days=366)


def name_in(text: str) -> str | None:
    """The name that ends `text`, or a path quoted in it. No file outside the zone database is opened."""
    parts = re.split(r"[/\\]+", re.sub(r"^.*?'|'.*$", "", text))
    for name in ("/".join(parts[start:]) for start in range(max(len(parts) - 3, 0), len(parts))):
        try:
            if name != "localtime" and not name.startswith(("posix", "right")):
                return ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            continue
    return None


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """The name of the zone of `dates`, or of one that keeps the same clocks. None for a fixed offset."""
    zone: tzinfo | None = dates.tz
    if zone is None:
        return None
    if name := name_in(getattr(zone, "key", None) or getattr(zone, "zone", None) or ""):
        return name
    if zone.utcoffset(None) is not None:
        return None
    days = pd.date_range(dates.min().tz_convert("UTC") - _YEAR, dates.max().tz_convert("UTC") + 2 * _YEAR)
    offsets = days.tz_convert(zone).tz_localize(None) - days.tz_localize(None)
    changes = days[:-1][offsets[1:] != offsets[:-1]]
    hours = [day + pd.Timedelta(hours=hour) for day in changes for hour in np.arange(0, 24.5, 0.5)]
    probes: list[datetime] = [each.to_pydatetime().astimezone(zone) for each in (*hours, *days[::30])]
    for name in filter(None, (name_in(str(zone)), *sorted(available_timezones() - {"localtime"}))):
        if all(probe.astimezone(ZoneInfo(name)).utcoffset() == probe.utcoffset() for probe in probes):
            return name
    return None
