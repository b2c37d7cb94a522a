"""Functions from outside the algebra, such as a user's or a model's.

A formula calls its function again for each statistic, long after it was given. By then the function may have changed,
or may have been lost in pickling. This module detects both, so that the formula can fall back on its series.
"""

from __future__ import annotations

import contextlib
import dis
import math
import pickle
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.lookups import Lookup
from pcefilt.runtime.errors import ModelError


@dataclass(eq=False)
class ExternalFunction:
    """A vectorised function, with its recorded `answers` to some `arguments`, which show whether it has changed.

    `function` is None if it could not be pickled. If it is itself an approximation, `lost_variance` is the share of the
    variance that it lacks.
    """

    function: Callable[..., np.ndarray] | None
    arguments: tuple[np.ndarray, ...] = ()
    answers: np.ndarray | None = None
    lost_variance: float = 0.0

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        assert self.function is not None
        return np.asarray(self.function(*values), dtype=float)

    @property
    def lookups(self) -> Sequence[Lookup]:
        """The tables that the function reads or is computed from, if it declares any."""
        return getattr(self.function, "lookups", ())

    @property
    def cells(self) -> Cells | None:
        """The `Cells` on each of which the function is constant, if it declares any, and else None."""
        return getattr(self.function, "cells", None)

    def remember(self, *arguments: np.ndarray) -> None:
        """Record what the function answers to these arguments now."""
        self.arguments = arguments
        with np.errstate(all="ignore"):
            self.answers = self(*arguments)

    def is_intact(self) -> bool:
        """Whether the function still exists, and gives the answers that were recorded."""
        if self.function is None:
            return False
        if self.answers is None:
            return True
        try:
            with np.errstate(all="ignore"):
                return np.allclose(self(*self.arguments), self.answers, rtol=1e-12, atol=0, equal_nan=True)
        except Exception:  # For example, a file that it reads has been closed.
            return False

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            code = cloudpickle.dumps(self.function)
        except Exception:  # The objects that it refers to may raise anything.
            code = pickle.dumps(None)
        return _restored, (code, self.arguments, self.answers, self.lost_variance)


def _restored(code: bytes, *fields: Any) -> ExternalFunction:
    try:
        return ExternalFunction(pickle.loads(code), *fields)
    except Exception:  # Its module may be missing in this process.
        return ExternalFunction(None)


@dataclass(frozen=True)
class Pointwise:
    """Makes a function of arrays from a Python function of numbers. It gives NaN where that is undefined."""

    function: Callable[..., Any]
    name: str

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        columns = [column.ravel().tolist() for column in np.broadcast_arrays(*values)]
        return np.array(list(map(self._at, *columns)), dtype=float).reshape(np.broadcast(*values).shape)

    def _at(self, *values: float) -> float:
        try:
            result = self.function(*values)
        except (ArithmeticError, ValueError):  # The caller judges an undefined value by its probability.
            return math.nan
        if not isinstance(result, float | int) and (result is None or np.ndim(result)):
            raise ModelError(
                f"{self.name} must return one number, but returned {result!r}. Apply it once for each output."
            )
        return math.nan if isinstance(result, complex) else result


def as_bound_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """Copy a function with the present values of its free names, so that a lambda in a loop keeps its loop variable."""
    if not isinstance(function, types.FunctionType):
        return function
    instructions = list(_instructions(function.__code__))
    names = {each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    if names & {"eval", "globals"} or any(each.opname in ("STORE_GLOBAL", "STORE_DEREF") for each in instructions):
        return function  # It must see or change the real variables.
    cells = list(function.__closure__ or ())
    for place, cell in enumerate(cells):
        with contextlib.suppress(ValueError):  # The variable may not be assigned yet.
            cells[place] = types.CellType(cell.cell_contents)
    bound = {name: value for name, value in function.__globals__.items() if name in names or name.startswith("__")}
    copy = types.FunctionType(function.__code__, bound, None, function.__defaults__, tuple(cells))
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)
