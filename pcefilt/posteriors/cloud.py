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

_SMALLEST_MODE = 1e-3
_FAILING = 0.01  # The probability of failure from which it is a doubt.
_UNEXPLORED = 0.15


class Cloud(NamedTuple):
    """A posterior as ``(d, Q)`` points with weights, the mode of each, and the point of the highest maximum."""

    points: np.ndarray
    weights: np.ndarray
    modes: np.ndarray
    best: np.ndarray
    log_evidence: float

    @classmethod
    def of(cls, integral: Integral, maxima: list[Maximum], modes_of_maxima: np.ndarray) -> Cloud:
        """Give each node the mode whose maxima explain it best. The modes are numbered from the heaviest."""
        points, weights = integral.nodes
        parts = replace(laplace_mixture(maxima), freedom=4.0).log_parts(points)
        modes = np.argmax([log_sum(parts[modes_of_maxima == mode]) for mode in np.unique(modes_of_maxima)], axis=0)
        ranks = np.argsort(np.argsort(-np.bincount(modes, weights), kind="stable"))
        return cls(points, weights, ranks[modes], highest(maxima).centre, integral.log_value)

    @property
    def mode_probabilities(self) -> np.ndarray:
        """The probabilities of the modes that count."""
        masses = np.bincount(self.modes, self.weights)
        return masses[masses >= _SMALLEST_MODE]

    def mode_table(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each mode that counts: its probability, and the medians of ``(variables, Q)`` `values`."""
        probabilities = self.mode_probabilities
        members = [self.modes == mode for mode in range(len(probabilities))]
        medians = [weighted_quantiles(values[:, own], self.weights[own], np.array([0.5]))[0] for own in members]
        return np.column_stack([probabilities / probabilities.sum(), medians])


def check_of_runs(density: PosteriorDensity, form: str) -> Check:
    """Return a check that says how often the model was run, and has verified nothing."""
    return Check(model_runs=density.runs, failed_runs=density.failed, method="adaptive importance sampling", form=form)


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
    verification = integral.verification
    if integral.is_of_particles:
        yield (
            f"The posterior is too far from Gaussian for {density.runs:,} runs to weigh its nodes. The answer rests on "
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
            f"The search for modes had to stop before it met its best one again, so a better may be unseen. "
            f"{LARGER_BUDGET}, or narrow the priors."
        )


def _model_doubts(density: PosteriorDensity, integral: Integral, names: Sequence[str]) -> Iterator[str]:
    unexplored = integral.nodes.weights @ density.unknowns.is_unexplored(integral.nodes.points)
    if unexplored > _UNEXPLORED:
        yield (
            f"{unexplored:.0%} of the posterior lies in the far tail of the earlier one that is its prior, which few "
            "nodes describe. Fit all the data together."
        )
    points, probabilities = integral.failures
    if probabilities.sum() > _FAILING:
        failed = density.unknowns.values(points[:, [probabilities.argmax()]])[:, 0]
        example = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, failed, strict=False))
        yield (
            f"The model fails at about {probabilities.sum():.0%} of the values that the data allow, "
            f"{example and f'such as {example}, '}and the posterior leaves those out. "
            "Keep the prior away from them, or mend the model there."
        )
