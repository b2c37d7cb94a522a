"""Time zones by their IANA names, which mean the same on every machine."""

from __future__ import annotations

import re
from functools import cache
from zoneinfo import available_timezones

import pandas as pd
from tzlocal import get_localzone_name

from pcefilt.runtime.errors import DataError


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """Return the IANA name of the time zone of `dates`, or None if they have no zone or a fixed offset from UTC."""
    if dates.tz is None or dates.tz.utcoffset(None) is not None:
        return None
    name = name_in(str(dates.tz))
    if name is None:
        raise DataError(
            f"The time zone {dates.tz} has no IANA name. Give the dates one, as in data.tz_convert('Europe/Oslo')."
        )
    return name


@cache
def name_in(text: str) -> str | None:
    """Return the IANA name in the text form of a zone, such as ``tzfile('/usr/share/zoneinfo/Europe/Oslo')``."""
    if text in ("tzlocal()", "tzfile('/etc/localtime')"):
        return get_localzone_name()
    # Quotes and the separators of Windows become slashes, so that a name always lies between two.
    path = re.sub(r"[\\']+", "/", f"/{text}/")
    return max((name for name in available_timezones() if f"/{name}/" in path), key=len, default=None)
