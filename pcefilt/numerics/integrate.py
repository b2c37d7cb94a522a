"""Integrates a density by adaptive importance sampling at quasi-random nodes.

1. Draw nodes from Laplace's approximation at the maxima, and weight them by the density.
2. Refit the proposal, a Student-t mixture, to the weighted nodes, and draw more until they are enough (Cappé et al.
2008). If it learns too slowly, particles find the shape of the density first.
3. Check the nodes against a second set from a wider proposal. If that fails, go back to step 2.

The constants are empirical. Each share is the weight of one term of a proposal, in which the fitted mixture has 1.
"""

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
"""An answer keeps at most so many nodes for each effective one that is wanted."""

FEWEST_NODES = 100
"""With fewer effective nodes than this, particles or a fair Gaussian are the better answer."""

# The proposal is a defensive mixture (Hesterberg 1995): a wider copy and the prior keep the weights bounded.
_FREEDOM = 7.0  # The Student-t components have so many degrees of freedom, and half a degree more for each coordinate.
_WIDE_SHARE = 0.1
_WIDER = 2.5  # The wider copy has so many times the stds of the fitted mixture.
_PRIOR_SHARE = 0.02
_BEYOND_PRIOR = 20.0  # A node is not run if its log-prior is this far below that of every maximum.

# These govern a refit.
_NEW_COMPONENTS = 3  # So many of the heaviest nodes may each get a component of their own.
_NEW_SHARE = 0.15  # New components start with this share.
_MOST_COMPONENTS = 40  # Weighting a node takes time in proportion to the components, so no more are added beyond this.
_NODES_PER_DIMENSION = 20  # The weights are tempered until there are so many effective nodes for each coordinate.
_MOST_FITTED = 4096  # More nodes than this are thinned before the fit, unless its components need them.
_PATIENCE = 10  # Particles take over at the latest after so many nodes for each effective one that is wanted.
_OLD_SHARE = 0.15  # The earlier proposal then keeps this share.

# The check draws from a proposal with heavier tails, to find mass that the first nodes have missed.
_CHECK_FREEDOM = 4.0
_CHECK_PRIOR_SHARE = 0.1
_TAIL_SHARE = 0.5  # This share goes to the components that a search of the tails has placed.
_TAIL_STEPS = 20  # That search is made only if the budget allows so many steps for each coordinate.
_CHECK_ERROR = 0.09  # The second set is made large enough to have about this standard error, in stds.
_FEWEST_CHECKING = 512  # A second set has at least so many nodes.
_RESERVE = 0.25  # This fraction of the budget is kept for the check.

# For n wanted nodes, the end of a 95% interval should have a standard error of this many stds over √n.
_QUANTILE_ERROR = 2.2
_CHEAP_WORK = 2.5e9  # Nodes are added for that purpose only within the first 2.5 s of work.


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
    extends: bool = True,
) -> Integral:
    """Return nodes with an effective sample size of `wanted`, or as many as the `budget` allows, and check them.

    Parameters
    ----------
    maxima : list of Maximum
        The first proposal is Laplace's approximation at these.
    particle_budget : Budget, optional
        It replaces the `budget` once particles are needed. Without it, particles are never used.
    extends : bool
        Whether to go beyond the `wanted` nodes while runs are cheap and the ends of the intervals are imprecise.
    """
    sampler = _Sampler(density, maxima, wanted, budget, particle_budget)
    verification = None
    if sampler.begin():
        sampler.adapt()
        if extends:
            sampler.extend_while_cheap()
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
    answer = Weighted(nodes.points, np.where(weights > 1e-9, weights, 0.0)).thinned(MOST_KEPT * wanted)
    return Integral(answer, nodes.log_integral, verification, failures)


class _Sampler:
    """The state of one integration.

    Attributes
    ----------
    nodes : ImportanceNodes
        All nodes so far, with their weights.
    fitted : Mixture
        The mixture that was last fitted to them. Each proposal is made from it.
    laplace_integral : float
        The logarithm of Laplace's estimate of the integral.
    particles : Particles or None
        The particles, once they were needed.
    """

    def __init__(
        self, density: LogDensity, maxima: list[Maximum], wanted: int, budget: Budget, particle_budget: Budget | None
    ) -> None:
        self._density = density
        self._maxima = maxima[:_MOST_COMPONENTS]
        self._wanted = wanted
        self._budget = budget
        self._particle_budget = particle_budget
        least_log_prior = density.prior.log_density(centres_of(maxima)).min() - _BEYOND_PRIOR - density.size
        self.nodes = ImportanceNodes(density, SobolStream(density.size + 1), least_log_prior)
        self.fitted = self._laplace_proposal()
        self.laplace_integral = float(log_sum(np.array([each.log_mass for each in maxima])))
        self.particles: Particles | None = None

    def _laplace_proposal(self) -> Mixture:
        """Return Laplace's approximation. The square roots of the masses give minor modes more than their share."""
        return laplace_mixture(self._maxima, power=0.5).flattened(self._density.is_flat)

    def _components_at(self, maxima: list[Maximum]) -> Mixture:
        """Return an equally weighted component at each of some maxima."""
        return laplace_mixture(maxima, power=0.0).flattened(self._density.is_flat)

    def _propose(self, count: int) -> None:
        """Draw and weight `count` more nodes."""
        parts = [(1.0, self.fitted), (_WIDE_SHARE, self.fitted.widened(_WIDER)), (_PRIOR_SHARE, self._density.prior)]
        freedom = _FREEDOM + self._density.size / 2  # In many dimensions, heavy tails waste most nodes.
        self.nodes.add(replace(Mixture.joined(*parts), freedom=freedom), count)

    def _before_check(self) -> Budget:
        """Return the budget without what is kept for the check."""
        remaining = self._budget.remaining
        kept = _RESERVE * remaining
        if remaining >= 1.5 * _FEWEST_CHECKING:
            kept = max(kept, _FEWEST_CHECKING)
        return self._budget.next_runs(remaining - kept)

    def begin(self) -> bool:
        """Draw the first nodes, and return whether any of them has a weight."""
        count = min(self._wanted // 2, self._budget.remaining // 2)
        if count > self._density.size:
            self._propose(count)
        return bool(self.nodes.weights.any())

    def adapt(self) -> None:
        """Refit and draw in turn, until the nodes are enough and none is heavy."""
        wanted = self._wanted
        budget = self._before_check()
        most_effective = 0.0
        while not self.nodes.are_as_good_as(wanted):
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
            count = min(missing, drawn)  # A batch at most doubles the nodes, so that the proposal can learn in between.
            count = max(count, wanted // 4, drawn // 4)
            count = int(min(count, budget.remaining))
            if count <= self._density.size:
                return
            self._propose(count)

    def _is_slow(self, most_effective: float) -> bool:
        """Return whether the proposal is unlikely to reach half of the wanted nodes within `_PATIENCE`."""
        goal = self._wanted / 2
        progress = self.nodes.drawn / (_PATIENCE * self._wanted)
        if progress >= 1:
            return not self.nodes.are_as_good_as(goal)
        return most_effective < goal * progress**3  # A proposal learns slowly at first.

    def refit(self, wanted: float) -> None:
        """Refit the mixture to the nodes by expectation-maximisation, on the way to `wanted` effective nodes."""
        self._cover_heavy_nodes(wanted)
        needed = _NODES_PER_DIMENSION * self._density.size * len(self.fitted.weights)
        kept, weights = thin(self._tempered_weights(), max(needed, _MOST_FITTED))
        self.fitted = self.fitted.fitted(self.nodes.points[:, kept], weights, free=self._density.is_flat)

    def _cover_heavy_nodes(self, wanted: float) -> None:
        """Add a component at each of the heaviest nodes, which show where the mixture is too thin."""
        nodes = self.nodes
        heavy = np.argsort(-nodes.weights, kind="stable")[:_NEW_COMPONENTS]
        heavy = heavy[nodes.weights[heavy] * wanted > HEAVIEST / 2]
        is_affordable = self._budget.remaining > 3 * len(heavy) * runs_per_step(self._density)
        of_particles = 0 if self.particles is None else len(self.particles.fitted.weights)
        if not len(heavy) or not is_affordable or len(self.fitted.weights) >= _MOST_COMPONENTS + of_particles:
            return
        # One short step gives the precision at each node, and hardly moves it.
        ends = local_maxima(self._density, nodes.points[:, heavy], self._budget, steps=1, longest=0.05)
        if ends:
            self.fitted = Mixture.joined((1.0, self.fitted), (_NEW_SHARE, self._components_at(ends)))

    def _tempered_weights(self) -> np.ndarray:
        """Return the weights raised to the highest power, up to 1, that leaves enough effective nodes for a fit."""
        log_weights = self.nodes.log_weights
        fewest = min(_NODES_PER_DIMENSION * self._density.size, len(log_weights) / 4)
        for power in 0.7 ** np.arange(30):
            tempered = np.exp(power * (log_weights - log_weights.max()))
            if effective_count(tempered) >= fewest:
                break
        return tempered

    def _start_from_particles(self, budget: Budget) -> None:
        """Let particles find the shape of the density, and replace the nodes by ones from the mixture fitted to them.

        The old mixture keeps a share of the proposal, since the particles may have lost its minor modes.
        """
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
            if self.nodes.are_as_good_as(self._wanted / 2):
                return
            if self.nodes.weights.any():
                particles.move_some_to(self.nodes.points[:, resample(self.nodes.weights, count // 2)])
            for _ in range(3):
                particles.walk()
            batch = max(batch, len(self.nodes.weights) // 2)

    @property
    def can_check(self) -> bool:
        """Whether the budget allows a second set of nodes that is large enough to mean something."""
        return self._budget.remaining >= max(_FEWEST_CHECKING, self.nodes.drawn // 8)

    def check(self) -> Verification | None:
        """Compare the nodes with new ones from a wider proposal, which then join them. Return None if it cannot."""
        if not self.can_check or not self.nodes.weights.any():
            return None
        first = Weighted(self.nodes.points, self.nodes.weights)
        drawn = self.nodes.drawn
        needed = np.clip(drawn * (interval_error(first) / _CHECK_ERROR) ** 2, drawn // 4, drawn)
        tails = self._tail_proposal(first)
        count = int(min(max(needed, _FEWEST_CHECKING), self._budget.remaining))
        second = self.nodes.add(self._checking_proposal(tails), count)
        verification = verify(first, second)
        if tails is not None and not verification.has_passed:
            self.fitted = Mixture.joined((1.0, self.fitted), (_NEW_SHARE, tails))
        return verification

    def _checking_proposal(self, tails: Mixture | None) -> Mixture:
        """Return the fitted mixture with two wider copies, the prior, and any components in the `tails`."""
        size = self._density.size
        wider = 1 + 1 / math.sqrt(size)  # This costs about the same share of the nodes in any dimension.
        parts = [
            (1.0, self.fitted),
            (1.0, self.fitted.widened(wider)),
            (2 * _WIDE_SHARE, self.fitted.widened(wider * _WIDER)),
            (_CHECK_PRIOR_SHARE, self._density.prior),
        ]
        if tails is not None:
            parts.append((_TAIL_SHARE, tails))
        return replace(Mixture.joined(*parts), freedom=_CHECK_FREEDOM + size / 2)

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
        return self._components_at(maxima) if maxima else None

    def extend_while_cheap(self) -> None:
        """While runs are cheap, add nodes until the ends of the intervals are precise. A long tail takes many."""
        if not self._density.work:  # The cost of a run is unknown, as for a black box.
            return
        budget = self._before_check().up_to_work(_CHEAP_WORK)
        while True:
            nodes = self.nodes
            error = interval_error(Weighted(nodes.points, nodes.weights))
            growth = self._wanted * (error / _QUANTILE_ERROR) ** 2  # The nodes must grow by this factor.
            count = int(min(nodes.drawn * (growth - 1), MOST_KEPT * self._wanted - nodes.drawn, budget.remaining))
            if count <= nodes.drawn / 8:
                return
            if not nodes.are_as_good_as(nodes.effective):  # Some node is too heavy.
                self.refit(nodes.effective)
                count = min(count, nodes.drawn)
            self._propose(count)
            self.adapt()
