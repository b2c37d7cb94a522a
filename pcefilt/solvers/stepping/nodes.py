"""Converts between the coefficients of an expansion and its values at the quadrature nodes, in compiled code."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.transforms import KNOTS, Transform
from pcefilt.runtime.compilation import internal, internal_or
from pcefilt.runtime.compilation.pointers import Pointer, doubles, shifted
from pcefilt.solvers.stepping.context import Context
from pcefilt.solvers.stepping.vectors import add_to, fill

_FIRST_KNOT = float(KNOTS[0])
_SPACING = float(KNOTS[1] - KNOTS[0])
_KNOT_COUNT = len(KNOTS)
_ROUNDING = 1e-13  # of a projected coefficient, against the largest besides the mean


class Conversion(NamedTuple):
    """How a variable gets from its coordinate into its own units, and a state from there into its link."""

    is_needed: float
    is_tabulated: float
    lower: float
    upper: float
    link_lower: float
    link_upper: float


_FIELDS = len(Conversion._fields)


def pack_transforms(transforms: Sequence[Transform], links: Sequence[Transform]) -> tuple[list[Conversion], np.ndarray]:
    """Return the `Conversion` of each variable, and the values and slopes of its table."""
    conversions = []
    curves = np.zeros((len(transforms), 2, _KNOT_COUNT))
    for row, (own, link) in enumerate(zip_longest(transforms, links, fillvalue=Transform())):
        conversions.append(Conversion(own != link, own.table is not None, own.lower, own.upper, link.lower, link.upper))
        if own.table is not None:
            curves[row] = [own.table, own.slopes * _SPACING]
    return conversions, curves


def _to_nodes_by_numpy(context: Context, coefficients: Pointer, values: Pointer) -> None:
    table = doubles(context.tables.to_nodes).reshape(context.width, -1)
    values[: table.shape[1]] = coefficients[1 : len(table)] @ table[1:] + coefficients[0] * table[0]


def _from_nodes_by_numpy(context: Context, values: Pointer, coefficients: Pointer) -> None:
    table = doubles(context.tables.from_nodes).reshape(context.width, -1)
    coefficients[: len(table)] = table @ (values[: table.shape[1]] - values[0])
    coefficients[0] += values[0]


@internal_or(_to_nodes_by_numpy)
def to_nodes(context: Context, coefficients: Pointer, values: Pointer) -> None:
    count = context.tables.node_count
    table = doubles(context.tables.to_nodes)
    fill(values, 0.0, count)
    for term in range(context.width - 1, -1, -1):  # the mean comes last, so that it rounds the rest only once
        if coefficients[term] != 0.0:
            add_to(values, coefficients[term], shifted(table, term * count), count)


@internal_or(_from_nodes_by_numpy)
def from_nodes(context: Context, values: Pointer, coefficients: Pointer) -> None:
    """Project `values`, which are overwritten."""
    count = context.tables.node_count
    table = doubles(context.tables.from_nodes)
    centre = values[0]
    for node in range(count):  # a constant then has exactly no variance
        values[node] -= centre
    for term in range(1 if context.tables.means_only else context.width):
        total = 0.0
        for node in range(count):
            total += table[term * count + node] * values[node]
        coefficients[term] = total
    coefficients[0] += centre


@internal
def hermite_cubic(first: float, last: float, first_slope: float, last_slope: float, fraction: float) -> float:
    """Interpolate between two values, whose slopes are with respect to the `fraction` of the way between them."""
    rise = last - first
    bend = (1.0 - fraction) * (first_slope - rise) - fraction * (last_slope - rise)
    return first + fraction * (rise + (1.0 - fraction) * bend)


@internal
def _on_curve(table: Pointer, coordinate: float) -> float:
    position = (coordinate - _FIRST_KNOT) / _SPACING
    slopes = shifted(table, _KNOT_COUNT)
    if not 0.0 < position < _KNOT_COUNT - 1:
        end = 0 if position <= 0.0 else _KNOT_COUNT - 1
        return table[end] + slopes[end] * (position - end)
    knot = int(position)
    return hermite_cubic(table[knot], table[knot + 1], slopes[knot], slopes[knot + 1], position - knot)


@internal
def _converted(conversion: Conversion, curve: Pointer, coordinate: float) -> float:
    _, is_tabulated, lower, upper, link_lower, link_upper = conversion
    value = _on_curve(curve, coordinate) if is_tabulated else coordinate
    if lower == link_lower and upper == link_upper:
        return value
    if math.isfinite(lower) and math.isfinite(upper):
        value = lower + (upper - lower) / (1.0 + np.exp(-value))
    elif math.isfinite(lower):
        value = lower + np.exp(value)
    elif math.isfinite(upper):
        value = upper - np.exp(-value)
    if math.isinf(link_lower) and math.isinf(link_upper):
        return value
    above = np.log(value - link_lower) if math.isfinite(link_lower) else 0.0
    below = np.log(link_upper - value) if math.isfinite(link_upper) else 0.0
    return above - below


@internal
def apply_transform(context: Context, variable: int, coefficients: Pointer, at_nodes: Pointer) -> None:
    """Transform one row in place, and leave its exact values in `at_nodes`."""
    row = shifted(doubles(context.tables.conversions), variable * _FIELDS)
    conversion = Conversion(row[0], row[1], row[2], row[3], row[4], row[5])
    curve = shifted(doubles(context.tables.curves), variable * 2 * _KNOT_COUNT)
    to_nodes(context, coefficients, at_nodes)
    if not conversion.is_needed:
        return
    values = doubles(context.model.scratch)
    for node in range(context.tables.node_count):
        values[node] = at_nodes[node] = _converted(conversion, curve, at_nodes[node])
    from_nodes(context, values, coefficients)
    # Rounding errors in the terms of other germs would make each product with this row cost as much as a dense one.
    largest = 0.0
    for term in range(1, context.width):
        largest = max(largest, abs(coefficients[term]))
    for term in range(1, context.width):
        if abs(coefficients[term]) < _ROUNDING * largest:
            coefficients[term] = 0.0
