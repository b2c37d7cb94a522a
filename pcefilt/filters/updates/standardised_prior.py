"""A prior of any shape and support as a function of a few standard normals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.numerics import linalg
from pcefilt.numerics.gain import unit_scales
from pcefilt.runtime.errors import ModelError, warn_accuracy


@dataclass(frozen=True, eq=False)
class StandardisedPrior:
    """The prior as ``transforms(mean + root @ ξ)``, with as few standard normals ξ as it needs."""

    mean: np.ndarray
    root: np.ndarray
    transforms: list[Transform]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, prior: RandomVariable) -> StandardisedPrior:
        if not prior.coefficients[..., 1:].any():
            raise ModelError(f"The prior {prior!r} has no uncertainty. Give it some, as in pf.normal(mean, std).")
        mean, root, transforms = gaussian_coordinates(list(prior.reshape(-1)), [(-np.inf, np.inf)] * prior.size)
        return cls(mean, _thinned(root[:, root.any(axis=0)], len(prior.germs)), transforms, prior.shape)

    def __call__(self, coordinates: RandomVariable, degree: int) -> RandomVariable:
        latent = (self.mean + self.root @ coordinates).truncate(degree)
        return transformed(latent, self.transforms).reshape(self.shape)


def _thinned(root: np.ndarray, germs: int) -> np.ndarray:
    """Return `root` without the columns that rounding, or a Gaussian copula's small misfit, adds to its rank."""
    scales = unit_scales(np.vecdot(root, root))[:, None]
    axes, spreads, _ = linalg.svd(root / scales, full_matrices=False)
    columns = axes * spreads
    lost_from = np.cumsum(columns[:, ::-1] ** 2, axis=1).max(axis=0)[::-1]
    needed = np.count_nonzero(lost_from > 0.01)
    if needed > germs:
        warn_accuracy(
            "The components of the prior depend on each other nonlinearly, and invert keeps only their marginals and "
            "correlations. Make the prior the underlying variables and derive the rest."
        )
    rank = max(needed, min(germs, np.count_nonzero(spreads > 1e-12 * spreads[0])))
    return root if rank == root.shape[1] else scales * columns[:, :rank]
