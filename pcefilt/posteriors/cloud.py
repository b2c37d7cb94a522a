"""A posterior as weighted nodes with their modes, and the check that goes with it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.numerics.check import Check
from pcefilt.numerics.integrate import Integral
from pcefilt.numerics.maximise import Search, highest, laplace_mixture
from pcefilt.numerics.trust_region import Maximum
from pcefilt.numerics.verification import TOLERANCE, interval_error
from pcefilt.numerics.weights import effective_count, log_sum, weighted_quantiles
from pcefilt.posteriors.density import PosteriorDensity

LARGER_BUDGET = "Pass a larger max_runs to pf.FullBayes"

_SMALLEST_MODE = 1e-3  # A mode with a smaller probability is not reported.
_FAILING = 0.01  # There is a warning if the model fails on more than this share of the posterior.
_UNEXPLORED = 0.15  # There is one too if more than this share lies where a prior from nodes had hardly any.


class Cloud(NamedTuple):
    """A posterior as weighted nodes.

    Attributes
    ----------
    points, weights : (d, Q) and (Q,) arrays
    modes : (Q,) array of int
        The mode of each node. The modes are numbered from the most probable.
    best : (d,) array
        The point of the highest maximum.
    log_evidence : float
    """

    points: np.ndarray
    weights: np.ndarray
    modes: np.ndarray
    best: np.ndarray
    log_evidence: float

    @classmethod
    def of(cls, integral: Integral, maxima: list[Maximum], modes_of_maxima: np.ndarray) -> Cloud:
        """Make the cloud of an integral. Each node gets the mode whose maxima give it the highest density."""
        points, weights = integral.nodes
        # With Student-t tails, a node far from all maxima does not simply go to the widest one.
        by_maximum = replace(laplace_mixture(maxima), freedom=4.0).log_parts(points)
        by_mode = [log_sum(by_maximum[modes_of_maxima == mode]) for mode in np.unique(modes_of_maxima)]
        modes = np.argmax(by_mode, axis=0)
        ranks = np.argsort(np.argsort(-np.bincount(modes, weights), kind="stable"))
        return cls(points, weights, ranks[modes], highest(maxima).centre, integral.log_value)

    @property
    def mode_probabilities(self) -> np.ndarray:
        """The probabilities of the modes that are large enough to report."""
        masses = np.bincount(self.modes, self.weights)
        return masses[masses >= _SMALLEST_MODE]

    def mode_table(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each reported mode: its probability, and the medians of ``(variables, Q)`` `values`."""
        probabilities = self.mode_probabilities
        members = [self.modes == mode for mode in range(len(probabilities))]
        medians = [weighted_quantiles(values[:, own], self.weights[own], np.array([0.5]))[0] for own in members]
        return np.column_stack([probabilities / probabilities.sum(), medians])


def check_of_runs(density: PosteriorDensity, form: str) -> Check:
    """Return a check that says how often the model was run, and has verified nothing."""
    return Check(model_runs=density.runs, failed_runs=density.failed, method="adaptive importance sampling", form=form)


def with_doubt(check: Check, doubt: str) -> Check:
    """Return a check that is not verified, and has one more doubt."""
    return replace(check, verified=False, doubt=f"{check.doubt} {doubt}" if check.doubt else doubt)


def check_of_cloud(
    density: PosteriorDensity, search: Search, integral: Integral, cloud: Cloud, names: Sequence[str] = ()
) -> Check:
    """Return the check of a posterior at nodes. `names` are those of the density's unknowns."""
    effective = effective_count(cloud.weights)
    modes = len(cloud.mode_probabilities)
    doubts = [*_accuracy_doubts(density, search, integral), *_model_doubts(density, integral, names)]
    if integral.is_of_particles:
        check = check_of_runs(density, f"{len(cloud.weights):,} particles around the best maxima, of unknown accuracy")
        return replace(check, modes=modes, doubt=" ".join(doubts))
    form = f"a posterior with {modes} mode{'s' if modes > 1 else ''} on {effective:,.0f} effective nodes"
    # Two sets may agree more closely than their own errors, by chance.
    error = max(min(interval_error(integral.nodes), TOLERANCE), effective**-0.5)
    if integral.verification is not None:
        error = max(error, integral.verification.disagreement)
    return replace(
        check_of_runs(density, form),
        verified=not doubts,
        error=error,
        tolerance=TOLERANCE,
        effective_nodes=effective,
        modes=modes,
        doubt=" ".join(doubts) or None,
    )


def _accuracy_doubts(density: PosteriorDensity, search: Search, integral: Integral) -> Iterator[str]:
    """Yield the reason, if there is one, why the search or the nodes may be inaccurate."""
    verification = integral.verification
    if integral.is_of_particles:
        yield (
            f"The posterior is too far from Gaussian for {density.runs:,} runs of importance sampling. The answer uses "
            "particles that have moved only part of the way from the best maxima, so its intervals may be too narrow. "
            f"{LARGER_BUDGET}, narrow the priors, or use the profiles of pf.optimize."
        )
    elif verification is None or not verification.has_passed:
        if verification is None:
            finding = "the budget left no runs to check them"
        elif verification.disagreement > TOLERANCE:
            finding = f"a second set of nodes moves a quantile by {verification.disagreement:.2g} stds"
        else:
            finding = "a few nodes of a second set have very large weights"
        yield (
            f"The nodes of the posterior have not converged: {density.runs:,} runs gave "
            f"{integral.effective:,.0f} effective nodes, and {finding}. So the intervals may be "
            f"wrong. {LARGER_BUDGET}, or narrow the priors."
        )
    elif not search.is_complete:
        yield (
            f"The search for modes had to stop before it had confirmed its best one, so there may be a better one. "
            f"{LARGER_BUDGET}, or narrow the priors."
        )


def _model_doubts(density: PosteriorDensity, integral: Integral, names: Sequence[str]) -> Iterator[str]:
    """Yield the doubts that more runs cannot remove: a prior that is poorly known, and a model that fails."""
    unexplored = integral.nodes.weights @ density.unknowns.is_unexplored(integral.nodes.points)
    if unexplored > _UNEXPLORED:
        yield (
            f"{unexplored:.0%} of the posterior lies in the far tail of the earlier one that is its prior, which few "
            "nodes describe. Fit all the data together."
        )
    points, probabilities = integral.failures
    if probabilities.sum() > _FAILING:
        failed = density.unknowns.values(points[:, [probabilities.argmax()]])[:, 0]
        values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, failed, strict=False))
        example = f"such as {values}, " if values else ""
        yield (
            f"The model fails at about {probabilities.sum():.0%} of the values that the data allow, {example}and the "
            "posterior leaves those out. Keep the prior away from them, or mend the model there."
        )
