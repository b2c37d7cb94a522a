"""Recognising columns by their names."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Sequence

from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError

_TIME_NAME = re.compile(
    r"(elapsed[ _]?)?(t|time|times|zeit|temps|tiempo)([ _]t)?|elapsed|date|datum|date[ _/-]?time"
    r"|time[ _]?stamp|(year|month|week|day|hour|minute|second)s?"
)
_ERROR_BAR = re.compile(r"(.*[ _.])?(sd|se|sem|std|stdev|stderr|sigma|err|error|uncertainty|noise)([ _].*)?")
_WITH_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|\s/\s*(.+)|\sin\s(\S+))")


def plain(name: str) -> str:
    """Return a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """Split ``"Time (s)"``, ``"Time [s]"`` or ``"Time / s"`` into name and unit; the unit may be empty."""
    match = _WITH_UNIT.fullmatch(name) if len(name) < 200 else None
    return (match[1], match[match.lastindex or 1].strip()) if match else (name, "")


def split_time_unit(name: str) -> tuple[str, str]:
    """Split the name of a time column as `split_unit` does, and also ``"time_s"`` and ``"t/s"``."""
    stem, unit = split_unit(plain(name))
    if not unit and (match := re.fullmatch(r"(.+)[_/ ](\w+)", stem)) and find_unit(match[2]):
        return match[1], match[2]
    return stem, unit


def time_columns(names: Sequence[str]) -> list[int]:
    """Return the positions of the names that mean time."""
    return [
        position
        for position, name in enumerate(names)
        if _TIME_NAME.fullmatch(split_time_unit(name)[0])
        # Past the first column, a capital T is a temperature.
        and not (position > 0 and re.match(r"\s*T(?![a-zA-Z])", name))
    ]


def is_error_bar(name: str) -> bool:
    return bool(_ERROR_BAR.fullmatch(split_unit(plain(name))[0]))


def match_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Find each wanted name among `names`: exactly, else ignoring case and stray spaces."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        exact.setdefault(name, []).append(position)
    for name in exact.keys() - set(wanted):
        loose.setdefault(plain(name), []).extend(exact[name])
    found: dict[str, int] = {}
    owners: dict[int, str] = {}
    for name in wanted:
        positions = sorted(exact.get(name) or loose.get(plain(name), []))
        if len(positions) > 1:
            raise DataError(
                f"{name!r} could be any of the columns {[names[p] for p in positions]}, at positions "
                f"{positions}. Keep one of them."
            )
        if positions:
            found[name] = positions[0]
            if (owner := owners.setdefault(positions[0], name)) != name:
                raise DataError(f"The column {names[positions[0]]!r} could be {owner!r} or {name!r}. Name it exactly.")
    return [found.get(name) for name in wanted]


def look_alike(name: str, candidates: Sequence[str]) -> str | None:
    """Return a candidate that looks like a misspelling of `name`, or like `name` with a unit."""
    target = plain(name)
    for candidate in candidates:
        stem = split_unit(plain(candidate))[0]
        if re.sub(r"[\W_]", "", stem) == re.sub(r"[\W_]", "", target):
            return candidate
        numbered_sibling = re.sub(r"\d", "", stem) == re.sub(r"\d", "", target)
        if not numbered_sibling and difflib.SequenceMatcher(None, target, stem).ratio() >= 0.75:
            return candidate
    return None


def listing(names: Sequence[str]) -> str:
    """Quote names for a message, cutting a long list short."""
    shown = ", ".join(repr(name[:60]) for name in names[:15]) or "none"
    return shown if len(names) <= 15 else f"{shown} and {len(names) - 15} more"
