"""The polynomials at the leaves of some formulas: their germs, their joint evaluation, and their coordinates."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.formulas import Polynomial, gaussian_mask, principal_directions
from pcefilt.algebra.series.truncation import FEW_GERMS

MATRIX_SPEEDUP = 16
"""About how many terms a matrix product sums in the time that NumPy takes for one operation on its own."""

_MOST_GRADIENT_ENTRIES = 2**21
"""Better coordinates are not looked for if the matrix of gradients would have more entries than this."""

_DOMINANT = 4.0
"""Many germs are rotated if their leading direction has this many times the average variance."""


class Batch(NamedTuple):
    """Polynomials that one matrix product evaluates. Without a `basis`, they are affine in all the germs."""

    members: list[Polynomial]
    coefficients: np.ndarray
    basis: Basis | None = None
    positions: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.basis is None:
            return self.coefficients[:, :1] + self.coefficients[:, 1:] @ points
        return self.basis.sum_series(self.coefficients, points[self.positions])


class Rotation(NamedTuple):
    """Which germs are `replaced` by sums of them, and the orthonormal rows of weights of those sums."""

    replaced: np.ndarray
    directions: np.ndarray


class Leaves:
    """The polynomials of one `Program`, arranged so that they can be evaluated together.

    Attributes
    ----------
    germs : tuple of Germ
        The germs of all the polynomials, in order of appearance.
    positions : dict
        For each polynomial, where its own germs lie among those.
    """

    def __init__(self, polynomials: tuple[Polynomial, ...]) -> None:
        places: dict[Germ, int] = {}
        self.positions = {
            polynomial: np.array([places.setdefault(germ, len(places)) for germ in polynomial.germs], dtype=np.intp)
            for polynomial in polynomials
        }
        self.germs = tuple(places)

    @cached_property
    def _varying(self) -> list[Polynomial]:
        return [polynomial for polynomial in self.positions if polynomial.germs]

    def affine_rows(self, polynomials: list[Polynomial]) -> np.ndarray:
        """Return a row for each affine polynomial, with its mean and then its coefficient of each of `germs`."""
        rows = np.zeros((len(polynomials), 1 + len(self.germs)))
        for row, polynomial in zip(rows, polynomials, strict=True):
            row[0] = polynomial.coefficients[0]
            row[1 + self.positions[polynomial]] = polynomial.slopes
        return rows

    @cached_property
    def batches(self) -> list[Batch]:
        """The polynomials that share a basis, and the affine ones if they are many and their matrix is not sparse."""
        affine = []
        groups: dict[tuple[Basis, bytes], list[Polynomial]] = {}
        for polynomial in self._varying:
            if polynomial.basis.degree <= 1:
                affine.append(polynomial)
            else:
                groups.setdefault((polynomial.basis, self.positions[polynomial].tobytes()), []).append(polynomial)
        batches = [
            Batch(group, np.array([each.coefficients for each in group]), group[0].basis, self.positions[group[0]])
            for group in groups.values()
            if len(group) > 1
        ]
        entries = sum(len(polynomial.germs) for polynomial in affine)
        if len(affine) >= MATRIX_SPEEDUP and len(affine) * len(self.germs) <= MATRIX_SPEEDUP * entries:
            batches.append(Batch(affine, self.affine_rows(affine)))
        return batches

    @cached_property
    def _singles(self) -> list[Polynomial]:
        batched = {polynomial for batch in self.batches for polynomial in batch.members}
        return [polynomial for polynomial in self.positions if polynomial not in batched]

    @cached_property
    def cost(self) -> int:
        """The operations that it takes to evaluate all the polynomials at one point."""
        singles = sum(polynomial.basis.size for polynomial in self._singles)
        bases = sum(batch.coefficients.shape[1] for batch in self.batches)
        return singles + bases + sum(batch.coefficients.size for batch in self.batches) // MATRIX_SPEEDUP

    def batched_values(self, points: np.ndarray) -> dict[Polynomial, np.ndarray]:
        """Evaluate the polynomials of all `batches` at ``(germs, Q)`` points."""
        values: dict[Polynomial, np.ndarray] = {}
        for batch in self.batches:
            values.update(zip(batch.members, batch(points), strict=True))
        return values

    @cached_property
    def rotation(self) -> Rotation:
        """The coordinates that replace the Gaussian germs: the principal directions of the gradients in those germs.

        This is an active subspace (Constantine 2015). It is used if it has fewer dimensions than there are germs. It is
        also used if a few of many directions dominate, because quasi-random points are most even in their first
        coordinates.
        """
        unchanged = Rotation(np.zeros(len(self.germs), dtype=bool), np.zeros((0, 0)))
        is_gaussian = gaussian_mask(self.germs)
        count = np.count_nonzero(is_gaussian)
        are_single_germs = [len(polynomial.germs) for polynomial in self._varying] == [1] * len(self.germs)
        if count < 2 or are_single_germs or len(self._varying) * count > _MOST_GRADIENT_ENTRIES:
            return unchanged
        gradients = []
        for polynomial in self._varying:
            block = np.zeros((len(polynomial.directions), len(self.germs)))
            block[:, self.positions[polynomial]] = polynomial.directions
            gradients.append(block)
        directions, singular_values = principal_directions(np.vstack(gradients)[:, is_gaussian])
        if len(directions) < count:
            return Rotation(is_gaussian, directions)
        if count > FEW_GERMS and singular_values[0] ** 2 > _DOMINANT * np.mean(singular_values**2):
            return Rotation(is_gaussian, directions)
        return unchanged


@lru_cache(maxsize=8)
def leaves_of(polynomials: tuple[Polynomial, ...]) -> Leaves:
    """Return the `Leaves`. A variable's series, moments and quantiles each ask for the same ones, and share them."""
    return Leaves(polynomials)
