"""The Gaussian answers of `FullBayes`: the one that it starts from, and the one that it falls back on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.series.transforms import by_row
from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.gauss_newton import GaussNewton, smooth_by_one_gaussian
from pcefilt.filters.method import Smoothed, Smoother
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record
from pcefilt.forecasts.driver import located_in_a_fit
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor_noise import level_name
from pcefilt.modelling.unknown_noise import rough_levels
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.check import Check
from pcefilt.numerics.maximise import laplace_mixture
from pcefilt.numerics.trust_region import local_maxima
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.inference import MOST_UNKNOWNS
from pcefilt.posteriors.unknowns import Unknowns
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.stepping.integrators import Implicit

# The smoother polls once for each iteration, implicit step or 128 explicit steps. A healthy row takes a few polls.
_POLLS = 3000
_POLLS_PER_ROW = 100
_LARGEST_STIFF = 100  # An expansion with more coefficients than this is too slow for an implicit step.
_MOST_DECADES = 4  # Such an expansion also crawls if a prior's 95% interval spans more decades than this.

# An unknown noise level is first guessed, and then rescaled by the size of its sensor's innovations.
_RESCALINGS = 3
_FAR_OFF = 2.0  # It is rescaled if they are too large or too small by this factor.
_LARGEST_RESCALING = 20.0  # It changes by no more than this factor at a time.

# Where there are no nodes, the levels are optimised. Each trial is a run of the filter, so these limit the cost.
_NOISE_ROWS = 2000
_NOISE_STEPS = 12


def smooth_record(record: Record, smoother: Smoother) -> Smoothed:
    """Run a smoother through the whole record."""
    try:
        return smoother.smooth(record.problem, record.rows_from_start)
    except DivergenceError as error:
        raise located_in_a_fit(error) from None


def with_affordable_degree(record: Record) -> Record:
    """Return the record at degree 1 if many priors are not normal, as degree 2 then takes a rule of 2n² nodes."""
    problem = record.problem
    converted = sum(not transform.is_identity for transform in problem.prior_transforms)
    if converted <= MOST_UNKNOWNS or problem.discretisation.is_stated:
        return record
    return replace(record, problem=replace(problem, discretisation=replace(problem.discretisation, degree=1)))


def check_fallback(problem: Problem, check: Check) -> None:
    """Refuse to fall back on a Gaussian answer, for the reason in `check`, if that would ignore autocorrelation."""
    if problem.autocorrelated:
        raise ModelError(
            f"The errors of {problem.autocorrelated[0]!r} are autocorrelated, which only a posterior at nodes can "
            f"honour, but this answer would be {check.form}. Where the budget ran out, pass a larger max_runs to "
            "pf.FullBayes, or narrow the priors. Otherwise give the sensor independent noise, and model the drift of "
            "its error as a state with diffusion=."
        )


@dataclass(frozen=True, eq=False)
class FirstFit:
    """The Gauss-Newton smoother's estimates with the unknown noise held at some `levels`, and what it warned of."""

    problem: Problem
    levels: dict[str, float]
    smoothed: Smoothed
    warnings: list[str]

    @property
    def estimates(self) -> Estimates:
        return self.smoothed.estimates

    @property
    def is_guess(self) -> bool:
        """Whether it has fixed an unknown noise or ignored autocorrelation, and so only shows where to search."""
        return bool(self.levels or self.problem.autocorrelated)

    @property
    def log_likelihood(self) -> float:
        return float(self.estimates.report["log_likelihood"].sum())

    @property
    def log_evidence(self) -> float:
        """The evidence that runs of the model should come near. It is unknown if autocorrelation was ignored."""
        return -math.inf if self.problem.autocorrelated else self.log_likelihood

    @property
    def centre(self) -> dict[str, float]:
        """The median of each variable at the start."""
        medians = by_row(self.problem.prior_transforms, self.estimates.coefficients[0, :, 0])
        return self.levels | dict(zip(self.problem.dynamics.variables, medians.tolist(), strict=True))


def first_fit(record: Record, patient: bool, most_work: float = math.inf) -> FirstFit | None:
    """Smooth with guessed noise levels, and again while they prove far off and the fit improves.

    Return None if the smoother diverges or, unless one is `patient`, if it is slow or takes over `most_work`.
    """
    problem = replace(record.problem, ignores_autocorrelation=True)
    rows = record.rows_from_start
    levels = guessed_levels(record)
    best = None
    for _ in range(_RESCALINGS + 1):
        known = problem.given(levels) if levels else problem
        with recorded_warnings() as warnings:
            smoothed = _try_to_smooth(known, rows, patient, most_work)
        if smoothed is None:
            break
        fit = FirstFit(known, levels, smoothed, warnings)
        if best is not None and fit.log_likelihood < best.log_likelihood:
            break
        best = fit
        factors = _level_factors(fit)
        if all(1 / _FAR_OFF < factor < _FAR_OFF for factor in factors.values()):
            break
        levels = {name: level * factors[name] for name, level in levels.items()}
    return best


@np.errstate(all="ignore")
def _level_factors(fit: FirstFit) -> dict[str, float]:
    """Return the factor on each level that would give its sensor's innovations the size that they should have."""
    squares = np.ma.masked_invalid((fit.estimates.innovations / fit.estimates.innovation_stds) ** 2)
    sizes = np.sqrt(squares.mean(axis=0)).filled(1.0).clip(1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
    factors = dict(zip(map(level_name, fit.problem.model.sensors), sizes.tolist(), strict=True))
    return {name: factors.get(name, 1.0) for name in fit.levels}


def guessed_levels(record: Record) -> dict[str, float]:
    """Guess each parameter that only sets a noise: from the readings and within its prior, or else as its median."""
    problem = record.problem
    from_readings = dict(zip(map(level_name, problem.model.sensors), rough_levels(record.rows), strict=True))
    quantiles = dict(zip(problem.dynamics.variables, _prior_quantiles(problem, [-3.0, 0.0, 3.0]), strict=True))
    levels = {}
    for name in problem.dynamics.noise_only_parameters:
        low, median, high = quantiles[name]
        level = from_readings.get(name, math.nan)
        levels[name] = float(median if math.isnan(level) else np.clip(level, low, high))
    return levels


@np.errstate(all="ignore")
def _prior_quantiles(problem: Problem, scores: list[float]) -> np.ndarray:
    """Return the ``(variables, scores)`` quantiles of the prior at some normal scores."""
    stds = np.linalg.norm(problem.prior[:, 1:], axis=1, keepdims=True)
    return by_row(problem.prior_transforms, problem.prior[:, :1] + stds * scores)


@np.errstate(all="ignore")
def _spans_decades(problem: Problem) -> bool:
    """Return whether the 95% interval of some prior spans more than `_MOST_DECADES`."""
    lower, upper = _prior_quantiles(problem, [-2.0, 2.0]).T
    return bool(np.any(np.abs(np.log10(upper / lower)) > _MOST_DECADES, where=lower * upper > 0))


class _TooSlow(Exception):
    """The smoother takes more effort than a first guess should."""


def _try_to_smooth(problem: Problem, rows: Rows, patient: bool, most_work: float) -> Smoothed | None:
    """Return the smoother's answer, or None if it fails or, unless one is `patient`, if it is slow."""
    try:
        return GaussNewton().smooth(problem, rows) if patient else _smooth_briefly(problem, rows, most_work)
    except (_TooSlow, DivergenceError):
        return None
    except ModelError:  # The basis is past some limit, or a black box has raised at a point far out.
        if problem.dynamics.is_black_box:
            raise
        return None


def _smooth_briefly(problem: Problem, rows: Rows, most_work: float) -> Smoothed:
    """Smooth, or raise `_TooSlow`. The effort is counted and not timed, so that it is the same on any machine."""
    with recorded_warnings():  # The run repeats them.
        is_large = len(problem.model.states) * problem.hermite_basis().size > _LARGEST_STIFF
    runs_to_rest = any(start.periods for start in problem.dynamics.starts)
    if is_large and isinstance(problem.dynamics.integrator, Implicit):
        raise _TooSlow
    if (is_large or runs_to_rest) and _spans_decades(problem):
        raise _TooSlow
    polls_left = _POLLS + _POLLS_PER_ROW * len(rows.times)

    def poll() -> None:
        nonlocal polls_left
        polls_left -= 1
        if polls_left < 0 or workspace.work > most_work:
            raise _TooSlow

    def refuse() -> None:
        raise _TooSlow

    state = GaussNewton().init(problem, rows.times[0], rows.inputs[0])
    workspace = state.filter.system.workspace
    workspace.set(poll=poll)
    if is_large:
        workspace.control.set(prepare_implicit=refuse)
    return smooth_by_one_gaussian(state.filter, rows)


def with_noise_learnt(record: Record, unknowns: Unknowns, levels: dict[str, float]) -> tuple[Smoothed, int]:
    """Smooth with the noise levels at the maximum of their posterior, and give them Laplace's approximation.

    `levels` is a guess, and `unknowns` is their prior. Return the estimates, and the number of runs of the filter.
    """
    problem = record.problem
    rows = record.rows_from_start
    names = list(levels)
    with recorded_warnings():  # The last run repeats them.
        likelihood = FilteredLikelihood(problem, rows.part(0, _NOISE_ROWS), names, GaussNewton())
        density = PosteriorDensity(unknowns, likelihood)
        guess = unknowns.locate(np.array(list(levels.values())))
        maxima = local_maxima(density, guess[:, None], Budget(density), steps=_NOISE_STEPS)
    if not maxima:
        raise DivergenceError("The filter diverges, so the noise cannot be inferred. Give noise_std to see where.")
    maximum = maxima[0]
    centre = maximum.centre[:, None]
    best = unknowns.values(centre)
    one_std_away = unknowns.values(centre + laplace_mixture(maxima).roots[0])

    known = problem.given(dict(zip(names, best[:, 0].tolist(), strict=True)))
    smoothed = smooth_record(replace(record, problem=known), GaussNewton())
    # This turns the likelihood at the best levels into its integral over their prior.
    log_volume = maximum.log_mass - maximum.log_density
    smoothed.estimates.report["log_likelihood"][-1] += log_volume + density.prior.log_density(centre)[0]

    places = [problem.dynamics.variables.index(name) for name in names]
    to_coordinates = [problem.prior_transforms[place].inverse for place in places]
    mean = by_row(to_coordinates, best)
    root = by_row(to_coordinates, one_std_away) - mean
    return _with_constants(smoothed, places, mean[:, 0], root, problem.discretisation.q), density.runs


def _with_constants(smoothed: Smoothed, places: list[int], mean: np.ndarray, root: np.ndarray, q: float) -> Smoothed:
    """Insert Gaussian constants at some `places` among the variables. They get new germs, and so are independent."""
    basis, estimates, lag_covariances = smoothed
    assert lag_covariances is not None
    old_germs = new_germs(basis.families)
    germs = old_germs + new_germs((HERMITE,) * root.shape[1])
    wider = total_degree_basis(tuple(germ.family for germ in germs), basis.degree, q)
    series = RandomVariable.from_coefficients(estimates.coefficients, basis, old_germs)

    rows, count, _ = estimates.coefficients.shape
    coefficients = np.zeros((rows, count + len(places), wider.size))
    coefficients[:, np.setdiff1d(range(count + len(places)), places)] = series.coefficients_on(wider, germs)
    coefficients[:, places, 0] = mean
    coefficients[:, places, 1 + len(old_germs) : 1 + len(germs)] = root
    wider_covariances = partial(_lag_covariances_with_constants, lag_covariances, places, root @ root.T)
    return Smoothed(wider, estimates._replace(coefficients=coefficients), wider_covariances)


def _lag_covariances_with_constants(
    lag_covariances: Callable[[], np.ndarray], places: list[int], covariance: np.ndarray
) -> np.ndarray:
    """Return the lag covariances with independent constants of this `covariance` at some `places`."""
    others = lag_covariances()
    size = others.shape[-1] + len(places)
    other_places = np.setdiff1d(range(size), places)
    joint = np.zeros((len(others), size, size))
    joint[:, other_places[:, None], other_places] = others
    joint[:, np.array(places)[:, None], places] = covariance
    return joint
