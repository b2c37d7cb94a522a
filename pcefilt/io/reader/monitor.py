"""Reading what a serial monitor or a logger prints: a time stamp, then readings that may each carry their name."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from pcefilt.io.cells import MISSING, is_value
from pcefilt.io.names import is_time_name
from pcefilt.io.reader.grid import COMMENT, Row, find_delimiter, sample_of, split_lines
from pcefilt.io.reader.layout import Layout
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError

_ARROW = re.compile(r"\s*\d\d?:\d\d:\d\d(\.\d+)? ->")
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


class _Reading(NamedTuple):
    name: str
    unit: str
    value: str


def split_stamped_lines(lines: list[str], delimiter: str | None) -> list[Row]:
    """Return the rows of a table before whose lines a monitor has put ``12:00:01.120 ->``, or none for another file."""
    sample = sample_of(lines)
    if 2 * len(list(filter(_ARROW.match, sample))) <= len(sample):
        return []
    texts = [_ARROW.sub("", line, count=1) for line in lines]
    rows = split_lines(texts, delimiter or find_delimiter(texts))
    for line, cells in rows:
        stamp = lines[line - 1].removesuffix(texts[line - 1]).strip(" ->")
        cells.insert(0, stamp if any(map(is_value, cells)) else "clock")
    return rows


def read_named_readings(lines: list[str]) -> Layout | None:
    """Return the table of lines such as ``12:00:01 T=21.5 H=40``, or None for another file."""
    sample = sample_of(lines)
    named = list(filter(None, map(_readings, sample)))
    names = [reading.name for readings in named for reading in readings]
    # The settings above a short table have names too, but each comes once.
    if 2 * len(named) <= len(sample) or len(set(names)) >= 0.75 * len(names):
        return None
    records: dict[int, dict[tuple[str, str], str]] = {}
    for number, line in enumerate(lines, 1):
        readings = [] if COMMENT.match(line) else _readings(line)
        record = {(name, unit): value for name, unit, value in readings or ()}
        if (readings is None and records) or len(record) < len(readings or ()):
            raise DataError(
                f"Line {number}, {line.strip()[:80]!r}, does not give each reading once, as NAME=VALUE, like the other "
                "lines. Correct it, or leave it out with skip_rows=."
            )
        if record:
            records[number] = {key: value for key, value in record.items() if value.lower() not in MISSING}
    keys = list(dict.fromkeys(key for record in records.values() for key in record))
    check_size(columns=len(keys), cells=len(keys) * len(records))
    uses = Counter(name for name, _ in keys)
    names = [f"{name} ({unit})" if unit and uses[name] > 1 else name for name, unit in keys]
    stamps = [(_STAMP.match(lines[number - 1])[1] or "").rstrip(":") for number in records]  # type: ignore[index]
    first = "stamp" if any(stamps) else ""
    if not first and not any(map(is_time_name, names)):
        first = "row"
        stamps = list(map(str, range(len(records))))
    rows = [
        Row(number, [stamp, *(record.get(key, "") for key in keys)])
        for stamp, (number, record) in zip(stamps, records.items(), strict=True)
    ]
    return Layout([first, *names], ["", *(unit for _, unit in keys)], rows)


def _readings(line: str) -> list[_Reading] | None:
    """Return the readings after a line's stamp: none if it has no number, and None if they cannot be made out."""
    place = _STAMP.match(line).end()  # type: ignore[union-attr]
    readings: list[_Reading] = []
    if not re.search(r"\d", line[place:]):
        return readings
    while place < len(line):
        match = _READING.match(line, place)
        if match is None or not (match["name"] or (readings and match["unit"])):  # as the °F after the °C
            return None
        value = match["number"] or match["clock"] or match["word"] or match["quoted"]
        readings.append(_Reading((match["name"] or readings[-1].name).strip(), (match["unit"] or "").strip(), value))
        place = match.end()
    return readings if any(is_value(reading.value) for reading in readings) else None
