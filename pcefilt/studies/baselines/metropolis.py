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
from pcefilt.filters.updates.measurement import as_prior
from pcefilt.modelling.base_model import PLACEHOLDER, BaseModel
from pcefilt.modelling.prior import Prior
from pcefilt.numerics.weights import effective_count, resample
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.static.readings import Readings
from pcefilt.runtime.errors import DivergenceError, ModelError, check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.integrators import Integrator
from pcefilt.studies.baselines.targets import Target, target_of_function, target_of_record

MAX_STORED_DRAWS = 200_000_000
_LARGEST_R_HAT = 1.05
_ACCEPTANCE = 0.25  # The warm-up scales the proposal until this share of the steps is accepted.
_STAGE_STEPS = 10
_SURVIVING_FRACTION = 0.7  # Each stage of tempering keeps an effective sample size of this share of the chains.
_TEMPERED_SHARE = 0.6  # The tempering ends after this share of the warm-up at the latest.
_POINTS_AT_ONCE = 1024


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
        """Return the mean, std, 95% interval, Monte Carlo error of the mean and R-hat of each column of `draws`."""
        draws = self.draws
        return pd.DataFrame(
            {
                "mean": draws.mean(),
                "std": draws.std(),
                "2.5%": draws.quantile(0.025),
                "97.5%": draws.quantile(0.975),
                "mean_error": draws.groupby("chain").mean().sem(),
                "r_hat": self.r_hat,
            }
        )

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
    check_count("chains", chains, least=2)
    check_count("steps", steps, least=4)
    check_count("warmup", warmup, least=0)
    check_count("seed", seed, least=0)
    if callable(model) and not isinstance(model, BaseModel):
        if any(option is not None for option in (t0, integrator, times, time_unit)):
            raise ModelError("t0, integrator, times and time_unit belong to a Model. A forward function has no time.")
        readings = Readings.of(data, noise_std=noise_std, noise_cov=noise_cov, noise=None)
        target = target_of_function(model, as_prior(prior, "prior"), readings, vectorised)
    else:
        problem = Problem.read(model, prior, noise_std, noise_cov, Discretisation(), integrator)
        record = Record.read(problem, prior, data, Timing(t0, times, time_unit))
        target = target_of_record(record, Prior.read(model, prior, problem.noise))
    if not target.density.size:
        raise ModelError("Nothing in the prior is uncertain. Give something a distribution, such as pf.normal().")
    if 2 * chains * steps * len(target.names) > MAX_STORED_DRAWS:
        raise ModelError(
            f"{chains:,} chains of {steps:,} steps are past the limit of {MAX_STORED_DRAWS:,} numbers. Lower either."
        )
    with progress_bar(warmup + steps, progress, "step") as advance:
        walk = _Walk(target.density, chains, np.random.default_rng(seed), advance)
        walk.warm_up(warmup)
        result = _chains_of(target, *walk.sample(steps))
    if not result.converged:
        warn_accuracy(
            f"The chains have not converged: R-hat is {result.r_hat.max():.3g} for {result.r_hat.idxmax()!r}, where it "
            f"should be below {_LARGEST_R_HAT}, and {result.acceptance_rate:.0%} of the steps were accepted. Raise "
            "steps and warmup; the posterior may also have several modes."
        )
    return result


class _Walk:
    """Chains in the coordinates of a density, a column each. The likelihood is raised to a power, its weight."""

    def __init__(
        self, density: PosteriorDensity, chains: int, rng: np.random.Generator, advance: Callable[[int], object]
    ) -> None:
        self._density = density
        self._rng = rng
        self._advance = advance
        self._weight = 0.0
        self._scale = 2.38 / math.sqrt(density.size)  # This is best for a Gaussian (Gelman, Roberts and Gilks 1996).
        self._root: np.ndarray = np.eye(density.size)

        prior = density.prior
        components = rng.choice(len(prior.weights), chains, p=prior.weights)
        self._points = prior.from_scores(rng.standard_normal((density.size, chains)), components)
        self._log_likelihoods = self._log_likelihoods_at(self._points)
        has_run = np.isfinite(self._log_likelihoods)
        if not has_run.any():
            raise DivergenceError(f"The model is not finite at any of {chains} draws from the prior. Narrow the prior.")
        self._copy_from(np.where(has_run, np.arange(chains), rng.choice(np.flatnonzero(has_run), chains)))

    def _log_likelihoods_at(self, points: np.ndarray) -> np.ndarray:
        values = self._density.log_likelihoods(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def _copy_from(self, parents: np.ndarray) -> None:
        self._points = self._points[:, parents]
        self._log_likelihoods = self._log_likelihoods[parents]

    def _step(self) -> np.ndarray:
        """Move every chain once, and return which of them accepted."""
        prior = self._density.prior
        proposed = self._points + self._scale * self._root @ self._rng.standard_normal(self._points.shape)
        log_likelihoods = self._log_likelihoods_at(proposed)
        log_prior_ratios = prior.log_density(proposed) - prior.log_density(self._points)
        log_ratios = self._weight * (log_likelihoods - self._log_likelihoods) + log_prior_ratios
        is_accepted = log_ratios > -self._rng.standard_exponential(len(log_ratios))
        self._points = np.where(is_accepted, proposed, self._points)
        self._log_likelihoods = np.where(is_accepted, log_likelihoods, self._log_likelihoods)
        self._advance(1)
        return is_accepted

    def warm_up(self, steps: int) -> None:
        """Raise the weight to 1 in stages. Fit the proposal to the chains, ever more slowly once the weight is 1."""
        covariance = self._root @ self._root.T
        full_stages = 0
        for first in range(0, steps, _STAGE_STEPS):
            if self._weight < 1:
                self._raise_weight(at_once=first >= _TEMPERED_SHARE * steps)
            if self._weight == 1:
                full_stages += 1
            pace = 1 / math.sqrt(1 + full_stages)
            visited = []
            for _ in range(min(_STAGE_STEPS, steps - first)):
                self._scale *= math.exp(pace * (self._step().mean() - _ACCEPTANCE))
                visited.append(self._points)
            covariance += 0.7 * pace * (np.atleast_2d(np.cov(np.hstack(visited))) - covariance)
            self._root = np.linalg.cholesky(covariance + np.diag(1e-12 * np.diag(covariance) + 1e-300))
        self._weight = 1.0

    def _raise_weight(self, *, at_once: bool) -> None:
        """Go as far towards the posterior as most chains can follow, and resample them."""
        relative = self._log_likelihoods - self._log_likelihoods.max()
        remaining = 1 - self._weight
        rise = remaining
        while not at_once and effective_count(np.exp(rise * relative)) < _SURVIVING_FRACTION * len(relative):
            rise *= 0.8
        self._weight = 1.0 if rise == remaining else self._weight + rise
        self._copy_from(resample(np.exp(rise * relative), len(relative)))

    def sample(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(d, chains, steps)`` points, and whether each came from an accepted step."""
        points = np.empty((*self._points.shape, steps))
        is_accepted = np.empty(points.shape[1:], dtype=bool)
        for step in range(steps):
            is_accepted[:, step] = self._step()
            points[..., step] = self._points
        return points, is_accepted


def _chains_of(target: Target, points: np.ndarray, is_accepted: np.ndarray) -> Chains:
    """Turn the points of a walk into tables. The model is run once more for each distinct point."""
    chains, steps = is_accepted.shape
    is_new = is_accepted | (np.arange(steps) == 0)
    distinct = points[:, is_new]
    batches = np.array_split(distinct, math.ceil(distinct.shape[1] / _POINTS_AT_ONCE), axis=1)
    ends = np.concatenate([target.at_ends(target.density.unknowns.values(batch)) for batch in batches], axis=-1)
    initial, final = ends[..., np.cumsum(is_new) - 1]

    index = pd.MultiIndex.from_product([range(chains), range(steps)], names=["chain", "step"])
    shown = [name for name in target.names if name != PLACEHOLDER]
    r_hats = pd.Series([r_hat(row.reshape(chains, steps)) for row in initial], target.names)
    return Chains(
        draws=pd.DataFrame(initial.T, index, target.names)[shown],
        final=pd.DataFrame(final.T, index, target.names)[shown],
        acceptance_rate=float(is_accepted.mean()),
        r_hat=r_hats[shown],
    )


def r_hat(draws: np.ndarray) -> float:
    """Return the rank-normalised, folded split R-hat of ``(chains, steps)`` draws (Vehtari et al. 2021).

    It is 1 for a constant.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    ratios = [1.0]
    for values in (halves, np.abs(halves - np.median(halves))):
        if np.ptp(values) > 0:
            scores = ndtri((rankdata(values).reshape(values.shape) - 0.375) / (values.size + 0.25))
            within = scores.var(axis=1, ddof=1).mean()
            between = scores.mean(axis=1).var(ddof=1)
            ratios.append((half - 1) / half + between / (within + 1e-300))
    return math.sqrt(max(ratios))
