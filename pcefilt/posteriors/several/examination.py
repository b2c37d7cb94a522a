"""Lays the nodes of a study's posterior: all at once, experiment by experiment, or as a Gaussian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.comparison import compare
from pcefilt.numerics.importance_nodes import Weighted
from pcefilt.numerics.integrate import Integral
from pcefilt.numerics.maximise import Search, distinct_modes, highest, laplace_mixture, maximise
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.trust_region import NEGLIGIBLE, Maximum, local_maxima, runs_per_step
from pcefilt.numerics.weights import effective_count
from pcefilt.posteriors.cloud import LARGER_BUDGET, Cloud, check_of_cloud, check_of_runs
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.inference import FEWEST_NODES, MOST_UNKNOWNS, VISIBLE_ERROR, Demands, Outcome, sharpened
from pcefilt.posteriors.several.joint_target import JointTarget
from pcefilt.posteriors.several.marginal import MOST_TRACKS, MarginalTarget
from pcefilt.posteriors.tables import whitened
from pcefilt.runtime.errors import DivergenceError

_MOST_TOGETHER = 4  # experiments with unknowns of their own, beyond which each is integrated out apart
_MOST_ANCHORS, _ROUNDS = 6, 4
_BATCH = 256
_SEARCH_STEPS = 2000  # of all starts together, where the search only has to place the shared unknowns


def highest_peak(target: JointTarget, guesses: np.ndarray) -> Maximum:
    """The best that the guesses lead to, or failing those, nodes of the prior."""
    budget = Budget(target)
    peaks = local_maxima(target, guesses, budget) or maximise(target, guesses[:, :0], budget).maxima
    if not peaks:
        raise DivergenceError(
            "The model fails in some experiment at all the values that were tried. Narrow or move the priors; "
            "pf.assimilate on each experiment alone shows where it fails."
        )
    return highest(sharpened(target, peaks, budget))


def polished(target: JointTarget, peak: Maximum) -> Maximum:
    """A climb stops a little short. Newton's steps end it."""
    for _ in range(3):
        steps = np.clip(0.03 * np.diag(peak.precision) ** -0.5, 1e-9, 0.01)[:, None]
        (value,), (gradient,), (precision,) = target.derivatives(peak.centre[:, None], steps)
        centre = peak.centre + np.linalg.solve(precision, gradient)
        if not (height := target(centre[:, None])[0]) >= value:
            return Maximum(peak.centre, value, precision)
        peak = Maximum(centre, height, precision)
    return peak


def linear_peak(target: JointTarget) -> Maximum:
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
    return Maximum(centre, target(centre[:, None])[0], precision)


def gaussian_cloud(peak: Maximum, count: int) -> Cloud:
    """Equal nodes that have exactly the moments of Laplace's approximation."""
    size = len(peak.centre)
    half = Mixture.standard(size).draw(max(count // 2, 2 * size), SobolStream(size + 1))[0]
    weights = np.full(2 * half.shape[1], 0.5 / half.shape[1])
    points = peak.centre[:, None] + laplace_mixture([peak]).roots[0] @ whitened(np.hstack([half, -half]), weights)
    return Cloud(points, weights, np.zeros(len(weights), dtype=int), peak.centre, peak.log_mass)


def _far_apart(points: list[np.ndarray], coordinates: slice) -> list[np.ndarray]:
    """The first, and a few more: each the farthest, in these `coordinates`, from those before it."""
    places, chosen = np.array(points)[:, coordinates], [0]
    while len(chosen) < min(_MOST_ANCHORS, len(points)):
        chosen.append(int(np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1).argmax()))
    return [points[place] for place in chosen]


def _with_inner_failures(marginal: MarginalTarget, integral: Integral) -> Integral:
    """Add to the failures of an integral over the shared unknowns those within the experiments."""
    points, weights = integral.nodes
    inner = weights * [marginal.chosen[point.tobytes()][1] for point in points.T]
    failures = Weighted(np.hstack([integral.failures.points, points]), np.append(integral.failures.weights, inner))
    return integral._replace(failures=failures)


class JointExamination:
    """`run` returns no cloud if the Gaussian at the `peak` is the best that can be had."""

    def __init__(self, joint: JointTarget, peak: Maximum, demands: Demands, is_cheap: bool, is_guided: bool) -> None:
        self.joint = joint
        self.peak = peak
        self._demands = demands
        self._budget = demands.budget(joint)
        self._is_guided = is_guided
        self._is_nested = is_cheap and sum(part.size > 0 for part in joint.parts) > _MOST_TOGETHER

    def run(self) -> Outcome:
        joint = self.joint
        budget = self._budget
        size = joint.size - joint.shared.start if self._is_nested else joint.size
        if size > MOST_UNKNOWNS:
            return self._gaussian(f"{size} unknowns are too many for nodes", "Fit fewer experiments together")
        most = budget.remaining // 2
        if self._is_nested:
            most = min(budget.remaining // 4, _SEARCH_STEPS * runs_per_step(joint))
        if not self._is_guided:
            joint.likelihood.coarsen()
        usual_runs = self._demands.usual_runs(budget) / 3
        guess = self.peak.centre[:, None]
        search = maximise(joint, guess, budget.next_runs(most), usual_runs=usual_runs, is_guided=self._is_guided)
        search = search._replace(maxima=sharpened(joint, search.maxima or [self.peak], budget))
        self.peak = highest(search.maxima)
        found = self._apart(search) if self._is_nested else self._integrated(joint, search, budget)
        return found or self._gaussian("its nodes did not converge", LARGER_BUDGET)

    def _integrated(self, density: PosteriorDensity, search: Search, budget: Budget) -> Outcome | None:
        modes = distinct_modes(density, search.maxima, budget)
        # A marginal density is an estimate, on whose lucky errors particles would settle.
        integral = self._demands.integrate(density, search.maxima, budget, with_particles=density is self.joint)
        if effective_count(integral.nodes.weights) < min(FEWEST_NODES, self._demands.nodes / 4):
            return None
        if isinstance(density, MarginalTarget):
            integral = _with_inner_failures(density, integral)
        cloud = Cloud.of(integral, search.maxima, modes)
        return Outcome(check_of_cloud(density, search, integral, cloud), cloud)

    def _apart(self, search: Search) -> Outcome | None:
        joint = self.joint
        marginal = MarginalTarget(joint)
        budget = Budget(marginal, max(self._budget.most_runs - joint.runs, 0), self._budget.most_work)
        peaks = self._anchored(marginal, _far_apart([end.centre for end in search.maxima], joint.shared), budget)
        if not peaks:
            return None
        is_complete = search.is_complete or len(peaks) == 1 < len(search.maxima)
        found = self._integrated(marginal, Search(peaks, is_complete), budget)
        joint.runs += int(marginal.inner_runs)
        if found is None:
            return None
        check, cloud = found
        assert cloud is not None
        own = np.transpose([marginal.chosen[point.tobytes()][0] for point in cloud.points.T])
        cloud = cloud._replace(points=np.vstack([own, cloud.points]), best=marginal.follow(cloud.best))
        modes = np.max([anchor.modes for anchor in marginal.anchors], axis=0)
        if count := np.count_nonzero(modes > 1):
            check = replace(check, form=f"{check.form}, and further modes within {count} of the experiments")
        if modes.max() > MOST_TRACKS:
            doubt = "An experiment's own unknowns have more modes than are followed. Narrow their priors."
            check = replace(check, verified=False, doubt=check.doubt or doubt)
        return Outcome(replace(check, model_runs=joint.runs), cloud)

    def _anchored(self, marginal: MarginalTarget, points: list[np.ndarray], budget: Budget) -> list[Maximum]:
        """Climb in the shared coordinates, search each experiment's own, and again, until the anchors stay put."""
        marginal.anchors, peaks = [marginal.anchor_at(point) for point in points], list[Maximum]()
        for turn in range(_ROUNDS):
            distinct: list[Maximum] = []
            for anchor in marginal.anchors:
                if not any(peak.holds(anchor.centre) for peak in distinct):
                    distinct.append(Maximum(anchor.centre, 0.0, anchor.precision))
            marginal.choose_nodes()
            ends, peaks = local_maxima(marginal, np.transpose([peak.centre for peak in distinct]), budget, steps=20), []
            for end in sorted(ends, key=lambda peak: -peak.log_mass):
                if not peaks or end.log_mass > peaks[0].log_mass - NEGLIGIBLE:
                    peaks += [end] * (not any(peak.holds(end.centre) for peak in peaks))
            if not peaks or (turn and all(any(old.holds(peak.centre) for old in distinct) for peak in peaks)):
                break
            marginal.anchors = [marginal.anchor_at(marginal.follow(peak.centre), searches=True) for peak in peaks]
        return peaks

    def _gaussian(self, reason: str, remedy: str) -> Outcome:
        """One batch of nodes shows whether Laplace's approximation is to be warned of."""
        self.peak = polished(self.joint, self.peak)
        count = _BATCH if self.joint.likelihood.lanes > 1 else _BATCH // 4
        error = compare(self.joint, laplace_mixture([self.peak]), count, with_prior=False).error
        check = replace(check_of_runs(self.joint, f"a Gaussian approximation, as {reason}"), error=error)
        if error <= VISIBLE_ERROR:
            return Outcome(check)
        doubt = (
            f"The posterior is taken to be Gaussian, as {reason}. Runs of the model do not confirm that, so the "
            f"intervals may be wrong. {remedy}."
        )
        return Outcome(replace(check, doubt=doubt))
