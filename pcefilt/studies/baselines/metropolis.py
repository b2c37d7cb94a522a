"""Random-walk Metropolis-Hastings: the slow posterior that makes no approximation, to check the others against."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing
from pcefilt.filters.updates.measurement import Measurement, as_prior
from pcefilt.filters.updates.standardised_prior import StandardisedPrior
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.baselines.likelihoods import RecordLikelihood, StaticLikelihood

MAX_STORED_DRAWS = 200_000_000
_LARGEST_R_HAT = 1.05
_ACCEPTANCE = 0.25
_STAGE_STEPS = 10
_SURVIVING_FRACTION = 0.7  # of the chains, effectively, when the likelihood's weight is raised


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """Draws from a posterior, with the evidence on their convergence.

    Attributes
    ----------
    draws : DataFrame
        The states at `t0` and the uncertain parameters, indexed by chain and step. For a forward function, the
        columns are ``x``, or ``x[0]``, ``x[1]`` and so on.
    final : DataFrame
        The same draws with the states at the last time, to compare with `Result.final`.
    acceptance_rate : float
    r_hat : Series
        The rank-normalised split R-hat of each column, the larger of those for location and for spread.
    """

    draws: pd.DataFrame
    final: pd.DataFrame
    acceptance_rate: float
    r_hat: pd.Series

    @property
    def converged(self) -> bool:
        """Whether the chains moved and every R-hat is below 1.05."""
        return bool(self.acceptance_rate > 0 and (self.r_hat < _LARGEST_R_HAT).all())

    def summary(self) -> pd.DataFrame:
        """The mean, std, 95% interval, Monte Carlo error of the mean and R-hat of each column of `draws`."""
        draws = self.draws
        columns = {"mean": draws.mean(), "std": draws.std(), "2.5%": draws.quantile(0.025)}
        columns |= {"97.5%": draws.quantile(0.975), "mean_error": draws.groupby("chain").mean().sem()}
        return pd.DataFrame(columns | {"r_hat": self.r_hat})

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.5g}".format, max_rows=30)
        verdict = "" if self.converged else ", not converged"
        return f"Chains: {len(self.draws):,} draws, {self.acceptance_rate:.0%} accepted{verdict}\n{table}"


@plain_numbers
def metropolis_hastings(
    model: BaseModel | Callable[[Any], Any],
    prior: Any,
    data: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    chains: int = 100,
    steps: int = 1000,
    warmup: int = 1000,
    seed: int = 0,
    vectorised: bool = False,
    t0: Any = None,
    integrator: Integrator | None = None,
    times: Any = None,
    time_unit: str | None = None,
    progress: bool | None = None,
) -> Chains:
    """Sample the posterior of the initial states and the parameters, given all the data.

    The chains walk side by side in the prior's Gaussian coordinates. They start from the prior. The warm-up raises
    the likelihood's weight from 0 to 1, replacing chains that fall behind, and fits the proposal to the spread of
    the chains. The proposal is then fixed. A point at which the model is not finite is rejected.

    Parameters
    ----------
    model : Model, BlackBox or callable
        A model without process noise, or a function from a plain array in the shape of `prior` to the measurement.
    prior, data
        As in `assimilate`. For a function, as the `prior` and `z` of `invert`.
    noise_std, noise_cov, t0, integrator, times, time_unit, progress
        As in `assimilate`.
    chains, steps, warmup : int
        Each chain takes `warmup` steps that are dropped, then `steps` that are kept.
    seed : int
    vectorised : bool
        Whether a function takes all chains at once, along a last axis, and returns them likewise.

    Returns
    -------
    Chains
        With ``draws``, ``final``, ``acceptance_rate``, ``r_hat``, ``converged`` and ``summary()``.

    Warns
    -----
    AccuracyWarning
        If the chains disagree. They cannot reveal a mode that none of them found.

    Examples
    --------
    >>> chains = pf.metropolis_hastings(lambda x: x, pf.normal(0.0, 3.0), 5.0, noise_std=4.0, vectorised=True)
    >>> print(f"{chains.draws['x'].mean():.1f} ± {chains.draws['x'].std():.1f}")
    1.8 ± 2.4
    """
    for name, count, least in (("chains", chains, 2), ("steps", steps, 4), ("warmup", warmup, 0), ("seed", seed, 0)):
        check_count(name, count, least)
    likelihood: RecordLikelihood | StaticLikelihood
    if callable(model) and not isinstance(model, BaseModel):
        if any(option is not None for option in (t0, integrator, times, time_unit)):
            raise ModelError("t0, integrator, times and time_unit belong to a Model. A forward function has no time.")
        measurement = Measurement.of(data, noise_std=noise_std, noise_cov=noise_cov, noise=None)
        likelihood = StaticLikelihood(model, StandardisedPrior.of(as_prior(prior, "prior")), measurement, vectorised)
    else:
        problem = Problem.read(model, prior, noise_std, noise_cov, Discretisation(), integrator)
        likelihood = RecordLikelihood(Record.read(problem, prior, data, Timing(t0, times, time_unit)))
    if 2 * chains * steps * len(likelihood.names) > MAX_STORED_DRAWS:
        raise ModelError(
            f"{chains:,} chains of {steps:,} steps are past the limit of {MAX_STORED_DRAWS:,} numbers. Lower either."
        )
    with progress_bar(warmup + steps, progress, "step") as advance:
        walk = _Walk(likelihood, chains, np.random.default_rng(seed), advance)
        walk.warm_up(warmup)
        result = walk.sample(steps)
    if not result.converged:
        warn_accuracy(
            f"The chains have not converged: R-hat is {result.r_hat.max():.3g} for {result.r_hat.idxmax()!r}, where it "
            f"should be below {_LARGEST_R_HAT}, and {result.acceptance_rate:.0%} of the steps were accepted. Raise "
            "steps and warmup; the posterior may also have several modes."
        )
    return result


class _Walk:
    """Chains in coordinates where the prior is standard normal, a column each."""

    def __init__(
        self,
        likelihood: RecordLikelihood | StaticLikelihood,
        chains: int,
        rng: np.random.Generator,
        advance: Callable[[int], object],
    ) -> None:
        self.likelihood, self.rng, self.advance = likelihood, rng, advance
        self.points = rng.standard_normal((likelihood.size, chains))
        self.log_likelihoods, self.values = self._evaluate(self.points)
        if not np.isfinite(self.log_likelihoods).any():
            raise DivergenceError(f"The model is not finite at any of {chains} draws from the prior. Narrow the prior.")
        self._keep(
            rng.choice(np.flatnonzero(np.isfinite(self.log_likelihoods)), chains), ~np.isfinite(self.log_likelihoods)
        )
        self.weight, self.scale = 0.0, 2.38 / math.sqrt(likelihood.size)
        self.root: np.ndarray = np.eye(likelihood.size)

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            log_likelihoods, values = self.likelihood(points)
        return np.where(np.isfinite(log_likelihoods), log_likelihoods, -np.inf), values

    def _keep(self, parents: np.ndarray, replaced: np.ndarray | bool = True) -> None:
        kept = np.where(replaced, parents, np.arange(len(parents)))
        self.points, self.values = self.points[:, kept], self.values[:, kept]
        self.log_likelihoods = self.log_likelihoods[kept]

    def step(self) -> float:
        """Move every chain once, and return the fraction that accepted."""
        proposed = self.points + self.scale * self.root @ self.rng.standard_normal(self.points.shape)
        log_likelihoods, values = self._evaluate(proposed)
        log_prior_ratio = 0.5 * np.sum(self.points**2 - proposed**2, axis=0)
        log_ratio = self.weight * (log_likelihoods - self.log_likelihoods) + log_prior_ratio
        accepted = log_ratio > -self.rng.standard_exponential(len(log_ratio))
        self.points = np.where(accepted, proposed, self.points)
        self.values = np.where(accepted, values, self.values)
        self.log_likelihoods = np.where(accepted, log_likelihoods, self.log_likelihoods)
        self.advance(1)
        return float(accepted.mean())

    def warm_up(self, steps: int) -> None:
        cov, settled_stages = self.root @ self.root.T, 0
        for first in range(0, steps, _STAGE_STEPS):
            if self.weight < 1:
                self._raise_weight(at_once=first >= 0.6 * steps)
            settled_stages += self.weight == 1
            visited, pace = [], 1 / math.sqrt(1 + settled_stages)
            for _ in range(min(_STAGE_STEPS, steps - first)):
                self.scale *= math.exp(pace * (self.step() - _ACCEPTANCE))
                visited.append(self.points)
            cov += 0.7 * pace * (np.atleast_2d(np.cov(np.hstack(visited))) - cov)
            self.root = np.linalg.cholesky(cov + np.diag(1e-12 * np.diag(cov) + 1e-300))
        self.weight = 1.0

    def _raise_weight(self, *, at_once: bool) -> None:
        """Go as far towards the posterior as most chains can follow, and resample them systematically."""
        rise, relative = 1 - self.weight, self.log_likelihoods - self.log_likelihoods.max()
        while True:
            odds = np.exp(rise * relative)
            if at_once or odds.sum() ** 2 >= _SURVIVING_FRACTION * len(odds) * (odds @ odds):
                break
            rise *= 0.8
        self.weight = 1.0 if rise == 1 - self.weight else self.weight + rise
        marks = (self.rng.random() + np.arange(len(odds))) / len(odds) * odds.sum()
        self._keep(np.searchsorted(np.cumsum(odds)[:-1], marks))

    def sample(self, steps: int) -> Chains:
        values, accepted, names = np.empty((*self.values.shape, steps)), 0.0, self.likelihood.names
        for step in range(steps):
            accepted += self.step()
            values[..., step] = self.values
        index = pd.MultiIndex.from_product(list(map(range, values.shape[1:])), names=["chain", "step"])
        initial, final = (pd.DataFrame(half.reshape(len(names), -1).T, index, names) for half in np.split(values, 2))
        r_hats = pd.Series(map(r_hat, values[: len(names)]), names)
        shown = [name for name in names if name != PLACEHOLDER]
        return Chains(initial[shown], final[shown], accepted / steps, r_hats[shown])


def r_hat(draws: np.ndarray) -> float:
    """The rank-normalised, folded split R-hat of ``(chains, steps)`` draws; 1 for a constant."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    halves, ratios = np.vstack([draws[:, :half], draws[:, -half:]]), [1.0]
    for values in (halves, np.abs(halves - np.median(halves))):
        if np.ptp(values) > 0:
            scores = ndtri((rankdata(values).reshape(values.shape) - 0.375) / (values.size + 0.25))
            within = scores.var(axis=1, ddof=1).mean()
            ratios.append((half - 1) / half + scores.mean(axis=1).var(ddof=1) / (within + 1e-300))
    return math.sqrt(max(ratios))
