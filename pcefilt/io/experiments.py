"""The tables of several experiments: apart in a mapping, or together in a DataFrame indexed by (experiment, time)."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from pcefilt.io.names import listing, match_columns, plain, time_columns
from pcefilt.runtime.errors import DataError

_TABLES = (pd.DataFrame, Mapping, str, os.PathLike)


def label_of(key: Any) -> Hashable:
    """An experiment's name as plain text or a plain number, which a file can hold."""
    if isinstance(key, tuple):
        return label_of(key[0]) if len(key) == 1 else "/".join(str(label_of(part)) for part in key)
    key = key.item() if isinstance(key, np.number | np.bool_ | np.str_) else key
    return key if isinstance(key, str | int | float) else str(key)


def find_label(wanted: Any, labels: Iterable[Hashable]) -> Hashable | None:
    """The label that is meant. A number may be written as text, and text as a number."""
    wanted, labels = label_of(wanted), list(labels)
    if wanted in labels:
        return labels[labels.index(wanted)]
    spelled = (each for each in labels if isinstance(each, str) != isinstance(wanted, str))
    return next((each for each in spelled if _as_number(each) == _as_number(wanted)), None)


def _as_number(label: Any) -> float:
    try:
        return float(label)
    except ValueError:
        return np.nan


def labelled(pairs: Iterable[tuple[Any, Any]]) -> dict[Hashable, Any]:
    """The values by the labels of their keys, which must differ."""
    found: dict[str, tuple[Hashable, Any]] = {}
    for key, value in pairs:
        if str(label := label_of(key)) in found:
            raise DataError(f"Two experiments are named {str(label)!r}. Give each its own name.")
        found[str(label)] = label, value
    return dict(found.values())


def split_experiments(data: Any, sensors: Sequence[str], inputs: Sequence[str]) -> dict[Hashable, Any] | None:
    """The data of each experiment, or None if they are those of one."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return _split_frame(data, sensors, inputs) if data.index.nlevels > 1 and len(data) else None
    if isinstance(data, DataFrameGroupBy):
        return labelled(iter(data))
    if isinstance(data, list) and data and all(isinstance(each, pd.DataFrame) for each in data):
        return dict(enumerate(data))
    if not isinstance(data, Mapping) or not data:
        return None
    if not all(isinstance(each, _TABLES) for each in data.values()):
        taken = {plain(name) for name in (*sensors, *inputs)}
        kinds = (*_TABLES, tuple, *[pd.Series] * (len(sensors) + len(inputs) == 1 and len(data) > 1))
        if any(plain(str(key)) in taken for key in data) or time_columns([str(key) for key in data]):
            return None
        if not any(isinstance(each, kinds) for each in data.values()):
            return None
    return labelled(data.items())


def _split_frame(frame: pd.DataFrame | pd.Series, sensors: Sequence[str], inputs: Sequence[str]) -> dict[Hashable, Any]:
    names = [str(name) for name in frame.index.names]
    time = (time_columns(names) or [len(names) - 1])[-1]
    levels = [level for level in range(len(names)) if level != time]
    for level in levels:
        keys = frame.index.get_level_values(level)
        if keys.hasnans:
            raise DataError(f"Row {np.argmax(keys.isna())} belongs to no experiment. Name it, or drop the row.")
        if len(sensors) > 1 and {plain(str(key)) for key in keys.unique()} <= set(map(plain, sensors)):
            raise DataError(
                f"The index's level {names[level]!r} names sensors, not experiments. Give each sensor a column, with "
                f"data.unstack({level})."
            )
    attrs, frame = dict(frame.attrs), frame.copy(deep=False)
    own, frame.attrs = attrs.pop("experiments", {}), {}
    if isinstance(frame, pd.DataFrame):  # what tells the experiments apart, such as a temperature, may be an input
        for name, place in zip(inputs, match_columns(inputs, [names[level] for level in levels]), strict=True):
            if place is not None and names[levels[place]] not in frame:
                frame[name] = frame.index.get_level_values(levels[place])
    groups = frame.groupby(level=levels if len(levels) > 1 else levels[0], sort=False, observed=True)
    tables = labelled((key, table.droplevel(levels)) for key, table in groups)
    for label, table in tables.items():
        table.attrs = attrs | own.get(label, {})
    return tables


def join_experiments(tables: Mapping[Hashable, pd.DataFrame], name: str = "experiment") -> pd.DataFrame:
    """One below the other. Those of their ``attrs`` that differ are kept under ``"experiments"``."""
    first = next(iter(tables.values()))
    labels = pd.Index(list(tables), dtype=None if len(set(map(type, tables))) == 1 else object)
    frame = pd.concat(list(tables.values()), keys=labels, names=[name, first.index.name or "time"])
    common = {
        key: value for key, value in first.attrs.items() if all(t.attrs.get(key) == value for t in tables.values())
    }
    own = {label: {key: t.attrs[key] for key in t.attrs if key not in common} for label, t in tables.items()}
    frame.attrs = common | ({"experiments": own} if any(own.values()) else {})
    return frame


def refuse_experiments(data: Any, sensors: Sequence[str], inputs: Sequence[str]) -> None:
    """For a call that takes one record."""
    if tables := split_experiments(data, sensors, inputs):
        raise DataError(
            f"The data hold several experiments ({listing(list(map(str, tables)))}), but this call takes one, "
            "whose times are one-dimensional. pf.smooth fits them together, and pf.assimilate_many each on its own."
        )
