"""`Mixture`: a distribution whose coordinates are a weighted sum of Gaussians."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, Family
from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.series import LONG_SERIES, Series
from pcefilt.algebra.series.transforms import Transform, by_row
from pcefilt.numerics.gaussian_sums import Components, marginal_quantiles, values_at_scores


@dataclass(frozen=True, eq=False)
class Mixture(Distribution):
    """Variable i is ``transforms[i]`` of a Gaussian sum, of which `sums` has one for each row.

    It is a function of one normal germ for each variable. Any others of its `germ_count` germs are not used.
    """

    sums: tuple[Components, ...]
    transforms: tuple[Transform, ...]
    germ_count: int

    @property
    def families(self) -> tuple[Family, ...]:
        return (HERMITE,) * self.germ_count

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sums), len(self.transforms)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, sums=tuple(self.sums[row] for row in rows))

    def values(self, points: np.ndarray) -> np.ndarray:
        scores = points[: len(self.transforms)]
        return np.array([by_row(self.transforms, values_at_scores(each, scores)) for each in self.sums])

    def moments(self) -> Moments:
        basis = total_degree_basis((HERMITE,) * len(self.transforms), 1)
        rows = []
        for each in self.sums:
            means, stds = Series(basis, each.gaussians, self.transforms).moments()
            in_own_units = Components(each.weights, np.stack([means, stds], axis=-1))
            rows.append((in_own_units.deviations()[0], in_own_units.stds()))
        return Moments(*np.swapaxes(rows, 0, 1))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        firsts = range(0, self.row_count, LONG_SERIES)
        blocks = [marginal_quantiles(self.sums[first : first + LONG_SERIES], probabilities) for first in firsts]
        return by_row(self.transforms, np.concatenate(blocks, axis=1).T).T

    def mode_table(self) -> np.ndarray:
        """Return a row for each mode of the last row: its probability, and the median of each variable within it."""
        components = self.sums[-1]
        modes = components.modes()
        probabilities = np.array([components.weights[members].sum() for members in modes])
        within = replace(self, sums=tuple(map(components.select, modes)))
        return np.column_stack([probabilities / probabilities.sum(), within.quantiles(np.array([0.5]))[0]])
