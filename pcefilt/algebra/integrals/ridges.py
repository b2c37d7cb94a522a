"""Ridge functions, which are smooth functions of one Gaussian each, such as the points of a lognormal field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.integrals.grouping import grouped_programs
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_grid
from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import project_values

_DEGREE = 60
"""A Hermite series of this degree holds a lognormal with a sigma of up to 5."""

_GRID = (18.0, 2048)
"""The reach and size of a grid that integrates the square of such a series."""

_TOLERATED_LOSS = 1e-5
"""A function whose series lacks a larger share of its variance does not count as smooth."""


class Ridges(NamedTuple):
    """Hermite series of ridge functions.

    Attributes
    ----------
    series : (functions, terms) array
        The coefficients of each function in its own standard normal.
    directions : (functions, germs) array
        The weights of that normal on the germs.
    lost_variance : float
        The largest share of its variance that a series lacks.
    """

    series: np.ndarray
    directions: np.ndarray
    lost_variance: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, formulas: Sequence[Formula]) -> Ridges | None:
        """Expand the `formulas`, or return None unless all of them are smooth ridge functions."""
        if Program(formulas[:1]).families != (HERMITE,):  # This decides most cases at little cost.
            return None
        programs = grouped_programs(formulas)
        if any(program.families != (HERMITE,) for program in programs):
            return None
        nodes, weights = normal_grid(*_GRID)
        values = np.vstack([program.at(nodes[None]) for program in programs])
        series, variances = project_values(values, total_degree_basis((HERMITE,), _DEGREE), nodes[None], weights)
        lost_variance = np.max(np.abs(1 - np.vecdot(series[:, 1:], series[:, 1:]) / variances))
        if not lost_variance < _TOLERATED_LOSS:
            return None
        germs = tuple(dict.fromkeys(germ for program in programs for germ in program.germs))
        counts = [len(program.roots) for program in programs]
        directions = np.repeat([program.direction(germs) for program in programs], counts, axis=0)
        places = {root: place for place, root in enumerate(root for program in programs for root in program.roots)}
        order = [places[formula] for formula in formulas]
        return cls(series[order], directions[order], float(lost_variance))

    def covariance(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """Compute covariances by Mehler's formula, ``Σ a_k b_k ρ^k``, where ρ is the correlation of the two normals."""
        rho = self.directions[rows] @ self.directions[columns].T
        covariance = np.zeros(rho.shape)
        for coefficients in self.series.T[:0:-1]:
            covariance += np.outer(coefficients[rows], coefficients[columns])
            covariance *= rho
        return covariance
