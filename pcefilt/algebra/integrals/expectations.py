"""Expectations of formulas with an estimate of their error, from rules that are refined until they agree."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.quadrature import Rule, normal_grid, scattered_rule, sobol_normals, tensor_rule
from pcefilt.algebra.series.domains import report_mass
from pcefilt.algebra.series.formulas import Increasing
from pcefilt.algebra.series.program import Program
from pcefilt.runtime.errors import warn_accuracy

UNSETTLED = 0.02
"""The relative error bound past which a figure comes with a warning."""

_CONVERGED, _CLOSE, _GOOD = 1e-8, 1e-4, 5e-3
"""Error bounds at which quadrature stops, at which it needs no quasi-random points, and at which those stop."""

_GRIDS = ((8.0, 768), (8.5, 1250), (9.0, 4100), (12.0, 12_002), (20.0, 40_006), (28.0, 70_000), (37.0, 131_072))
"""Reach and size in one coordinate. Both grow, so that neither a heavy tail nor a pole lets two rules agree."""

_GAUSS_POINTS = {2: (20, 27, 44, 71, 120), 3: (10, 13, 20, 31, 48), 4: (8, 9, 12, 15, 20), 5: (6, 7, 8, 9, 12)}
"""Points along each axis, by the number of coordinates. Odd and even counts alternate, to disagree at a jump."""

_BATCHES = 8

Statistic = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From ``(rows, Q)`` values and their weights to some figures, and the scale on which each one's error counts."""


class Estimate(NamedTuple):
    """Figures, a bound on the error of each, and the scales of the `Statistic`."""

    figures: np.ndarray
    errors: np.ndarray
    scales: np.ndarray

    @property
    def relative_errors(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.where(self.errors == 0, 0.0, self.errors / self.scales), nan=1.0, posinf=1.0)

    @property
    def worst(self) -> float:
        return float(self.relative_errors.max(initial=0.0))

    def allows(self, other: Estimate) -> bool:
        return bool(np.all(np.abs(self.figures - other.figures) <= self.errors + other.errors + 1e-9 * self.scales))


def report_unsettled(error: float, what: str) -> None:
    if error > UNSETTLED:
        warn_accuracy(
            f"{what} could not be settled, and may be off by {min(error, 1.0):.0%} or more. Moments that hang on a "
            "heavy tail, a pole or a rare event may not even exist; use .quantile or .cdf, or narrow the inputs"
        )


@np.errstate(all="ignore")
def expectation(program: Program, statistic: Statistic) -> Estimate:
    """The `statistic` of the program's values: by quadrature where that converges, else at quasi-random points."""
    undefined: list[float] = []

    def measure(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        finite = np.isfinite(values)
        undefined.append(0.0 if finite.all() else float(np.max(~finite @ weights)))
        if not finite.all():
            values = np.where(finite, values, (np.where(finite, values, 0.0) @ weights / (finite @ weights))[:, None])
        return statistic(values, weights)

    best = _by_quadrature(program, measure)
    if len(program.families) > 1:
        # A few scattered points can still find a narrow feature that lies between all the Gauss nodes.
        trusted = best is not None and best.worst < _CLOSE and _plain(program, measure, 256).allows(best)
        if not trusted:
            scattered = _by_scattered_points(program, measure)
            best = best if best is not None and best.worst < scattered.worst and scattered.allows(best) else scattered
    report_mass(float(np.median(undefined)), "this variable", "an operation fails or overflows")
    assert best is not None
    return best


def _by_quadrature(program: Program, measure: Statistic) -> Estimate | None:
    found: list[np.ndarray] = []
    estimates = []
    for nodes, weights in _rules(program):
        figures, scales = measure(program.at(nodes), weights)
        if not program.families:
            return Estimate(figures, np.zeros(figures.shape), scales)
        if found and (last := Estimate(figures, np.abs(figures - found[-1]), scales)).worst < _CONVERGED:
            return last
        if len(found) >= 2:  # two rules may agree by chance
            estimates.append(Estimate(figures, np.abs(figures - np.array(found[-2:])).max(axis=0), scales))
            if len(program.families) > 1 and estimates[-1].worst < _CLOSE / 10:
                break
        found.append(figures)
    return min(reversed(estimates), key=lambda estimate: estimate.worst, default=None)


def _rules(program: Program) -> Iterator[Rule]:
    families = program.families
    if not families:
        yield np.zeros((0, 1)), np.ones(1)
    elif len(families) == 1:
        maps = (step.function.map for step in program.steps if isinstance(step.function, Increasing))
        known = min((getattr(each, "reach", math.inf) for each in maps), default=math.inf)
        known = known if families[0] == HERMITE else min(known, 7.5)  # further out, a bounded germ rounds to its end
        for number, (reach, count) in enumerate(_GRIDS):
            # Where a quantile function is known only so far, the rules approach that end.
            yield _line(families[0], min(reach, known - (len(_GRIDS) - 1 - number) / 4), count)
    else:
        for count in _GAUSS_POINTS.get(len(families), ()):
            if count ** len(families) <= affordable_points(program):
                yield tensor_rule(families, [count] * len(families))


@lru_cache(maxsize=32)
def _line(family: Family, reach: float, count: int) -> Rule:
    scores, weights = normal_grid(reach, count)
    return family.from_normal(scores)[None], weights


def affordable_points(program: Program) -> int:
    """How many evaluations take some seconds at most."""
    return int(np.clip(2**30 // max(program.cost, 1), 2**13, 2**20))


def from_batches(batches: list[tuple[np.ndarray, np.ndarray]]) -> Estimate:
    """The average over independent batches, with three standard errors as its bound."""
    figures, scales = (np.array(part) for part in zip(*batches, strict=True))
    return Estimate(
        figures.mean(axis=0), 3 * figures.std(axis=0, ddof=1) / math.sqrt(len(batches)), scales.mean(axis=0)
    )


def _plain(program: Program, measure: Statistic, size: int) -> Estimate:
    values = program.at(scattered_rule(program.families, size * _BATCHES)[0])
    size = values.shape[1] // _BATCHES
    estimate = from_batches([measure(part, np.full(size, 1 / size)) for part in np.split(values, _BATCHES, axis=1)])
    return estimate._replace(errors=3 * estimate.errors + UNSETTLED * estimate.scales)


def _by_scattered_points(program: Program, measure: Statistic) -> Estimate:
    """Each batch is also spread wider and weighted back, which sees far more of the tails."""
    count = len(program.families)
    spread, most = 1 + 1.5 / math.sqrt(count), affordable_points(program) // (2 * _BATCHES)
    most = 2 ** int(math.log2(min(most, 2**23 // len(program.roots))))
    for size in sorted({min(size, most) for size in (2**12, 2**14, 2**16)}):
        plain, mixed = [], []
        for batch in range(_BATCHES):
            scores = sobol_normals(count, size, batch)
            scores = np.hstack([scores, spread * scores])
            values = program.at_scores(scores)
            odds = np.exp(np.einsum("gq,gq->q", scores, scores) * (1 - spread**-2) / 2 - count * math.log(spread))
            plain.append(measure(values[:, :size], np.full(size, 1 / size)))
            mixed.append(measure(values, 1 / (1 + odds) / np.sum(1 / (1 + odds))))
        sharp, best = from_batches(plain), from_batches(mixed)
        if sharp.worst < best.worst and best.allows(sharp._replace(errors=0 * sharp.errors)):
            best = sharp._replace(errors=np.maximum(sharp.errors, best.errors / 2))
        if best.worst < _GOOD:
            break
    return best
