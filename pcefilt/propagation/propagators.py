"""The ways to carry an expansion through a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.quadrature import quadrature_rule
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.variable import RandomVariable
from pcefilt.errors import ModelError, check_count
from pcefilt.propagation.runs import run_at

MAX_TABLE_SIZE = 100_000_000
"""The most terms times nodes of a quadrature."""


@dataclass(frozen=True)
class Galerkin:
    """The default for a `Model`: integrate the coefficients' own equations (van Dijk et al. 2024, §3.2.1).

    Polynomial parts use the triple products of the basis, and the rest a sparse quadrature inside the kernel.
    """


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


@dataclass(frozen=True, kw_only=True)
class NonIntrusive(ABC):
    """A propagator that only runs the model at points, so that it serves black boxes too."""

    executor: Executor | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None}  # it belongs to this process

    @abstractmethod
    def design(self, basis: Basis) -> Design: ...

    def project(self, function: Callable[[Any], Any], variable: RandomVariable, *, degree: int = 2) -> RandomVariable:
        """The expansion of ``function(variable)``, for a function of plain arrays."""
        basis = total_degree_basis(variable.basis.families, degree)
        design = self.design(basis)
        points = np.moveaxis(exact_values(variable, variable.germs, design.nodes), -1, 0)
        values = run_at(function, [(point.copy(),) for point in points], self.executor)
        coefficients = design.fit(values.reshape(-1, len(points))).reshape(*values.shape[:-1], basis.size)
        return RandomVariable.from_coefficients(coefficients, basis, variable.germs)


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

    def __post_init__(self) -> None:
        if self.level is not None:
            check_count("level", self.level)

    def design(self, basis: Basis) -> Design:
        if self.level is not None and self.level < basis.degree:
            raise ModelError(
                f"A quadrature of level {self.level} cannot resolve degree {basis.degree}. Raise the level."
            )
        return _quadrature_design(basis, self.level or basis.degree)


@lru_cache(maxsize=16)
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
    coefficients = (values - values[:, :1]) @ projector  # so that a constant has exactly no variance
    coefficients[:, 0] += values[:, 0]
    return coefficients


Propagator = Galerkin | NonIntrusive
