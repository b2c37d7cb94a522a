"""The maxima of each experiment's own unknowns at one value of the shared ones. The inner integrals start there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import centres_of, distinct_modes, maximise
from pcefilt.numerics.trust_region import Maximum
from pcefilt.posteriors.density import Fit, Likelihood, PosteriorDensity
from pcefilt.posteriors.several.inner import Track, difference_step
from pcefilt.posteriors.several.joint_target import JointTarget, Part

MOST_ANCHORS = 16

MOST_TRACKS = 8
"""So many maxima of one experiment's own unknowns are followed."""

_APART = 3.0  # A maximum gets an anchor of its own if it is so many stds from the others.
_SEARCH_RUNS = 20_000  # for one experiment


class Anchor(NamedTuple):
    """A point of the shared coordinates, with the `precision` of their marginal density there.

    Attributes
    ----------
    tracks : list of list of Track
        The maxima of each experiment, the heaviest first.
    modes : list of int
        How many separate modes were found in each experiment.
    """

    centre: np.ndarray
    precision: np.ndarray
    tracks: list[list[Track]]
    modes: list[int]

    @property
    def root(self) -> np.ndarray:
        """The lower triangular root of the precision."""
        return np.linalg.cholesky(self.precision * (1 + 1e-10 * np.eye(len(self.centre))))

    def extrapolated(self, points: np.ndarray) -> np.ndarray:
        """Return all coordinates for ``(shared, Q)`` ones, if each experiment's heaviest maximum moves linearly."""
        offsets = points - self.centre[:, None]
        return np.vstack([*(own[0].centre[:, None] + own[0].drift @ offsets for own in self.tracks), points])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return how many stds away each of the ``(shared, Q)`` points is."""
        return np.linalg.norm((points.T - self.centre) @ self.root, axis=1)


def anchors_among(joint: JointTarget, maxima: list[Maximum]) -> list[Anchor]:
    """Return an anchor at the first of the joint `maxima`, and at those whose shared coordinates are far from it."""
    points = centres_of(maxima)
    anchors = [anchor_at(joint, points[:, 0])]
    while len(anchors) < MOST_ANCHORS:
        distances = np.min([anchor.distances(points[joint.shared]) for anchor in anchors], axis=0)
        if distances.max() < _APART:
            break
        anchors.append(anchor_at(joint, points[:, distances.argmax()]))
    return anchors


def anchor_at(joint: JointTarget, point: np.ndarray, search_runs: int = 0) -> Anchor:
    """Return the anchor at a joint `point`. Given `search_runs`, each experiment is searched for other maxima."""
    centre = point[joint.shared]
    precision = joint.unknowns.shared.prior.derivatives(centre[:, None])[1][0]
    tracks = []
    modes = []
    for part in joint.parts:
        size = part.size
        own, mode_count = _own_maxima(joint, part, point, search_runs)
        points = np.vstack([own, np.repeat(centre[:, None], own.shape[1], axis=1)])
        information = joint.part_derivatives(
            part, points, np.full(points.shape, difference_step(joint) / 10)
        ).precisions
        own_precisions = information[:, :size, :size] * (1 + 1e-12 * np.eye(size)) + np.eye(size)
        drifts = -np.linalg.solve(own_precisions, information[:, :size, size:])
        # This Schur complement is what the experiment says of the shared coordinates while its own are free.
        precision = precision + information[0, size:, size:] + information[0, size:, :size] @ drifts[0]
        tracks.append(list(map(Track, own.T, own_precisions, drifts)))
        modes.append(mode_count)
    return Anchor(centre, precision, tracks, modes)


def _own_maxima(joint: JointTarget, part: Part, point: np.ndarray, search_runs: int) -> tuple[np.ndarray, int]:
    """Return the ``(own, S)`` maxima of one experiment, and the number of modes among them."""
    guess = point[part.span, None]
    if not part.size or not search_runs:
        return guess, 1
    shared = joint.unknowns.shared.values(point[joint.shared, None])
    density = PosteriorDensity(part.own, _GivenShared(part, shared), joint.count_part_runs)
    maxima = maximise(density, guess, Budget(density, min(search_runs, _SEARCH_RUNS))).maxima
    if not maxima:
        return guess, 1
    modes = distinct_modes(density, maxima[: MOST_TRACKS + 1], Budget(density))
    return centres_of(maxima[:MOST_TRACKS]), int(modes.max()) + 1


class _GivenShared(Likelihood):
    """The likelihood of an experiment's own variables, with the `shared` ones held at one column of values."""

    def __init__(self, part: Part, shared: np.ndarray) -> None:
        self._part = part
        self._shared = shared
        self.readings = part.likelihood.readings
        self.size = part.likelihood.size
        self.is_rough = part.likelihood.is_rough

    def __call__(self, values: np.ndarray) -> Fit:
        variables = np.vstack([values, np.repeat(self._shared, values.shape[1], axis=1)])
        return self._part.likelihood(variables[self._part.picks])
