"""The doses of a run as the kernels need them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from pcefilt.modelling.regimen import REPLACES, Regimen, Train
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol, symbol_names
from pcefilt.modelling.totals import total_names
from pcefilt.runtime.errors import ModelError


class DoseUse(NamedTuple):
    """What the doses of one run ask of a model. It decides which methods suit the run, and changes no kernel.

    Attributes
    ----------
    timing : frozenset of sympy.Expr
        The formulas that decide when doses begin and end.
    has_steady_state : bool
    baseline : tuple of sympy.Expr
        The value of each state after a reset. It is empty if there is no reset.
    """

    timing: frozenset[sp.Expr] = frozenset()
    has_steady_state: bool = False
    baseline: tuple[sp.Expr, ...] = ()

    @classmethod
    def of(
        cls, model: SymbolicModel, regimen: Regimen | None, uncertain: Collection[str], known: Mapping[str, float]
    ) -> DoseUse:
        if regimen is None or not regimen.trains:
            return cls()
        doses = list(model.doses.values())
        timing = frozenset(formula for train in regimen.trains for formula in train.timing(doses[train.route]))
        has_reset = any(train.resets for train in regimen.trains)
        baseline = _baseline(model, regimen, uncertain, known) if has_reset else ()
        return cls(timing, any(train.steady for train in regimen.trains), baseline)


NO_DOSES = DoseUse()


def _baseline(
    model: SymbolicModel, regimen: Regimen, uncertain: Collection[str], known: Mapping[str, float]
) -> tuple[sp.Expr, ...]:
    values = {name: real_symbol(name) for sensor in model.totals for name in total_names(sensor)}
    available = {*model.parameters, *uncertain, *model.inputs, model.time}
    numbers = {real_symbol(name): sp.Float(value) for name, value in known.items() if name not in available}
    for name, formula in regimen.baseline:
        if symbol_names([formula]) <= available.union(known):
            values[name] = formula.xreplace(numbers)
    for name in model.states:
        if name not in values:
            raise ModelError(
                f"A reset (EVID 3 or 4) takes {name!r} back to its initial value, so the prior must give that as a "
                f"number or a formula of parameters. If it is unknown, write {{{name}: {name}0, {name}0: its prior}}."
            )
    return tuple(values[name] for name in model.states)


def dose_formulas(model: SymbolicModel) -> list[sp.Expr]:
    """Return the lag, fraction, rate and duration of each route in turn."""
    options = ("lag", "fraction", "rate", "duration")
    return [dose.formulas.get(option, sp.S.Zero) for dose in model.doses.values() for option in options]


def train_table(model: SymbolicModel, trains: Sequence[Train]) -> np.ndarray:
    """Return a row for each train, with the columns that `stepping.doses` names, and then its inputs."""
    states = [model.states.index(dose.state) for dose in model.doses.values()]
    rows = []
    oldest = 0
    for number, train in enumerate(trains):
        if train.resets or train.steady == REPLACES:
            oldest = number
        rows.append([*train[:-1], states[train.route], oldest, *train.inputs])
    return np.array(rows, float)


def free_states(model: SymbolicModel) -> list[bool]:
    """Return which states take a steady state. A constant has its own, and one that no rate reads only grows."""
    read = symbol_names(model.equations.values())
    return [name in read and not rate.is_zero for name, rate in model.equations.items()]
