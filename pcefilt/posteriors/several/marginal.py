"""The density of the shared unknowns alone, with those of each experiment integrated out at every point.

Given the shared unknowns, the experiments are independent. So one integral in very many dimensions, whose weights
would degenerate, becomes a product of small ones. Those have errors of their own, so a second set of inner nodes must
agree with the first. They are either stored (`stored/`), or drawn afresh at each point (`lattice_marginal.py`).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.verification import Verification
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.several.anchors import Anchor
from pcefilt.posteriors.several.joint_density import JointDensity

FEWEST_CHECKED = 512
"""A second set of inner nodes is tried at no fewer outer nodes than this."""

DRAW_OFFSETS = np.array([0, 4, 2, 6, 1, 5, 3, 7]) / 8
"""Up to eight inner nodes are drawn at each point. With these offsets, any leading few of them are spread evenly."""

# An estimated density is noisy, so the curvatures that its differences find are kept within limits.
_LEAST_CURVATURE = 0.5  # They are at least this share of the prior's.
_MOST_CURVATURE = 100.0  # They are at most so many times the anchor's.


class Estimate(NamedTuple):
    """What the inner nodes give at Q points of the shared coordinates.

    Attributes
    ----------
    log_densities : (Q,) array
    draws : (Q, draws, own) array
        The own coordinates of all experiments, drawn from their posterior at each point.
    failing : (Q,) array
        The probability that the model fails in some experiment.
    """

    log_densities: np.ndarray
    draws: np.ndarray
    failing: np.ndarray

    def joint_nodes(self, shared: Weighted, count: int = len(DRAW_OFFSETS)) -> Weighted:
        """Return nodes in all coordinates: the `shared` ones, once with each of at most `count` draws."""
        draws = self.draws[:, :count].transpose(1, 2, 0)
        points = np.vstack([np.hstack(list(draws)), np.tile(shared.points, len(draws))])
        return Weighted(points, np.tile(shared.weights, len(draws)) / len(draws))


class InnerCheck(NamedTuple):
    """The `verification` of some inner nodes by a second set, and a `better` density with which to try again.

    Either is None if there is none, as when the budget has run out.
    """

    verification: Verification | None
    better: MarginalDensity | None


class MarginalDensity(PosteriorDensity):
    """The density of the shared coordinates of a `joint` one. The inner nodes are those of the nearest anchor.

    Its `runs` count points, each of which may take several runs of the model. The `joint` density counts those.
    """

    def __init__(self, joint: JointDensity, anchors: Sequence[Anchor]) -> None:
        super().__init__(joint.unknowns.shared, joint.likelihood)
        self.joint = joint
        self.anchors = anchors
        self.runs_per_gradient = 2 * self.size + 1
        self._runs_before = joint.runs
        self._work_before = joint.work
        self._estimates: dict[bytes, tuple[Estimate, int]] = {}

    @abstractmethod
    def estimate(self, points: np.ndarray) -> Estimate:
        """Integrate each experiment's own unknowns out, at ``(shared, Q)`` points."""

    @abstractmethod
    def check_inner_nodes(self, nodes: Weighted, budget: Budget) -> InnerCheck:
        """Compare its posterior at these `nodes` with that of other inner nodes. The `budget` counts joint runs."""

    @property
    def work(self) -> float:
        return self.joint.work - self._work_before

    @property
    def runs_per_point(self) -> float:
        """The runs of the model that a point has taken so far."""
        return max((self.joint.runs - self._runs_before) / max(self.runs, 1), 1.0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        estimate = self.estimate(points)
        for place, point in enumerate(points.T):  # The draws at the outer nodes are needed later, by `recorded`.
            self._estimates[point.tobytes()] = (estimate, place)
        return estimate.log_densities

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        return self.estimate(points).log_densities - self.prior.log_density(points)

    def recorded(self, points: np.ndarray) -> Estimate:
        """Return the estimate that was made when the density was evaluated at these points."""
        records = [self._estimates[point.tobytes()] for point in points.T]
        rows = [[field[place] for field in estimate] for estimate, place in records]
        return Estimate(*map(np.array, zip(*rows, strict=True)))

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return self.differences(self._smooth_values, points, least=_LEAST_CURVATURE)

    def likelihood_derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        return self.differences(self.log_likelihoods, points)

    def differences(
        self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, step: float = 0.5, least: float = 0.0
    ) -> Derivatives:
        """Return the derivatives of a `function` by central differences, along the axes of the nearest anchor.

        The `step` is in that anchor's stds. The curvatures are kept above the share `least` of the prior's.
        """
        roots = np.array([self.anchors[place].root for place in self.nearest(points)])
        axes = np.linalg.inv(roots).mT
        shifts = step * np.concatenate([np.zeros((len(axes), self.size, 1)), axes, -axes], axis=2)
        values = function(np.hstack(list(points.T[..., None] + shifts))).reshape(len(roots), -1)
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0.0, neginf=0.0)
        ahead, behind = np.hsplit(changes, 2)
        gradients = np.vecdot(roots, (ahead - behind)[:, None]) / (2 * step)
        of_prior = np.minimum(np.sum(axes**2, axis=1), 1.0)
        curvatures = np.clip(-(ahead + behind) / step**2, least * of_prior, _MOST_CURVATURE)
        return Derivatives(values[:, 0], gradients, roots * curvatures[:, None] @ roots.mT)

    @abstractmethod
    def _smooth_values(self, points: np.ndarray) -> np.ndarray:
        """Return the log-densities by a rule that is a smooth function of the points, and so can be differenced."""

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the index of the nearest anchor for each point."""
        return np.argmin([anchor.distances(points) for anchor in self.anchors], axis=0)


def checked_share(nodes: Weighted) -> Weighted:
    """Return the nodes at which a second set of inner nodes is tried."""
    return nodes.thinned(max(FEWEST_CHECKED, len(nodes.weights) // 4))
