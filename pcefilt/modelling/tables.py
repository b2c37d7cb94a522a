"""Tables inside equations. A table is one SymPy atom, so its size costs neither SymPy nor the compiler any time."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy as sp

from pcefilt.runtime.errors import ModelError, check_choice


class Table(sp.AtomicExpr):
    """Values at points, and the piecewise cubic through them."""

    is_commutative = is_real = True
    points: np.ndarray
    values: np.ndarray
    kind: str
    _digest: str

    def __new__(cls, points: Any, values: Any, kind: str) -> Table:
        check_choice("kind", kind, ("linear", "hold", "cubic"))
        table = super().__new__(cls)
        table.points, table.values, table.kind = _column("points", points), _column("values", values), kind
        if len(table.points) != len(table.values) or len(table.points) < 2:
            raise ModelError(
                f"A lookup needs two points or more and a value for each, got {len(table.points)} points and "
                f"{len(table.values)} values."
            )
        if (back := np.diff(table.points) <= 0).any():
            earlier, later = table.points[back.argmax() :][:2]
            raise ModelError(f"The points of a lookup must increase, but {later:g} follows {earlier:g}. Sort them.")
        table._digest = hashlib.sha256(table.points.tobytes() + table.values.tobytes()).hexdigest()
        return table

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.points, self.values, self.kind

    def _hashable_content(self) -> tuple[str, str]:
        return self.kind, self._digest

    def _sympystr(self, printer: Any) -> str:
        return f"{self.kind}_table_{self._digest[:6]}"

    def _latex(self, printer: Any) -> str:
        return rf"\text{{{len(self.points)} points}}"

    @cached_property
    def packed(self) -> np.ndarray:
        """The number of knots, the knots, and four coefficients in powers of x − knot for the piece after each.

        Each piece is monotone, and a knot at which nothing changes is left out.
        """
        from scipy.interpolate import CubicSpline

        knots, pieces = self.points, np.zeros((len(self.points), 4))
        pieces[:, 0] = self.values
        if self.kind == "cubic":
            spline = CubicSpline(knots, self.values)
            turns = spline.derivative().roots(extrapolate=False)
            knots = np.union1d(knots, turns[np.isfinite(turns)])
            pieces = np.column_stack([spline(knots, order) / scale for order, scale in enumerate((1, 1, 2, 6))])
            pieces[-1] = self.values[-1], 0, 0, 0
        elif self.kind == "linear":
            pieces[:-1, 1] = np.diff(self.values) / np.diff(knots)
        kept = np.append(True, (pieces[1:] != pieces[:-1]).any(axis=1) | pieces[1:, 1:].any(axis=1))
        return np.concatenate([[kept.sum()], knots[kept], pieces[kept].ravel()])

    def at(self, x: Any, order: int) -> np.ndarray:
        knots, pieces = np.split(self.packed[1:], [int(self.packed[0])])
        place = np.maximum(np.searchsorted(knots, x, side="right") - 1, 0)
        coefficients = np.polynomial.polynomial.polyder(pieces.reshape(-1, 4).T, order)[:, place]
        values = np.polynomial.polynomial.polyval(np.clip(x, *knots[[0, -1]]) - knots[place], coefficients, False)
        return np.where((order > 0) & (x < knots[0]), 0.0, values)


def _column(name: str, given: Any) -> np.ndarray:
    try:
        column = np.array(given, dtype=float)
    except (TypeError, ValueError):
        column = np.array(np.nan)
    if column.ndim != 1 or not np.isfinite(column).all() or getattr(getattr(given, "dtype", None), "kind", "f") in "mM":
        raise ModelError(f"The {name} of a lookup must be a list of finite numbers, got {given!r}.")
    return column


class Lookup(sp.Function):
    """``Lookup(x, table, order)``: a derivative of the table's function."""

    is_real = True

    @classmethod
    def eval(cls, x: sp.Expr, table: sp.Expr, order: sp.Integer) -> sp.Expr | None:
        if order > 3:
            return sp.S.Zero
        return sp.Float(float(table.at(float(x), int(order)))) if x.is_number and isinstance(table, Table) else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        x, table, order = self.args
        return Lookup(x, table, order + 1) * x.diff(symbol)

    def _sympystr(self, printer: Any) -> str:
        return "lookup" + "'" * int(self.args[2]) + f"({printer._print(self.args[0])}, {printer._print(self.args[1])})"

    @staticmethod
    def _imp_(x: Any, table: Table, order: int) -> np.ndarray:
        """For `sympy.lambdify`."""
        return table.at(x, order)


def lookup(x: Any, points: Any, values: Any, *, kind: Literal["linear", "hold", "cubic"] = "linear") -> sp.Expr:
    """A table as a SymPy expression, for use in a model. Beyond its ends it is constant.

    Parameters
    ----------
    x : sympy.Expr
        Where to read it: the time, a state, or such as ``t - delay``.
    points, values : array_like
        The points must increase.
    kind : {"linear", "hold", "cubic"}
        Straight lines; each value until the next point; or the cubic spline of `scipy.interpolate.CubicSpline`.

    Examples
    --------
    >>> x, t = sp.symbols("x t")
    >>> filling = pf.Model({x: pf.lookup(t, [0, 1, 2], [0, 4, 0])}, time=t)
    >>> filling.simulate({x: 0.0}, [0, 1, 5])["x"].round(6).tolist()
    [0.0, 2.0, 4.0]
    """
    if not isinstance(x, sp.Expr | int | float):
        raise ModelError(f"A lookup is read at a SymPy expression, such as the time, got {x!r}.")
    return Lookup(x, Table(points, values, kind), 0)
