"""Turns what differs between the periods or the measurements of a PEtab problem into inputs of one model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import sympy as sp

from pcefilt.modelling.symbols import real_symbol


class Inputs:
    """A collection of inputs. `columns` has the values of each, by period or by the number of the measurement."""

    def __init__(self) -> None:
        self.columns: dict[str, dict[Hashable, float]] = {}

    def add(self, name: str, cases: Mapping[Any, sp.Expr]) -> sp.Expr:
        """Return one expression for all `cases`. An input holds their numbers, and another chooses among formulas."""
        distinct = list(dict.fromkeys(cases.values()))
        numbers = [value for value in distinct if value.is_number]
        choices = [value for value in distinct if not value.is_number] + numbers[:1]
        if len(numbers) > 1:
            self.columns[name] = {key: float(value if value.is_number else numbers[0]) for key, value in cases.items()}
            choices[-1] = real_symbol(name)
        if len(choices) == 1:
            return choices[0]
        places = {value: place for place, value in enumerate(choices)}
        choice = real_symbol(f"{name}:choice")
        self.columns[choice.name] = {key: places.get(value, len(choices) - 1) for key, value in cases.items()}
        return sp.Piecewise(*((value, choice < places[value] + 0.5) for value in choices[:-1]), (choices[-1], True))

    def at(self, key: Hashable) -> dict[str, float]:
        """Return the values of the inputs that belong to a period or a measurement."""
        return {name: column[key] for name, column in self.columns.items() if key in column}
