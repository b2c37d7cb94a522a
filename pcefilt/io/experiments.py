"""The tables of several experiments: apart in a mapping, or together in a DataFrame indexed by (experiment, time)."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pcefilt.io.names import is_time_name, match_columns, plain
from pcefilt.runtime.errors import DataError

_TABLES = (pd.DataFrame, Mapping, str, os.PathLike)


def label_of(key: Any) -> Hashable:
    """Return an experiment's name as plain text or a plain number, which a file can hold."""
    if isinstance(key, tuple):
        return label_of(key[0]) if len(key) == 1 else "/".join(str(label_of(part)) for part in key)
    if isinstance(key, np.number | np.bool_):
        return key.item()
    return key if isinstance(key, int | float) else unicodedata.normalize("NFC", str(key))


def find_label(wanted: Any, labels: Iterable[Hashable]) -> Hashable | None:
    """Return the label that is meant. A number may be written as text, and text as a number."""
    wanted = label_of(wanted)
    found = None
    for label in labels:
        if label_of(label) == wanted:
            return label
        if isinstance(label, str) != isinstance(wanted, str):
            number, wanted_number = pd.to_numeric([label, wanted], errors="coerce")
            found = label if number == wanted_number and found is None else found
    return found


def labelled(pairs: Iterable[tuple[Any, Any]]) -> dict[Hashable, Any]:
    """Return the values by the labels of their keys, which must differ."""
    values = {}
    names = set()
    for key, value in pairs:
        label = label_of(key)
        if str(label) in names:
            raise DataError(f"Two experiments are named {str(label)!r}. Give each its own name.")
        names.add(str(label))
        values[label] = value
    return values


def by_experiment(groups: DataFrameGroupBy | SeriesGroupBy) -> dict[Hashable, Any]:
    """Return the rows of each group by its label. Every row must have one, and none may be a misspelling of another."""
    tables: dict[Hashable, Any] = {}
    spellings: dict[str, Hashable] = {}
    for key, rows in groups:
        label = label_of(key)
        other = spellings.setdefault(plain(str(label)), label)
        if other != label and not pd.isna(label):
            raise DataError(
                f"The names {other!r} and {label!r} could mean one experiment or two. Spell them alike, or rename one."
            )
        if not np.any(pd.isna(list(key) if isinstance(key, tuple) else key)):
            tables[label] = pd.concat([tables[label], rows]) if label in tables else rows
    unnamed = len(groups.obj) - sum(map(len, tables.values()))
    if unnamed:
        raise DataError(
            f"{unnamed} of the rows belong to no experiment. If each name stands only on its first row, fill in the "
            "rest, as with data['run'].ffill(). Otherwise drop those rows."
        )
    return tables


def split_experiments(data: Any, sensors: Sequence[str], inputs: Sequence[str]) -> dict[Hashable, Any] | None:
    """Return the data of each experiment, or None if they are those of one."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return _split_frame(data, sensors, inputs) if data.index.nlevels > 1 and len(data) else None
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return by_experiment(data)
    if isinstance(data, list) and data and all(isinstance(each, pd.DataFrame) for each in data):
        return dict(enumerate(data))
    if isinstance(data, Mapping) and data and _maps_experiments(data, [*sensors, *inputs]):
        return labelled(data.items())
    return None


def _maps_experiments(data: Mapping[Any, Any], names: list[str]) -> bool:
    """Tell a mapping of experiments from one of columns, some of which the model `names`."""
    if all(isinstance(each, _TABLES) for each in data.values()):
        return True
    if any(plain(key) in map(plain, names) or is_time_name(key) for key in map(str, data)):
        return False
    kinds = (tuple, pd.Series) if len(names) == 1 and len(data) > 1 else tuple
    return any(isinstance(each, (_TABLES, kinds)) for each in data.values())


def _split_frame(data: pd.DataFrame | pd.Series, sensors: Sequence[str], inputs: Sequence[str]) -> dict[Hashable, Any]:
    names = list(map(str, data.index.names))
    levels = list(range(len(names)))
    levels.remove(max((level for level in levels if is_time_name(names[level])), default=levels[-1]))
    frame = data.copy(deep=False)
    frame.attrs = {}  # pandas would copy them for each experiment
    constant_inputs = []
    for level in levels:
        keys = data.index.get_level_values(level)
        if len(sensors) > 1 and {plain(str(key)) for key in keys.unique()} <= set(map(plain, sensors)):
            raise DataError(
                f"The index's level {names[level]!r} names sensors, not experiments. Give each sensor a column, with "
                f"data.unstack({level})."
            )
        # What tells the experiments apart, such as a temperature, may be an input.
        for name in match_columns(inputs, [names[level]]):
            if frame.ndim == 2 and names[level] not in frame:
                frame[name] = keys
                constant_inputs.append(name)
    groups = frame.groupby([data.index.get_level_values(level) for level in levels], sort=False, observed=True)
    tables = {label: rows.droplevel(levels) for label, rows in by_experiment(groups).items()}
    common = dict(data.attrs)
    own = common.pop("experiments", {})
    if constant_inputs:
        common["constant_inputs"] = constant_inputs
    for label, table in tables.items():
        table.attrs = common | own.get(label, {})
    return tables


def join_experiments(tables: Mapping[Hashable, pd.DataFrame], name: str = "experiment") -> pd.DataFrame:
    """Put tables one below the other. Where their ``attrs`` differ, these are kept under ``"experiments"``."""
    first, *others = tables.values()
    labels = pd.Index(list(tables), dtype=None if len(set(map(type, tables))) == 1 else object)
    frame = pd.concat([first, *others], keys=labels, names=[name, first.index.name or "time"])
    common = {key: value for key, value in first.attrs.items() if all(each.attrs.get(key) == value for each in others)}
    own = {label: {key: table.attrs[key] for key in table.attrs.keys() - common} for label, table in tables.items()}
    frame.attrs = common | ({"experiments": own} if any(own.values()) else {})
    return frame
