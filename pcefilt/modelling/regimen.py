"""The doses of a run as plain numbers, and the stretch of it that repeats before a periodic start."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp

from pcefilt.io.dosing import DOSE_COLUMNS, MODELLED_DURATION, MODELLED_RATE, RESET
from pcefilt.modelling.doses import ANY_COMPARTMENT, Dose
from pcefilt.runtime.errors import ModelError

REPLACES = 1
ADDS = 2
"""The values of SS: the steady state replaces the states, or is added to them."""


class Train(NamedTuple):
    """A train of equal doses at ``time + k * interval``, for each whole k from `first` to `last`.

    Each row of a dosing record that gives a dose or a reset makes one train.

    Attributes
    ----------
    solver_time : float
        When the solver meets the row. No dose has an effect before it.
    since : float
        Only the doses that arrive after this time are applied, as the states already include the earlier ones.
    route : int
        The place of its `Dose` among the model's.
    rate : float
        The row's RATE. With an `amount` of zero and a `steady` state, it is that of a constant infusion until `time`.
    steady : int
        The row's SS: 0, `REPLACES` or `ADDS`.
    resets : bool
        Whether the row resets the states first.
    inputs : tuple of float
        The values of the model's inputs in its row.
    """

    time: float
    solver_time: float
    since: float
    route: int
    amount: float
    rate: float
    interval: float
    first: float
    last: float
    steady: int
    resets: bool
    inputs: tuple[float, ...]

    @classmethod
    def of_row(cls, doses: Mapping[int, Dose], time: float, solver_time: float, inputs: Sequence[float]) -> Train:
        """Return the train of a row whose `inputs` end with the `DOSE_COLUMNS`."""
        row = dict(zip(DOSE_COLUMNS, inputs[-len(DOSE_COLUMNS) :], strict=True))
        only_resets = row["EVID"] == RESET
        steady = 0 if only_resets else int(row["SS"])
        has_past = steady > 0 and row["AMT"] > 0
        return cls(
            time,
            solver_time,
            since=time - margin(time, row["II"]) if has_past else -math.inf,
            route=0 if only_resets else list(doses).index(compartment(doses, row["CMT"])),
            amount=row["AMT"],
            rate=row["RATE"] if row["AMT"] > 0 or steady else 0.0,
            interval=row["II"],
            first=-math.inf if has_past else 0.0,
            last=row["ADDL"] if row["AMT"] > 0 else -1.0,
            steady=steady,
            resets=row["EVID"] >= RESET,
            inputs=tuple(inputs),
        )

    def shifted(self, shift: float) -> Train:
        return self._replace(time=self.time + shift, solver_time=self.solver_time + shift, since=self.since + shift)

    def timing(self, dose: Dose) -> list[sp.Expr]:
        """Return the formulas of `dose` that decide when the doses of this train begin and end."""
        if self.last < self.first:
            return []
        if self.rate == MODELLED_DURATION:
            return [dose.lag, dose.duration]
        if self.rate == MODELLED_RATE:
            return [dose.lag, dose.fraction, dose.rate]
        return [dose.lag, dose.fraction] if self.rate > 0 else [dose.lag]


def compartment(doses: Mapping[int, Dose], stated: float) -> int:
    """Return the key in `doses` for a row's CMT. A blank CMT, which is zero, means the only key, or else 1."""
    if ANY_COMPARTMENT in doses or (stated == 0 and len(doses) == 1):
        return next(iter(doses))
    return int(stated) or 1


def margin(time: float, period: float) -> float:
    """Return how long before `time` a period is taken to begin, so that no rounding moves an event out of it."""
    return 1e-12 * (abs(time) + period)


class Cycle(NamedTuple):
    """One period of a run, which repeats: a solver's `times` and `inputs`, and the `trains` of all its doses."""

    times: tuple[float, ...]
    inputs: tuple[tuple[float, ...], ...]
    trains: tuple[Train, ...]


@dataclass(frozen=True)
class Regimen:
    """The doses of a run, and what else a solver needs besides its rows.

    Attributes
    ----------
    trains : tuple of Train
        The doses and resets, in order. A dose may arrive long after its row, so none is ever dropped.
    baseline : tuple of (str, sympy.Expr)
        The values that a reset gives the states, for those whose initial value is a number or a formula.
    cycle : Cycle or None
        The first period, if the run started on a periodic orbit.
    layout : tuple
        The model's inputs and the keys of its doses. The trains refer to both by position.
    """

    trains: tuple[Train, ...] = ()
    baseline: tuple[tuple[str, sp.Expr], ...] = ()
    cycle: Cycle | None = None
    layout: tuple[str | int, ...] = ()

    def for_model(self, inputs: Sequence[str], doses: Mapping[int, Dose]) -> Regimen:
        """Return the regimen with which a model continues. A model without doses ignores any that are under way."""
        if not doses:
            return Regimen(cycle=self.cycle)
        layout: tuple[str | int, ...] = (*inputs, *doses)
        if self.trains and layout != self.layout:
            raise ModelError(
                "The prior is a state whose doses may still be under way, but this model has other inputs or other "
                "keys in doses= than the one that gave them. Give both models the same."
            )
        return replace(self, layout=layout)

    def followed_by(self, trains: Sequence[Train]) -> Regimen:
        return replace(self, trains=(*self.trains, *trains))

    def shifted(self, shift: float) -> Regimen:
        return replace(self, trains=tuple(train.shifted(shift) for train in self.trains))
