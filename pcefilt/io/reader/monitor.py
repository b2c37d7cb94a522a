"""Reads what a serial monitor or a logger prints: a time stamp, then readings that may each carry their name."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io.cells import MISSING, is_value
from pcefilt.io.names import is_time_name
from pcefilt.io.reader.grid import COMMENT, Row, find_delimiter, sample_of, split_lines
from pcefilt.io.reader.layout import Layout
from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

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


class _Label(NamedTuple):
    name: str
    unit: str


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
    labels = [label for readings in named for label in readings]
    # The settings above a short table have names too, but each comes once.
    if 2 * len(named) <= len(sample) or len(set(labels)) >= 0.75 * len(labels):
        return None
    records: dict[int, dict[_Label, str]] = {}
    for number, line in enumerate(lines, 1):
        readings = _readings(line)
        if readings:
            records[number] = {label: value for label, value in readings.items() if value.lower() not in MISSING}
        elif readings is None and records:
            raise DataError(
                f"Line {number}, {line!r:.80}, does not give each reading once, as NAME=VALUE, like the other lines. "
                f"Correct it, or leave it out with {option('skip_rows')}."
            )
    width = len(set().union(*records.values()))
    check_size(columns=width, cells=width * len(records))
    cells = pd.DataFrame(records.values(), list(records)).fillna("")
    stamps = [_split_stamp(lines[number - 1])[0] for number in records]
    if any(stamps):
        cells.insert(0, _Label("stamp", ""), stamps, allow_duplicates=True)
    elif not any(is_time_name(name) for name, _ in cells):  # no reading may pass for the time by coming first
        cells.insert(0, _Label("row", ""), np.arange(len(cells)).astype(str), allow_duplicates=True)
    uses = Counter(name for name, _ in cells)
    names = [f"{name} ({unit})" if unit and uses[name] > 1 else name for name, unit in cells]
    return Layout(cells.set_axis(names, axis=1), [unit for _, unit in cells])


def _split_stamp(line: str) -> tuple[str, str]:
    """Return the time at the start of a line, which may be empty, and the rest of the line."""
    _, stamp, rest = _STAMP.split(line, maxsplit=1)
    return (stamp or "").rstrip(":"), rest


def _readings(line: str) -> dict[_Label, str] | None:
    """Return the readings after a line's stamp. They are empty for a message, and None if they cannot be parsed."""
    _, rest = _split_stamp(line)
    readings: dict[_Label, str] = {}
    if COMMENT.match(line) or not re.search(r"\d", rest):
        return readings
    name = ""
    while rest:
        match = _READING.match(rest)
        if match is None or not (match["name"] or (name and match["unit"])):  # as the °F after the °C
            return None
        name = match["name"] or name
        label = _Label(name.strip(), (match["unit"] or "").strip())
        if label in readings:
            return None
        readings[label] = match["number"] or match["clock"] or match["word"] or match["quoted"] or ""
        rest = rest[match.end() :]
    return readings if any(map(is_value, readings.values())) else None
