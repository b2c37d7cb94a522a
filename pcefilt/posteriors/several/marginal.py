"""The density of the shared unknowns alone, with those of each experiment integrated out at every node.

Given the shared ones, the experiments are independent. So one integral in very many dimensions, whose weights would
degenerate, becomes a product of small ones. Each is taken on a lattice about its own peak, shifted from node to node.
That makes it unbiased, and its error shows in the weights (Tran et al. 2013, "Importance sampling squared").
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import Derivatives
from pcefilt.numerics.maximise import distinct_modes, maximise
from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.trust_region import Maximum, local_maxima
from pcefilt.numerics.weights import log_sum
from pcefilt.posteriors.density import MOST_NUMBERS, Fit, Likelihood, PosteriorDensity, derivatives_of
from pcefilt.posteriors.several.joint_target import JointTarget, Part

MOST_TRACKS = 8

_SCALE = 0.65  # of the logistic law of the inner nodes, whose tails are wider than a normal's
_FEWEST, _MOST, _FROM_PRIOR = 8, 512, 4  # nodes about each peak; and one from the prior for every so many
_SCATTER = 0.5  # of the log-density, between shifts of the lattices: it costs a fifth of the effective nodes
_STEPS, _NEAR = 12, 0.3  # towards a peak, until the last step gains less than this
_SEARCH_RUNS, _DIFFERENCE = 20_000, 1e-3


class Track(NamedTuple):
    """A peak of one experiment's own coordinates, and its ``(own, shared)`` `drift` as the shared ones move."""

    centre: np.ndarray
    precision: np.ndarray
    drift: np.ndarray


class Anchor(NamedTuple):
    """A peak of the shared coordinates, and the `tracks` of each experiment there, the heaviest first."""

    centre: np.ndarray
    precision: np.ndarray
    tracks: list[list[Track]]
    modes: list[int]

    @property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.precision * (1 + 1e-10 * np.eye(len(self.centre))))


class _Given(Likelihood):
    """Of an experiment's own variables, with the shared ones held."""

    def __init__(self, part: Part, shared: np.ndarray) -> None:
        self.part, self.shared = part, shared
        self.readings, self.size, self.is_rough = (
            part.likelihood.readings,
            part.likelihood.size,
            part.likelihood.is_rough,
        )

    def __call__(self, values: np.ndarray) -> Fit:
        return self.part.likelihood(
            np.vstack([values, np.repeat(self.shared, values.shape[1], axis=1)])[self.part.picks]
        )


@cache
def _lattice(size: int, count: int) -> np.ndarray:
    """``(size, count)`` points of Korobov's rule, with the multiplier that integrates smooth functions best."""
    rules = [
        np.outer([pow(a, i, count) for i in range(size)], np.arange(count)) % count / count for a in range(1, count, 2)
    ]
    return min(rules, key=lambda rule: np.prod(1 + 6 * (rule**2 - rule + 1 / 6), axis=0).sum())


class MarginalTarget(PosteriorDensity):
    """Over the shared coordinates of a `joint` target.

    Attributes
    ----------
    chosen : dict
        For each point that was evaluated, by its bytes: one of the inner nodes of each experiment, picked by weight,
        and the probability with which the model fails there.
    """

    def __init__(self, joint: JointTarget) -> None:
        super().__init__(joint.unknowns.shared, joint.likelihood, joint.advance)
        self.joint, self.anchors, self.nodes = joint, list[Anchor](), _FEWEST
        self.chosen: dict[bytes, tuple[np.ndarray, float]] = {}
        self.inner_runs = 0.0
        self._difference = _DIFFERENCE * (10 if joint.likelihood.is_rough else 1)
        self._stream = SobolStream(self.size + 1 + joint.shared.start + len(joint.parts))

    def anchor_at(self, point: np.ndarray, searches: bool = False) -> Anchor:
        """At the shared coordinates of a joint `point`. Each experiment climbs from its own, or `searches`."""
        joint, centre = self.joint, point[self.joint.shared]
        precision, tracks, modes = self.prior.derivatives(centre[:, None])[1][0], [], list[int]()
        for part in joint.parts:
            peaks, count = [Maximum(point[part.span], 0.0, np.eye(part.size))], 1
            if part.size:
                own = PosteriorDensity(part.own, _Given(part, self.unknowns.values(centre[:, None])))
                guess = point[part.span, None]
                budget = Budget(own, _SEARCH_RUNS)
                peaks = (maximise(own, guess, budget).maxima if searches else local_maxima(own, guess, budget)) or peaks
                count = 1 + int(distinct_modes(own, peaks[: MOST_TRACKS + 1], Budget(own)).max())
                self.inner_runs += own.runs / len(joint.parts)
            points = np.transpose([np.append(peak.centre, centre) for peak in peaks[:MOST_TRACKS]])
            drifts, left = self._conditional(part, points)
            tracks.append(
                [Track(peak.centre, peak.precision, drift) for peak, drift in zip(peaks, drifts, strict=False)]
            )
            precision, modes = precision + left[0], [*modes, count]
        return Anchor(centre, precision, tracks, modes)

    def _conditional(self, part: Part, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the peak of its own coordinates drifts, and what an experiment says of the shared ones beyond that."""
        whole, own = (
            self.joint.part_derivatives(part, points, np.full(points.shape, self._difference / 10))[2],
            part.size,
        )
        drifts = -np.linalg.solve(whole[:, :own, :own] + np.eye(own), whole[:, :own, own:])
        return drifts, whole[:, own:, own:] + whole[:, own:, :own] @ drifts

    def follow(self, point: np.ndarray) -> np.ndarray:
        """The joint point with these shared coordinates, and each experiment on its heaviest peak."""
        anchor, points = self.anchors[self._nearest(point[:, None])[0]], point[:, None]
        shared, gaps = self.unknowns.values(points), points - anchor.centre[:, None]
        pairs = zip(self.joint.parts, anchor.tracks, strict=True)
        return np.concatenate(
            [*(self._peaks(part, own[0], gaps, shared)[0][0] for part, own in pairs if part.size), point]
        )

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        gaps = [points.T - anchor.centre for anchor in self.anchors]
        return np.argmin(
            [np.vecdot(gap @ each.precision, gap) for gap, each in zip(gaps, self.anchors, strict=True)], axis=0
        )

    def choose_nodes(self) -> None:
        """Take as many inner nodes as keep their error small, at the anchors and a std to either side."""
        anchor, self.nodes = self.anchors[0], _FEWEST
        sides = np.linalg.inv(anchor.root).sum(axis=0) / np.sqrt(self.size)
        points = np.repeat(anchor.centre[:, None] + sides[:, None] * [-1.0, 0.0, 1.0], 16, axis=1)
        while self.nodes < _MOST:
            values = np.ma.masked_invalid(self(points).reshape(3, -1))
            if not np.sqrt(values.var(axis=1, ddof=1).mean()) > _SCATTER:
                return
            self.nodes *= 2

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._estimates(points, self._stream.take(points.shape[1])[self.size + 1 :])

    def derivatives(self, points: np.ndarray, steps: np.ndarray) -> Derivatives:
        """By central differences over half a std along the nearest anchor's axes, on lattices that stay in place."""
        roots = np.array([self.anchors[place].root for place in self._nearest(points)])
        axes = 0.5 * np.linalg.inv(roots).mT
        stencils = points.T[..., None] + np.concatenate([0 * axes[..., :1], axes, -axes], axis=2)
        shifts = np.full((self.joint.shared.start + len(self.joint.parts), 1), 0.5 / self.nodes)
        values = self._estimates(np.hstack(list(stencils)), shifts).reshape(len(roots), -1)
        with np.errstate(invalid="ignore"):
            ahead, behind = np.hsplit(np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0.0, neginf=0.0), 2)
        curvatures = np.clip(-4 * (ahead + behind), 0.2, 100)
        return Derivatives(
            values[:, 0], np.vecdot(roots, (ahead - behind)[:, None]), roots * curvatures[:, None] @ roots.mT
        )

    @np.errstate(all="ignore")
    def _estimates(self, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """`shifts` has a row for each own coordinate, and then one for each experiment, by which its node is picked."""
        count, joint, nearest = points.shape[1], self.joint, self._nearest(points)
        shifts, shared = np.broadcast_to(shifts, (len(shifts), count)), self.unknowns.values(points)
        total, chosen, sound = np.zeros(count), np.zeros((joint.shared.start, count)), np.ones(count)
        for place, anchor in enumerate(self.anchors):
            for number, (part, tracks) in enumerate(zip(joint.parts, anchor.tracks, strict=True)):
                step = max(MOST_NUMBERS // (8 * part.likelihood.size * self.nodes * len(tracks)), 1)
                near = np.flatnonzero(nearest == place)
                for own in (near[start : start + step] for start in range(0, len(near), step)):
                    if not part.size:
                        total[own] += part.fit(chosen[:0, own], shared[:, own]).log_likelihood
                        continue
                    gaps = points[:, own] - anchor.centre[:, None]
                    peaks = [self._peaks(part, track, gaps, shared[:, own]) for track in tracks]
                    nodes, logs = self._weighed(part, peaks, shared[:, own], shifts[part.span, own].T)
                    sound[own] *= 1 - np.isnan(logs[:, : self.nodes]).mean(axis=1)
                    logs = np.where(np.isnan(logs), -np.inf, logs)
                    total[own] += (sums := log_sum(logs.T))
                    below = np.cumsum(np.exp(logs - sums[:, None]), axis=1)[:, :-1]
                    picks = np.count_nonzero(below < shifts[joint.shared.start + number, own, None], axis=1)
                    chosen[part.span, own] = nodes[np.arange(len(own)), picks].T
        self.chosen |= {
            point.tobytes(): (own, risk) for point, own, risk in zip(points.T, chosen.T, 1 - sound, strict=True)
        }
        total[sound == 0] = np.nan
        self.count(total)
        return total + self.prior.log_density(points) - self.unknowns.log_mass_inside

    def _peaks(self, part: Part, track: Track, gaps: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ``(Q, own)`` places of a peak and its precisions, by Gauss-Newton steps from where it has drifted."""
        count, size = gaps.shape[1], part.size
        places = np.clip(track.centre + (track.drift @ gaps).T, *(track.centre + side * 3 for side in (-1, 1)))
        moves, heights, precisions = (
            np.zeros((count, size)),
            np.full(count, -np.inf),
            np.tile(track.precision, (count, 1, 1)),
        )
        active, steps = np.arange(count), self._difference * np.minimum(30 * np.diag(track.precision) ** -0.5, 1.0)
        for _ in range(_STEPS):
            trials, held = (places + moves)[active], np.repeat(shared[:, active], size + 1, axis=1)
            here = derivatives_of(
                lambda at, held=held: part.fit(at, held), trials.T, np.tile(steps, (len(active), 1)).T
            )  # type: ignore[misc]
            self.inner_runs += held.shape[1] / len(self.joint.parts)
            values, pulls = here.values - 0.5 * np.vecdot(trials, trials), here.gradients - trials
            rose = values > heights[active]
            up, down = active[rose], active[~rose & np.isfinite(heights[active])]
            places[up], heights[up] = trials[rose], values[rose]
            precisions[up] = here.precisions[rose] * (1 + 1e-12 * np.eye(size)) + np.eye(size)
            free = np.linalg.solve(precisions[up], pulls[rose, :, None])[..., 0]
            moves[up], moves[down] = free / np.maximum(np.linalg.norm(free, axis=1, keepdims=True), 1), moves[down] / 4
            if not len(active := np.append(up[0.5 * np.vecdot(free, pulls[rose]) > _NEAR], down)):
                break
        return places + moves, precisions

    def _weighed(
        self, part: Part, peaks: list[tuple[np.ndarray, np.ndarray]], shared: np.ndarray, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ``(Q, nodes, own)`` inner nodes and their log-weights, which add up to the integral."""
        count, size = shifts.shape
        laws = [(self.nodes, centres[:, None], np.linalg.cholesky(precisions)) for centres, precisions in peaks]
        laws.append((self.nodes // _FROM_PRIOR, np.zeros((count, 1, size)), np.eye(size)[None]))
        blocks = []
        for number, centres, roots in laws:
            cube = np.clip((_lattice(size, number).T + shifts[:, None]) % 1, 1e-12, 1 - 1e-12)
            blocks.append(centres + _SCALE * np.log(cube / (1 - cube)) @ np.linalg.inv(roots))
        nodes, densities = np.concatenate(blocks, axis=1), []
        for number, centres, roots in laws:
            scores = np.abs((nodes - centres) @ roots) / _SCALE
            volumes = np.log(np.diagonal(roots, 0, 1, 2) / _SCALE).sum(axis=1, keepdims=True)
            densities.append(np.log(number) + volumes - (scores + 2 * np.log1p(np.exp(-scores))).sum(axis=2))
        terms = part.fit(nodes.reshape(-1, size).T, np.repeat(shared, nodes.shape[1], axis=1)).log_likelihood
        self.inner_runs += len(terms) / len(self.joint.parts)
        priors = -0.5 * (np.vecdot(nodes, nodes) + size * np.log(2 * np.pi))
        return nodes, terms.reshape(count, -1) + priors - log_sum(np.array(densities))
