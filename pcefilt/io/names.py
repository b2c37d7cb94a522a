"""Recognises columns by their names."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from pcefilt.io.units import find_unit
from pcefilt.runtime.errors import DataError

_TIME_NAME = re.compile(
    r"(elapsed[ _]?)?(t|time|times|zeit|temps|tiempo)([ _]t)?|elapsed|date|datum|date[ _/-]?time"
    r"|time[ _]?stamp|(year|month|week|day|hour|minute|second)s?"
)
_ERROR_BAR = re.compile(r"(.*[ _.])?(sd|se|sem|std|stdev|stderr|sigma|err|error|uncertainty|noise)([ _].*)?")
_WITH_UNIT = re.compile(r"(.{1,200}?)\s?(?:\((.*)\)|\[(.*)\]|\s/\s*(.+)|\sin\s(\S+))")


def plain(name: str) -> str:
    """Return a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def numbered(names: Sequence[str]) -> list[str]:
    """Tell repeated names apart, as ``x #1`` and ``x #2``."""
    totals = Counter(names)
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name} #{seen[name]}" if totals[name] > 1 else name)
    return distinct


def unnumbered(name: str) -> str:
    """Return a name as it was before `numbered`."""
    return re.sub(r" #\d+$", "", name)


def split_unit(name: str) -> tuple[str, str]:
    """Split ``"Time (s)"``, ``"Time [s]"``, ``"t / s"`` or ``"time_s"`` into a plain name and its unit, if any."""
    name = plain(unnumbered(name))
    match = _WITH_UNIT.fullmatch(name)
    if match:
        return match[1], match[match.lastindex or 1].strip()
    match = re.fullmatch(r"(.+)[_/ ](\w+)", name)
    if match and find_unit(match[2]):
        return match[1], match[2]
    return name, ""


def is_time_name(name: str) -> bool:
    """Tell whether a name means time. ``T``, ``T_min`` and ``t (°C)`` are temperatures, but ``T (s)`` is a time."""
    stem, unit = split_unit(name)
    if stem == "t" and (re.match(r"\s*T\s*($|_)", name) or (unit and not find_unit(unit))):
        return False
    return bool(_TIME_NAME.fullmatch(stem))


def is_error_bar(name: str) -> bool:
    """Tell whether a name means a standard deviation or the like."""
    return bool(_ERROR_BAR.fullmatch(split_unit(name)[0]))


def match_columns(wanted: Sequence[str], names: Iterable[str]) -> dict[str, str]:
    """Return the column of each wanted name that has one: by its exact name, else ignoring case and stray spaces."""
    found = {}
    unclaimed: dict[str, list[str]] = {}
    for name in names:
        if name in wanted:
            found[name] = name
        else:
            unclaimed.setdefault(plain(unnumbered(name)), []).append(name)
    for name in dict.fromkeys(name for name in wanted if name not in found):
        columns = unclaimed.get(plain(name), [])
        if len(columns) > 1:
            raise DataError(f"{name!r} could be any of the columns {listing(columns)}. Keep one of them.")
        for column in columns:
            if column in found.values():
                raise DataError(f"The column {column!r} could be {name!r} or a name like it. Spell it exactly.")
            found[name] = column
    return found


def look_alike(name: str, candidates: Iterable[str]) -> str | None:
    """Return a candidate that looks like a misspelling of `name`, or like `name` with a unit."""
    target = re.sub(r"[\W_]", "", plain(name))
    for candidate in candidates:
        stem = re.sub(r"[(\[].*| / .*| in .*|[\W_]", "", plain(candidate))
        is_sibling = re.sub(r"\d", "", stem) == re.sub(r"\d", "", target)  # as x10 is of x11
        if stem == target or (not is_sibling and difflib.SequenceMatcher(None, target, stem).ratio() >= 0.75):
            return candidate
    return None


def listing(names: Iterable[object]) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)[:60]) for name in names]
    shown = ", ".join(quoted[:15]) or "none"
    return shown if len(quoted) <= 15 else f"{shown} and {len(quoted) - 15} more"
