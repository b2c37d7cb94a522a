"""Finds the distribution of a discrete variable, from the weights of the points at which it takes each value."""

from __future__ import annotations

import numpy as np

from pcefilt.algebra.integrals.curves import masses_between, trace_curve
from pcefilt.algebra.integrals.expectations import widened
from pcefilt.algebra.polynomials.quadrature import normal_stream, power_of_two
from pcefilt.algebra.series.atoms import Atoms
from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.program import Program

_POINTS = 2**15
"""This many quasi-random points give each probability to about 0.005."""

_SCORES_AT_ONCE = 2**23
"""The points are drawn in blocks of this many numbers, which is 64 MB."""

_MOST_WIDENED = 256
"""In more coordinates a `widened` point is under 10% further out, which finds no rarer value."""

_INFINITY = 1e300
_UNDEFINED = 2e300
"""These finite marks replace infinity and NaN, which `trace_curve` would drop."""


def counted_atoms(formula: Formula) -> Atoms:
    """Return the distribution of a formula that takes few values. In one coordinate it is as good as exact."""
    program = Program([formula])
    values, weights = _along_a_line(program) if len(program.families) <= 1 else _at_scattered_points(program)
    return Atoms.of(values, weights)


def _along_a_line(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return values on a grid that is refined at their jumps, and the probability of the cell around each."""

    def marked(scores: np.ndarray) -> np.ndarray:
        values = program.along(scores)[0]
        return np.nan_to_num(values, nan=_UNDEFINED, posinf=_INFINITY, neginf=-_INFINITY)

    scores, marks = trace_curve(marked)
    values = np.select([marks == _UNDEFINED, marks == _INFINITY, marks == -_INFINITY], [np.nan, np.inf, -np.inf], marks)
    edges = np.concatenate([[-np.inf], (scores[1:] + scores[:-1]) / 2, [np.inf]])
    return values, masses_between(edges[:-1], edges[1:])


def _at_scattered_points(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at quasi-random points, and their weights. A wider copy of the points finds rare values."""
    coordinates = len(program.families)
    draw = normal_stream(coordinates)
    size = min(_POINTS, power_of_two(_SCORES_AT_ONCE // coordinates))
    blocks = []
    for _ in range(_POINTS // size):
        scores = draw(size)
        weights = np.ones(size)
        if coordinates <= _MOST_WIDENED:
            scores, weights = widened(scores)
        blocks.append([program.at_scores(scores)[0], weights])
    values, weights = np.hstack(blocks)
    return values, weights
