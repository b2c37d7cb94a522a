"""Recognises columns that tell experiments or sensors apart, in a table that is about to be read as one record."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from pcefilt.io.names import is_error_bar, plain, time_columns

_NUMBERED = r"[ _.-]?(id|no\.?|nr\.?|num|number|name|label|#)"
_RUNS = (
    "run|exp|expt|experiment|trial|batch|subject|subj|patient|participant|individual|animal|mouse|rat|replicate|rep|"
    "group|cohort|series|data ?set|scenario|well|flask|specimen|site|station|versuch|id"
)
# Numbers under these names may as well be readings or inputs.
_SETTINGS = "condition|treatment|sample|test|case|strain|culture|plate|reactor|tank|device|country|region|location"
_SENSORS = "sensor|variable|observable|channel|analyte|species|quantity|signal|tag|dvid"
_EXPERIMENT, _SENSOR = (re.compile(f"({names})({_NUMBERED})?") for names in (f"{_RUNS}|{_SETTINGS}", _SENSORS))
_IDENTIFIER = re.compile(rf"{_RUNS}|dvid|({_RUNS}|{_SETTINGS}|{_SENSORS}){_NUMBERED}|.+[ _]id")
_WITHIN_A_RUN = re.compile(
    r"(.*[ _])?(phase|stage|step|cycle|segment|period|mode|gear|shift|season|quarter|weekday|status|state|flag|quality)"
)


def names_experiments(name: str) -> bool:
    return bool(_EXPERIMENT.fullmatch(plain(name)))


def grouping_columns(
    columns: Mapping[str, np.ndarray], times: np.ndarray, readings: Mapping[str, np.ndarray], used: Collection[str] = ()
) -> list[str]:
    """Those of the `columns` that seem to divide the rows into records of their own. All are in the table's order.

    The name of one that is `used`, as an input, is no sign. Of those known by their pattern alone, one is enough.
    """
    # The reading with the most distinct values stands for all. A dose or a flag has few.
    richest = sorted(readings, key=lambda name: (is_error_bar(name), -len(pd.unique(readings[name]))))
    named, patterned = list[str](), list[str]()
    for name, cells in columns.items():
        reading = next((readings[other] for other in richest if other != name), None)
        if reading is None or is_error_bar(name) or not np.ptp(times):
            continue
        is_named = name not in used and _is_named(name, cells)
        if (found := _groups(cells, may_be_sparse=is_named)) is None:
            continue
        groups, labels = found
        if is_named and (2 * len(labels) <= len(cells) or not _is_ordered(times)):
            named.append(name)
        elif not patterned:
            rows = ~np.isnan(reading)  # lines of doses, or of other sensors, are no second record of it
            if _has_pattern("" if name in used else name, labels, groups[rows], times[rows], reading[rows]):
                patterned.append(name)
    return named or patterned


def _is_text(cells: np.ndarray) -> bool:
    return cells.dtype.kind not in "fiub"


def _is_named(name: str, cells: np.ndarray) -> bool:
    if _is_text(cells):
        return any(each.fullmatch(plain(name)) for each in (_EXPERIMENT, _SENSOR, _IDENTIFIER))
    return bool(_IDENTIFIER.fullmatch(plain(name))) and not (cells % 1 > 0).any()


def _is_ordered(times: np.ndarray) -> bool:
    return bool((np.diff(times) > 0).all() or (np.diff(times) < 0).all())


def _groups(cells: np.ndarray, *, may_be_sparse: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The number of each row's label, and the labels, if there are several and they repeat."""
    try:
        groups, labels = pd.factorize(cells)
    except TypeError:  # cells that hold lists, say
        return None
    if (groups < 0).any():
        if (may_be_sparse or _is_text(cells)) and groups[0] == 0 and np.count_nonzero(groups >= 0) == len(labels):
            groups = np.maximum.accumulate(groups)  # each label is written once, on the first of its rows
        elif not may_be_sparse and np.mean(groups < 0) > 0.5:
            return None
    return (groups, labels) if 1 < len(labels) < len(cells) else None


def _has_pattern(name: str, labels: np.ndarray, groups: np.ndarray, times: np.ndarray, reading: np.ndarray) -> bool:
    """For an input, which has no `name` here, only times that come again count."""
    times, reading, groups = times[groups >= 0], reading[groups >= 0], pd.factorize(groups[groups >= 0])[0]
    if not groups.any() or np.median(np.bincount(groups)) < 2:
        return False
    steps, changes = np.diff(times), np.diff(groups) != 0
    is_stepping = (steps >= 0).all() and not changes[steps > 0].any()  # as an input, given on both sides of a jump
    if is_stepping:
        return False
    if not _is_ordered(times) and (_start_again(groups, times) or _share_times(groups, times)):
        return True
    if not name or time_columns([name]) or _WITHIN_A_RUN.fullmatch(plain(name)):
        return False
    if _is_text(labels):
        return _are_serial(labels) or _come_round(groups) or _jump_in_turn(groups, reading)
    if not _are_serial(labels):
        return False
    is_likely = names_experiments(name) or bool(_SENSOR.fullmatch(plain(name)))
    if np.count_nonzero(changes) > groups.max():
        return _come_round(groups) and (is_likely or _jump_in_turn(groups, reading))
    return is_likely or bool(np.abs(steps[changes]).min() > 3 * np.median(np.abs(steps[~changes])))


def _are_serial(labels: np.ndarray) -> bool:
    """Whether they count, as do 1, 2, 3 and A, B, C and m1, m2. A switch of 0 and 1 does not."""
    if not _is_text(labels):
        return bool(labels.max() > 1 and (np.diff(np.sort(labels)) == 1).all())
    names = sorted(str(label).lower() for label in labels)
    stems = {re.sub(r"\d+$", "#", name) for name in names}
    return names == list("abcdefghijklmnopqrstuvwxyz"[: len(names)]) or (len(stems) == 1 and "#" in stems.pop())


def _start_again(groups: np.ndarray, times: np.ndarray) -> bool:
    """Whether the groups lie one below the other, and the time turns back between them and nowhere else."""
    steps, changes = np.diff(times), np.diff(groups) != 0
    back = np.sign(steps[~changes].sum()) * steps < 0
    return bool((np.diff(groups) >= 0).all() and back[changes].any() and not back[~changes].any())


def _share_times(groups: np.ndarray, times: np.ndarray) -> bool:
    """Whether most times come in several groups, and more evenly than replicates of a count would by chance."""
    moments = np.unique(times, return_inverse=True)[1]
    pairs, rows = np.unique(moments * (groups.max() + 1) + groups, return_counts=True)
    at_each_time = np.bincount(pairs // (groups.max() + 1))
    is_even = np.bincount(rows).max() >= 0.9 * len(rows) and len(pairs) >= 0.5 * len(at_each_time) * (groups.max() + 1)
    return bool(is_even and np.mean(at_each_time > 1) > 0.5)


def _come_round(groups: np.ndarray) -> bool:
    """Whether the groups take turns, but for a few gaps. Seven or twelve would be the calendar's."""
    count = groups.max() + 1
    return bool(len(groups) >= 3 * count and count not in (7, 12) and np.mean(groups[count:] == groups[:-count]) > 0.8)


def _jump_in_turn(groups: np.ndarray, reading: np.ndarray) -> bool:
    """Whether the reading jumps from row to row with the label, as in a logger's file."""
    if len(groups) < 6 or np.mean(np.diff(groups) != 0) < 0.5:
        return False
    values = pd.Series(reading)
    return bool(values.diff().abs().median() > 5 * values.groupby(groups).diff().abs().median())


def merge_warning(names: Sequence[str], values: Sequence[str], experiment: Sequence[str] | None) -> str:
    """For a table whose columns `names` were passed over. `experiment` is that of `read_data`, or None for a frame."""
    sensors = [name for name in names if not names_experiments(name)][:1]
    runs = [name for name in names if not _SENSOR.fullmatch(plain(name))]
    value = repr(values[0] if len(values) == 1 else "VALUES")
    remedies = []
    if runs:
        keys = repr(every[0] if len(every := [*(experiment or ()), *runs]) == 1 else every)
        frame = f"dict(list(data.groupby({keys}))), or " * (experiment is None)
        remedies.append(f"If {' with '.join(map(repr, runs))} names the experiment, pass {frame}experiment={keys}")
    for name in sensors:
        frame = f"data.pivot(columns={name!r}, values={value}), or " * (experiment is None)
        remedies.append(f"If {name!r} names the sensor of each line, pass {frame}long=({name!r}, {value})")
    drop = "" if experiment is None else f" with columns={dict.fromkeys(names)}"
    return (
        f"The table seems to hold groups by {' and '.join(map(repr, names))}, which are merged into one record. "
        f"{' to read_data. '.join(remedies)} to read_data. If they are replicates of one run, drop the column{drop}."
    )
