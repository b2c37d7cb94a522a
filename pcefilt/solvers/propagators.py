"""The ways to carry an expansion through a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from pcefilt.algebra.checking.error_estimator import DEFAULT_TOLERANCE, check_accuracy
from pcefilt.algebra.checking.refinement import Design
from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.quadrature import quadrature_rule, rule_size
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError, check_count
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.function_check import EXTRA_RUNS, FunctionRuns, calls_at, checked_projection
from pcefilt.solvers.runs import run_at

MAX_TABLE_SIZE = 100_000_000
"""The most terms times nodes of a quadrature."""

GALERKIN = "Galerkin projection"
"""The name of that method in a `Check`."""


@dataclass(frozen=True)
class Galerkin:
    """The default for a `Model`: integrate the coefficients' own equations (van Dijk et al. 2024, §3.2.1).

    Polynomial parts use the triple products of the basis, and the rest a sparse quadrature inside the kernel.
    """


_STARTING_DEGREE = 2
_MOST_REFINED_SIZE = 8_000_000  # terms times nodes of a design that was not asked for


@dataclass(frozen=True, kw_only=True)
class NonIntrusive(ABC):
    """A propagator that only runs the model at points, so that it serves black boxes too."""

    executor: Executor | None = field(default=None, compare=False)
    method: ClassVar[str] = "runs at points"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None}  # It belongs to this process.

    @abstractmethod
    def design(self, basis: Basis) -> Design:
        """Return the points at which to run the model for an expansion on `basis`, and the fit to the runs."""

    def design_within(self, basis: Basis, runs: int) -> Design | None:
        """Return a design for improving on a series, if there is one of at most so many `runs`."""
        return None

    @plain_numbers
    def expand(self, function: Callable[[Any], Any], variable: RandomVariable, degree: int) -> RandomVariable:
        """Return the expansion of ``function(variable)`` from the runs of one design, unchecked."""
        basis = total_degree_basis(variable.basis.families, degree)
        design = self.design(basis)
        values = run_at(function, calls_at(variable, design.nodes), self.executor)
        coefficients = design.fit(values.reshape(-1, len(design.weights))).reshape(*values.shape[:-1], basis.size)
        return RandomVariable.from_coefficients(coefficients, basis, variable.germs)

    @plain_numbers
    def project(
        self,
        function: Callable[[Any], Any],
        variable: RandomVariable,
        *,
        degree: int | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        max_runs: int | None = None,
    ) -> RandomVariable:
        """Expand ``function(variable)``, for a function of plain arrays, and check that by further runs of it.

        Parameters
        ----------
        degree : int, optional
            Left out, it starts at 2 and is raised until the check passes.
        tolerance : float
            The error of a mean or a std, in standard deviations, past which to warn.
        max_runs : int, optional
            The budget. By default the runs of the first expansion and 256 more. The `runs` of a `Regression` are its
            whole budget, and leave it with its cross-validation alone.
        """
        check_accuracy(tolerance, max_runs)
        first = self.expand(function, variable, _STARTING_DEGREE if degree is None else degree)
        if not variable.germs or (max_runs is None and getattr(self, "runs", None)):
            return first
        remaining = EXTRA_RUNS if max_runs is None else max_runs - len(self.design(first.basis).weights)
        runs = FunctionRuns(function, variable, first.size, remaining, self.executor)
        return checked_projection(first, runs, self if degree is None else None, tolerance)


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class Quadrature(NonIntrusive):
    """Run the model at the nodes of a Gauss rule, sparse in many germs, and project the results.

    Parameters
    ----------
    level : int, optional
        The rule is exact to degree ``2·level + 1``. By default, and at least, the degree of the expansion.
    executor : concurrent.futures.Executor, optional
        Where to run a black box.
    """

    level: int | None = None
    method = "quadrature"

    def __post_init__(self) -> None:
        if self.level is not None:
            check_count("level", self.level)

    def design(self, basis: Basis) -> Design:
        if self.level is not None and self.level < basis.degree:
            raise ModelError(
                f"A quadrature of level {self.level} cannot resolve degree {basis.degree}. Raise the level."
            )
        return _quadrature_design(basis, self.level or basis.degree)

    def design_within(self, basis: Basis, runs: int) -> Design | None:
        level = max(self.level or 0, basis.degree)
        size = rule_size(basis.families, level)
        return _quadrature_design(basis, level) if size <= min(runs, _MOST_REFINED_SIZE // basis.size) else None


@lru_cache(maxsize=32)
def _quadrature_design(basis: Basis, level: int) -> Design:
    nodes, weights = quadrature_rule(basis.families, level)
    if basis.size * len(weights) > MAX_TABLE_SIZE:
        raise ModelError(
            f"Projecting {basis.size:,} terms from {len(weights):,} nodes is past the limit of {MAX_TABLE_SIZE:,} "
            "for their product. Lower the degree, or give more of the prior as numbers."
        )
    polynomials = basis.evaluate(nodes)
    return Design(nodes, weights, polynomials, partial(apply_projector, (polynomials * weights).T))


def apply_projector(projector: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the ``(outputs, terms)`` coefficients of ``(outputs, runs)`` values."""
    coefficients = (values - values[:, :1]) @ projector  # A constant then has exactly no variance.
    coefficients[:, 0] += values[:, 0]
    return coefficients


Propagator = Galerkin | NonIntrusive
