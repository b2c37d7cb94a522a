"""Compiled moves between the coefficients of an expansion and its values at the quadrature nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcefilt.algebra.series.transforms import KNOTS, Transform
from pcefilt.compilation import internal
from pcefilt.compilation.pointers import doubles, shifted

_FIRST_KNOT, _SPACING, _KNOT_COUNT = float(KNOTS[0]), float(KNOTS[1] - KNOTS[0]), len(KNOTS)

# The columns of a packed transform.
_NEEDED, _LOWER, _UPPER, _STATE_LOWER, _STATE_UPPER, _TABULATED, _TABLE = range(7)
_PACKED_SIZE = _TABLE + 2 * _KNOT_COUNT


def pack_transforms(transforms: Sequence[Transform], state_links: Sequence[Transform]) -> np.ndarray:
    """One row per variable for `apply_transform`: into the user's units, and for a state on into its link."""
    packed = np.zeros((len(transforms), _PACKED_SIZE))
    for place, transform in enumerate(transforms):
        link = state_links[place] if place < len(state_links) else Transform()
        tabulated = transform.table is not None
        packed[place, :_TABLE] = (
            transform != link,
            transform.lower,
            transform.upper,
            link.lower,
            link.upper,
            tabulated,
        )
        if transform.table is not None:
            packed[place, _TABLE:] = np.concatenate([transform.table, transform.slopes * _SPACING])
    return packed


@internal
def to_nodes(c: Any, coefficients: Any, values: Any) -> None:
    count, table = c.node_count, doubles(c.to_nodes)
    for node in range(count):
        values[node] = 0.0
    for term in range(c.width - 1, -1, -1):  # the mean comes last, so that it rounds the rest only once
        coefficient = coefficients[term]
        if coefficient != 0.0:
            for node in range(count):
                values[node] += coefficient * table[term * count + node]


@internal
def from_nodes(c: Any, values: Any, coefficients: Any) -> None:
    """Project `values`, which are overwritten."""
    count, table, centre = c.node_count, doubles(c.from_nodes), values[0]
    for node in range(count):  # a constant then has exactly no variance
        values[node] -= centre
    for term in range(1 if c.means_only else c.width):
        total = 0.0
        for node in range(count):
            total += table[term * count + node] * values[node]
        coefficients[term] = total
    coefficients[0] += centre


@internal
def finite_or_zero(value: float) -> float:
    return value if math.isfinite(value) else 0.0


@internal
def _curve(table: Any, coordinate: float) -> float:
    position = (coordinate - _FIRST_KNOT) / _SPACING
    slopes = shifted(table, _KNOT_COUNT)
    if not 0.0 < position < _KNOT_COUNT - 1:
        end = 0 if position <= 0.0 else _KNOT_COUNT - 1
        return table[end] + slopes[end] * (position - end)
    knot = int(position)
    share, rise = position - knot, table[knot + 1] - table[knot]
    bend = (1.0 - share) * (slopes[knot] - rise) - share * (slopes[knot + 1] - rise)
    return table[knot] + share * (rise + (1.0 - share) * bend)


@internal
def _transformed(packed: Any, coordinate: float) -> float:
    value = _curve(shifted(packed, _TABLE), coordinate) if packed[_TABULATED] else coordinate
    lower, upper = packed[_LOWER], packed[_UPPER]
    state_lower, state_upper = packed[_STATE_LOWER], packed[_STATE_UPPER]
    if lower == state_lower and upper == state_upper:
        return value
    if math.isfinite(lower) and math.isfinite(upper):
        value = lower + (upper - lower) / (1.0 + math.exp(-value))
    elif math.isfinite(lower):
        value = lower + math.exp(value)
    elif math.isfinite(upper):
        value = upper - math.exp(-value)
    if math.isinf(state_lower) and math.isinf(state_upper):
        return value
    above = math.log(value - state_lower) if math.isfinite(state_lower) else 0.0
    return above - (math.log(state_upper - value) if math.isfinite(state_upper) else 0.0)


@internal
def apply_transform(c: Any, variable: int, coefficients: Any, kept_nodes: Any) -> None:
    """Transform one row in place, and leave its exact values at the nodes in `kept_nodes`."""
    packed, values = shifted(doubles(c.transforms), variable * _PACKED_SIZE), doubles(c.scratch)
    to_nodes(c, coefficients, kept_nodes)
    if packed[_NEEDED]:
        for node in range(c.node_count):
            values[node] = kept_nodes[node] = _transformed(packed, kept_nodes[node])
        from_nodes(c, values, coefficients)
