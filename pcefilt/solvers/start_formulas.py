"""Evaluates the initial values that follow from formulas, or from a balance of rates, at many points."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.array_code import ArrayFunction, as_function
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.starts import Start, balances, orbit_period
from pcefilt.modelling.symbols import real_symbol
from pcefilt.solvers.codegen.gradient import Gradient
from pcefilt.solvers.equilibria import come_to_rest
from pcefilt.solvers.runs import as_rows


class StartFormulas:
    """The `starts` of a model as a function. Where a run must find the start, it gives the first guess.

    Attributes
    ----------
    rows : list of int
        The state of each start.
    """

    def __init__(self, model: BaseModel, starts: tuple[Start, ...]) -> None:
        self._arguments = (model, starts)
        if starts[0].periods or orbit_period(starts):
            starts = tuple(start._replace(is_steady=False) for start in starts)
        self.rows = [model.states.index(start.name) for start in starts]
        self._is_steady = [start.is_steady for start in starts]
        self._resting = [start.name for start in starts if start.is_steady]
        links = [model.link(start.name) for start in starts]
        self._lower = np.array([[link.lower] for link in links])
        self._upper = np.array([[link.upper] for link in links])
        self._formulas, self._balances = _functions(starts, balances(model, starts))

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the generated functions, which cannot be pickled."""
        return StartFormulas, self._arguments

    def __call__(self, values: Mapping[str, Any], count: int) -> np.ndarray:
        """Return a row for each start, from the `values` of all else at `count` points.

        Where a start does not exist, or lies outside its bounds, it is NaN.
        """
        found = as_rows(self._formulas(values), count)
        if self._resting:
            rest = self._at_rest(found[self._is_steady], values)
            found = as_rows(self._formulas({**values, **dict(zip(self._resting, rest, strict=True))}), count)
            found[self._is_steady] = rest
        return np.where((self._lower < found) & (found < self._upper), found, np.nan)

    def _at_rest(self, guesses: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        size, count = guesses.shape
        values = {name: np.broadcast_to(value, count) for name, value in values.items()}

        def rates(states: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            here = {name: value[points] for name, value in values.items()}
            here |= dict(zip(self._resting, states.T, strict=True))
            table = as_rows(self._balances(here), len(points)).T
            return table[:, :size], table[:, size:].reshape(-1, size, size)

        return come_to_rest(rates, guesses.T).T


@lru_cache(maxsize=64)
def _functions(starts: tuple[Start, ...], zeros: tuple[sp.Expr, ...]) -> tuple[ArrayFunction, ArrayFunction]:
    """Return a function for the formulas of `starts`, and one for the `zeros` of rest and then their Jacobian."""
    resting = [real_symbol(start.name) for start in starts if start.is_steady]
    gradient = Gradient(frozenset(resting))
    slopes = [gradient(zero).get(state, sp.S.Zero) for zero in zeros for state in resting]
    return as_function([start.formula for start in starts]), as_function([*zeros, *slopes])
