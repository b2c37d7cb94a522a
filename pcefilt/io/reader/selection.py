"""Turns a file's table into the DataFrame of each experiment, with the columns that the user chose."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from pcefilt.io.cells import holds_labels
from pcefilt.io.censoring import sign_column
from pcefilt.io.dosing import is_dosing_record
from pcefilt.io.experiments import tables_of_groups
from pcefilt.io.grouping import refuse_groups
from pcefilt.io.names import is_time_name, listing, match_columns, plain, split_unit, unnumbered
from pcefilt.io.ordering import sorted_times
from pcefilt.io.reader.long import as_numbers_if_all_are, line_labels, widened
from pcefilt.io.reader.options import as_list
from pcefilt.io.stamps import TimeOptions, read_stamps
from pcefilt.io.table import Table
from pcefilt.io.time_column import find_time
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option, worded


class Selection(NamedTuple):
    """The options of `read_data` that choose columns, each by name or by position."""

    time: Any
    columns: Any
    experiment: Any
    long: Any


def columns_named(table: Table, keys: Any) -> list[str]:
    """Find columns by position, or by name with or without the unit."""
    names = list(table.cells)
    found = []
    for key in as_list(keys):
        if isinstance(key, str):
            meant = list(match_columns([key], names).values()) or [
                name for name in names if split_unit(name)[0] == plain(key)
            ]
        else:  # A position may or may not count the empty columns, so both are tried.
            meant = [name for name in names if key in (names.index(name), [*table.header, name].index(name))]
        if not meant:
            raise DataError(f"There is no column {key!r}. The columns are {listing(names)}.")
        if len(meant) > 1:
            raise DataError(f"The column {key!r} could be any of {listing(meant)}. Give its whole name.")
        found += meant
    return found


def select_experiments(table: Table, selection: Selection, options: TimeOptions) -> dict[Hashable, pd.DataFrame]:
    """Return the numbers of each experiment by its label, which is None if there is only one."""
    _refuse_dosing_record(table, selection)
    groups = columns_named(table, selection.experiment)
    table, time = _with_a_column_per_sensor(table, selection, groups, options)

    # The columns that are kept are those of numbers, and any that the user asked for.
    asked = columns_named(table, selection.columns)
    chosen = _chosen_columns(table, selection.columns, asked, time)
    text = [name for name in chosen if name not in asked + groups and holds_labels(table.cells[name])]
    # Numbers that name experiments may be inputs too. Those of a single column are in the index.
    identifying = [
        name for name in groups if holds_labels(table.cells[name]) or ([name] == groups and name not in asked)
    ]
    chosen = {name: target for name, target in chosen.items() if name not in text + identifying}
    if not chosen:
        raise DataError(
            f"It needs a column of times and one of numbers, but has only {listing(table.cells)}. Check "
            f"{option('delimiter')}, {option('time')} and {option('columns')}."
        )

    # All rows are parsed together, so that every experiment gets the same decimal mark and order of dates.
    table = table.with_times(time, list(chosen))
    stamps = read_stamps(table, time, options)
    numbers = pd.DataFrame(table.readings(chosen), table.cells.index)
    units = {target: table.units[name] for name, target in chosen.items() if table.units.get(name)}
    signs = numbers.columns.drop(chosen.values())
    censored = [name for name in numbers if sign_column(name) in signs]
    suspects = [name for name in table.cells if name not in time + groups + asked]

    frames = {}
    for label, rows in _rows_by_experiment(table.cells, groups).items():
        own = stamps._replace(cells=stamps.cells[rows.index], values=stamps.values[rows.index])
        refuse_groups(rows, own.values, suspects, [name for name in chosen if name not in groups])
        times, order, clock = sorted_times(own, options)
        name = table.time_name(time, clock.unit)
        attrs = {
            "time_unit": clock.unit,
            "time_origin": clock.origin,
            "month_day": clock.month_day,
            "time_column": None if is_time_name(name) else name,
            "text_columns": text,
            "units": units,
            "censored": censored,
        }
        frames[label] = numbers.loc[rows.index[order]].set_axis(pd.Index(times, name=name))
        frames[label].attrs = {key: value for key, value in attrs.items() if value}
    return frames


def _refuse_dosing_record(table: Table, selection: Selection) -> None:
    """Refuse NONMEM's layout, unless options say how to take it and nothing would be misread."""
    cells = table.cells
    if isinstance(selection.columns, Mapping):
        dropped = [str(key).upper() for key, name in selection.columns.items() if name is None]
        cells = cells[[name for name in cells if name.upper() not in dropped]]
    is_handled = any(each is not None for each in (selection.columns, selection.experiment, selection.long))
    if is_dosing_record(cells, is_handled=is_handled):
        raise DataError(
            "It is a dosing record in NONMEM's layout, whose rows are not all readings. "
            f"{worded(python='Read it with pf.read_dosing, and give', command='Give')} the model doses=."
        )


def _with_a_column_per_sensor(
    table: Table, selection: Selection, groups: list[str], options: TimeOptions
) -> tuple[Table, list[str]]:
    """Return the table with its experiments named on every line and its sensors apart, and its columns of time."""
    time = columns_named(table, selection.time)
    long = columns_named(table, selection.long)
    if len({*time, *groups, *long}) < len(time + groups + long):
        raise DataError(f"{option('experiment')}, {option('long')} and {option('time')} must name different columns.")
    if len(groups + long) == table.cells.shape[1]:
        raise DataError(f"Its columns, {listing(table.cells)}, are too few to hold a time as well.")
    table = replace(table, cells=table.cells.assign(**{name: line_labels(table.cells[name]) for name in groups}))
    if not time:
        # The time is in order only among the lines of one experiment and one sensor.
        keys = groups + long[:1]
        records = [rows for _, rows in table.cells.groupby(keys)] if keys else []
        longest = max(records, key=len, default=table.cells)
        time = find_time(replace(table, cells=longest.drop(columns=groups + long)), options)
    return widened(table, groups + time, *long) if long else table, time


def _rows_by_experiment(cells: pd.DataFrame, groups: list[str]) -> dict[Hashable, pd.DataFrame]:
    if not groups:
        return {None: cells}
    keys = groups if len(groups) > 1 else as_numbers_if_all_are(cells[groups[0]])
    return tables_of_groups(cells.groupby(keys, sort=False))


def _chosen_columns(table: Table, columns: Any, asked: list[str], time: list[str]) -> dict[str, str]:
    """Return the name in the result of each column that is kept."""
    if columns is not None and not isinstance(columns, Mapping):
        return {name: name for name in asked}
    targets = dict(zip(asked, (columns or {}).values(), strict=True))
    chosen: dict[str, str] = {}
    for name in table.cells:
        is_repeated = f"{unnumbered(name)} #2" in table.cells and unnumbered(name) != name
        if is_repeated and columns is None:
            raise DataError(
                f"The name {unnumbered(name)!r} is repeated. Choose with {option('time')} and {option('columns')}, "
                f"using the numbered names: {listing(table.cells)}."
            )
        target = targets.get(name, None if is_repeated or name in targets.values() else name)
        if target is not None and name not in time:
            if str(target) in chosen.values():
                raise DataError(f"{option('columns')} maps several columns to {target!r}. Keep one of them.")
            chosen[name] = str(target)
    return chosen
