"""Refuses to read a table as one record if a column seems to tell several experiments or sensors apart.

Fitting several runs as one would silently give a wrong answer. The signs of such a column are its name, times that
start again or repeat with each of its labels, labels that count or take turns, and pauses between numbered blocks.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pcefilt.io.cells import holds_labels, rough_numbers
from pcefilt.io.names import is_error_bar, is_time_name, plain
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option, worded

_NUMBERED = r"[ _.-]?(id|no\.?|nr\.?|num|number|name|label|#)"
_RUNS = (
    "run|exp|expt|experiment|trial|batch|subject|subj|patient|participant|individual|animal|mouse|rat|replicate|rep|"
    "group|cohort|series|data ?set|scenario|well|flask|specimen|site|station|versuch|id"
)
# Numbers under these names may as well be readings or inputs.
_SETTINGS = "condition|treatment|sample|test|case|strain|culture|plate|reactor|tank|device|country|region|location"
_SENSORS = "sensor|variable|observable|channel|analyte|species|quantity|signal|tag|dvid"
EXPERIMENT = re.compile(f"({_RUNS}|{_SETTINGS})({_NUMBERED})?")
_GROUP = re.compile(rf"({_RUNS}|{_SETTINGS}|{_SENSORS})({_NUMBERED})?|.+[ _]id")
_IDENTIFIER = re.compile(rf"{_RUNS}|dvid|({_RUNS}|{_SETTINGS}|{_SENSORS}){_NUMBERED}|.+[ _]id")
_SERIAL = re.compile(r"(?i)a b( [c-z])*|([^\W\d]+[ -]?)\d+( \2\d+)+")
_WITHIN_A_RUN = re.compile(
    r"(.*[ _])?(phase|stage|step|cycle|segment|period|mode|gear|shift|season|quarter|weekday|status|state|flag|quality)"
)


def refuse_groups(
    cells: pd.DataFrame, times: pd.Series, suspects: list[str], readings: list[str], inputs: Collection[str] = ()
) -> None:
    """Refuse rows that one of the `suspects` columns divides into several records.

    The columns of `readings` show whether a row holds a measurement. One of the `inputs` is not suspected for its name.
    """
    # The column of readings with the most distinct values is used, as a dose or a flag has few.
    richest = sorted(readings, key=lambda name: (is_error_bar(name), -cells[name].nunique()))[:2] if suspects else []
    for name in suspects:
        column = cells[name]
        others = [other for other in richest if other != name]
        if not others or is_error_bar(name) or not 1 < column.nunique() < len(column) * 0.75:
            continue
        labels = column.ffill() if column.dropna().is_unique else column  # a name may be on its first row alone
        rows = pd.DataFrame({"label": labels, "time": pd.to_numeric(times).astype(float)}).dropna()
        # Lines of doses, or of other sensors, are no second record.
        measured = rows.assign(reading=rough_numbers(cells[others[0]])).dropna()
        is_input = name in inputs
        is_named_like_a_group = not is_input and _is_named_like_a_group(plain(name), rows)
        if is_named_like_a_group or _has_several_records(name, measured, is_input=is_input):
            to_reader = worded(python=" to read_data", command="")
            or_grouped = worded(python=f"{to_reader}, or fit data.groupby({name!r})", command="")
            raise DataError(
                f"The column {name!r} seems to divide the rows into several records. If it names the experiment, pass "
                f"{option('experiment', name)}{or_grouped}. If it names the sensor of each line, pass "
                f"{option('long', (name, others[0]))}{to_reader}. If the rows are one record or replicates of one, "
                f"drop that column ({option('columns', {name: None})}). If it is a dose, give it rows of its own."
            )


def _is_named_like_a_group(name: str, rows: pd.DataFrame) -> bool:
    """Tell whether the labels suit a `name` such as run or sensor, and two of them each span some time."""
    labels = rows["label"]
    if sum(rows.groupby("label")["time"].nunique() > 1) < 2:
        return False
    if holds_labels(labels):
        return bool(_GROUP.fullmatch(name))
    if _IDENTIFIER.fullmatch(name):
        return not any(rough_numbers(labels) % 1)
    return bool(EXPERIMENT.fullmatch(name)) and _count_from_one(labels)


def _has_several_records(name: str, rows: pd.DataFrame, *, is_input: bool) -> bool:
    """Tell whether the times come again with each label or, unless it `is_input`, the labels have a telling pattern."""
    labels = rows["label"]
    groups, distinct = pd.factorize(labels)
    if len(distinct) < 2 or labels.value_counts().median() < 2:
        return False
    steps = np.diff(rows["time"])
    is_new_label = np.diff(groups) != 0
    steps_between = steps[is_new_label]
    steps_within = steps[~is_new_label]
    if min(steps) >= 0 and not any(steps_between):  # an input is given on both sides of each jump
        return False
    is_in_blocks = len(steps_between) < len(distinct)
    direction = sum(steps_within)
    if is_in_blocks and any(steps_between * direction < 0) and all(steps_within * direction >= 0):
        return True  # the time starts again with a label
    pairs = rows.value_counts(["label", "time"])
    if pairs.nunique() == 1 and len(pairs) > 0.75 * len(distinct) * rows["time"].nunique():
        return True  # most times come with every label
    if is_input or is_time_name(name) or _WITHIN_A_RUN.fullmatch(plain(name)):
        return False
    if not is_in_blocks:
        return _take_turns(name, groups, rows)
    if holds_labels(labels):
        return bool(_SERIAL.fullmatch(" ".join(sorted(map(str, distinct)))))
    has_pauses = min(abs(steps_between)) > 3 * np.median(abs(steps))
    return has_pauses and _count_from_one(labels)


def _take_turns(name: str, groups: np.ndarray, rows: pd.DataFrame) -> bool:
    """Tell whether the labels cycle, as a logger's channels do. A cycle of 7 or 12 is taken for weekdays or months."""
    count = groups.max() + 1
    if len(groups) < 3 * count or count in (7, 12) or np.mean(groups[count:] == groups[:-count]) < 0.8:
        return False
    # Numbers may be an input that switches, unless the reading jumps with them.
    readings = rows["reading"]
    jumps = readings.diff().abs().median() > 5 * readings.diff(count).abs().median()
    return holds_labels(rows["label"]) or (
        _count_from_one(rows["label"]) and bool(jumps or _GROUP.fullmatch(plain(name)))
    )


def _count_from_one(labels: pd.Series) -> bool:
    """Tell whether numbers count from 1, unlike the 0 and 1 of a switch."""
    return set(rough_numbers(labels)) == set(range(1, labels.nunique() + 1))
