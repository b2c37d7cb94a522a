"""Finds the mode of a static problem with a standard normal prior, and looks for a rival."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.readable.iteration import Gaussian, Linearisation, damped_steps, standard_normals
from pcefilt.filters.thresholds import INVERSION, STALLED
from pcefilt.filters.updates.square_root import SquareRootUpdate
from pcefilt.modelling.additive_noise import Noise
from pcefilt.numerics import linalg
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.warning_capture import recorded_warnings


@dataclass(frozen=True, eq=False)
class Iterate:
    """A linearisation over a `point`, with what the model warned of there, and the `posterior` that it gives.

    `step` is the change from point to posterior, `failure` what kept the iteration from going on, and `has_rival`
    whether another mode of similar weight was found.
    """

    point: Gaussian
    fit: Linearisation
    doubts: list[str]
    posterior: Gaussian
    step: float
    count: int = 1
    failure: Exception | None = None
    has_rival: bool = False


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """Every iterate updates the standard normal `prior`, so the measurement counts once."""

    predict: Callable[[RandomVariable], RandomVariable]
    prior: RandomVariable
    z: np.ndarray
    noise: Noise
    most: int
    tolerance: float

    def solve(self) -> Iterate:
        first = self._iterate_over(Gaussian.of(self.prior), self.prior.mean())
        end = self._converge(first, reach=3.0)
        if end.count == self.most:
            return end
        if self.nonlinearity(end) > STALLED:
            # Over a very wide prior Ω can drown the measurement for good, so start again from a point.
            found = self._mode_near(end.posterior.mean)
            if found is not None and not (found := self._against_rival(found)).has_rival:
                return replace(found, count=end.count + found.count)
        elif self.nonlinearity(first) > max(1.0, self._mean_square(first.fit.slope)):
            return self._against_rival(end)  # the model is mostly nonlinear over the prior
        return end

    def nonlinearity(self, end: Iterate) -> float:
        """``trace(R⁻¹ Ω)`` per sensor."""
        return self._mean_square(end.fit.error_root)

    def misfit(self, end: Iterate) -> float:
        return self._mean_square(self.z - self.noise.mean() - end.fit(end.posterior(self.prior)).mean())

    def _mean_square(self, errors: np.ndarray) -> float:
        return float(np.sum(self.noise.whiten(errors) ** 2)) / self.noise.size

    def _against_rival(self, end: Iterate) -> Iterate:
        """The likelier of `end` and the mode, if any, that is found from the opposite side of the prior."""
        mean = end.posterior.mean
        rival = self._mode_near(-mean - 2 * mean / (np.linalg.norm(mean) or 1.0))
        if rival is None or _separation(rival.posterior, end.posterior) < 3:
            return end
        log_odds = self._log_mass(end) - self._log_mass(rival)
        return replace(end if log_odds >= 0 else rival, has_rival=abs(log_odds) < np.log(20))

    def _log_mass(self, end: Iterate) -> float:
        """Laplace's estimate of a mode's share of the posterior, up to a constant."""
        mean, root = _widened(end.posterior)
        return np.linalg.slogdet(root)[1] - (mean @ mean + self.noise.size * self.misfit(end)) / 2

    def _mode_near(self, start: np.ndarray) -> Iterate | None:
        try:
            end = self._converge(self._iterate_over(Gaussian(start, 0.01 * np.eye(len(start))), start), reach=1.0)
        except (DivergenceError, ModelError):
            return None
        return end if end.step < self.tolerance and self.nonlinearity(end) < STALLED else None

    def _converge(self, first: Iterate, reach: float) -> Iterate:
        """A step is at most `reach`, or the distance come so far, in any coordinate."""
        iterates = [first]
        for count, step in damped_steps(lambda: iterates[-1].posterior, self.most, INVERSION):
            last = replace(iterates[-1], count=count)
            if last.step < self.tolerance or count == self.most:
                break
            mean = last.point.mean
            excess = step * np.abs(last.posterior.mean - mean).max() / max(reach, np.abs(mean).max())
            wanted = last.point.towards(last.posterior, step / max(1.0, excess), np.ones(len(mean)))
            try:
                iterates.append(self._iterate_over(wanted, mean))
            except (DivergenceError, ModelError) as failure:
                return replace(last, failure=failure)
        return last

    def _iterate_over(self, wanted: Gaussian, safe: np.ndarray) -> Iterate:
        for point in wanted.retreats(safe, INVERSION.attempts):
            germs = standard_normals(len(safe))
            try:
                with (
                    recorded_warnings() as doubts,
                    np.errstate(all="ignore"),
                ):  # an early point is wider than the result
                    fit = Linearisation.fit(self.predict(point(germs)), point, germs)
            except (DivergenceError, ModelError) as error:
                failure = error
                continue
            posterior = Gaussian.of(SquareRootUpdate()(self.prior, fit(self.prior), self.z, self.noise))
            return Iterate(point, fit, doubts, posterior, _separation(point, posterior))
        raise failure


def _widened(gaussian: Gaussian) -> Gaussian:
    """As it is probed: a perfect sensor leaves no spread to measure by."""
    return gaussian.towards(gaussian, 1.0, np.ones(len(gaussian.mean)))


def _separation(first: Gaussian, second: Gaussian) -> float:
    """The larger of the changes in mean and in spread, in standard deviations of `second` along any direction."""
    mean, root = _widened(second)
    change = linalg.solve(root, np.column_stack([mean - first.mean, root - first.root]))
    return float(max(np.linalg.norm(change[:, 0]), np.linalg.norm(change[:, 1:], 2)))
