"""Recognises a column that tells experiments or sensors apart, in a table that is about to be read as one record."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from pcefilt.io.names import plain

_NUMBERED = r"[ _.-]?(id|no\.?|nr\.?|number|name|label|#)?"
_EXPERIMENT = re.compile(
    r"(run|exp|experiment|trial|batch|subject|patient|individual|animal|replicate|rep|condition|treatment|group"
    rf"|series|data ?set|scenario|well|site|station|versuch|id){_NUMBERED}"
)
_SENSOR = re.compile(rf"(sensor|variable|observable|channel|analyte|species|quantity|signal|tag|dvid){_NUMBERED}")


def grouping_column(
    columns: Iterable[tuple[str, np.ndarray]], times: np.ndarray, readings: np.ndarray, used: Collection[str] = ()
) -> str | None:
    """The first of the `columns` that seems to divide the rows into records of their own.

    All are in the table's own order. The name of one that is `used`, as an input, is no sign.
    """
    steps = np.diff(times)
    is_ordered, moments = (steps > 0).all() or (steps < 0).all(), np.unique(times, return_inverse=True)[1]
    for name, cells in columns:
        is_named = name not in used and any(each.fullmatch(plain(name)) for each in (_EXPERIMENT, _SENSOR))
        is_text = cells.dtype.kind not in "fiub"
        if is_ordered and not (is_named or is_text):
            continue
        try:
            groups, labels = pd.factorize(cells)
        except TypeError:  # cells that hold lists, say
            continue
        if (groups < 0).any():
            if not (is_named or is_text) or groups[0] < 0 or np.count_nonzero(groups >= 0) > len(labels):
                continue
            groups = np.maximum.accumulate(groups)  # each label is written once, on the first of its rows
        if len(labels) < 2 or len(labels) == len(cells) or not moments.any():
            continue
        if is_named and (2 * len(labels) <= len(cells) or not is_ordered):
            return name
        is_stepping = (steps >= 0).all() and not np.diff(groups)[steps > 0].any()  # as an input, given on both sides
        if is_stepping or np.median(np.bincount(groups)) < 2:
            continue
        if _start_again(groups, times) or _share_times(groups, moments) or (is_text and _take_turns(groups, readings)):
            return name
    return None


def _start_again(groups: np.ndarray, times: np.ndarray) -> bool:
    """Whether the groups lie one below the other, and the time turns back between them and nowhere else."""
    steps, changes = np.diff(times), np.diff(groups) != 0
    direction = np.sign(steps[~changes].sum())
    back = direction * steps < 0
    return bool((np.diff(groups) >= 0).all() and 2 * back[changes].sum() >= changes.sum() and not back[~changes].any())


def _share_times(groups: np.ndarray, moments: np.ndarray) -> bool:
    """Whether most times come in several groups, and more evenly than replicates of a count would by chance."""
    pairs, rows = np.unique(moments * (groups.max() + 1) + groups, return_counts=True)
    at_each_time = np.bincount(pairs // (groups.max() + 1))
    is_even = np.bincount(rows).max() >= 0.9 * len(rows) and len(pairs) >= 0.5 * len(at_each_time) * (groups.max() + 1)
    return bool(is_even and np.mean(at_each_time > 1) > 0.5)


def _take_turns(groups: np.ndarray, readings: np.ndarray) -> bool:
    """Whether a lone column of readings jumps from row to row with the label, as in a logger's file."""
    if readings.shape[1] != 1 or len(groups) < 6 or np.mean(np.diff(groups) != 0) < 0.5:
        return False
    values = pd.Series(readings[:, 0])
    return bool(values.diff().abs().median() > 5 * values.groupby(groups).diff().abs().median())


def merge_warning(name: str, *, from_file: bool) -> str:
    """For a table whose column `name` was passed over."""
    runs = f"experiment={name!r} to read_data" if from_file else f"dict(list(data.groupby({name!r})))"
    sensors = f"long=({name!r}, 'VALUES') to read_data" if from_file else f"data.pivot(columns={name!r}, values=...)"
    remedies = [
        f"If it names the {what}, pass {remedy}{'' if from_file else f', or read the file with {option}='}."
        for what, remedy, option, other in (
            ("experiment", runs, "experiment", _SENSOR),
            ("sensor of each line", sensors, "long", _EXPERIMENT),
        )
        if not other.fullmatch(plain(name))
    ]
    drop = f" with columns={{{name!r}: None}}" if from_file else ""
    return (
        f"The column {name!r} seems to divide the table into groups, which are merged into one record. "
        f"{' '.join(remedies)} If they are replicates of one run, drop that column{drop}."
    )
