"""Integrates a density by adaptive importance sampling at quasi-random nodes: propose, weigh, refit, and check."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.budget import Budget
from pcefilt.numerics.density import LogDensity
from pcefilt.numerics.importance_nodes import HEAVIEST, ImportanceNodes, Weighted
from pcefilt.numerics.maximise import centres_of, laplace_mixture
from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.numerics.particles import Particles, affordable_particles, explore
from pcefilt.numerics.trust_region import NEGLIGIBLE, Maximum, local_maxima, runs_per_step
from pcefilt.numerics.verification import Verification, interval_error, tail_maxima, verify
from pcefilt.numerics.weights import effective_count, log_sum, resample, thin

MOST_KEPT = 12
"""The nodes of an answer, for each effective one that is wanted."""

FEWEST_NODES = 100
"""With fewer effective nodes than this, particles or a fair Gaussian are the better answer."""

_FREEDOM = 7.0  # of the Student-t components, whose tails keep the weights bounded
_WIDE_SHARE = 0.1  # of the nodes, which look beyond what is known
_WIDER = 2.5
_PRIOR_SHARE = 0.02
_BEYOND_PRIOR = 20.0  # A node so much less likely a priori than every maximum is not run.

_NEW_COMPONENTS = 3
_NEW_SHARE = 0.15
_MOST_COMPONENTS = 40
_NODES_PER_DIMENSION = 20  # For a fit, the weights are tempered until this many count.
_MOST_FITTED = 4096
_PATIENCE = 10  # nodes for each that is wanted, after which particles take over
_OLD_SHARE = 0.15

_CHECK_FREEDOM = 4.0
_CHECK_PRIOR_SHARE = 0.1
_TAIL_SHARE = 0.5
_TAIL_STEPS = 20  # that the search of the tails takes for each coordinate
_CHECK_ERROR = 0.09  # The second set is made large enough to have about this standard error, in stds.
_FEWEST_CHECKING = 512
_RESERVE = 0.25  # of the budget, for the check

_SHARPNESS = 2.2  # over the root of the wanted nodes, is the standard error at which the end of an interval is sharp.
_CHEAP_WORK = 2.5e9


class Integral(NamedTuple):
    """A density as weighted `nodes`, with the logarithm of its integral.

    Attributes
    ----------
    verification : Verification or None
        What the last check found, if the budget allowed one.
    failures : Weighted
        The nodes at which the model failed, with about the probability that each would have had.
    is_of_particles : bool
        Whether the weights degenerated, so that the nodes are particles and the integral is Laplace's estimate.
    """

    nodes: Weighted
    log_value: float
    verification: Verification | None
    failures: Weighted
    is_of_particles: bool = False

    @property
    def effective(self) -> float:
        """The effective sample size. Particles have none that is known."""
        return 0.0 if self.is_of_particles else effective_count(self.nodes.weights)


def integrate(
    density: LogDensity,
    maxima: list[Maximum],
    wanted: int,
    budget: Budget,
    particle_budget: Budget | None = None,
    *,
    sharpens: bool = True,
) -> Integral:
    """Return nodes with an effective sample size of `wanted`, or as many as the budget allows, and check them.

    The first proposal is Laplace's approximation at the `maxima`. If it is slow to learn from the weights, particles
    find its shape, and the `particle_budget` takes the place of the other. Without one, there are no particles. If
    it `sharpens`, it goes on for as long as runs are cheap.
    """
    sampler = _Sampler(density, maxima, wanted, budget, particle_budget)
    verification = None
    if sampler.begin():
        sampler.adapt()
        if sharpens:
            sampler.sharpen()
        verification = sampler.check()
        # Nodes that fail the check show where the proposal was too thin, so they join the others for a refit.
        while verification is not None and not verification.has_passed and sampler.can_check:
            sampler.refit(max(wanted, sampler.nodes.effective))
            sampler.adapt()
            verification = sampler.check() or verification
    nodes = sampler.nodes
    failures = nodes.failures(sampler.fitted)
    has_passed = verification is not None and verification.has_passed
    if sampler.particles is not None and not has_passed and nodes.effective < FEWEST_NODES:
        points = sampler.particles.typical_points()
        answer = Weighted(points, np.full(points.shape[1], 1 / points.shape[1]))
        return Integral(answer, sampler.laplace_integral, verification, failures, is_of_particles=True)
    weights = nodes.stratified_weights()
    kept, weights = thin(np.where(weights > 1e-9, weights, 0.0), MOST_KEPT * wanted)
    answer = Weighted(nodes.points[:, kept], weights / weights.sum())
    return Integral(answer, nodes.log_integral, verification, failures)


class _Sampler:
    """The `nodes` so far, the mixture that is `fitted` to them, and the `particles`, if they were needed."""

    def __init__(
        self, density: LogDensity, maxima: list[Maximum], wanted: int, budget: Budget, particle_budget: Budget | None
    ) -> None:
        self._density = density
        self._maxima = maxima[:_MOST_COMPONENTS]
        self._wanted = wanted
        self._budget = budget
        self._particle_budget = particle_budget
        least_prior = density.prior.log_density(centres_of(maxima)).min() - _BEYOND_PRIOR - density.size
        self.nodes = ImportanceNodes(density, SobolStream(density.size + 1), least_prior)
        self.fitted = self._laplace_proposal()
        self.laplace_integral = float(log_sum(np.array([each.log_mass for each in maxima])))
        self.particles: Particles | None = None

    def _laplace_proposal(self) -> Mixture:
        return laplace_mixture(self._maxima, power=0.5).flattened(self._density.is_flat)

    def _propose(self, count: int) -> None:
        parts = [(1.0, self.fitted), (_WIDE_SHARE, self.fitted.widened(_WIDER)), (_PRIOR_SHARE, self._density.prior)]
        freedom = _FREEDOM + self._density.size / 2  # In many dimensions, heavy tails waste most nodes.
        self.nodes.add(replace(Mixture.joined(*parts), freedom=freedom), count)

    def _before_check(self) -> Budget:
        """Return the budget without what is kept for the check."""
        remaining = self._budget.remaining
        kept = max(_RESERVE * remaining, _FEWEST_CHECKING if remaining >= 1.5 * _FEWEST_CHECKING else 0)
        return self._budget.next_runs(remaining - kept)

    def begin(self) -> bool:
        """Draw the first nodes and refit to them. Return whether any has a weight."""
        count = min(self._wanted // 2, self._budget.remaining // 2)
        if count > self._density.size:
            self._propose(count)
        return bool(self.nodes.weights.any())

    def adapt(self) -> None:
        """Refit and draw in turn, until the nodes are enough and none is heavy."""
        wanted = self._wanted
        budget = self._before_check()
        most_effective = 0.0
        while not self.nodes.amount_to(wanted):
            drawn = self.nodes.drawn
            most_effective = max(most_effective, self.nodes.effective)
            if self._particle_budget is not None and self._is_slow(most_effective):
                self._budget = self._particle_budget
                self._particle_budget = None
                budget = self._before_check()
                if affordable_particles(self._density, budget) > self.nodes.effective:
                    self._start_from_particles(budget)
                    return
            # A refit lightens the heavy nodes that it has seen, so enough new ones must follow to test it.
            if budget.remaining >= drawn // 4:
                self.refit(wanted)
            missing = 1.5 * (wanted - self.nodes.effective)
            count = int(min(max(min(missing, drawn), wanted // 4, drawn // 4), budget.remaining))
            if count <= self._density.size:
                return
            self._propose(count)

    def _is_slow(self, most_effective: float) -> bool:
        """Return whether the proposal is not on its way to half of the wanted nodes by the end of our patience."""
        goal = self._wanted / 2
        progress = self.nodes.drawn / (_PATIENCE * self._wanted)
        if progress >= 1:
            return not self.nodes.amount_to(goal)
        return most_effective < goal * progress**3  # A proposal learns slowly at first.

    def refit(self, wanted: float) -> None:
        """Add components at the heavy nodes, which show where the mixture is too thin. Then refit all of it."""
        density = self._density
        nodes = self.nodes
        heavy = np.argsort(-nodes.weights, kind="stable")[:_NEW_COMPONENTS]
        heavy = heavy[nodes.weights[heavy] * wanted > HEAVIEST / 2]
        is_affordable = self._budget.remaining > 3 * len(heavy) * runs_per_step(density)
        if len(heavy) and is_affordable and len(self.fitted.weights) < _MOST_COMPONENTS:
            ends = local_maxima(density, nodes.points[:, heavy], self._budget, steps=1, longest=0.05)
            if ends:
                added = laplace_mixture(ends, power=0.0).flattened(density.is_flat)
                self.fitted = Mixture.joined((1.0, self.fitted), (_NEW_SHARE, added))
        fewest = min(_NODES_PER_DIMENSION * density.size, len(nodes.weights) / 4)
        for power in 0.7 ** np.arange(30):
            tempered = np.exp(power * (nodes.log_weights - nodes.log_weights.max()))
            if effective_count(tempered) >= fewest:
                break
        kept, weights = thin(tempered, _MOST_FITTED)
        self.fitted = self.fitted.fitted(nodes.points[:, kept], weights, free=density.is_flat)

    def _start_from_particles(self, budget: Budget) -> None:
        """Start afresh, from the mixture that particles find. The old one stays in part, for its minor modes."""
        count = affordable_particles(self._density, budget)
        has_hit_maxima = self.nodes.log_integral > self.laplace_integral - NEGLIGIBLE
        if has_hit_maxima:
            old = self.fitted
            points = self.nodes.points[:, resample(self.nodes.weights**0.7, count)]
        else:  # All nodes have missed the thin ridges on which the maxima lie.
            old = self._laplace_proposal()
            points = centres_of(self._maxima)[:, resample(old.weights, count)]
        particles = Particles(self._density, points, old, along_axes=not has_hit_maxima)
        explore(self._density, particles, budget)
        self.particles = particles
        batch = min(_PATIENCE * self._wanted, budget.remaining // 2)
        if batch < self._wanted:
            return
        self.nodes = self.nodes.emptied()
        while batch <= budget.remaining:
            self.fitted = Mixture.joined((1.0, particles.fitted), (_OLD_SHARE, old))
            self._propose(batch)
            if self.nodes.amount_to(self._wanted / 2):
                return
            if self.nodes.weights.any():
                particles.move_some_to(self.nodes.points[:, resample(self.nodes.weights, count // 2)])
            for _ in range(3):
                particles.walk()
            batch = max(batch, len(self.nodes.weights) // 2)

    @property
    def can_check(self) -> bool:
        return self._budget.remaining >= max(_FEWEST_CHECKING, self.nodes.drawn // 8)

    def check(self) -> Verification | None:
        """Compare the nodes with new ones from a wider proposal, which then join them."""
        if not self.can_check or not self.nodes.weights.any():
            return None
        size = self._density.size
        first = Weighted(self.nodes.points, self.nodes.weights)
        drawn = self.nodes.drawn
        needed = np.clip(drawn * (interval_error(first) / _CHECK_ERROR) ** 2, drawn // 4, drawn)
        wider = 1 + 1 / math.sqrt(size)  # This costs about the same share of the nodes in any dimension.
        parts = [
            (1.0, self.fitted),
            (1.0, self.fitted.widened(wider)),
            (2 * _WIDE_SHARE, self.fitted.widened(wider * _WIDER)),
            (_CHECK_PRIOR_SHARE, self._density.prior),
        ]
        tails = self._tail_proposal(first)
        if tails is not None:
            parts.append((_TAIL_SHARE, tails))
        proposal = replace(Mixture.joined(*parts), freedom=_CHECK_FREEDOM + size / 2)
        count = int(min(max(needed, _FEWEST_CHECKING), self._budget.remaining))
        verification = verify(first, self.nodes.add(proposal, count))
        if tails is not None and not verification.has_passed:
            self.fitted = Mixture.joined((1.0, self.fitted), (_NEW_SHARE, tails))
        return verification

    def _tail_proposal(self, nodes: Weighted) -> Mixture | None:
        """Return components in the tails, if the density has proved far from Gaussian and the budget allows them."""
        density = self._density
        budget = self._budget.next_runs(self._budget.remaining - _FEWEST_CHECKING).share(_RESERVE)
        is_curved = len(self.fitted.weights) > len(self._maxima) + _NEW_COMPONENTS
        if not is_curved or self.particles is not None:  # Particles have been there already.
            return None
        if budget.remaining < _TAIL_STEPS * density.size * runs_per_step(density):
            return None
        maxima = tail_maxima(density, nodes, budget)
        return laplace_mixture(maxima, power=0.0).flattened(density.is_flat) if maxima else None

    def sharpen(self) -> None:
        """While runs are cheap, add nodes until the ends of the intervals are sharp. A long tail takes many."""
        budget = self._before_check().up_to_work(_CHEAP_WORK)
        while self._density.work:
            nodes = self.nodes
            excess = self._wanted * (interval_error(Weighted(nodes.points, nodes.weights)) / _SHARPNESS) ** 2
            count = int(min(nodes.drawn * (excess - 1), MOST_KEPT * self._wanted - nodes.drawn, budget.remaining))
            if count <= nodes.drawn / 8:
                return
            if not nodes.amount_to(nodes.effective):
                self.refit(nodes.effective)
                count = min(count, nodes.drawn)
            self._propose(count)
            self.adapt()
