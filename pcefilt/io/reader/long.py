"""Reads long tables, in which each line names its experiment or its sensor."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from pcefilt.io.cells import cell_error, holds_labels, rough_numbers
from pcefilt.io.grouping import EXPERIMENT
from pcefilt.io.names import is_error_bar, listing, plain
from pcefilt.io.reader.limits import check_size
from pcefilt.io.reader.tables import unescaped
from pcefilt.io.table import Table
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_SUMMARY = re.compile(r"(?i).*\b((sub)?totals?|sum|mean|average)")


def line_labels(column: pd.Series, values: pd.Series | None = None) -> pd.Series:
    """Return the name of each line's experiment or, given its `values`, of its sensor.

    A name may be given only on the first of its lines, as in merged cells. A line without a value needs no sensor.
    """
    what = "experiment" if values is None else "sensor"
    names = column.ffill() if column.dropna().is_unique else column
    names = names.map({name: unescaped(name) for name in names.dropna().unique()})
    unnamed = names.isna() if values is None else names.isna() & values.notna()
    if unnamed.any():
        raise DataError(
            f"Line {unnamed.idxmax()} names no {what} in the column {column.name!r}. Fill it in, or leave out the "
            f"line with {option('skip_rows')}."
        )
    for line, name in names.dropna().drop_duplicates(keep=False).items():
        if _SUMMARY.fullmatch(name) and (values is None or line == names.index[-1]):  # a sensor may well be a total
            raise DataError(
                f"Line {line}, {name!r}, seems to sum up other lines. Leave it out with "
                f"{option('skip_rows', [int(line)])}, or rename it if it is a real {what}."
            )
    return names


def as_numbers_if_all_are(names: pd.Series) -> pd.Series:
    """Return names as numbers, unless that would change or merge any of them."""
    if not names.str.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d+)?").all():
        return names
    numbers = pd.to_numeric(rough_numbers(names), downcast="integer")
    return numbers if numbers.nunique() == names.nunique() else names


def widened(table: Table, keys: list[str], sensor: str, value: str) -> Table:
    """Pivot a long table: give each sensor a column, and one row to the lines that agree in the `keys`.

    A second reading of a sensor starts another row. A column that differs within a row, as an error bar does, becomes
    one for each sensor, or is left out if it is text.
    """
    cells = table.cells
    if holds_labels(cells[value]):
        raise DataError(f"{option('long')} takes the column of sensors, then that of values, but {value!r} is text.")
    sensors = line_labels(cells[sensor], cells[value])
    others = cells.columns.drop([sensor, value])
    if sensors.isin(others).any():
        raise cell_error(sensors, sensors.isin(others), "is both a sensor and a column. Rename one of them.")
    stamp = [cells[name] for name in others if name in keys or EXPERIMENT.fullmatch(plain(name))]
    replicate = cells.groupby([sensors, *stamp], dropna=False).cumcount()
    rows = cells.index.to_series().groupby([replicate, *stamp], dropna=False).transform("first")
    check_size(cells=rows.nunique() * sensors.nunique())
    columns = {}
    units = dict(table.units)
    for name in [*others, value]:
        column = cells[name]
        if plain(name) in ("unit", "units") and name not in keys:
            units |= _unit_of_each(sensors, column)
        elif name != value and not is_error_bar(name) and column.groupby(rows).nunique().max() < 2:
            columns[name] = column.groupby(rows).first()
        elif not holds_labels(column):
            for own, part in column.groupby(sensors, sort=False):
                label = own if name == value else f"{own}_{name}"
                columns[label] = part.rename(rows)
                units.setdefault(label, table.units.get(name, ""))
    return replace(
        table, cells=pd.DataFrame(columns).rename_axis("The row that begins on line"), units=units, header=()
    )


def _unit_of_each(sensors: pd.Series, units: pd.Series) -> dict[str, str]:
    """Return the unit of each sensor, from a column that states it on each line."""
    by_sensor = units.dropna().groupby(sensors)
    for name, stated in by_sensor:
        if stated.map(plain).nunique() > 1:
            raise DataError(
                f"The sensor {name!r} has the units {listing(stated.unique())}. Convert its readings to one unit, or "
                f"pass {option('experiment', units.name)} if that column names experiments."
            )
    return dict(by_sensor.first())
