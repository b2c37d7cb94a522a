"""Finds the column that holds the time. A column is taken only if no other could be the time."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pcefilt.io.cells import CLOCK, holds_dates, holds_labels, rough_numbers
from pcefilt.io.names import is_time_name, listing, plain, split_unit
from pcefilt.io.stamps import TimeOptions, read_stamps
from pcefilt.io.table import UNNAMED_INDEX, Table
from pcefilt.io.units import SECONDS, find_unit
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option, worded

_COUNTER = re.compile(
    r"(sample|point|pt|row|line|record|reading|obs|index|id|no|nr)\.?[ _]?(id|no\.?|nr\.?|number|#)?|#|unnamed: 0"
)
_SAYS_TIME = re.compile(r"(?i)(\b|_)(date|time|timestamp)(\b|_)")
# Short units count only in brackets and in lower case, as pos_y is not in years, nor P (W) in weeks.
_UNIT_OF_TIME = re.compile(
    r"(^|[(\[]| / | in )([nµμum]?s|min|h|d)([)\]]| \()"
    r"|(?i:(^|[(\[_ ])(secs?|seconds?|mins|minutes?|hrs|hours?|days?|weeks?|months?|years?)([)\]]| \())"
)
# These are the reasons to take a column for the time, from the weakest to the strongest.
_HAS_A_UNIT, _HOLDS_DATES, _NAMED_LIKE_A_TIME, _NAMED_TIME = range(1, 5)


def find_time(table: Table, options: TimeOptions, used: Collection[str] = ()) -> list[str]:
    """Return the column that holds the time, or those that spell it together, such as a date and a clock time.

    The columns that the model has `used` are not considered.
    """
    first = table.cells[table.cells.columns[0]]
    is_indexed = table.source == "indexed"
    if is_indexed and (first.name == table.attrs.get("time_column") or _time_likeness(table, first)):
        return [first.name]
    free = {name: table.cells[name] for name in table.cells if name not in used}
    likeness = {name: _time_likeness(table, column) for name, column in free.items()}
    candidates = sorted((name for name in free if likeness[name] > _HAS_A_UNIT), key=lambda name: -likeness[name])
    if is_indexed and not _is_counter(table, first) and not holds_labels(first):
        _refuse_rivals_of_index(table, first, candidates)
        return [first.name]
    best, *rivals = candidates or [_unnamed_time(table, free, list(filter(likeness.get, free)))]
    _refuse_runs_side_by_side(table, best, free)
    parts = _parts_of_a_date(table, candidates)
    if parts:
        return parts
    for rival in rivals:
        if _contradicts(table, options, free[rival], free[best], is_as_likely=likeness[rival] == likeness[best]):
            raise _unclear_time(table, candidates)
    if not options.unit and holds_dates(free[best]):
        # Numbers that count the same time as the dates need no time_unit.
        for rival in rivals:
            if not holds_dates(free[rival]) and _agree(table, options, best, rival):
                return [rival]
    return [best]


def _time_likeness(table: Table, column: pd.Series) -> int:
    """Return the strongest reason to take a column for the time, or 0 if there is none."""
    name = column.name
    is_dated = holds_dates(column)
    if not is_dated and (holds_labels(column) or not column.count()):
        return 0
    if is_time_name(name):
        return _NAMED_TIME if split_unit(name)[0] in ("t", "time") else _NAMED_LIKE_A_TIME
    if is_dated:
        return _HOLDS_DATES
    return _HAS_A_UNIT if _UNIT_OF_TIME.search(f"{name} ({table.units.get(name)})") else 0


def _refuse_rivals_of_index(table: Table, index: pd.Series, candidates: list[str]) -> None:
    """Refuse an index beside a different time. An index without a name may have been computed from dates."""
    for name in candidates:
        column = table.cells[name]
        is_its_source = index.name == UNNAMED_INDEX and holds_dates(column)
        if not is_its_source and column.nunique() > 1 and not np.array_equal(column, index):
            raise _unclear_time(table, [index.name, name])


def _refuse_runs_side_by_side(table: Table, best: str, free: dict[str, pd.Series]) -> None:
    """Refuse columns such as ``time 1`` and ``time 2``, which belong to different runs."""
    stems = {name: re.sub(r"[\d.#\s_]", "", name) for name in free}
    twins = [name for name in free if stems[name] == stems[best] and not free[name].equals(free[best])]
    if twins and is_time_name(stems[best]):
        raise _unclear_time(table, [best, *twins], "It has several time columns.")


def _parts_of_a_date(table: Table, candidates: list[str]) -> list[str]:
    """Return a day and a clock time, or a year, a month and perhaps more, if the time is spelled in that way."""
    clocks = []
    days = []
    for name in candidates:
        column = table.cells[name].dropna()
        cell = str(column.iloc[0]).removesuffix(" 00:00:00")
        if CLOCK.fullmatch(cell):
            clocks.append(name)
        elif holds_dates(column) and ":" not in cell:
            days.append(name)
    stems = {split_unit(name)[0]: name for name in candidates}
    calendar = [stems[part] for part in ("year", "month", "week", "day") if part in stems]
    if {"year", "month"} <= stems.keys() and {*calendar, *clocks} == {*candidates}:
        return calendar + clocks
    parts = (days or calendar) + clocks
    if len(clocks) != 1 or parts == clocks or candidates[0] not in parts:
        return []
    if len(parts) > 2 or not (days or "day" in stems):
        raise _unclear_time(table, candidates)
    return parts


def _contradicts(table: Table, options: TimeOptions, rival: pd.Series, best: pd.Series, *, is_as_likely: bool) -> bool:
    """Tell whether a `rival` column says something about the time that the `best` one does not."""
    pairs = pd.concat([best, rival], axis=1).dropna().drop_duplicates()
    if not pairs[best.name].is_unique:  # the rival divides a time, as hours divide a day
        return True
    must_agree = is_as_likely and holds_dates(rival) == holds_dates(best)
    if not holds_dates(best):
        unit = SECONDS.get(find_unit(table.time_unit(best.name)) or options.unit or "", np.inf)
        rival_unit = SECONDS.get(find_unit(table.time_unit(rival.name)) or "", 0)
        span, rival_span = (np.ptp(rough_numbers(pairs[name])) for name in pairs)
        if (rival_span - 1) * rival_unit > (span + 1) * unit:  # the rival lasts longer, even if both were rounded
            return True
        # A rival that never returns to a value may be the time, if the best column goes up and down.
        blocks, _ = pd.factorize(rival.dropna())
        if blocks.any() and min(np.diff(blocks)) >= 0 and not _is_sorted(best):
            must_agree = True
    return must_agree and not _agree(table, options, best.name, rival.name)


def _agree(table: Table, options: TimeOptions, *names: str) -> bool:
    """Tell whether two columns count the same time, apart from their origins and units."""
    first, second = (pd.to_numeric(read_stamps(table, [name], options).values) for name in names)
    with np.errstate(all="ignore"):
        return second.nunique() == 1 or first.corr(second) > 0.9999


def _unnamed_time(table: Table, free: dict[str, pd.Series], with_unit: list[str]) -> str:
    """Find the time where no column is named like one or holds dates.

    It may be the first column, a sorted column `with_unit` of time, or a DataFrame's index. Only one of them may
    qualify.
    """
    numeric = []
    for name, column in free.items():
        if not holds_labels(column):
            numeric.append(name)
        elif _SAYS_TIME.search(name) or (table.source != "file" and is_time_name(name)):
            return name  # reading it will name the faulty cell
    candidates = [name for name in with_unit if _is_sorted(free[name]) and free[name].nunique() > 1]
    first, *others = table.cells
    if table.source == "indexed":
        candidates = candidates or [first]
        is_first_likely = False
    elif table.source == "file":
        is_first_likely = first in with_unit or (first in numeric and _is_sorted(free[first]))
    else:
        rising = [name for name in numeric if _rises_unlike(free[name], free[first])]
        if table.source == "numbered" and not rising + with_unit:
            return first
        # Any column of a DataFrame may come after its row numbers, so that one needs more than being sorted.
        first, *others = others or [first]
        is_first_likely = first in rising and _is_evenly_spaced(free[first])
    if is_first_likely and first not in candidates:
        has_no_rival = not candidates and (len(others) == 1 or len(numeric) == 1)
        if has_no_rival or not _is_counter(table, free[first]):
            candidates.insert(0, first)
    if len(candidates) != 1 or (len(others) > 1 and _has_repeated_years(free[candidates[0]])):
        raise _unclear_time(table, candidates if len(candidates) > 1 else list(free), "No column is named like a time.")
    return candidates[0]


def _rises_unlike(column: pd.Series, row_numbers: pd.Series) -> bool:
    """Tell whether a column rises, in its own order or in that of the row numbers, without being those."""
    numbers = rough_numbers(column.set_axis(row_numbers))
    rises = numbers.is_monotonic_increasing or numbers.sort_index().is_monotonic_increasing
    return rises and column.nunique() > 1 and not np.array_equal(column, row_numbers)


def _is_evenly_spaced(column: pd.Series) -> bool:
    steps = np.diff(rough_numbers(column))
    return len(steps) > 1 and np.allclose(steps, steps[0])


def _is_counter(table: Table, column: pd.Series) -> bool:
    """Tell whether a column only numbers the rows. pandas and R leave the name of such a column empty."""
    if column.name == "column 1" and "column 2" not in table.cells:
        return all(np.diff(rough_numbers(column)) == 1)
    return bool(_COUNTER.fullmatch(plain(column.name)))


def _is_sorted(column: pd.Series) -> bool:
    numbers = rough_numbers(column)
    return numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing


def _has_repeated_years(column: pd.Series) -> bool:
    """Tell whether a column seems to hold years that another column divides into months or days."""
    numbers = rough_numbers(column)
    return numbers.isin(range(1800, 2100)).all() and not numbers.is_unique


def _unclear_time(table: Table, names: list[str], cause: str = "Its columns disagree about the time.") -> DataError:
    """Return the error that lists the columns which could be the time."""
    if names == [UNNAMED_INDEX]:
        return DataError("The data have no times. Pass (times, values), or add a column named 'time'.")
    if table.source == "file":
        remedy = (
            f"Choose with {option('time')}, which takes a list for a date in several columns, such as "
            f"{option('time', [0, 1])}. For runs side by side, add {option('columns')}. If the time runs across the "
            f"columns, pass {worded(python='transpose=True', command='--transpose')}."
        )
    else:
        remedy = (
            f"Choose a column, as in data.set_index({names[-1]!r}).rename_axis('time'), or the index with "
            "data.rename_axis('time'). Or pass (times, values)."
        )
    return DataError(f"{cause} The time could be in any of {listing(names)}. {remedy}")
