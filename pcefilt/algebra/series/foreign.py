"""Functions from outside, which are called again long after they were given, and may change or resist pickling."""

from __future__ import annotations

import contextlib
import dis
import math
import pickle
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcefilt.runtime.errors import ModelError


@dataclass(eq=False)
class Foreign:
    """A user's vectorised function, with some `arguments` and its `answers` to them, which show if it changes.

    `lost` is the share of the variance by which the function itself is an approximation.
    """

    function: Callable[..., np.ndarray] | None
    arguments: tuple[np.ndarray, ...] = ()
    answers: np.ndarray | None = None
    lost: float = 0.0

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        assert self.function is not None
        return np.asarray(self.function(*values), dtype=float)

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
        except Exception:  # such as a file that it reads having been closed
            return False

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            code = cloudpickle.dumps(self.function)
        except Exception:  # whatever the objects that it refers to may raise
            code = pickle.dumps(None)
        return _restored, (code, self.arguments, self.answers, self.lost)


def _restored(code: bytes, *fields: Any) -> Foreign:
    try:
        return Foreign(pickle.loads(code), *fields)
    except Exception:  # its module is missing in this process
        return Foreign(None)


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
        except (ArithmeticError, ValueError):  # out of its domain; judged by how likely that is
            return math.nan
        if not isinstance(result, float | int) and (result is None or np.ndim(result)):
            raise ModelError(
                f"{self.name} must return one number, but returned {result!r}. Apply it once for each output."
            )
        return math.nan if isinstance(result, complex) else result


def as_bound_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """Copy a function with what its free names mean now, so that a lambda made in a loop keeps its loop variable."""
    if not isinstance(function, types.FunctionType):
        return function
    instructions = list(_instructions(function.__code__))
    names = {each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    if names & {"eval", "globals"} or any(each.opname in ("STORE_GLOBAL", "STORE_DEREF") for each in instructions):
        return function  # it needs the real names
    cells = list(function.__closure__ or ())
    for place, cell in enumerate(cells):
        with contextlib.suppress(ValueError):  # not assigned yet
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
