"""The germs of each row of a path, and how those of different rows are related."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.polynomials.germs import INNOVATIONS, Germ, Isolation, new_germs
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.gaussian_chain import GaussianChain
from pcefilt.runtime.errors import ModelError

_LAST = -2
"""This is the number that the germs of `RowGerms.last_row` have as their row."""


@dataclass(frozen=True, eq=False)
class RowGerms:
    """Each row has the `shared` germs, and after them germs of its own, with the `own_families`.

    Attributes
    ----------
    correlations : callable or None
        It returns the correlations between the own germs of successive rows, which form a `GaussianChain`. It is a
        function since most results are never asked for them.
    reason : str
        Without `correlations`, this tells the user why the variables of different rows cannot be combined.
    last_row : int or None
        Given this, the last row has the same germs in all copies, whatever its number in each.
    own_name : str or None
        The name of the input that the own germs make, in a table of sensitivities.
    """

    shared: tuple[Germ, ...] = ()
    own_families: tuple[Family, ...] = ()
    correlations: Callable[[], np.ndarray] | None = None
    reason: str = ""
    last_row: int | None = None
    own_name: str | None = None
    _seed: Germ = field(default_factory=lambda: new_germs([HERMITE])[0])

    @property
    def are_joint(self) -> bool:
        """Whether the rows have a joint distribution."""
        return not self.own_families or self.correlations is not None

    def of_row(self, row: int) -> tuple[Germ, ...]:
        """Return the germs of one row. They are the same each time, also in a pickled copy."""
        if row == self.last_row:
            row = _LAST
        isolation = self._isolation(row)
        own = [self._germ(2 * row, place, isolation) for place in range(len(self.own_families))]
        return self.shared + tuple(own)

    def in_innovations(self, row: int) -> tuple[tuple[Germ, ...], tuple[Germ, ...], np.ndarray]:
        """Return the own germs of a row, the innovations that they depend on, and the matrix that gives them."""
        innovations, loadings = self._chain.loadings(row)
        return self.of_row(row)[len(self.shared) :], self._innovation_germs(innovations), loadings

    def of_path(self) -> tuple[Germ, ...]:
        """Return the germs of a `joint_path`."""
        if not self.own_families:
            return self.shared
        return self.shared + self._innovation_germs(self._chain.innovations)

    def joint_path(self, rows: Distribution, first: int) -> Distribution:
        """Return the joint distribution of `rows`, of which each is in its own germs. They begin at row `first`."""
        if not self.own_families:
            return rows
        return _ChainedRows(rows, self._chain, first + np.arange(rows.row_count), len(self.shared))

    @cached_property
    def _chain(self) -> GaussianChain:
        if self.correlations is None:
            raise ModelError(self.reason)
        return GaussianChain(self.correlations())

    def _isolation(self, row: int) -> Isolation:
        return Isolation(self._seed.origin, row, self.reason, None if self.correlations is None else self)

    def _innovation_germs(self, innovations: np.ndarray) -> tuple[Germ, ...]:
        isolation = self._isolation(INNOVATIONS)
        return tuple([self._germ(2 * row + 1, place, isolation) for row, place in innovations.tolist()])

    def _germ(self, part: int, place: int, isolation: Isolation) -> Germ:
        """Return one germ. Row k has the `part` 2k for its own germs, and 2k + 1 for its innovations."""
        seed = self._seed
        return Germ(
            self.own_families[place], seed.serial + place, seed.origin, self.own_name, isolation=isolation, part=part
        )


@dataclass(frozen=True, eq=False)
class _ChainedRows(Distribution):
    """Rows whose germs are some shared ones and then the `places` of a chain, as a function of its innovations."""

    rows: Distribution
    chain: GaussianChain
    places: np.ndarray
    shared_count: int

    @property
    def families(self) -> tuple[Family, ...]:
        return self.rows.families[: self.shared_count] + (HERMITE,) * len(self.chain.innovations)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, rows=self.rows.take(rows), places=self.places[rows])

    @cached_property
    def _single_rows(self) -> list[Distribution]:
        return [self.rows.row(row) for row in range(self.row_count)]

    def values(self, points: np.ndarray) -> np.ndarray:
        shared, innovations = np.split(points, [self.shared_count])
        own = self.chain.values(innovations)
        values = np.empty((*self.shape, points.shape[1]))
        for row, place in enumerate(self.places):
            (values[row],) = self._single_rows[row].values(np.vstack([shared, own[place]]))
        return values
