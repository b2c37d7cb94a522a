"""A belief as a function of coordinates that have a density, with those first that a gain is about."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pcefilt.algebra.polynomials.quadrature import from_normals, normal_quantile, sobol_normals
from pcefilt.forecasts.state import ModelState
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.mixture import Mixture, SobolStream, log_slope

_PROBES = 32
_STEP = 1e-6
_RANK_TOLERANCE = 1e-4
_FARTHEST = 8.0  # Normal scores are clipped here, where their probabilities still differ from 0 and 1.
_FITTED_NODES = 4096
_WIDE = 0.2  # A positive variable with a larger relative std is fitted in its logarithm, so that it stays positive.
_JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Coordinates of a belief, with the density `prior`. The first `about` fix the variables of interest.

    Attributes
    ----------
    values : callable
        From ``(coordinates, Q)`` points to the ``(variables, Q)`` values of the belief.
    is_smooth : bool
        Whether those have derivatives. The nodes of a posterior have none.
    """

    prior: Mixture
    about: int
    values: Callable[[np.ndarray], np.ndarray]
    is_smooth: bool = True

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.prior.size

    @property
    def is_standard(self) -> bool:
        """Whether the prior is standard normal. A fitted one is whitened, so it is if it has one component."""
        return len(self.prior.weights) == 1

    @property
    def uniform_count(self) -> int:
        """How many uniform numbers make a point. A mixture needs one more, which picks the component."""
        return self.size if self.is_standard else self.size + 1

    @classmethod
    def of_germs(cls, state: ModelState, places: Sequence[int] | None) -> Coordinates | None:
        """Take the normal scores of the germs as coordinates, rotated so that the first fix the variables at `places`.

        Return None if no rotation does that. It is found from the directions in which those variables change.
        """
        size = len(state.germs)
        is_smooth = not state.distribution.lookups
        every = cls(Mixture.standard(size), size, partial(_at_scores, state, np.eye(size)), is_smooth)
        if places is None:
            return every
        if not is_smooth:
            return None
        probes = sobol_normals(size, _PROBES)
        for step in (1.0, _STEP):  # The long step finds the germs of a discrete variable too.
            moved = probes[:, None] + step * np.eye(size)[..., None]
            values = every.values(moved.reshape(size, -1)).reshape(-1, size, _PROBES)
            changes = (values - every.values(probes)[:, None])[places]
            changes = np.nan_to_num(changes / np.linalg.norm(changes, axis=(1, 2), keepdims=True))
            axes, spreads, _ = np.linalg.svd(np.hstack(list(changes)))
            rank = int(np.count_nonzero(spreads > _RANK_TOLERANCE))
            if 0 < rank <= len(places):
                return replace(every, about=rank, values=partial(_at_scores, state, axes))
        return None

    @classmethod
    def fitted(cls, state: ModelState, places: Sequence[int] | None, batch: int = 0) -> Coordinates:
        """Fit a Gaussian mixture to the variables, at one `batch` of nodes. Those at `places` come first."""
        cloud = _at_scores(state, np.eye(len(state.germs)), sobol_normals(len(state.germs), _FITTED_NODES, batch))
        cloud = cloud[:, np.isfinite(cloud).all(axis=0)]
        uncertain = np.flatnonzero(np.ptp(cloud, axis=1) > 0).tolist()
        first = uncertain if places is None else list(places)
        order = first + [place for place in uncertain if place not in first]
        rows = cloud[order]
        is_log = (rows.min(axis=1) > 0) & (rows.std(axis=1) > _WIDE * rows.mean(axis=1))
        rows[is_log] = np.log(rows[is_log])
        mean = rows.mean(axis=1, keepdims=True)
        correlation = np.atleast_2d(np.corrcoef(rows)) + _JITTER * np.eye(len(rows))
        root = rows.std(axis=1)[:, None] * np.linalg.cholesky(correlation)
        mixture = Mixture.of_cloud(np.linalg.solve(root, rows - mean))
        return cls(mixture, len(first), _Unwhitened(cloud[:, :1], order, mean, root, is_log))

    @cached_property
    def _marginal(self) -> Mixture:
        prior = self.prior
        count = self.about
        return Mixture(prior.weights, prior.means[:, :count], prior.roots[:, :count, :count], prior.flat[:, :count])

    def log_density(self, points: np.ndarray, given: int) -> np.ndarray:
        """Return the log-density at ``(coordinates, ...)`` points, `given` none of them or the first `about`."""
        if self.is_standard:
            return log_slope(points[given:]).sum(axis=0)
        flat = points.reshape(self.size, -1)
        log_density = self.prior.log_density(flat)
        if given:
            log_density = log_density - self._marginal.log_density(flat[:given])
        return log_density.reshape(points.shape[1:])

    def derivatives(self, points: np.ndarray, given: int) -> Derivatives:
        """Return `log_density` at ``(coordinates, Q)`` points, with its derivatives by all but the `given` first."""
        if self.is_standard:
            precisions = np.tile(np.eye(self.size - given), (points.shape[1], 1, 1))
            return Derivatives(self.log_density(points, given), -points[given:].T, precisions)
        gradients, precisions = self.prior.derivatives(points)
        return Derivatives(self.log_density(points, given), gradients[:, given:], precisions[:, given:, given:])

    def draw(self, uniforms: np.ndarray) -> np.ndarray:
        """Return points of the prior from ``(uniform_count, Q)`` uniform numbers."""
        components = pick_components(self.prior.weights[:, None], uniforms[-1])
        return self.prior.from_scores(normal_quantile(uniforms[: self.size]), components)

    def draw_given(self, given: np.ndarray, count: int, seed: int) -> np.ndarray:
        """Return ``(coordinates, sets, count)`` points of the prior that begin with the `given` coordinates.

        Those have a column for each set, and no rows or the first `about`.
        """
        sets = given.shape[1]
        uniforms = shifted_uniforms(1 + self.size - len(given), sets, count, seed).reshape(-1, sets * count)
        if not len(given):
            return self.draw(uniforms).reshape(-1, sets, count)
        repeated = np.repeat(given, count, axis=1)
        components = pick_components(self._marginal.responsibilities(repeated), uniforms[-1])
        scores = np.vstack([self._marginal.scores(repeated, components), normal_quantile(uniforms[:-1])])
        return self.prior.from_scores(scores, components).reshape(-1, sets, count)


def shifted_uniforms(size: int, sets: int, count: int, seed: int) -> np.ndarray:
    """Return ``(size, sets, count)`` Sobol points. Each set has a fixed shift of its own, so their errors cancel."""
    shifts = np.random.default_rng(seed).random((size, sets, 1))
    return np.clip((SobolStream(size).take(count)[:, None] + shifts) % 1.0, 1e-12, 1 - 1e-12)


def pick_components(shares: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return a component for each uniform number, with the probabilities in the columns of `shares`."""
    return np.count_nonzero(np.cumsum(shares, axis=0)[:-1] < uniforms, axis=0)


def _at_scores(state: ModelState, rotation: np.ndarray, points: np.ndarray) -> np.ndarray:
    scores = np.clip(rotation @ points, -_FARTHEST, _FARTHEST)
    return state.values_at(from_normals(state.basis.families, scores))


@dataclass(frozen=True, eq=False)
class _Unwhitened:
    """Undoes the change of coordinates for a fit. The variables that are not in `order` keep their `constants`."""

    constants: np.ndarray
    order: list[int]
    mean: np.ndarray
    root: np.ndarray
    is_log: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        rows = self.mean + self.root @ points
        rows[self.is_log] = np.exp(rows[self.is_log])
        values = np.repeat(self.constants, points.shape[1], axis=1)
        values[self.order] = rows
        return values
