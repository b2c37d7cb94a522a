"""Tries series of rising degree until one is accurate, and else takes the values at the check nodes themselves."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pcefilt.algebra.checking.error_estimator import MOST_VALUES, Approximation, ErrorEstimator, Errors
from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.representations.nodes import Nodes
from pcefilt.algebra.representations.series import Series

HIGHEST_DEGREE = 40

FEWEST_NODES = 1024
"""It takes this many nodes to represent a distribution well."""

MOST_FITTED_RUNS = 4096
"""The most runs for one series. Past that, the check nodes alone do as well."""

_MOST_TERMS = 1500
_DEGREE_GROWTH = 1.45
"""The degree rises by this factor, and by at least 2, from one fitted series to the next."""

_FEW_GERMS = 3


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
        It turns ``(outputs, runs)`` values into ``(outputs, terms)`` coefficients.
    """

    nodes: np.ndarray
    weights: np.ndarray
    polynomials: np.ndarray
    fit: Callable[[np.ndarray], np.ndarray]


class Designer(Protocol):
    """A way to fit a series to runs at points."""

    @property
    def method(self) -> str: ...

    def design_within(self, basis: Basis, runs: int) -> Design | None:
        """Return the design for a basis, unless it needs more than so many `runs`."""


class Checked(NamedTuple):
    """An approximation with its errors."""

    approximation: Approximation
    errors: Errors


def first_degree(germs: int) -> int:
    """Return the degree to try first. In few germs, one below 4 would save next to nothing."""
    return 4 if germs <= _FEW_GERMS else 2


def best_series(estimator: ErrorEstimator, candidates: Iterable[Approximation], tolerance: float) -> Checked | None:
    """Return the first of the `candidates` that is surely accurate, or else the best. Without any, return None."""
    best = None
    for candidate in candidates:
        checked = Checked(candidate, estimator.errors_of(candidate))
        if checked.errors.are_surely_within(tolerance):
            return checked
        if best is None or checked.errors.largest < best.errors.largest:
            best = checked
    return best


def refine(estimator: ErrorEstimator, candidates: Iterable[Approximation], tolerance: float) -> Checked | None:
    """Return the `best_series` if it is accurate, and else the better of it and the estimator's own nodes.

    The result is None if there is no candidate, and the budget allows too few nodes.
    """
    best = best_series(estimator, candidates, tolerance)
    if best is not None and best.errors.are_surely_within(tolerance):
        return best
    if estimator.count + estimator.runs.remaining < FEWEST_NODES // 8:
        return None if best is None else best._replace(errors=estimator.resolve(best.approximation, tolerance))
    own = estimator.converge(tolerance, fewest=MOST_FITTED_RUNS)
    if best is not None and (own.largest > tolerance or estimator.count < FEWEST_NODES):
        errors = estimator.errors_of(best.approximation)
        # Few nodes give a coarse distribution. Beside runs that blow up, those that nearly did decide their moments.
        are_nodes_unreliable = estimator.failure_probabilities.any() and own.largest > 10 * tolerance
        if errors.largest <= max(tolerance, 2 * own.largest) or are_nodes_unreliable:
            return best._replace(errors=errors)
    return Checked(estimator.node_approximation, own)


def fitted_series(estimator: ErrorEstimator, designer: Designer, above_degree: int) -> Iterator[Approximation]:
    """Yield series of rising degree that are fitted to runs, until a run fails or the budget allows no more."""
    reached = above_degree
    while True:
        found = _next_design(estimator, designer, reached)
        if found is None:
            return
        basis, design = found
        values = estimator.runs(Nodes(design.nodes, design.weights, np.zeros(len(design.weights), dtype=bool)))
        if not np.isfinite(values).all():
            return
        coefficients = design.fit(values).reshape(*estimator.shape, basis.size)
        yield Approximation.of(designer.method, Series.plain(basis, coefficients))
        reached = basis.degree


def _next_design(estimator: ErrorEstimator, designer: Designer, reached: int) -> tuple[Basis, Design] | None:
    """Return the basis and the design of the highest affordable degree that is a fair step above `reached`."""
    germs = len(estimator.families)
    wanted = min(max(reached + 2, round(_DEGREE_GROWTH * reached), first_degree(germs)), HIGHEST_DEGREE)
    remaining = estimator.runs.remaining
    if remaining >= 2 * FEWEST_NODES:  # Most of it is then kept for the check nodes, in case no series is accurate.
        remaining //= 4
    runs = min(remaining, MOST_FITTED_RUNS, MOST_VALUES // estimator.outputs)
    for degree in range(wanted, reached, -1):
        if basis_size(germs, degree) <= min(runs, _MOST_TERMS):
            basis = total_degree_basis(estimator.families, degree)
            design = designer.design_within(basis, runs)
            if design is not None:
                return basis, design
    return None
