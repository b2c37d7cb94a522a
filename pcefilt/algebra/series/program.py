"""Formulas laid out for evaluation, in as few coordinates as they depend on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.germs import Germ, locate
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.series.foreign import Foreign
from pcefilt.algebra.series.formulas import Formula, Linear, Polynomial, in_order, row_space
from pcefilt.runtime.errors import ModelError, warn_accuracy

_VALUES_AT_ONCE = 2**23
_LONG_SUM = 16  # from this many operands on, one matrix product is quicker than a loop


class Program:
    """Evaluates the formulas `roots` together, so that what they have in common is computed once.

    Gaussian germs that enter only through a few sums are replaced by as many *coordinates*. So a function of the
    sum of 45 normals has one coordinate, and the ratio of two lognormals of a large posterior has two.

    Attributes
    ----------
    steps : list of Formula
        Each after its operands.
    germs : tuple of Germ
        Those that the formulas use.
    polynomials : dict
        For each step that reads the germs, its series and which of the germs that has.
    lost : float
        The largest share of its variance that a step misses, by being only an approximation.
    is_tabulated : bool
        Whether a function from outside says, by an attribute of that name, that it looks up values at nodes.
    """

    def __init__(self, roots: Iterable[Formula]) -> None:
        self.roots = list(roots)
        intact: dict[Foreign, bool] = {}
        series: dict[Formula, Polynomial] = {}

        def operands_of(step: Formula) -> Sequence[Formula]:
            if step.spare is not None:
                if step.spare.function not in intact:
                    intact[step.spare.function] = step.spare.function.is_intact()
                if not intact[step.spare.function]:
                    series[step] = step.spare.series.function
                    return ()
            if not step.operands:
                series[step] = step.function
            return step.operands

        self.steps = in_order(self.roots, operands_of)
        places: dict[Germ, int] = {}
        self.polynomials = {
            step: (each, np.array([places.setdefault(germ, len(places)) for germ in each.germs], dtype=np.intp))
            for step, each in series.items()
        }
        self.germs = tuple(places)
        self.lost = max([0.0, *(each.lost for each in series.values()), *(each.lost for each in intact)])
        self.is_tabulated = any(getattr(each.function, "is_tabulated", False) for each in intact)

    @cached_property
    def masks(self) -> dict[Formula, int]:
        """The germs of each step, as the bits of a number."""
        masks: dict[Formula, int] = {}
        for step in self.steps:
            masks[step] = sum(1 << row for row in self.polynomials[step][1].tolist()) if step in self.polynomials else 0
            for operand in () if step in self.polynomials else step.operands:
                masks[step] |= masks[operand]
        return masks

    @cached_property
    def _last_uses(self) -> tuple[dict[Formula, list[Formula]], int]:
        """The values that can be dropped after each step, and the most that are held at once."""
        last = {each: step for step in self.steps if step not in self.polynomials for each in step.operands}
        spent: dict[Formula, list[Formula]] = {step: [] for step in self.steps}
        for operand in last.keys() - self.roots:
            spent[last[operand]].append(operand)
        return spent, int(np.cumsum([1, *(1 - len(each) for each in spent.values())]).max())

    def at_germs(self, points: np.ndarray, germs: Sequence[Germ] | None = None) -> np.ndarray:
        """The ``(roots, Q)`` values at points whose rows belong to `germs`, by default the program's own."""
        rows = slice(None) if germs is None else locate(self.germs, germs)
        if isinstance(rows, np.ndarray) and np.any(rows < 0):
            raise ModelError(f"no points were given for {np.sum(rows < 0)} of the variable's germs")
        return np.hstack([self._run(block[rows]) for block in self._blocks(points)])

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        """The values at ``(len(families), Q)`` coordinates."""
        return np.hstack([self._run(self.germs_at(block)) for block in self._blocks(coordinates)])

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The values where the coordinates have these normal scores."""
        return self.at(from_normals(self.families, scores))

    def _blocks(self, points: np.ndarray) -> list[np.ndarray]:
        width = int(np.clip(_VALUES_AT_ONCE // (self._last_uses[1] + len(self.germs)), 256, 2**14))
        return [points[:, start : start + width] for start in range(0, max(points.shape[1], 1), width)]

    @np.errstate(all="ignore")  # callers weigh what is not finite by its probability
    def _run(self, points: np.ndarray) -> np.ndarray:
        values: dict[Formula, np.ndarray] = {}
        summands: tuple[Formula, ...] = ()
        spent, stacked = self._last_uses[0], points
        for step in self.steps:
            if step in self.polynomials:
                polynomial, rows = self.polynomials[step]
                values[step] = polynomial(points[rows])
            elif len(step.operands) >= _LONG_SUM and isinstance(step.function, Linear):
                if step.operands != summands:  # the rows of a matrix product have the same operands
                    summands, stacked = step.operands, np.array([values[each] for each in step.operands])
                values[step] = step.function.offset + step.function.weights @ stacked
            else:
                values[step] = step.function(*[values[each] for each in step.operands])
            for each in spent[step]:
                del values[each]
        return np.array([values[root] for root in self.roots], dtype=float).reshape(len(self.roots), points.shape[1])

    @cached_property
    def rotation(self) -> tuple[np.ndarray, np.ndarray]:
        """Which germs are replaced by fewer coordinates, and the orthonormal rows that give those from them."""
        unchanged = np.zeros(len(self.germs), dtype=bool), np.zeros((0, 0))
        parts = [part for part in self.polynomials.values() if part[0].germs]
        flat = np.array([germ.family == HERMITE for germ in self.germs], dtype=bool)
        if flat.sum() < 2 or len(parts) * flat.sum() > 10**6:
            return unchanged
        gradients = [np.zeros((len(polynomial.directions), len(self.germs))) for polynomial, _ in parts]
        for block, (polynomial, rows) in zip(gradients, parts, strict=True):
            block[:, rows] = polynomial.directions
        directions = row_space(np.vstack(gradients)[:, flat])
        return (flat, directions) if len(directions) < flat.sum() else unchanged

    @cached_property
    def families(self) -> tuple[Family, ...]:
        """Those of the coordinates: first the sums, then the other germs."""
        flat, directions = self.rotation
        others = [germ.family for germ, replaced in zip(self.germs, flat, strict=True) if not replaced]
        return (HERMITE,) * len(directions) + tuple(others)

    def germs_at(self, coordinates: np.ndarray) -> np.ndarray:
        """Values of the germs that have these coordinates."""
        flat, directions = self.rotation
        if not flat.any():
            return coordinates
        points = np.empty((len(flat), coordinates.shape[1]))
        points[flat], points[~flat] = directions.T @ coordinates[: len(directions)], coordinates[len(directions) :]
        return points

    def direction(self, germs: Sequence[Germ]) -> np.ndarray:
        """If there is one coordinate, its weight on each of `germs`, which include the program's own."""
        return np.bincount(locate(self.germs, germs), self.germs_at(np.ones((1, 1)))[:, 0], len(germs))

    def coordinates_at(self, points: np.ndarray) -> np.ndarray:
        flat, directions = self.rotation
        return np.vstack([directions @ points[flat], points[~flat]])


def report_stand_in(lost: float, tolerable: float) -> None:
    """Warn if some step is an approximation that misses more than a `tolerable` share of its variance."""
    if lost > tolerable:
        warn_accuracy(
            f"this rests on an approximation that misses {lost:.2g} of a variance. That happens in the far "
            "tails of a variable `given` several inputs, after a very long chain of operations, and when a "
            "function given to pf.apply has changed or could not be pickled; a higher `degree=` helps with the "
            "last two"
        )
