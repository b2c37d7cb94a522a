"""Gauss-Newton iteration with statistical linearisation, for a standard normal prior."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.variable import RandomVariable, cov
from pcefilt.errors import AccuracyWarning, DivergenceError, ModelError
from pcefilt.updates.noise import Noise
from pcefilt.updates.square_root import SquareRootUpdate

_NARROWEST = 1e-6
"""The least spread to linearise over, in prior standard deviations; a perfect sensor would leave none."""

_STALLED = 10.0
"""The nonlinearity past which a fixed point may be due to Ω alone."""

_FULL_STEPS = 3
_RETRIES = 8


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A mean and the symmetric root of a covariance, which moves smoothly from one iteration to the next."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def around(cls, variable: RandomVariable) -> Gaussian:
        axes, spreads, _ = np.linalg.svd(variable.coefficients[:, 1:], full_matrices=False)
        return cls(variable.mean(), (axes * np.maximum(spreads, _NARROWEST)) @ axes.T)

    def towards(self, other: Gaussian, share: float) -> Gaussian:
        return Gaussian(self.mean + share * (other.mean - self.mean), self.root + share * (other.root - self.root))

    def step_to(self, other: Gaussian) -> float:
        """The larger of the changes in mean and in spread, in standard deviations of `other`."""
        change = np.linalg.solve(other.root, np.column_stack([other.mean - self.mean, other.root - self.root]))
        return float(max(np.linalg.norm(change[:, 0]), np.linalg.norm(change[:, 1:], 2)))


@dataclass(frozen=True, eq=False)
class Linearisation:
    """``y = slope · (ξ − over.mean) + rest``, a model's best affine fit over a Gaussian (van Dijk, Eq. 17).

    Attributes
    ----------
    rest : RandomVariable
        The mean of ``y`` and the part that the fit misses, whose covariance is Ω.
    doubts : list of warnings.WarningMessage
        What the model warned of.
    """

    over: Gaussian
    slope: np.ndarray
    rest: RandomVariable
    doubts: list[warnings.WarningMessage]

    def __call__(self, coordinates: RandomVariable) -> RandomVariable:
        return self.slope @ (coordinates - self.over.mean) + self.rest


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where the iteration stopped.

    `step` is its last change, `failure` what kept it from going on, and `has_rival` whether another mode of
    similar weight was found.
    """

    posterior: RandomVariable
    linearisation: Linearisation
    count: int
    step: float
    failure: Exception | None = None
    has_rival: bool = False


Predictor = Callable[[RandomVariable], RandomVariable]


@dataclass(frozen=True, eq=False)
class Iteration:
    """Updates the standard normal `prior` again and again, each time linearised over the latest posterior.

    Every pass starts from the prior, so the measurement counts once. The linearisation's `rest` is
    independent of the prior, so its covariance acts as more noise.
    """

    predict: Predictor
    prior: RandomVariable
    z: np.ndarray
    noise: Noise
    most: int
    tolerance: float

    def solve(self) -> Iterate:
        first = self._linearise_at(Gaussian.around(self.prior))
        end = self._run(first, reach=3.0)
        if end.count == self.most:
            return end
        if self.nonlinearity(end) > _STALLED:
            # Over a very wide prior Ω can drown the measurement for good, so start again from a point.
            found = self._mode_near(end.posterior.mean())
            if found is not None and not (found := self._against_rival(found)).has_rival:
                return replace(found, count=end.count + found.count)
        elif self._mean_square(first.rest.coefficients[:, 1:]) > max(1.0, self._mean_square(first.slope)):
            return self._against_rival(end)  # the model is mostly nonlinear over the prior
        return end

    def nonlinearity(self, end: Iterate) -> float:
        """``trace(R⁻¹ Ω)`` per sensor."""
        return self._mean_square(end.linearisation.rest.coefficients[:, 1:])

    def misfit(self, end: Iterate) -> float:
        return self._mean_square(self.z - self.noise.mean() - end.linearisation(end.posterior).mean())

    def _mean_square(self, errors: np.ndarray) -> float:
        return float(np.sum(self.noise.whiten(errors) ** 2)) / self.noise.size

    def _against_rival(self, end: Iterate) -> Iterate:
        """The likelier of `end` and the mode, if any, that is found from the opposite side of the prior."""
        mean = end.posterior.mean()
        rival = self._mode_near(-mean - 2 * mean / (np.linalg.norm(mean) or 1.0))
        if rival is None or Gaussian.around(rival.posterior).step_to(Gaussian.around(end.posterior)) < 3:
            return end
        log_odds = self._log_mass(end) - self._log_mass(rival)
        return replace(end if log_odds >= 0 else rival, has_rival=abs(log_odds) < np.log(20))

    def _log_mass(self, end: Iterate) -> float:
        """Laplace's estimate of a mode's share of the posterior, up to a constant."""
        mode = Gaussian.around(end.posterior)
        return np.linalg.slogdet(mode.root)[1] - (mode.mean @ mode.mean + self.noise.size * self.misfit(end)) / 2

    def _mode_near(self, start: np.ndarray) -> Iterate | None:
        try:
            end = self._run(self._linearise_at(Gaussian(start, 0.01 * np.eye(len(start)))), reach=1.0)
        except (DivergenceError, ModelError):
            return None
        return end if end.step < self.tolerance and self.nonlinearity(end) < _STALLED else None

    def _linearise_at(self, start: Gaussian) -> Linearisation:
        return _linearise_near(self.predict, start, start.mean)

    def _run(self, fit: Linearisation, reach: float) -> Iterate:
        """Iterate from `fit`. A step is at most `reach`, or the distance come so far, in any coordinate."""
        share, last_move = 1.0, np.zeros(self.prior.size)
        for count in range(1, self.most + 1):
            posterior = SquareRootUpdate()(self.prior, fit(self.prior), self.z, self.noise)
            target = Gaussian.around(posterior)
            step, move = fit.over.step_to(target), target.mean - fit.over.mean
            if step < self.tolerance or count == self.most:
                break
            if count >= _FULL_STEPS:
                turned_back = np.vdot(*np.linalg.solve(target.root, np.column_stack([move, last_move])).T) < 0
                share = share / 2 if turned_back else min(1.0, 1.5 * share)
            excess = share * np.abs(move).max() / max(reach, np.abs(fit.over.mean).max())
            wanted = fit.over.towards(target, share / max(1.0, excess))
            try:
                fit, last_move = _linearise_near(self.predict, wanted, fit.over.mean), move
            except (DivergenceError, ModelError) as failure:
                return Iterate(posterior, fit, count, step, failure)
        return Iterate(posterior, fit, count, step)


def _linearise_near(predict: Predictor, wanted: Gaussian, safe: np.ndarray) -> Linearisation:
    """Linearise over `wanted`, shrunk towards the point `safe` for as long as the model fails."""
    point = Gaussian(safe, np.zeros_like(wanted.root))
    for retry in range(_RETRIES):
        with suppress(DivergenceError, ModelError):
            return _linearise(predict, point.towards(wanted, 0.5**retry))
    return _linearise(predict, point.towards(wanted, 0.5**_RETRIES))


def _linearise(predict: Predictor, over: Gaussian) -> Linearisation:
    germs = normal(np.zeros(len(over.mean)), 1.0)
    # An early iterate is wider than the result, so only the last one's warnings are passed on.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", AccuracyWarning)
        y = predict(over.mean + over.root @ germs)
    loadings = cov(y, germs)
    return Linearisation(over, np.linalg.solve(over.root, loadings.T).T, y - loadings @ germs, doubts)
