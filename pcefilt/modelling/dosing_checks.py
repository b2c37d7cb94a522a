"""Checks a dosing record against the model that is to take it."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pcefilt.io.dosing import DOSE_NUMBER, MODELLED_DURATION, MODELLED_RATE, RESET
from pcefilt.io.measurements import Measurements
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.regimen import compartment
from pcefilt.runtime.errors import DataError


def check_routes(model: BaseModel, table: Measurements) -> None:
    """Refuse a dose for which the model has no compartment, rate or duration, and SS under process noise."""
    if table.provenance is None:
        return
    columns = dict(zip(model.inputs, table.inputs.T, strict=True))
    for row in np.flatnonzero(~np.isnan(columns["AMT"]) & (columns["EVID"] != RESET)).tolist():
        place = table.provenance.place(row)
        key = compartment(model.doses, columns["CMT"][row])
        if key not in model.doses:
            raise DataError(
                f"{place} has a dose into the compartment {key}, but the model's doses= has only "
                f"{', '.join(map(str, model.doses))}. Add it there, or correct CMT."
            )
        dose = model.doses[key]
        for code, option in ((MODELLED_RATE, "rate"), (MODELLED_DURATION, "duration")):
            if columns["RATE"][row] == code and option not in dose.formulas:
                raise DataError(
                    f"{place} has RATE = {code}, which leaves the {option} to the model. State it, with "
                    f"pf.Dose({dose.state}, {option}=...) in doses=."
                )
        if columns["SS"][row] and model.diffusion:
            raise DataError(
                f"{place} has SS, but under process noise there is no one steady state. Give the earlier doses with "
                "ADDL, or drop diffusion=."
            )


def check_covariates(model: BaseModel, table: Measurements, held: Collection[str]) -> None:
    """Refuse a covariate without a value at the first time, unless one is `held` from before."""
    if table.provenance is None:
        return
    at_start = table.inputs[table.times == table.times[0]]
    for column, name in enumerate(model.own_inputs):
        is_missing = name not in held and np.isnan(at_start[:, column]).all()
        if is_missing and name not in model.triggers and model.depends_on(name):
            raise DataError(
                f"{table.provenance.place(0)} has no value of the covariate {name!r}, which the model needs from a "
                "subject's first row on. Fill it in, or leave out that subject."
            )


def check_no_lost_doses(table: Measurements, *, is_continued: bool) -> None:
    """Refuse a record from which rows of doses were filtered out. If it `is_continued`, earlier doses may be absent."""
    if table.provenance is None:
        return
    lost = table.provenance.lost
    has_lost = lost > (lost[0] if is_continued else 0)
    if has_lost.any():
        raise DataError(
            f"{table.provenance.place(int(has_lost.argmax()))} comes after a dose that is no longer in the table. It "
            "may have been lost in choosing rows. Keep the doses too, as with data[data.AMT.notna() | chosen]. If it "
            f"was left out on purpose, drop the column {DOSE_NUMBER!r}."
        )
