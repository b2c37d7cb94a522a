"""Raises the degree of a series until a referee accepts it, and else takes the referee's own nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.checking.nodes import Nodes
from pcefilt.algebra.checking.referee import MOST_VALUES, Answer, Referee, Verdict
from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis

_HIGHEST_DEGREE = 40
_MOST_TERMS = 1500
_MOST_FITTED = 4096  # runs for one series. Past that, the check nodes alone do as well

FEWEST_ALONE = 1024
"""Nodes that stand well for a distribution."""


@dataclass(frozen=True)
class Design:
    """Where to run a model, and how to get coefficients from the runs.

    Attributes
    ----------
    nodes : (germs, runs) array
    weights : (runs,) array
        They give the mean over the runs.
    polynomials : (terms, runs) array
        The basis at the nodes.
    fit : callable
        From ``(outputs, runs)`` values to ``(outputs, terms)`` coefficients.
    """

    nodes: np.ndarray
    weights: np.ndarray
    polynomials: np.ndarray
    fit: Callable[[np.ndarray], np.ndarray]


Designer = Callable[[Basis, int], Design | None]
"""The design for a basis, unless it needs more than that many runs."""


def refine(
    referee: Referee, designer: Designer, tolerance: float, first: Answer | None, degree: int
) -> tuple[Answer, Verdict] | None:
    """The first answer that holds, or else the best within the budget; None if that allows none.

    `first` is an answer of this `degree` that is at hand. The one returned has no ``values_at`` if it is the referee's.
    """
    best = None
    for answer in _rising_series(referee, designer, first, degree):
        verdict = referee.verdict(answer)
        if verdict.surely_within(tolerance):
            return answer, verdict
        if best is None or verdict.error < best[1].error:
            best = answer, verdict
    if referee.count + referee.runs.room < FEWEST_ALONE // 8:
        return best and (best[0], referee.judge(best[0], tolerance))
    own = referee.settle(tolerance, least=_MOST_FITTED)
    if best is not None and (own.error > tolerance or referee.count < FEWEST_ALONE):
        verdict = referee.verdict(best[0])
        # Few nodes give a coarse distribution. Beside runs that blow up, their moments hang on those that nearly did.
        if verdict.error <= max(tolerance, 2 * own.error) or (referee.failing.any() and own.error > 10 * tolerance):
            return best[0], verdict
    return referee.own_answer(), own


def _rising_series(referee: Referee, designer: Designer, first: Answer | None, reached: int) -> Iterator[Answer]:
    if first is not None:
        yield first
    families, runs = referee.families, referee.runs
    while reached < _HIGHEST_DEGREE:
        wanted = min(max(reached + 2, round(1.45 * reached), 4 if len(families) <= 3 else 2), _HIGHEST_DEGREE)
        spare = runs.room // 4 if runs.room >= 2 * FEWEST_ALONE else runs.room
        room = min(spare, _MOST_FITTED, MOST_VALUES // referee.outputs)
        for degree in range(wanted, reached, -1):
            if basis_size(len(families), degree) <= min(room, _MOST_TERMS):
                basis = total_degree_basis(families, degree)
                if (design := designer(basis, room)) is not None:
                    break
        else:
            return
        values = runs(Nodes(design.nodes, design.weights, np.zeros(len(design.weights), dtype=bool)))
        if not np.isfinite(values).all():
            return
        yield Answer.of_series(basis, design.fit(values))
        reached = degree
