"""Finds the table of a discrete variable, by weighing the points at which it takes each value."""

from __future__ import annotations

import math

import numpy as np

from pcefilt.algebra.integrals.curves import masses_between, traced
from pcefilt.algebra.polynomials.quadrature import sobol_normals
from pcefilt.algebra.series.atoms import Atoms
from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.program import Program

_POINTS = 2**15
_INFINITY = 1e300  # a finite mark for infinite values, which `traced` would drop
_UNDEFINED = 2e300


def counted_atoms(formula: Formula) -> Atoms:
    """Return the distribution of a formula that takes few values. In one coordinate it is as good as exact."""
    program = Program([formula])
    values, weights = _along_a_line(program) if len(program.families) <= 1 else _at_scattered_points(program)
    return Atoms.of(values, weights)


def _along_a_line(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return values on a grid that is refined at their jumps, and the probability of the cell around each."""

    def marked(scores: np.ndarray) -> np.ndarray:
        values = program.at_scores(scores[None][: len(program.families)])[0]
        return np.nan_to_num(values, nan=_UNDEFINED, posinf=_INFINITY, neginf=-_INFINITY)

    scores, marks = traced(marked)
    values = np.select([marks == _UNDEFINED, marks == _INFINITY, marks == -_INFINITY], [np.nan, np.inf, -np.inf], marks)
    edges = np.concatenate([[-np.inf], (scores[1:] + scores[:-1]) / 2, [np.inf]])
    return values, masses_between(edges[:-1], edges[1:])


def _at_scattered_points(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return values at quasi-random points and at a wider copy of them, which meets rare values, with their weights."""
    count = len(program.families)
    spread = 1 + 1.5 / math.sqrt(count)
    plain = sobol_normals(count, _POINTS)
    values = np.concatenate([program.at_scores(plain)[0], program.at_scores(spread * plain)[0]])
    squared_radii = np.outer([1, spread**2], np.einsum("gq,gq->q", plain, plain)).ravel()
    odds_of_wide = np.exp(squared_radii * (1 - spread**-2) / 2 - count * math.log(spread))
    return values, 1 / (1 + odds_of_wide)
