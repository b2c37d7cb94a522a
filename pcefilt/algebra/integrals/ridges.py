"""Smooth functions of one Gaussian each, such as the points of a lognormal field, and their covariances."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import normal_grid
from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.program import Program
from pcefilt.algebra.series.projection import integrate

_DEGREE, _MOST_MISSED = 60, 1e-5


class Ridges(NamedTuple):
    """Each function's Hermite `series` along its direction, and the largest share of a variance that one misses."""

    series: np.ndarray
    directions: np.ndarray
    missed: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, formulas: Iterable[Formula]) -> Ridges | None:
        programs = []
        for formula in formulas:
            programs.append(Program([formula]))
            if programs[-1].families != (HERMITE,):
                return None
        nodes, weights = normal_grid(18.0, 2048)
        values = np.vstack([program.at(nodes[None]) for program in programs])
        series, variances = integrate(values, total_degree_basis((HERMITE,), _DEGREE), nodes[None], weights)
        missed = np.max(np.abs(1 - np.vecdot(series[:, 1:], series[:, 1:]) / variances))
        if not missed < _MOST_MISSED:
            return None
        germs = tuple(dict.fromkeys(germ for program in programs for germ in program.germs))
        return cls(series, np.array([program.direction(germs) for program in programs]), float(missed))

    def covariance(
        self, rows: np.ndarray | slice = slice(None), columns: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Mehler's formula, ``Σ a_k b_k ρ^k``, where ρ is the correlation of the two Gaussians."""
        rho = self.directions[rows] @ self.directions[columns].T
        covariance = np.zeros(rho.shape)
        for coefficients in self.series.T[:0:-1]:
            covariance = rho * (covariance + np.outer(coefficients[rows], coefficients[columns]))
        return covariance
