"""The columns of a dosing record in NONMEM's layout: what they mean, and what a model reads of them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcefilt.io.cells import holds_labels, rough_numbers
from pcefilt.io.censoring import sign_column
from pcefilt.io.names import listing, match_columns, plain
from pcefilt.io.table import Table
from pcefilt.runtime.errors import DataError

DOSE_COLUMNS = ("AMT", "EVID", "CMT", "RATE", "II", "ADDL", "SS")
"""The last inputs of a model with doses. They have values at the rows of doses and resets, and nowhere else."""

READING, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)
"""The values of EVID."""

MODELLED_RATE = -1
MODELLED_DURATION = -2

DOSE_NUMBER = "dose number"
"""The column that counts a subject's rows of doses and resets so far. It shows whether a filter has dropped any."""

SOURCES = {"Line": "source line", "Row": "source row"}
"""The column that says where each row came from, in a file or in a DataFrame."""

_NUMERIC = (*DOSE_COLUMNS, "MDV")


class Provenance(NamedTuple):
    """Where each row of a record came from, for error messages.

    Its `numbers` count what the `word` says, such as "Line". `lost` is the number of doses up to each row that have
    been filtered out of the table since it was read.
    """

    word: str
    numbers: np.ndarray
    lost: np.ndarray

    def take(self, rows: np.ndarray) -> Provenance:
        return Provenance(self.word, self.numbers[rows], self.lost[rows])

    def place(self, row: int) -> str:
        return f"{self.word} {self.numbers[row]}"


def takes_doses(inputs: Sequence[str]) -> bool:
    """Tell whether these are the inputs of a model with doses."""
    return tuple(inputs[-len(DOSE_COLUMNS) :]) == DOSE_COLUMNS


def find_column(labels: Iterable[object], name: str) -> str | None:
    """Return the label that spells `name` exactly, or else in another letter case, or None."""
    return match_columns([name], map(str, labels)).get(name)


def refuse_rows(cells: pd.DataFrame, is_faulty: Any, problem: str, values: np.ndarray | None = None) -> None:
    """Raise an error at the first row that `is_faulty`. Its entry in `values` fills the braces in `problem`."""
    if is_faulty.any():
        row = is_faulty.argmax()
        text = problem if values is None else problem.format(f"{values[row]:g}")
        raise DataError(f"{cells.index.name} {cells.index[row]} {text}")


def dose_columns(table: Table) -> dict[str, np.ndarray]:
    """Return the `DOSE_COLUMNS` and MDV as checked numbers, with zero for a blank. A blank EVID is worked out."""
    cells = table.cells
    given = {}
    for name in _NUMERIC:
        label = find_column(cells, name)
        if label is None or (name == "CMT" and _has_names(cells[label])):
            given[name] = np.full(len(cells), np.nan)
        else:
            given[name] = table.numbers(cells[label])
    columns = {name: np.nan_to_num(values) for name, values in given.items()}
    gives_drug = (columns["AMT"] != 0) | (columns["SS"] != 0)
    columns["EVID"] = np.where(np.isnan(given["EVID"]), np.where(gives_drug, DOSE, READING), given["EVID"])
    _check_codes(cells, columns)
    _check_doses(cells, columns, is_blank=np.isnan(given["AMT"]))
    return columns


def _has_names(column: pd.Series) -> bool:
    return bool(column.notna().any()) and holds_labels(column)


def is_dose_or_reset(events: np.ndarray) -> np.ndarray:
    return np.isin(events, (DOSE, RESET, RESET_AND_DOSE))


def _check_codes(cells: pd.DataFrame, columns: dict[str, np.ndarray]) -> None:
    meanings = {
        "EVID": (range(5), "0 (reading), 1 (dose), 2 (other), 3 (reset) or 4 (reset and dose)"),
        "MDV": (range(2), "0, or 1 where DV is no reading"),
        "SS": (range(3), "0, 1 (the steady state replaces the states) or 2 (it is added to them)"),
    }
    for name, (codes, meaning) in meanings.items():
        values = columns[name]
        refuse_rows(cells, ~np.isin(values, codes), f"has {name} = {{}}. It must be {meaning}.", values)
    for name in ("AMT", "II", "ADDL"):
        refuse_rows(cells, columns[name] < 0, f"has a negative {name}, {{}}. Correct it.", columns[name])
    for name in ("ADDL", "CMT"):
        refuse_rows(cells, columns[name] % 1 != 0, f"has {name} = {{}}. It must be a whole number.", columns[name])
    rate = columns["RATE"]
    refuse_rows(
        cells,
        (rate < 0) & ~np.isin(rate, (MODELLED_RATE, MODELLED_DURATION)),
        "has RATE = {}. It must be 0 (bolus), positive, -1 (the model's rate) or -2 (the model's duration).",
        rate,
    )
    refuse_rows(
        cells,
        columns["CMT"] < 0,
        "has CMT = {}, which switches a compartment off. That is not supported. To empty one, use a pf.Event.",
        columns["CMT"],
    )


def _check_doses(cells: pd.DataFrame, columns: dict[str, np.ndarray], is_blank: np.ndarray) -> None:
    amount = columns["AMT"]
    rate = columns["RATE"]
    has_interval = columns["II"] > 0
    is_dose = np.isin(columns["EVID"], (DOSE, RESET_AND_DOSE))
    is_steady = is_dose & (columns["SS"] > 0)
    is_constant = is_steady & (amount == 0) & (rate != 0)
    refuse_rows(cells, ~is_dose & (amount > 0), "has AMT = {}, but its EVID is not that of a dose, 1 or 4.", amount)
    refuse_rows(cells, is_dose & is_blank & ~is_constant, "is a dose without an AMT. Fill it in, with 0 for a placebo.")
    refuse_rows(cells, is_dose & (columns["ADDL"] > 0) & ~has_interval, "has ADDL, but no interval II. Fill that in.")
    refuse_rows(
        cells,
        is_steady & (amount > 0) & ~has_interval,
        "has SS, but no interval II. Fill that in. A steady infusion has AMT = 0 and a RATE.",
    )
    refuse_rows(
        cells,
        is_constant & (has_interval | (rate == MODELLED_DURATION)),
        "has SS and AMT = 0, and so is a steady infusion. It needs II = 0, and a RATE that is positive or -1.",
    )
    refuse_rows(
        cells,
        is_dose & (amount == 0) & (rate > 0) & ~is_steady,
        "has a RATE, but AMT = 0. Give the amount of the whole infusion, or SS = 1 for a steady one.",
    )
    compartment = find_column(cells, "CMT")
    if compartment is not None and _has_names(cells[compartment]):
        refuse_rows(
            cells,
            is_dose & cells[compartment].notna(),
            "has a name as its CMT. Replace the names by the numbers that are the keys of the model's doses=.",
        )


def kinds_of_reading(cells: pd.DataFrame, is_read: np.ndarray) -> pd.Series | None:
    """Return the column that says what each row measures: DVID or YTYPE, or else CMT. It is None if there is none."""
    for name in ("DVID", "YTYPE", "CMT"):
        label = find_column(cells, name)
        if label is None:
            continue
        column = cells[label]
        if name == "CMT":  # In the row of a dose it says where that goes.
            column = column.mask(_is_nonzero(cells, "AMT") | _is_nonzero(cells, "EVID"))
        if column[is_read].notna().any():
            names = {kind: _kind_name(kind) for kind in column.dropna().unique()}
            return column.map(names)
    return None


def _is_nonzero(cells: pd.DataFrame, name: str) -> np.ndarray:
    """Return which rows have a number other than zero in a column, which may be absent or faulty."""
    labels = [label for label in cells if str(label).strip().upper() == name]
    if not labels:
        return np.zeros(len(cells), bool)
    numbers = rough_numbers(cells[labels[0]].reset_index(drop=True))
    return numbers.reindex(range(len(cells)), fill_value=0).to_numpy() != 0


def _kind_name(kind: object) -> str:
    return f"{kind:g}" if isinstance(kind, int | float | np.number) else str(kind)


def refuse_pooling(cells: pd.DataFrame, sensors: Collection[str]) -> None:
    """Refuse a sensor named DV if the column DV holds readings of several kinds."""
    label = find_column(cells, "DV")
    if label is None or "dv" not in map(plain, sensors):
        return
    is_read = cells[label].notna().to_numpy()
    kinds = kinds_of_reading(cells, is_read)
    if kinds is None or kinds[is_read].nunique() < 2:
        return
    found = kinds[is_read].dropna().unique()
    names = [f"DV{kind}" if kind.isdigit() else kind for kind in found]
    raise DataError(
        f"DV holds several kinds of reading, as its {kinds.name} is {listing(found)}. Give the model a sensor for "
        f"each kind that it is to fit, in place of DV: {listing(names)}. Or keep only the doses and one kind, as with "
        f"data[data.DV.isna() | (data.{kinds.name} == {found[0] if found[0].isdigit() else repr(found[0])})]."
    )


def for_model(table: Table, sensors: Sequence[str], *, needs_doses: bool) -> tuple[Table, Provenance]:
    """Return one subject's table as a model with doses reads it, and where its rows came from."""
    cells = table.cells
    for word, name in SOURCES.items():
        if name in cells and cells[name].notna().all():
            cells = cells.set_axis(pd.Index(cells[name].astype(int), name=word))
    table = replace(table, cells=cells)
    if needs_doses and find_column(cells, "AMT") is None:
        raise DataError(
            f"The model has doses, but the data have no column AMT. Their columns are {listing(cells)}. Put the "
            "amounts under that name, and read a file with pf.read_dosing."
        )
    columns = dose_columns(table)
    is_event = is_dose_or_reset(columns["EVID"])
    changed = {name: np.where(is_event, columns[name], np.nan) for name in DOSE_COLUMNS}
    changed |= _readings(table, sensors, columns)
    consumed = {find_column(cells, name) for name in (*_NUMERIC, "DV")}
    kept = {label: cells[label] for label in cells if label not in consumed}
    lost = np.zeros(len(cells))
    if DOSE_NUMBER in cells:
        counted = cells[DOSE_NUMBER].to_numpy(float)
        lost = np.fmax.accumulate(np.append(0.0, counted - np.cumsum(is_event)))[1:]
    provenance = Provenance(str(cells.index.name), cells.index.to_numpy(), lost)
    return replace(table, cells=pd.DataFrame(kept | changed, cells.index)), provenance


def _readings(table: Table, sensors: Sequence[str], columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the column DV, or one for each sensor that is named after a kind of reading."""
    cells = table.cells
    label = find_column(cells, "DV")
    if label is None:
        return {}
    read = table.readings({label: "DV"})
    if sign_column("DV") in cells:
        read[sign_column("DV")] = cells[sign_column("DV")].to_numpy(float)
    # A simulation may have a reading in the row of a dose, but a zero there only fills the cell.
    is_filler = (columns["MDV"] == 1) | ((columns["EVID"] != READING) & (read["DV"] == 0))
    read["DV"] = np.where(is_filler, np.nan, read["DV"])
    is_read = ~np.isnan(read["DV"])
    refuse_pooling(cells[is_read], sensors)
    if not is_read.any():
        return {sensor: read["DV"] for sensor in sensors if sensor not in cells or sensor == label}
    kinds = kinds_of_reading(cells, is_read)
    if kinds is None or "dv" in map(plain, sensors):
        return read
    by_kind = {}
    for sensor in sensors:
        spellings = {plain(sensor), plain(sensor).removeprefix("dv")}
        is_own = kinds.map(plain, na_action="ignore").isin(spellings).to_numpy()
        if sensor not in cells and is_own.any():
            by_kind[sensor] = np.where(is_own, read["DV"], np.nan)
            if sign_column("DV") in read:
                by_kind[sign_column(sensor)] = np.where(is_own, read[sign_column("DV")], 0.0)
    return by_kind or read


def is_dosing_record(cells: pd.DataFrame, *, is_handled: bool) -> bool:
    """Tell whether a table is in NONMEM's layout, and would be misread as plain columns.

    A table `is_handled` if the user has said how to use its columns. It then counts only if it has values that plain
    columns would get wrong: a DV that is no reading, or SS, ADDL or RATE.
    """
    labels = {str(label).strip().upper(): label for label in cells}
    if "AMT" not in labels or "DV" not in labels:
        return False
    if not is_handled and not labels.keys().isdisjoint(["ID", "MDV", *DOSE_COLUMNS[1:]]):
        return True
    is_no_reading = (
        _is_nonzero(cells, "MDV") | _is_nonzero(cells, "EVID") | (_is_nonzero(cells, "AMT") & ~_is_nonzero(cells, "DV"))
    )
    has_filler = (is_no_reading & cells[labels["DV"]].notna().to_numpy()).any()
    return bool(has_filler) or any(_is_nonzero(cells, name).any() for name in ("SS", "ADDL", "RATE"))
