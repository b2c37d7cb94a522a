"""Reading what a serial monitor or a logger prints: a time stamp, then readings that may each carry their name."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from pcefilt.io.names import time_columns
from pcefilt.io.reader.dates import is_clock
from pcefilt.io.reader.grid import COMMENT, HEAD_ROWS, Grid, Row, is_value, split_lines
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.numbers import MISSING
from pcefilt.runtime.errors import DataError

_ARROW = re.compile(r"\s*(\d\d?:\d\d:\d\d(?:\.\d+)?) ->(.*)")
_STAMP = re.compile(
    r"\s*(?:\[?\s*(\d[\d:./-]*(?:[T ]\d+:[\d:.]+)?(?:(?<=:\d\d),\d{3})?(?:Z|[-+]\d\d:?\d\d| [AP]M\b)?)\]?"
    r"(?:\s*(?:->|[-:,;|>]))?)?[\s{]*"
)
_READING = re.compile(
    r"""(?:["']?(?P<name>[^\W\d][^=:,;|\t"']{0,60}?)["']?\s*[=:]\s*)?"""
    r"""(?:["'](?P<quoted>[^"']*)["']|(?P<clock>(?:\d{4}-\d\d-\d\d[T ]?)?\d+:\d\d[-+\d:.Z]*|\d{4}-\d\d-\d\d)"""
    r"|(?P<number>[<>]?[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan))"
    # A word after a number is its unit, unless it could begin the next name.
    r"(?P<unit>[^\s\d,;|=:.}][^\s,;|=:}]*(?=[\s,;|}]|$)| [^\s\d,;|=:}][^\s,;|=:}]*(?=\s*(?:[,;|]|$)|\t|  (?!\s*[=:]))"
    r"| (?:[%°*]\w?|[CFK]|[hkmµu]?(?:m|s|g|V|A|W|Pa|Hz|bar)|cm|ppm|rpm|lux)(?= (?!\s*[=:])))?"
    r"|(?P<word>[^\s\d,;|=:}][^\s,;|=:}]*))[\s,;|}]*"
)
_SAMPLE, _LONGEST = 40, 20_000

Readings = list[tuple[str, str, str]]  # the name, the unit and the value of each


def split_monitor(lines: list[str], delimiter: str | None) -> Grid | None:
    """None for an ordinary table."""
    sample = [line for line in lines[: 2 * HEAD_ROWS] if re.search(r"\d", line) and not COMMENT.match(line)][-_SAMPLE:]
    named = [found for line in sample if (found := _readings(line)[1])]
    names = [name for found in named for name, _, _ in found]
    # The settings above a short table have names too, but each comes once.
    if 2 * len(named) > len(sample) and len(set(names)) < 0.75 * len(names):
        return _from_named(lines)
    if 2 * sum(bool(_ARROW.match(line)) for line in sample) <= len(sample):
        return None
    parts = [arrow.groups() if (arrow := _ARROW.match(line)) else ("", line) for line in lines]
    grid = split_lines([rest for _, rest in parts], delimiter)
    rows = [Row(n, [parts[n - 1][0] if any(map(is_value, cells)) else "clock", *cells]) for n, cells in grid.rows]
    return replace(grid, rows=rows)


def _readings(line: str) -> tuple[str, Readings | None]:
    """The stamp of a line and its readings: none if it has no number, and None if they cannot be made out."""
    stamp = _STAMP.match(line)
    assert stamp is not None
    found, place = Readings(), stamp.end()
    if not re.search(r"\d", line[place:]):
        return "", []
    while place < len(line):
        reading = _READING.match(line, place) if len(line) < _LONGEST else None
        if reading is None or not (reading["name"] or (found and reading["unit"])):  # as the °F after the °C
            return "", None
        value = reading["number"] or reading["clock"] or reading["word"] or reading["quoted"]
        found.append(((reading["name"] or found[-1][0]).strip(), (reading["unit"] or "").strip(), value))
        place = reading.end()
    return (stamp[1] or "").rstrip(":"), found if any(is_value(value) for _, _, value in found) else None


def _from_named(lines: list[str]) -> Grid:
    records: dict[int, tuple[str, dict[tuple[str, str], str]]] = {}
    for number, line in enumerate(lines, 1):
        stamp, found = ("", []) if COMMENT.match(line) else _readings(line)
        cells = {(name, unit): value for name, unit, value in found or ()}
        if (found is None and records) or len(cells) < len(found or ()):
            raise DataError(
                f"Line {number}, {line.strip()[:80]!r}, does not give each reading once, as NAME=VALUE, like the other "
                "lines. Correct it, or leave it out with skip_rows=."
            )
        if cells:
            records[number] = stamp, {key: value for key, value in cells.items() if value.lower() not in MISSING}
    keys = list(dict.fromkeys(key for _, cells in records.values() for key in cells))
    check_size(columns=len(keys), cells=len(keys) * len(records))
    units = Counter(name for name, _ in keys)
    names = [f"{name} ({unit})" if unit and units[name] > 1 else name for name, unit in keys]
    stamps = [stamp for stamp, _ in records.values()]
    if any(stamps):
        first = "clock" if is_clock(max(stamps)) else "stamp"
    elif time_columns(["", *names]):
        first = ""
    else:
        first, stamps = "row", list(map(str, range(len(stamps))))
    rows = [
        Row(number, [stamp, *(cells.get(key, "") for key in keys)])
        for stamp, (number, (_, cells)) in zip(stamps, records.items(), strict=True)
    ]
    return Grid(rows, [], " ", names=[first, *names], units=["", *(unit for _, unit in keys)])
