"""Formulas put in order for evaluation, in as few coordinates as they depend on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.polynomials.quadrature import Rule, from_normals
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.formulas import Formula, Linear, Polynomial, in_order
from pcefilt.algebra.series.leaves import MATRIX_SPEEDUP, leaves_of
from pcefilt.algebra.series.lookups import Lookup, at_nodes, samples_in
from pcefilt.runtime.errors import ModelError, warn_accuracy

_VALUES_AT_ONCE = 2**23
"""Points are evaluated in blocks that hold about this many intermediate values, which is 64 MB."""

_COST_OF_A_GERM = 12
_COST_OF_AN_OUTPUT = 64
_COST_OF_A_PATH = 2**13
"""These costs are in operations for each point.

An external function costs in proportion to its outputs, up to the cost of solving a model, which takes about 20 µs.
"""


class Leaf(NamedTuple):
    """A polynomial, and the positions of its germs among those of a program."""

    polynomial: Polynomial
    positions: np.ndarray


class Program:
    """Evaluates the formulas `roots` together, so that what they have in common is computed once.

    Gaussian germs that enter only through a few sums are replaced by as many *coordinates*. So a function of the
    sum of 45 normals has one coordinate, and the ratio of two lognormals of a large posterior has two.

    Attributes
    ----------
    steps : list of Formula
        Every step, after its operands.
    germs : tuple of Germ
        The germs that the formulas use.
    polynomials : dict
        The `Leaf` of each step that reads the germs. A step whose external function has changed uses its fallback.
    lost_variance : float
        The largest share of its variance that a step lacks, by being only an approximation.
    is_tabulated : bool
        Whether an external function looks up its values in a table of nodes.
    """

    def __init__(self, roots: Iterable[Formula]) -> None:
        self.roots = list(roots)
        is_intact: dict[ExternalFunction, bool] = {}
        series: dict[Formula, Polynomial] = {}

        def operands_of(step: Formula) -> Sequence[Formula]:
            if step.fallback is not None:
                if step.fallback.function not in is_intact:
                    is_intact[step.fallback.function] = step.fallback.function.is_intact()
                if not is_intact[step.fallback.function]:
                    series[step] = step.fallback.series.function
                    return ()
            if not step.operands:
                series[step] = step.function
            return step.operands

        self.steps = in_order(self.roots, operands_of)
        self.leaves = leaves_of(tuple(series.values()))
        self.germs = self.leaves.germs
        self.polynomials = {step: Leaf(each, self.leaves.positions[each]) for step, each in series.items()}
        self.lost_variance = max(
            [0.0, *(each.lost_variance for each in series.values()), *(each.lost_variance for each in is_intact)]
        )
        self.is_tabulated = any(each.cells is not None for each in is_intact)

    @cached_property
    def lookups(self) -> list[Lookup]:
        """The tables that external functions read, with the places of their germs among the program's."""
        found = []
        for step in self.steps:
            if step.external_function is not None:
                for lookup in step.external_function.lookups:
                    found.append(lookup.among([self.polynomials[each].positions[0] for each in step.operands]))
        return found

    def lookups_among(self, germs: Sequence[Germ]) -> list[Lookup]:
        """Return the distinct `lookups`, for points whose rows belong to `germs`."""
        return [lookup.among(locate(self.germs, germs)) for lookup in dict.fromkeys(self.lookups)]

    def rule_of_table(self) -> Rule | None:
        """Return an exact quadrature rule in the coordinates, if the program takes one value at each node of a table.

        That is so if a sample covers all its germs, or if the germs enter only through one table of cells.
        """
        for table, places in samples_in(self.lookups):
            if len(places) == len(self.germs):
                return self.coordinates_at(table.points[np.argsort(places)]), table.weights / table.weights.sum()

        random_leaves = {step for step, leaf in self.polynomials.items() if leaf.polynomial.germs}
        if not self.is_tabulated or not random_leaves.isdisjoint(self.roots):
            return None
        tables = set()
        for step in self.steps:
            if random_leaves.isdisjoint(step.operands):
                continue
            function = step.external_function
            if function is None or function.cells is None:
                return None
            tables.add((function.cells, tuple([operand.function.germs[0] for operand in step.operands])))
        if len(tables) != 1:
            return None
        cells, germs = tables.pop()
        points, weights = cells.rule
        return self.coordinates_at(points[rows_of_germs(self.germs, germs)]), weights

    @cached_property
    def masks(self) -> dict[Formula, int]:
        """The set of germs that each step depends on. Germ i is bit i of an integer."""
        masks: dict[Formula, int] = {}
        for step in self.steps:
            if step in self.polynomials:
                masks[step] = sum([1 << position for position in self.polynomials[step].positions.tolist()])
                continue
            masks[step] = 0
            for operand in step.operands:
                masks[step] |= masks[operand]
        return masks

    @cached_property
    def cost(self) -> int:
        """Roughly how many operations on numbers it takes to draw one point and evaluate the program there."""
        cost = self.leaves.cost + _COST_OF_A_GERM * len(self.germs)
        for step in self.steps:
            cost += 1 + len(step.operands) // MATRIX_SPEEDUP
            if step.external_function is not None:
                cost += min(_COST_OF_AN_OUTPUT * math.prod(step.function.shape), _COST_OF_A_PATH)
        return cost

    def at_germs(self, points: np.ndarray, germs: Sequence[Germ] | None = None) -> np.ndarray:
        """Return the ``(roots, Q)`` values at points whose rows belong to `germs`, by default the program's own."""
        rows = slice(None) if germs is None else rows_of_germs(self.germs, germs)
        return np.hstack([self._run(block[rows]) for block in self._blocks(points)])

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the values at ``(len(families), Q)`` coordinates."""
        return np.hstack([self._run(self.germs_at(block)) for block in self._blocks(coordinates)])

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the values where the coordinates have these normal scores."""
        return self.at(from_normals(self.families, scores))

    def along(self, scores: np.ndarray) -> np.ndarray:
        """Return the values of a program with at most one coordinate, at a vector of its normal scores."""
        return self.at_scores(scores[None][: len(self.families)])

    @cached_property
    def _released_after(self) -> dict[Formula, list[Formula]]:
        """The values that are no longer needed after each step."""
        last_use = {operand: step for step in self.steps if step not in self.polynomials for operand in step.operands}
        released: dict[Formula, list[Formula]] = {step: [] for step in self.steps}
        for operand in last_use.keys() - self.roots:
            released[last_use[operand]].append(operand)
        return released

    @cached_property
    def _points_at_once(self) -> int:
        most_held = np.cumsum([1, *(1 - len(released) for released in self._released_after.values())]).max()
        batched = sum(len(batch.members) for batch in self.leaves.batches)
        return min(max(_VALUES_AT_ONCE // int(most_held + batched + len(self.germs)), 512), 2**14)

    def _blocks(self, points: np.ndarray) -> list[np.ndarray]:
        width = self._points_at_once
        return [points[:, start : start + width] for start in range(0, max(points.shape[1], 1), width)]

    @np.errstate(all="ignore")  # Callers judge what is not finite by its probability.
    def _run(self, points: np.ndarray) -> np.ndarray:
        points = at_nodes(self.lookups, points)
        batched = self.leaves.batched_values(points)
        values: dict[Formula, np.ndarray] = {}
        summands: tuple[Formula, ...] = ()
        for step in self.steps:
            if step in self.polynomials:
                polynomial, positions = self.polynomials[step]
                values[step] = batched[polynomial] if polynomial in batched else polynomial(points[positions])
            elif len(step.operands) >= MATRIX_SPEEDUP and isinstance(step.function, Linear):
                if step.operands != summands:  # The rows of a matrix product have the same operands.
                    summands = step.operands
                    stacked = np.array([values[operand] for operand in summands])
                values[step] = step.function.offset + step.function.weights @ stacked
            else:
                values[step] = step.function(*[values[operand] for operand in step.operands])
            for operand in self._released_after[step]:
                del values[operand]
        return np.array([values[root] for root in self.roots], dtype=float).reshape(len(self.roots), points.shape[1])

    @cached_property
    def families(self) -> tuple[Family, ...]:
        """The families of the coordinates: first the sums of Gaussians, then the other germs."""
        replaced, directions = self.leaves.rotation
        others = [germ.family for germ, is_replaced in zip(self.germs, replaced, strict=True) if not is_replaced]
        return (HERMITE,) * len(directions) + tuple(others)

    def germs_at(self, coordinates: np.ndarray) -> np.ndarray:
        """Return values of the germs that have these coordinates."""
        replaced, directions = self.leaves.rotation
        if not replaced.any():
            return coordinates
        points = np.empty((len(replaced), coordinates.shape[1]))
        points[replaced] = directions.T @ coordinates[: len(directions)]
        points[~replaced] = coordinates[len(directions) :]
        return points

    def coordinates_at(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates at these values of the germs."""
        replaced, directions = self.leaves.rotation
        return np.vstack([directions @ points[replaced], points[~replaced]])

    def direction(self, germs: Sequence[Germ]) -> np.ndarray:
        """Return the weight of the only coordinate on each of `germs`, which include the program's own."""
        return np.bincount(locate(self.germs, germs), self.germs_at(np.ones((1, 1)))[:, 0], len(germs))


def rows_of_germs(needed: Sequence[Germ], given: Sequence[Germ]) -> np.ndarray:
    """Return the row of each needed germ in points whose rows belong to the `given` germs."""
    rows = locate(needed, given)
    if np.any(rows < 0):
        raise ModelError(f"No points were given for {np.sum(rows < 0)} of the variable's germs. Give a row for each.")
    return rows


def report_lost_variance(lost_variance: float, tolerable: float) -> None:
    """Warn if some step is an approximation that lacks more than a `tolerable` share of its variance."""
    if lost_variance > tolerable:
        warn_accuracy(
            f"This figure rests on an approximation that misses {lost_variance:.2g} of a variance. That happens in "
            "the far tails of a variable `given` several inputs, after a very long chain of operations, and when a "
            "function given to pf.apply has changed or could not be pickled. A higher `degree=` helps with the "
            "last two."
        )
