"""Compiled moves between the coefficients of an expansion and its values at the quadrature nodes."""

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

_FIRST_KNOT, _SPACING, _KNOT_COUNT = float(KNOTS[0]), float(KNOTS[1] - KNOTS[0]), len(KNOTS)


class Conversion(NamedTuple):
    """How a variable gets from its coordinate into the user's units, and a state from there into its link."""

    needed: float
    tabulated: float
    lower: float
    upper: float
    link_lower: float
    link_upper: float


_FIELDS = len(Conversion._fields)


def pack_transforms(transforms: Sequence[Transform], links: Sequence[Transform]) -> tuple[np.ndarray, np.ndarray]:
    """``context.transforms`` and ``context.curves``, with a row for each variable."""
    conversions, curves = [], np.zeros((len(transforms), 2, _KNOT_COUNT))
    for curve, (own, link) in zip(curves, zip_longest(transforms, links, fillvalue=Transform()), strict=True):
        conversions.append(Conversion(own != link, own.table is not None, own.lower, own.upper, link.lower, link.upper))
        if own.table is not None:
            curve[:] = own.table, own.slopes * _SPACING
    return np.array(conversions, dtype=float), curves


def _to_nodes_by_numpy(context: Context, coefficients: Pointer, values: Pointer) -> None:
    table = doubles(context.to_nodes).reshape(context.width, -1)
    values[: table.shape[1]] = coefficients[1 : len(table)] @ table[1:] + coefficients[0] * table[0]


def _from_nodes_by_numpy(context: Context, values: Pointer, coefficients: Pointer) -> None:
    table, centre = doubles(context.from_nodes).reshape(context.width, -1), values[0]
    coefficients[: len(table)] = table @ (values[: table.shape[1]] - centre)
    coefficients[0] += centre


@internal_or(_to_nodes_by_numpy)
def to_nodes(context: Context, coefficients: Pointer, values: Pointer) -> None:
    count, table = context.node_count, doubles(context.to_nodes)
    for node in range(count):
        values[node] = 0.0
    for term in range(context.width - 1, -1, -1):  # the mean comes last, so that it rounds the rest only once
        coefficient = coefficients[term]
        if coefficient != 0.0:
            for node in range(count):
                values[node] += coefficient * table[term * count + node]


@internal_or(_from_nodes_by_numpy)
def from_nodes(context: Context, values: Pointer, coefficients: Pointer) -> None:
    """Project `values`, which are overwritten."""
    count, table, centre = context.node_count, doubles(context.from_nodes), values[0]
    for node in range(count):  # a constant then has exactly no variance
        values[node] -= centre
    for term in range(1 if context.means_only else context.width):
        total = 0.0
        for node in range(count):
            total += table[term * count + node] * values[node]
        coefficients[term] = total
    coefficients[0] += centre


@internal
def _curve(table: Pointer, coordinate: float) -> float:
    position = (coordinate - _FIRST_KNOT) / _SPACING
    slopes = shifted(table, _KNOT_COUNT)
    if not 0.0 < position < _KNOT_COUNT - 1:
        end = 0 if position <= 0.0 else _KNOT_COUNT - 1
        return table[end] + slopes[end] * (position - end)
    knot = int(position)
    fraction, rise = position - knot, table[knot + 1] - table[knot]
    bend = (1.0 - fraction) * (slopes[knot] - rise) - fraction * (slopes[knot + 1] - rise)
    return table[knot] + fraction * (rise + (1.0 - fraction) * bend)


@internal
def _converted(conversion: Conversion, curve: Pointer, coordinate: float) -> float:
    _, tabulated, lower, upper, link_lower, link_upper = conversion
    value = _curve(curve, coordinate) if tabulated else coordinate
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
    return above - (np.log(link_upper - value) if math.isfinite(link_upper) else 0.0)


@internal
def apply_transform(context: Context, variable: int, coefficients: Pointer, kept_nodes: Pointer) -> None:
    """Transform one row in place, and leave its exact values at the nodes in `kept_nodes`."""
    row, values = shifted(doubles(context.transforms), variable * _FIELDS), doubles(context.scratch)
    conversion = Conversion(row[0], row[1], row[2], row[3], row[4], row[5])
    curve = shifted(doubles(context.curves), variable * 2 * _KNOT_COUNT)
    to_nodes(context, coefficients, kept_nodes)
    if conversion.needed:
        for node in range(context.node_count):
            values[node] = kept_nodes[node] = _converted(conversion, curve, kept_nodes[node])
        from_nodes(context, values, coefficients)
