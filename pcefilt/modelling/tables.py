"""Tables inside equations. A table is one SymPy atom, so its size costs neither SymPy nor the compiler any time."""

from __future__ import annotations

import hashlib
import math
import numbers
import reprlib
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial

from pcefilt.runtime.errors import ModelError, check_choice

DEGREE = 3
"""The degree of the polynomial after each knot. Straight lines and held values have zeros for the higher powers."""


def lookup(x: Any, points: Any, values: Any, *, kind: Literal["linear", "hold", "cubic"] = "linear") -> sp.Expr:
    """Return a lookup table as a SymPy expression, for use in a model. Beyond its ends it is constant.

    Parameters
    ----------
    x : sympy.Expr
        Where to read the table: at the time, at a state, or at an expression such as ``t - delay``.
    points : array_like
        At least two numbers, in increasing order.
    values : array_like
        A value for each point: a number, a parameter, or an expression of parameters. Give the parameters priors to
        fit the curve.
    kind : {"linear", "hold", "cubic"}
        How to interpolate: by straight lines, by holding each value until the next point, or by the not-a-knot cubic
        spline of `scipy.interpolate.CubicSpline`.

    Examples
    --------
    >>> x, t, peak = sp.symbols("x t peak")
    >>> filling = pf.Model({x: pf.lookup(t, [0, 1, 2], [0, peak, 0])}, time=t)
    >>> filling.simulate({x: 0.0, peak: 4.0}, [0, 1, 5])["x"].round(6).tolist()
    [0.0, 2.0, 4.0]
    """
    if not isinstance(x, sp.Expr | numbers.Real):
        raise ModelError(f"A lookup is read at a SymPy expression, such as the time, got {x!r}.")
    cells = _cells("values", values)
    formulas = {place: cell for place, cell in enumerate(cells) if isinstance(cell, sp.Expr) and not cell.is_number}
    known = Table(points, [0.0 if place in formulas else cell for place, cell in enumerate(cells)], kind)

    # Every kind is linear in its values, so each formula multiplies a table that is 1 at its point and 0 at the others.
    terms = []
    if known.values.any() or not formulas:
        terms.append(Lookup(x, known, 0))
    for place, formula in formulas.items():
        weights = np.zeros(len(cells))
        weights[place] = 1.0
        terms.append(formula * Lookup(x, Table(known.points, weights, kind), 0))
    return sp.Add(*terms)


class Pieces(NamedTuple):
    """A piecewise polynomial.

    Attributes
    ----------
    knots : ndarray of shape (n,)
        The points at which the polynomial changes.
    coefficients : ndarray of shape (n, DEGREE + 1)
        The polynomial after each knot, in rising powers of the distance from that knot.
    turning_points : ndarray
        Where the slope is zero between the knots. The curve is monotone between these and the knots.
    """

    knots: np.ndarray
    coefficients: np.ndarray
    turning_points: np.ndarray


class Table(sp.AtomicExpr):
    """A lookup table as a SymPy atom: numbers at increasing points, and the kind of curve through them."""

    is_commutative = True
    is_real = True
    points: np.ndarray
    values: np.ndarray
    kind: str
    _digest: str

    def __new__(cls, points: Any, values: Any, kind: str) -> Table:
        check_choice("kind", kind, ("linear", "hold", "cubic"))
        table = super().__new__(cls)
        table.points = _finite_numbers("points", points)
        table.values = _finite_numbers("values", values)
        table.kind = kind
        _check_points(table.points, len(table.values))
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

    def _pythoncode(self, printer: Any) -> str:
        """Write the table for `sympy.lambdify` as a tuple of its arguments, from which `Lookup` builds it again."""
        return repr((tuple(self.points.tolist()), tuple(self.values.tolist()), self.kind))

    _lambdacode = _mpmathcode = _numpycode = _pythoncode

    @property
    def weighted_point(self) -> float | None:
        """The point at which the table is 1, if it is 0 at all others. It is then the weight of that point's value."""
        places = np.flatnonzero(self.values)
        if len(places) == 1 and self.values[places[0]] == 1:
            return float(self.points[places[0]])
        return None

    @cached_property
    def pieces(self) -> Pieces:
        """The curve as polynomials. It has no knots within a constant stretch, so no integrator stops there."""
        from scipy.interpolate import CubicSpline

        coefficients = np.zeros((len(self.points), DEGREE + 1))
        coefficients[:, 0] = self.values
        turning_points = np.zeros(0)
        if self.kind == "linear":
            coefficients[:-1, 1] = np.diff(self.values) / np.diff(self.points)
        elif self.kind == "cubic":
            spline = CubicSpline(self.points, self.values)
            coefficients[:-1] = spline.c[::-1].T
            roots = spline.derivative().roots(extrapolate=False)
            turning_points = np.unique(roots[np.isfinite(roots)])
        is_constant = np.count_nonzero(coefficients[:, 1:], axis=1) == 0
        continues_constant = is_constant[1:] & is_constant[:-1] & (np.diff(self.values) == 0)
        is_knot = np.append(True, ~continues_constant)
        return Pieces(self.points[is_knot], coefficients[is_knot], turning_points)

    @cached_property
    def packed(self) -> np.ndarray:
        """The `pieces` in one array for compiled code. The knots and the turning points each follow their count."""
        knots, coefficients, turning_points = self.pieces
        return np.concatenate([[len(knots)], knots, coefficients.ravel(), [len(turning_points)], turning_points])

    def at(self, x: Any, order: int) -> np.ndarray:
        """Return the curve's derivative of this `order` at `x`. Order 0 is the curve itself."""
        knots = self.pieces.knots
        piece = np.maximum(np.searchsorted(knots, x, side="right") - 1, 0)
        offset = np.clip(x, knots[0], knots[-1]) - knots[piece]
        coefficients = polynomial.polyder(self.pieces.coefficients.T, order)
        values = polynomial.polyval(offset, coefficients[:, piece], tensor=False)
        return values if order == 0 else np.where(x < knots[0], 0.0, values)


_cached_table = lru_cache(maxsize=64)(Table)


class Lookup(sp.Function):
    """``Lookup(x, table, order)`` is the derivative of that order of the table's curve at x."""

    is_real = True

    @classmethod
    def eval(cls, x: sp.Expr, table: sp.Expr, order: sp.Integer) -> sp.Expr | None:
        if order > DEGREE:
            return sp.S.Zero
        if x.is_number and isinstance(table, Table):
            return sp.Float(float(table.at(float(x), int(order))))
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        x, table, order = self.args
        return Lookup(x, table, order + 1) * x.diff(symbol)

    def _sympystr(self, printer: Any) -> str:
        x, table, order = self.args
        primes = "'" * int(order)
        point = getattr(table, "weighted_point", None)  # The solvers replace the table by a symbol.
        if point is None:
            return f"lookup{primes}({printer._print(x)}, {printer._print(table)})"
        return f"{table.kind}_weight{primes}({printer._print(x)}, {point:.12g})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        x, table, order = self.args
        primes = "'" * int(order)
        point = getattr(table, "weighted_point", None)
        if point is None:
            call = rf"\operatorname{{lookup}}{primes}\left({printer._print(x)}, {printer._print(table)}\right)"
        else:
            call = rf"\operatorname{{{table.kind}}}_{{{point:.12g}}}{primes}\left({printer._print(x)}\right)"
        return call if exp is None else f"{call}^{{{exp}}}"

    @staticmethod
    def _imp_(x: Any, table: Table | tuple[Any, ...], order: int) -> np.ndarray:
        """Evaluate the table. `sympy.lambdify` and `evalf` look for a method of this name."""
        if isinstance(table, tuple):
            table = _cached_table(*table)
        return table.at(x, order)


def _cells(name: str, given: Any) -> list[Any]:
    """Return the entries of a list, an array, a Series or a SymPy vector. A masked one is `numpy.ma.masked`."""
    is_vector = isinstance(given, sp.MatrixBase) and 1 in given.shape
    if is_vector or isinstance(given, list | tuple) or np.ndim(given) == 1:
        return list(given)
    raise ModelError(f"The {name} of a lookup must be a list of finite numbers, got {reprlib.repr(given)}.")


def _finite_numbers(name: str, given: Any) -> np.ndarray:
    cells = _cells(name, given)
    column = np.array([_as_float(cell) for cell in cells])
    if np.isfinite(column).all():
        return column
    place = int(np.argmin(np.isfinite(column)))
    cell = cells[place]
    if cell is np.ma.masked or cell is None or isinstance(cell, float):
        remedy = "Leave that point and its value out."
    elif name == "values":
        remedy = "For an unknown value, use a SymPy symbol and give it a prior."
    else:
        remedy = "To shift or stretch a table, read it at an expression such as t - delay."
    raise ModelError(f"The {name} of a lookup must be finite numbers, but {name}[{place}] is {cell!r}. {remedy}")


def _as_float(cell: Any) -> float:
    """Return the number in a cell, or NaN. NumPy would turn a date or a duration into a count of some unit."""
    if cell is np.ma.masked or isinstance(cell, np.datetime64 | np.timedelta64 | np.complexfloating):
        return math.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _check_points(points: np.ndarray, value_count: int) -> None:
    if len(points) != value_count or len(points) < 2:
        raise ModelError(
            f"A lookup needs two points or more and a value for each, got {len(points)} points and "
            f"{value_count} values."
        )
    out_of_order = np.flatnonzero(np.diff(points) <= 0)
    if out_of_order.size:
        place = out_of_order[0]
        raise ModelError(
            f"The points of a lookup must increase, but {points[place + 1]:g} follows {points[place]:g}. Sort them."
        )
