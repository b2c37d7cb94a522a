"""Units of time and their spellings."""

from __future__ import annotations

import numpy as np

from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

# Months and years have their mean Gregorian lengths here; dates count them by the calendar instead.
SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "day": 86400.0,
    "week": 604800.0,
    "month": 2629746.0,
    "year": 31556952.0,
}

_OTHER_SPELLINGS = {
    "ns": "nanosecond nanoseconds",
    "us": "μs microsecond microseconds",
    "ms": "msec millisecond milliseconds",
    "s": "sec secs second seconds sek sekunden",
    "min": "mins minute minutes minuten",
    "h": "hr hrs hour hours stunden",
    "day": "d days tage",
    "week": "w wk weeks",
    "month": "months",
    "year": "y yr yrs years",
}
_UNITS = {word: unit for unit, words in _OTHER_SPELLINGS.items() for word in (unit, *words.split())}


def find_unit(text: str) -> str | None:
    """Return the unit of time that `text` spells, if any."""
    return _UNITS.get(text.strip().casefold())


def checked_unit(time_unit: object) -> str | None:
    """Return the standard spelling of a user's ``time_unit`` option."""
    if time_unit is None:
        return None
    # pandas users write "MS" for the start of a month, which must not pass as milliseconds.
    unit = find_unit(time_unit) if isinstance(time_unit, str) and time_unit != "MS" else None
    if unit is None:
        raise DataError(f"{option('time_unit', time_unit)} is not a unit of time. Use one of: {', '.join(SECONDS)}.")
    return unit


def converted(times: np.ndarray, unit: str | None, new_unit: str | None) -> np.ndarray:
    """Convert times from one unit to another. They stay as they are if either unit is not known."""
    if unit is None or new_unit is None or unit == new_unit:
        return times
    return times * SECONDS[unit] / SECONDS[new_unit]
