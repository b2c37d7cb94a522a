"""The best fit of a population: the maximum of the likelihood in which each subject's values are integrated out.

The integrals are adaptive quadratures with fixed lattices (Pinheiro and Bates 1995), so they are smooth in the
parameters. Each costs many runs, so the search is that of the posterior, and only its last steps are taken here.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.maximise import centres_of
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.posteriors.point.objective import BarrierDensity, Objective
from pcefilt.posteriors.point.search import Optima
from pcefilt.posteriors.several.joint_inference import JointInference
from pcefilt.posteriors.several.lattice_marginal import LatticeMarginal
from pcefilt.posteriors.several.lattices import InnerRule
from pcefilt.runtime.errors import warn_accuracy

_NODE_COUNTS = [16, 32, 64, 128, 256, 512, 1024]  # These sizes of a lattice are tried in turn.
_SAME_VALUE = 0.05  # Two sizes agree if their log-likelihoods differ by less than this.
_VISIBLE_ERROR = 0.5  # There is a warning if the last two differ by more than this.
_POINTS = 300  # A search and its standard errors evaluate the likelihood at about so many points.

# The quadrature is ragged on a fine scale, so the last steps are coarser than those of an exact likelihood.
_LOWEST_BARRIER = 1e-4
_CONVERGED = 1e-3
_STEPS = 25
_FINE_STEP = 0.1  # The differences for a gradient span so many stds of the posterior.
_CURVATURE_STEP = 0.4  # Those for the Hessian span so many.


class MarginalObjective(Objective):
    """An objective whose density is a `LatticeMarginal`."""

    @property
    def _marginal(self) -> LatticeMarginal:
        return cast(LatticeMarginal, self.density)

    def without_prior(self) -> Objective:
        if not self.has_prior:
            return self
        # The density holds the constant of a prior that is cut to the correlation matrices.
        return replace(self, has_prior=False, log_constant=self.log_constant + self.density.unknowns.log_mass_inside)

    def sharpen_runs(self, point: np.ndarray, share_of_noise: float = 1.0) -> None:
        """Leave the runs as the search has set them. They are far more exact than the quadrature."""

    def fine_derivatives(self, points: np.ndarray, steps: np.ndarray | None = None) -> Derivatives:
        return self._marginal.differences(self, points, _FINE_STEP)

    def ascend(
        self, point: np.ndarray, weights: tuple[float, ...], budget: Budget, across: np.ndarray | None = None
    ) -> np.ndarray:
        for weight in dict.fromkeys(max(weight, _LOWEST_BARRIER) for weight in weights):
            with_barrier = BarrierDensity(self, weight)
            ends = local_maxima(with_barrier, point[:, None], budget, steps=_STEPS, across=across, tolerance=_CONVERGED)
            point = ends[0].centre if ends else point
        return point

    def at(self, point: np.ndarray) -> Maximum:
        """Return the value at a point, and the observed information from second differences."""
        size = len(point)
        marginal = self._marginal
        root = marginal.anchors[marginal.nearest(point[:, None])[0]].root
        axes = _CURVATURE_STEP * np.linalg.inv(root).T
        rows, columns = np.triu_indices(size, 1)
        steps = np.hstack([axes, axes[:, rows] + axes[:, columns]])  # These go along each axis, and each pair of them.
        values = self(point[:, None] + np.hstack([np.zeros((size, 1)), steps, -steps]))
        along_steps = np.nan_to_num(2 * values[0] - values[1:].reshape(2, -1).sum(axis=0), posinf=0.0)
        curvatures = np.diag(along_steps[:size])
        mixed = (along_steps[size:] - along_steps[rows] - along_steps[columns]) / 2
        curvatures[rows, columns] = mixed
        curvatures[columns, rows] = mixed
        return Maximum(point, float(values[0]), root @ curvatures @ root.T / _CURVATURE_STEP**2)


def smooth_marginal(inference: JointInference) -> LatticeMarginal:
    """Search the marginal density, and return it with lattices that are doubled until its best value converges."""
    nested = inference.nested
    nested.search()
    best = nested.maxima[0].centre[:, None]
    values = [np.inf, np.inf]
    for count in _NODE_COUNTS:
        marginal = LatticeMarginal(nested.joint, nested.anchors, InnerRule(count, lattices=2, is_fixed=True))
        values.append(marginal.log_likelihoods(best)[0])
        error = abs(values[-1] - values[-2])
        has_converged = error < _SAME_VALUE and abs(values[-1] - values[-3]) < 4 * _SAME_VALUE
        can_double = nested.budget.remaining >= 2 * _POINTS * marginal.runs_per_point
        if has_converged or (count > _NODE_COUNTS[0] and not can_double):
            break
    if error > _VISIBLE_ERROR:
        warn_accuracy(
            f"The integrals over the subjects' values leave the log-likelihood uncertain by about {error:.1g}, within "
            "the budget. The best fit and its errors may be off. pf.smooth verifies its answer."
        )
    return marginal


def marginal_optima(objective: Objective, inference: JointInference) -> Optima:
    """Follow each maximum of the posterior to one of the `objective`.

    A start is a hit on the maximum nearest to where it ended, unless it ended far below the best.
    """
    marginal = cast(LatticeMarginal, objective.density)
    starts = centres_of(inference.nested.maxima)
    points = np.transpose([objective.ascend(start, (0.0,), Budget(marginal)) for start in starts.T])
    values = objective(points)
    search = inference.search
    hits = np.zeros(len(values), dtype=int)
    for end, count in zip(search.reached, search.hits, strict=True):
        if any(maximum.is_near(end.centre) for maximum in search.maxima):
            hits[np.linalg.norm(starts - end.centre[-marginal.size :, None], axis=0).argmin()] += count
    hits = np.maximum(hits, 1)
    order = np.argsort(-values, kind="stable")
    is_complete = inference.merged_search().is_complete
    return Optima(points[:, order], values[order], hits[order], max(search.starts, hits.sum()), is_complete)
