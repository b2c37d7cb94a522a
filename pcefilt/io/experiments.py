"""Splits and joins the tables of several experiments.

Apart, they are a mapping from each experiment's label to its table. Together, they are one DataFrame that is indexed by
(experiment, time).
"""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pcefilt.io.names import is_time_name, listing, match_columns, plain
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_TABLES = (pd.DataFrame, Mapping, str, os.PathLike)


def label_of(key: Any) -> Hashable:
    """Return an experiment's name as plain text or a plain number, which a file can hold."""
    if isinstance(key, tuple):
        return label_of(key[0]) if len(key) == 1 else "/".join(str(label_of(part)) for part in key)
    if isinstance(key, np.number | np.bool_):
        return key.item()
    return key if isinstance(key, int | float) else unicodedata.normalize("NFC", str(key))


def find_label(wanted: Any, labels: Iterable[Hashable]) -> Hashable | None:
    """Return the one of the `labels` that `wanted` means, or None. A number matches its text, such as "300"."""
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
    """Return (key, value) pairs as a dict by the label of each key. The labels must differ."""
    values = {}
    names = set()
    for key, value in pairs:
        label = label_of(key)
        if str(label) in names:
            raise DataError(f"Two experiments are named {str(label)!r}. Give each its own name.")
        names.add(str(label))
        values[label] = value
    return values


def tables_of_groups(groups: DataFrameGroupBy | SeriesGroupBy) -> dict[Hashable, Any]:
    """Return the rows of each group by its label. Every row must have one, and none may be a misspelling of another."""
    tables: dict[Hashable, Any] = {}
    spellings: dict[str, Hashable] = {}
    for key, rows in groups:
        if pd.Series(key).hasnans:
            continue
        label = label_of(key)
        other = spellings.setdefault(plain(str(label)), label)
        if other != label:
            raise DataError(
                f"The names {other!r} and {label!r} could mean one experiment or two. Spell them alike, or rename one."
            )
        # Unicode has several spellings of one letter, so two groups may have the same label.
        tables[label] = pd.concat([tables.get(label), rows])
    unnamed = len(groups.obj) - sum(map(len, tables.values()))
    if unnamed:
        raise DataError(
            f"{unnamed} of the rows belong to no experiment. If each name is only on its first row, fill in the "
            "rest, as with data['run'].ffill(). Otherwise drop those rows."
        )
    return tables


def require_same_units(experiments: Iterable[Mapping[str, str | None]]) -> None:
    """Refuse experiments, each given by the units of its columns, that state different ones for a column."""
    for name, units in pd.DataFrame(experiments).items():
        if units.nunique() > 1:
            raise DataError(
                f"The experiments state different units for {name}: {listing(units.dropna().unique())}. Pass the "
                f"model's unit as {option('time_unit')} to have times converted. Readings are not converted: read "
                "each file by itself, convert them, and fit a dict of tables."
            )


def split_experiments(data: Any, sensors: Sequence[str], inputs: Sequence[str]) -> dict[Hashable, Any] | None:
    """Return the data of each experiment, or None if they are those of one."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return _split_frame(data, sensors, inputs) if data.index.nlevels > 1 and len(data) else None
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return tables_of_groups(data)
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
    # An experiment may also be given as (times, values), or as a Series if the model reads just one column.
    kinds = (tuple, pd.Series) if len(names) == 1 and len(data) > 1 else tuple
    return any(isinstance(each, (_TABLES, kinds)) for each in data.values())


def _split_frame(data: pd.DataFrame | pd.Series, sensors: Sequence[str], inputs: Sequence[str]) -> dict[Hashable, Any]:
    """Split data by every level of their index but the time: the last that is named like one, or else the last."""
    levels = list(range(data.index.nlevels))
    levels.remove(max((level for level in levels if is_time_name(str(data.index.names[level]))), default=levels[-1]))
    keys = list(map(data.index.get_level_values, levels))
    frame = data.droplevel(levels)
    common = dict(data.attrs)
    own = common.pop("experiments", {})
    frame.attrs = {}  # pandas would copy them for each experiment
    for level, key in zip(levels, keys, strict=True):
        if len(sensors) > 1 and all(plain(str(label)) in map(plain, sensors) for label in key):
            raise DataError(
                f"The index's level {key.name!r} names sensors, not experiments. Give each sensor a column, with "
                f"data.unstack({level})."
            )
        # What tells the experiments apart, such as a temperature, may be an input.
        for name in match_columns(inputs, [str(key.name)]):
            if frame.ndim == 2 and key.name not in frame:
                frame[name] = key
                common["constant_inputs"] = [*common.get("constant_inputs", ()), name]
    tables = tables_of_groups(frame.groupby(keys, sort=False, observed=True))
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
