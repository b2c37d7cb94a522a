"""Choosing a table's time column and its columns of values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pcefilt.io.names import listing, match_columns, split_time_unit, split_unit, time_columns
from pcefilt.io.reader.dates import holds_dates, is_clock
from pcefilt.io.reader.layout import Table
from pcefilt.runtime.errors import DataError

Key = str | int


def position_of(table: Table, key: Key) -> int:
    """Find a column by position, or by its name with or without the unit."""
    names = table.names
    if isinstance(key, int) and 0 <= key < len(names):
        return key
    if isinstance(key, str):
        for spellings in (names, [table.repeated.get(name, split_unit(name)[0]) for name in names]):
            if key in table.repeated.values():
                raise _repeated(table, key)
            if (position := match_columns([key], spellings)[0]) is not None:
                return position
    raise DataError(f"There is no column {key!r}. The columns are {listing(names)}.")


def time_positions(table: Table, time: Key | Sequence[Key] | None) -> list[int]:
    """Return the column that holds the time, or the columns that spell it together."""
    if time is not None:
        keys = time if isinstance(time, list | tuple) and time else [time]
        return [position_of(table, key) for key in keys]  # type: ignore[arg-type]
    names = [table.repeated.get(name, name) for name in table.names]
    dated = [p for p, column in enumerate(table.columns) if holds_dates(column)]
    clocks = [p for p in dated if is_clock(next(filter(None, table.columns[p].cells)))]
    named = [p for p in time_columns(names) if p in dated or not table.columns[p].is_text()]
    position = ([p for p in named if split_time_unit(names[p])[0] in ("t", "time")] or named or dated or [0])[0]
    if table.names[position] in table.repeated:
        raise _repeated(table, names[position])
    _refuse_runs_side_by_side(table, position)
    if not (named or dated):
        _refuse_row_numbers(table)
        _refuse_bare_years(table)
    days = [p for p in dated if p not in clocks]
    if position in dated and len(days) == len(clocks) == 1 and ":" not in table.columns[days[0]].cells[0]:
        return days + clocks
    parts = {split_time_unit(names[p])[0]: p for p in named}
    if {"year", "month"} <= parts.keys() and not parts.keys() & {"hour", "minute", "t", "time", "date"}:
        return [parts[part] for part in ("year", "month", "day") if part in parts]
    _refuse_partial_time(table, position, named)
    return [position]


def value_positions(
    table: Table, columns: Mapping[Key, str | None] | Sequence[Key] | None, time: Sequence[int]
) -> dict[str, int]:
    """Return the position of each column of the result, by its name there."""
    names = table.names
    if columns is not None and not isinstance(columns, Mapping):
        keys = [columns] if isinstance(columns, str | int) else columns
        return {names[p]: p for p in (position_of(table, key) for key in keys)}
    renamed = {position_of(table, key): name for key, name in (columns or {}).items()}
    targets = Counter(str(name) for name in renamed.values() if name is not None)
    if targets and targets.most_common(1)[0][1] > 1:
        raise DataError(f"columns= maps several columns to {targets.most_common(1)[0][0]!r}. Keep one of them.")
    if columns is None and table.repeated:
        raise _repeated(table, next(iter(table.repeated.values())))
    chosen = {}
    for position, name in enumerate(names):
        if position in renamed:
            if renamed[position] is not None and position not in time:
                chosen[str(renamed[position])] = position
        elif position not in time and name not in table.repeated and name not in targets:
            chosen[name] = position
    return chosen


def _repeated(table: Table, name: str) -> DataError:
    labels = [label for label, original in table.repeated.items() if original == name]
    return DataError(
        f"The name {name!r} is repeated in {len(labels)} columns. Choose with time= and columns=, "
        f"using the numbered names: {listing(table.names)}."
    )


def _refuse_runs_side_by_side(table: Table, position: int) -> None:
    stems = [re.sub(r"[\d.#\s_]", "", name) for name in table.names]
    twins = [p for p, stem in enumerate(stems) if stem == stems[position]]
    timed = re.match(r"t\b|(?i:time|zeit)", stems[position])
    if timed and any(table.columns[p].cells != table.columns[position].cells for p in twins):
        raise DataError(
            f"It has several time columns: {listing([table.names[p] for p in twins])}. "
            "Choose one run with time= and columns=."
        )


def _refuse_row_numbers(table: Table) -> None:
    """Refuse to take as the time a first column that only numbers the rows."""
    first, names = table.columns[0], table.names
    counter = re.fullmatch(r"column 1|index|id|no\.?|nr\.?|row", first.name.lower())
    counting = any(first.cells == [str(n + start) for n in range(len(first.cells))] for start in (0, 1))
    if counter and counting and len(names) > 2 and names[1] != "column 2":
        raise DataError(
            f"No column is named like a time, and {first.name!r} only numbers the rows. "
            f"Choose one of {listing(names)} with time=."
        )


def _refuse_bare_years(table: Table) -> None:
    """Refuse to take as the time a first column of years, if the next counts the months or days within them."""
    if len(table.columns) < 3:
        return
    years, parts = (column.cells for column in table.columns[:2])
    are_years = all(re.fullmatch(r"(18|19|20)\d\d(\.0)?", year) for year in set(years))
    if are_years and all(re.fullmatch(r"\d+(\.0)?", part) for part in set(parts)):
        pairs = [(float(year), float(part)) for year, part in zip(years, parts, strict=True)]
        if pairs == sorted(pairs) and len(set(pairs)) > len(set(years)):
            raise DataError(
                f"No column is named like a time, and the first two, {listing(table.names[:2])}, seem to hold the year "
                "and a part of it. Join a year and a month with time=[0, 1], or choose another column with time=."
            )


def zone_positions(table: Table) -> list[int]:
    """The column that gives the time zone of each row, if that changes."""
    named = [p for p, name in enumerate(table.names) if re.fullmatch(r"tz(_cd)?|time[ _]?zone", name.lower())]
    return [p for p in named[:1] if len(set(table.columns[p].cells) - {""}) > 1]


def names_for(table: Table, keys: Any, doubts: list[str]) -> Any:
    """The keys of an option, with names in place of positions."""
    if isinstance(keys, Mapping):
        return {names_for(table, key, doubts): value for key, value in keys.items()}
    if isinstance(keys, list | tuple):
        return [names_for(table, key, doubts) for key in keys]
    if not isinstance(keys, int) or not (0 <= keys < len(table.names) or keys in table.places):
        return keys
    is_past = keys >= len(table.names)
    name = table.names[table.places.index(keys) if is_past else keys]
    if is_past or table.places[keys] != keys:
        how = f"{keys} lies past the last, so it was counted with them and" if is_past else f"so {keys}"
        doubts.append(
            f"Positions count from 0 and skip the empty columns, of which the file has some{';' if is_past else ','} "
            f"{how} means {name!r}. Give the column's name instead."
        )
    return name


def _refuse_partial_time(table: Table, position: int, named: Sequence[int]) -> None:
    """Refuse, say, a column of days next to one of hours."""
    cells = table.columns[position].cells
    for other in named:
        if len(set(zip(cells, table.columns[other].cells, strict=True))) > len(set(cells)):
            raise DataError(
                f"The time could be in {listing([table.names[p] for p in named])}. Choose with time=, "
                "which takes a list for a date and a clock time in separate columns."
            )
