"""How doses enter a model."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import sympy as sp

from pcefilt.io.dosing import DOSE_COLUMNS
from pcefilt.modelling.events import Read
from pcefilt.modelling.symbols import name_of, symbol_names
from pcefilt.runtime.errors import ModelError, suggestion

ANY_COMPARTMENT = 0
"""The key of the one `Dose` of a model that takes all doses, whatever their CMT."""


@dataclass(frozen=True)
class Dose:
    """The way in which the doses of a dosing record enter a state. Use it in a model's `doses`.

    Each option is a number, or a formula of parameters and inputs, which may be unknown. It is evaluated with the
    inputs of the dose's own row, also for the doses that ADDL and SS add. It may not be negative or depend on a state.

    Parameters
    ----------
    state : sympy.Symbol or str
        The state that the amount is added to. It may not have bounds.
    lag : optional
        How long after its time a dose arrives, or an infusion begins. The default is 0.
    fraction : optional
        The share of AMT that arrives: the bioavailability. It shortens an infusion of a given rate, and slows one of
        a given duration. The default is 1.
    rate, duration : optional
        The rate of an infusion whose RATE is -1, and the duration of one whose RATE is -2. A record that has such a
        row needs the option.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = pf.Model({x: 0}, doses=pf.Dose(x, lag=2, fraction=0.5))
    >>> model.simulate({x: 0}, [0, 1, 3], inputs=pd.DataFrame({"AMT": [100]}, index=[0.0]))["x"].tolist()
    [0.0, 0.0, 50.0]
    """

    state: Any
    _: KW_ONLY
    lag: Any = 0
    fraction: Any = 1
    rate: Any = None
    duration: Any = None

    @property
    def formulas(self) -> dict[str, Any]:
        """The options that have a value, by name."""
        options = {"lag": self.lag, "fraction": self.fraction, "rate": self.rate, "duration": self.duration}
        return {name: value for name, value in options.items() if value is not None}

    def converted(self, convert: Callable[[Any], Any]) -> Dose:
        """Return the dose with `convert` applied to each of its `formulas`."""
        return Dose(self.state, **{name: convert(value) for name, value in self.formulas.items()})

    def __str__(self) -> str:
        usual = {"lag=0", "lag=0.0", "fraction=1", "fraction=1.0"}
        texts = [f"{name}={sp.sstr(value, full_prec=False)}" for name, value in self.formulas.items()]
        options = [text for text in texts if text not in usual]
        return f"{self.state} ({', '.join(options)})" if options else str(self.state)


def read_doses(doses: Any, read: Read, states: Collection[str]) -> dict[int, Dose]:
    """Return the argument ``doses=`` as a `Dose` in the model's symbols for each CMT."""
    if doses is None:
        return {}
    if isinstance(doses, list | tuple | set):
        raise ModelError(f"doses= must map each CMT to a state, such as {{1: gut, 2: central}}, got {doses!r}.")
    given = doses if isinstance(doses, Mapping) else {ANY_COMPARTMENT: doses}
    for key in given:
        if not isinstance(key, numbers.Integral) or (key < 1 and list(given) != [ANY_COMPARTMENT]):
            raise ModelError(
                f"The keys of doses= are the numbers in the column CMT, from 1, as in {{1: gut}}. Got {key!r}."
            )
    return {int(key): _read_dose(value, read, states) for key, value in given.items()}


def _read_dose(given: Any, read: Read, states: Collection[str]) -> Dose:
    dose = given if isinstance(given, Dose) else Dose(given)
    state = name_of(dose.state)
    if state not in states:
        raise ModelError(f"A dose must go into a state, but {state!r} is not one. {suggestion(state, states)}")
    formulas = {}
    for name, value in (Dose(state).formulas | dose.formulas).items():
        where = f"The {name} of the dose into {state!r}"
        formula = read(value, where)
        if formula.is_negative and formula.is_number:
            raise ModelError(f"{where} is {value}. It must not be negative.")
        formulas[name] = formula
    return Dose(state, **formulas)


def check_doses(doses: Mapping[int, Dose], states: Collection[str], bounded: Collection[str]) -> None:
    """Refuse a dose into a bounded state, and one whose formulas read a state."""
    for dose in doses.values():
        if dose.state in bounded:
            raise ModelError(f"{dose.state!r} takes doses, so it cannot have bounds. Drop them.")
        for name, formula in dose.formulas.items():
            used = sorted(symbol_names([formula]).intersection(states))
            if used:
                raise ModelError(
                    f"The {name} of the dose into {dose.state!r} depends on the state {used[0]!r}. It may depend only "
                    "on parameters and inputs. For a jump that depends on the states, use a pf.Event."
                )


def check_reserved_names(used: Collection[str]) -> None:
    """Refuse the columns of a dosing record as the names of a model's own quantities. Formulas may read AMT."""
    for name in DOSE_COLUMNS[1:]:
        if name in used:
            raise ModelError(f"In a model with doses, {name} is a column of the dosing record. Rename the symbol.")
