"""Lays the nodes of a study's posterior: all at once, experiment by experiment, or as a Gaussian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.numerics.check import Check
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.posteriors.comparison import compare
from pcefilt.posteriors.examination import MOST_UNKNOWNS, Cloud, Examination, cloud_of
from pcefilt.posteriors.quadrature import MOST_KEPT, WeightedNodes, effective_count
from pcefilt.posteriors.search import NEGLIGIBLE, Peak, as_mixture, climb, distinct_modes, search, sharpened
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.marginal import MOST_TRACKS, MarginalTarget
from pcefilt.posteriors.tables import whitened
from pcefilt.runtime.errors import DivergenceError

_MOST_TOGETHER = 4  # experiments with unknowns of their own, beyond which each is integrated out apart
_MOST_ANCHORS, _ROUNDS = 6, 4
_FEWEST_NODES, _BATCH, _VISIBLE_ERROR = 100, 256, 0.3
_SEARCH_STEPS = 2000  # of all starts together, where the search only has to place the shared unknowns


def highest_peak(target: JointTarget, guesses: np.ndarray) -> Peak:
    """The best that the guesses lead to, or failing those, nodes of the prior."""
    peaks = climb(target, guesses) or search(target, guesses[:, :0], np.inf)[0]
    if not peaks:
        raise DivergenceError(
            "The model fails in some experiment at all the values that were tried. Narrow or move the priors; "
            "pf.assimilate on each experiment alone shows where it fails."
        )
    return max(sharpened(target, peaks), key=lambda peak: peak.log_density)


def polished(target: JointTarget, peak: Peak) -> Peak:
    """A climb stops a little short. Newton's steps end it."""
    for _ in range(3):
        steps = np.clip(0.03 * np.diag(peak.precision) ** -0.5, 1e-9, 0.01)[:, None]
        (value,), (gradient,), (precision,) = target.slopes(peak.centre[:, None], steps)
        centre = peak.centre + np.linalg.solve(precision, gradient)
        if not (height := target.log_density(centre[:, None])[0]) >= value:
            return Peak(peak.centre, value, precision)
        peak = Peak(centre, height, precision)
    return peak


def linear_peak(target: JointTarget) -> Peak:
    """Of a log-density that is quadratic, from its second differences: over the prior, and again near the peak."""
    centre, widths = np.zeros(target.size), np.ones(target.size)
    for _ in range(2):
        gradient, precision = -centre, np.eye(target.size)
        for part in target.parts:
            felt = target.felt_by(part)
            steps, shifts = widths[felt], widths[felt, None] * np.eye(len(felt), len(felt) + 1, 1)
            points = (centre[felt, None, None] + shifts[:, None] + shifts[..., None]).reshape(len(felt), -1)
            values = target.part_fit(part, points).log_likelihood.reshape(len(felt) + 1, -1)
            rises = values[:, 1:] - values[:, :1]
            curvature = (rises[0] - rises[1:]) / np.outer(steps, steps)
            gradient[felt] += rises[0] / steps + 0.5 * steps * np.diag(curvature)
            precision[felt[:, None], felt] += curvature
        if not np.isfinite(precision).all():
            raise DivergenceError("The model overflows in some experiment. pf.assimilate on each alone shows where.")
        centre, widths = centre + np.linalg.solve(precision, gradient), np.diag(precision) ** -0.5
    return Peak(centre, target.log_density(centre[:, None])[0], precision)


def gaussian_cloud(peak: Peak, count: int) -> Cloud:
    """Equal nodes that have exactly the moments of Laplace's approximation."""
    size = len(peak.centre)
    half = Mixture.standard(size).lay(max(count // 2, 2 * size), SobolStream(size + 1))[0]
    weights = np.full(2 * half.shape[1], 0.5 / half.shape[1])
    points = peak.centre[:, None] + as_mixture([peak]).roots[0] @ whitened(np.hstack([half, -half]), weights)
    return Cloud(points, weights, np.zeros(len(weights), dtype=int), peak.centre, peak.log_mass)


def _far_apart(points: list[np.ndarray], coordinates: slice) -> list[np.ndarray]:
    """The first, and a few more: each the farthest, in these `coordinates`, from those before it."""
    places, chosen = np.array(points)[:, coordinates], [0]
    while len(chosen) < min(_MOST_ANCHORS, len(points)):
        chosen.append(int(np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1).argmax()))
    return [points[place] for place in chosen]


class _MarginalNodes(WeightedNodes):
    target: MarginalTarget
    has_scouts = False  # its density is an estimate, on whose lucky errors they would settle

    @property
    def failed_share(self) -> float:
        used = np.flatnonzero(self.weights)
        inner = [self.target.chosen[point.tobytes()][1] for point in self.points.T[used]]
        return super().failed_share + float(self.weights[used] @ inner)


class JointExamination(Examination):
    """`run` returns no cloud if the Gaussian at the `peak` is the best that can be had."""

    def __init__(
        self, target: JointTarget, peak: Peak, wanted: int, max_runs: int | None, is_cheap: bool, is_guided: bool
    ) -> None:
        super().__init__(target, None, wanted, max_runs)
        self.joint, self.peak, self._is_guided = target, peak, is_guided
        self._is_nested = is_cheap and sum(part.size > 0 for part in target.parts) > _MOST_TOGETHER

    def run(self) -> tuple[Check, Cloud | None]:
        joint = self.joint
        joint.most_work = self._most_work
        if (size := joint.size - self._is_nested * joint.shared.start) > MOST_UNKNOWNS:
            return self._gaussian(f"{size} unknowns are too many for nodes", "Fit fewer experiments together"), None
        most = min(joint.room // 4, _SEARCH_STEPS * (joint.stencil + 3)) if self._is_nested else joint.room // 2
        if not self._is_guided:
            joint.likelihood.coarsen()
        peaks, is_sure = search(joint, self.peak.centre[:, None], most, self._usual_runs / 3, self._is_guided)
        peaks = sharpened(joint, peaks or [self.peak])
        self.peak = max(peaks, key=lambda peak: peak.log_density)
        found = self._apart(peaks, is_sure) if self._is_nested else self._together(peaks, is_sure)
        self.target = joint
        return found or (self._gaussian("its nodes did not settle", "Pass a larger max_runs to pf.FullBayes"), None)

    def _together(self, peaks: list[Peak], is_sure: bool) -> tuple[Check, Cloud] | None:
        return self._refined(WeightedNodes(self.joint, peaks), peaks, is_sure)

    def _refined(self, nodes: WeightedNodes, peaks: list[Peak], is_sure: bool) -> tuple[Check, Cloud] | None:
        owners = distinct_modes(self.target, peaks)
        self._refine(nodes)
        if effective_count(nodes.weights) < min(_FEWEST_NODES, self.wanted / 4):
            return None
        cloud = cloud_of(nodes, peaks, owners, MOST_KEPT * self.wanted)
        return self._check_of(nodes, cloud, is_sure), cloud

    def _apart(self, ends: list[Peak], is_sure: bool) -> tuple[Check, Cloud] | None:
        joint, self.target = self.joint, (marginal := MarginalTarget(self.joint))
        marginal.most_runs, marginal.most_work = max(joint.most_runs - joint.runs, 0), joint.most_work
        peaks = self._anchored(marginal, _far_apart([end.centre for end in ends], joint.shared))
        if not peaks:
            return None
        found = self._refined(_MarginalNodes(marginal, peaks), peaks, is_sure or len(peaks) == 1 < len(ends))
        joint.runs += int(marginal.inner_runs)
        if found is None:
            return None
        check, cloud = found
        own = np.transpose([marginal.chosen[point.tobytes()][0] for point in cloud.points.T])
        cloud = cloud._replace(points=np.vstack([own, cloud.points]), peak=marginal.follow(cloud.peak))
        modes = np.max([anchor.modes for anchor in marginal.anchors], axis=0)
        if count := np.count_nonzero(modes > 1):
            check = replace(check, form=f"{check.form}, and further modes within {count} of the experiments")
        if modes.max() > MOST_TRACKS:
            doubt = "An experiment's own unknowns have more modes than are followed. Narrow their priors."
            check = replace(check, verified=False, doubt=check.doubt or doubt)
        return replace(check, model_runs=joint.runs), cloud

    def _anchored(self, marginal: MarginalTarget, points: list[np.ndarray]) -> list[Peak]:
        """Climb in the shared coordinates, search each experiment's own, and again, until the anchors stay put."""
        marginal.anchors, peaks = [marginal.anchor_at(point) for point in points], list[Peak]()
        for turn in range(_ROUNDS):
            distinct: list[Peak] = []
            for anchor in marginal.anchors:
                if not any(peak.holds(anchor.centre) for peak in distinct):
                    distinct.append(Peak(anchor.centre, 0.0, anchor.precision))
            marginal.choose_nodes()
            ends, peaks = climb(marginal, np.transpose([peak.centre for peak in distinct]), steps=20), []
            for end in sorted(ends, key=lambda peak: -peak.log_mass):
                if not peaks or end.log_mass > peaks[0].log_mass - NEGLIGIBLE:
                    peaks += [end] * (not any(peak.holds(end.centre) for peak in peaks))
            if not peaks or (turn and all(any(old.holds(peak.centre) for old in distinct) for peak in peaks)):
                break
            marginal.anchors = [marginal.anchor_at(marginal.follow(peak.centre), searches=True) for peak in peaks]
        return peaks

    def _gaussian(self, reason: str, remedy: str) -> Check:
        """One batch of nodes shows whether Laplace's approximation is to be warned of."""
        self.peak = polished(self.joint, self.peak)
        count = _BATCH if self.joint.likelihood.lanes > 1 else _BATCH // 4
        error = compare(self.joint, as_mixture([self.peak]), count, with_prior=False).error
        check = self._check(error=error, form=f"a Gaussian approximation, as {reason}")
        doubt = f"The posterior is taken to be Gaussian, as {reason}. Runs of the model do not confirm that, so the "
        return replace(check, doubt=f"{doubt}intervals may be wrong. {remedy}.") if error > _VISIBLE_ERROR else check
