"""The Gaussian answer to a static problem, by the Gauss-Newton iteration of van Dijk et al. (2024, §3.1).

It works in coordinates in which the prior is standard normal. Each step fits an affine map to the model over the
latest posterior, and updates the prior with that map, so the measurement counts once. What the map misses has the
covariance Ω, and counts as noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pcefilt.algebra.distributions.constructors import gaussian, normal
from pcefilt.algebra.series.transforms import by_row
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.readable.iteration import Gaussian, Linearisation, standard_normals, turned_back
from pcefilt.filters.thresholds import Thresholds
from pcefilt.filters.updates.perfect_sensors import check_attainable
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics import linalg
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.gain import unit_scales
from pcefilt.numerics.maximise import laplace_mixture, maximise
from pcefilt.numerics.trust_region import Maximum, runs_per_step
from pcefilt.posteriors.static.density import static_density
from pcefilt.posteriors.static.forward import Forward
from pcefilt.posteriors.static.readings import Readings
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.warning_capture import recorded_warnings

_SEARCH_RUNS = 512  # These pay for about ten starts in one unknown.
_SEARCH_STEPS = 50  # A function that is not a black box gets at least so many, however many unknowns it has.
_APART = 5.0  # So many stds from the mean of a Gaussian, a maximum is no part of it.
_MINOR_MODE = 0.01  # A mode with a smaller share of the mass hardly moves a 95% interval.
_REGROWTH = 1.5  # Convergence is judged by the full step, so a shortened one must grow back.
_LEAST_NOISE = 1e-3  # For the search, a perfect sensor gets this share of its prediction's prior std as its noise.


@dataclass(frozen=True, eq=False)
class Iterate:
    """The `fit` of the model over a linearisation `density`, and the `posterior` that it gives.

    Attributes
    ----------
    warnings : list of str
        What the expansion of the model warned of.
    step : float
        The change from the density to the posterior, in stds of the latter.
    count : int
        The iterations so far.
    failure : Exception or None
        What kept the iteration from going on.
    """

    density: Gaussian
    fit: Linearisation
    warnings: list[str]
    posterior: Gaussian
    step: float
    count: int = 1
    failure: Exception | None = None


@dataclass(frozen=True, eq=False)
class GaussianAnswer:
    """The `last` iterate, in the coordinates of the `prior`. `InversionReport` describes the figures."""

    prior: StandardisedPrior
    last: Iterate
    converged: bool
    misfit: float
    nonlinearity: float
    has_several_modes: bool

    def variable(self, degree: int) -> RandomVariable:
        """Return the posterior in the user's units, on new germs."""
        return self.prior(gaussian(*self.last.posterior, degree=1), degree)

    def doubts(self, remedy: str) -> list[str]:
        """Return the iteration's own reason to distrust the answer, if it has one."""
        last = self.last
        if not self.converged:
            cause = f"The next failed: {last.failure}" if last.failure else "Raise `iterations`, or narrow the prior."
            return [
                f"The Gauss-Newton iteration did not converge: iteration {last.count} still moved the posterior by "
                f"{last.step:.3g} standard deviations. {cause}"
            ]
        if self.nonlinearity > 1:
            return [
                f"The model is far from linear over the posterior: a straight line misses {self.nonlinearity:.3g} "
                f"times the noise variance. So the posterior may be too wide, or have several modes. {remedy}"
            ]
        if self.has_several_modes:
            return [f"The posterior has at least two modes, and the result covers only the heaviest. {remedy}"]
        return []


@dataclass(frozen=True, eq=False)
class Iteration:
    """The Gauss-Newton iteration. It ends at a step below the `tolerance`, or after `most` steps from one start."""

    forward: Forward
    prior: StandardisedPrior
    readings: Readings
    most: int = 50
    tolerance: float = 0.02

    def solve(self) -> GaussianAnswer:
        """Iterate from the prior. Unless the model is linear over that, make sure that this found the main mode."""
        standard = normal(np.zeros(self.prior.root.shape[1]), 1.0)
        first = self._iterate_over(Gaussian.of(standard), standard.mean())
        last = self._converge(first, reach=3.0)
        noise = _with_least_noise(self.readings.noise, first.fit)
        maxima = []
        if last.count < self.most and _mean_square(noise, first.fit.error_root) > 1:
            maxima = self._search(standard, noise, last.posterior.mean)
        if maxima:
            last = self._at_maximum(last, maxima[0])

        z = self.readings.values
        check_attainable(standard, last.fit(standard), z, self.readings.noise)
        residuals = z - self.readings.noise.mean() - last.fit(last.posterior(standard)).mean()
        return GaussianAnswer(
            self.prior,
            last,
            converged=last.step < self.tolerance,
            misfit=_mean_square(self.readings.noise, residuals),
            nonlinearity=_mean_square(noise, last.fit.error_root),
            has_several_modes=any(_is_other_mode(each, maxima[0]) for each in maxima[1:]),
        )

    def _search(self, standard: RandomVariable, noise: Noise, mean: np.ndarray) -> list[Maximum]:
        """Return the maxima that a few runs find, starting at the `mean` so far, at its opposite, and in the prior."""

        def predict(points: np.ndarray) -> np.ndarray:
            return self.forward(by_row(self.prior.transforms, self.prior.mean[:, None] + self.prior.root @ points))

        density = static_density(standard, predict, replace(self.readings, noise=noise, densities=[]))
        if self.forward.propagator is None:
            runs = max(_SEARCH_RUNS, _SEARCH_STEPS * runs_per_step(density))
        elif self.forward.has_stated_runs:
            runs = self.forward.runs
        else:
            runs = max(_SEARCH_RUNS, self.forward.runs)
        opposite = -mean - 2 * mean / (np.linalg.norm(mean) or 1.0)
        return maximise(density, np.column_stack([mean, opposite]), Budget(density, runs)).maxima

    def _at_maximum(self, last: Iterate, maximum: Maximum) -> Iterate:
        """Start again from a maximum that the `last` iterate does not describe.

        That happens at a lesser mode, and under a very wide prior, over which Ω can drown the measurement for good.
        """
        laplace = Gaussian(maximum.centre, laplace_mixture([maximum]).roots[0])
        if _separation(last.posterior, laplace) < _APART:
            return last
        try:
            found = self._converge(self._iterate_over(laplace, laplace.mean), reach=1.0)
        except (DivergenceError, ModelError):
            return last
        if found.step >= self.tolerance:
            return last
        return replace(found, count=last.count + found.count)

    def _converge(self, first: Iterate, reach: float) -> Iterate:
        """Take damped steps. In no coordinate is one longer than `reach`, or than the distance from the prior."""
        iterates = [first]
        damping = 1.0
        for count in range(1, self.most + 1):
            has_turned = turned_back([each.posterior for each in iterates])
            damping = damping / 2 if has_turned else min(_REGROWTH * damping, 1.0)
            last = replace(iterates[-1], count=count)
            if last.step < self.tolerance or count == self.most:
                break
            mean = last.density.mean
            longest = max(reach, np.abs(mean).max())
            excess = damping * np.abs(last.posterior.mean - mean).max() / longest
            wanted = last.density.towards(last.posterior, damping / max(1.0, excess), np.ones(len(mean)))
            try:
                iterates.append(self._iterate_over(wanted, mean))
            except (DivergenceError, ModelError) as failure:
                return replace(last, failure=failure)
        return last

    def _iterate_over(self, wanted: Gaussian, safe: np.ndarray) -> Iterate:
        """Linearise over the `wanted` density, or if the model fails there, over one nearer the `safe` point."""
        standard = normal(np.zeros(len(safe)), 1.0)
        for density in wanted.retreats(safe, Thresholds().attempts):
            germs = standard_normals(len(safe))
            try:
                # Only the warnings of the last iterate count, as an early density is wider than the result.
                with recorded_warnings() as warnings, np.errstate(all="ignore"):
                    y = self.forward.expand(self.prior(density(germs), self.forward.degree))
                    fit = Linearisation.fit(y, density, germs)
            except (DivergenceError, ModelError) as error:
                failure = error
                continue
            updated = SquareRootUpdate()(standard, fit(standard), self.readings.values, self.readings.noise)
            posterior = Gaussian.of(updated)
            return Iterate(density, fit, warnings, posterior, _separation(density, posterior))
        raise failure


def _mean_square(noise: Noise, errors: np.ndarray) -> float:
    """Return the sum of the squared errors, in stds of the noise, divided by the number of sensors."""
    return float(np.sum(noise.whiten(errors) ** 2)) / noise.size


def _with_least_noise(noise: Noise, over_prior: Linearisation) -> Noise:
    """Give perfect sensors a little noise, so that there is a density to search, and a scale for Ω."""
    if not noise.is_singular:
        return noise
    predicted = np.sum(over_prior.slope**2, axis=1) + np.sum(over_prior.error_root**2, axis=1)
    scales = unit_scales(np.where(noise.variances > 0, noise.variances, predicted))
    return noise.plus((_LEAST_NOISE * scales) ** 2)


def _is_other_mode(maximum: Maximum, heaviest: Maximum) -> bool:
    """Return whether a maximum is far from the heaviest one, and heavy enough to matter."""
    gap = maximum.centre - heaviest.centre
    is_apart = gap @ heaviest.precision @ gap > _APART**2
    return bool(is_apart and maximum.log_mass > heaviest.log_mass + math.log(_MINOR_MODE))


def _separation(first: Gaussian, second: Gaussian) -> float:
    """Return the larger of the changes in mean and in spread, in stds of `second` along any direction."""
    # A perfect sensor leaves no spread to measure by, so `second` is widened as it would be for a linearisation.
    mean, root = second.towards(second, 1.0, np.ones(len(second.mean)))
    change = linalg.solve(root, np.column_stack([mean - first.mean, root - first.root]))
    return float(max(np.linalg.norm(change[:, 0]), np.linalg.norm(change[:, 1:], 2)))
