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
from pcefilt.filters.default import GaussNewton
from pcefilt.filters.problem import Problem, Smoothed, Smoother
from pcefilt.filters.record import Record
from pcefilt.forecasts.driver import located
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.modelling.sensor_noise import level_name
from pcefilt.modelling.unknown_noise import rough_levels
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import laplace_mixture
from pcefilt.numerics.trust_region import local_maxima
from pcefilt.posteriors.density import PosteriorDensity
from pcefilt.posteriors.filtered import FilteredLikelihood
from pcefilt.posteriors.unknowns import Unknowns
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.warning_capture import recorded_warnings
from pcefilt.solvers.stepping.integrators import Implicit

_POLLS, _POLLS_PER_ROW = 3000, 100  # one per iteration, implicit step or 128 explicit steps; a healthy row takes a few
_LARGEST_STIFF = 100  # coefficients in one implicit step
_MOST_DECADES = 4  # between the ends of a prior's 95%, past which a large expansion only crawls
_RESCALINGS, _FAR_OFF = 3, 2.0
_NOISE_ROWS, _NOISE_STEPS = 2000, 12


def smooth_record(record: Record, smoother: Smoother) -> Smoothed:
    try:
        return smoother.smooth(record.problem, record.rows_from_start)
    except DivergenceError as error:
        raise located(error, advice=" pf.assimilate returns the rows up to there.") from None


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
    def log_evidence(self) -> float:
        return float(self.estimates.report["log_likelihood"].sum())

    @property
    def centre(self) -> dict[str, float]:
        """The medians at the start."""
        medians = by_row(self.problem.prior_transforms, self.estimates.coefficients[0, :, 0])
        return self.levels | dict(zip(self.problem.dynamics.variables, medians.tolist(), strict=True))


def first_fit(record: Record, patient: bool) -> FirstFit | None:
    """None if the smoother diverges or, unless `patient`, is slow. A noise level that proves far off is corrected."""
    problem, rows, levels, best = record.problem, record.rows_from_start, guessed_levels(record), None
    for _ in range(_RESCALINGS + 1):
        known = problem.given(levels) if levels else problem
        with recorded_warnings() as warnings:
            found = _smooth_briefly(known, rows, math.inf if patient else _POLLS + _POLLS_PER_ROW * len(rows.times))
        if found is None or (fit := FirstFit(known, levels, found, warnings)).log_evidence < getattr(
            best, "log_evidence", -math.inf
        ):
            break
        best, squares = fit, np.ma.masked_invalid((fit.estimates.innovations / fit.estimates.innovation_stds) ** 2)
        factors = dict(
            zip(map(level_name, problem.model.sensors), np.sqrt(squares.mean(axis=0)).filled(1.0), strict=True)
        )
        if all(1 / _FAR_OFF < factors.get(name, 1.0) < _FAR_OFF for name in levels):
            break
        levels = {name: level * float(np.clip(factors.get(name, 1.0), 0.05, 20)) for name, level in levels.items()}
    return best


def guessed_levels(record: Record) -> dict[str, float]:
    """For each parameter that only sets a noise: what the readings suggest within its prior, or else its median."""
    problem, levels = record.problem, {}
    rough = dict(zip(map(level_name, problem.model.sensors), rough_levels(record.rows), strict=True))
    for name in problem.dynamics.noise_only_parameters:
        row = problem.dynamics.variables.index(name)
        scores = problem.prior[row, 0] + np.linalg.norm(problem.prior[row, 1:]) * np.array([-3.0, 0.0, 3.0])
        low, median, high = problem.prior_transforms[row](scores)
        levels[name] = float(np.clip(np.nan_to_num(rough.get(name, np.nan), nan=median), low, high))
    return levels


@np.errstate(all="ignore")
def _spans_decades(problem: Problem) -> bool:
    scores = problem.prior[:, :1] + np.linalg.norm(problem.prior[:, 1:], axis=1, keepdims=True) * [-2.0, 2.0]
    lower, upper = by_row(problem.prior_transforms, scores).T
    return bool(np.any(np.abs(np.log10(upper / lower)) > _MOST_DECADES, where=lower * upper > 0))


class _TooSlow(Exception):
    pass


def _smooth_briefly(problem: Problem, rows: Rows, most_polls: float) -> Smoothed | None:
    """Effort is counted, and not timed, so that the same call gives the same answer on any machine."""
    polls = 0

    def poll() -> None:
        nonlocal polls
        if (polls := polls + 1) > most_polls:
            raise _TooSlow

    def refuse() -> None:
        raise _TooSlow

    try:
        with recorded_warnings():
            large = len(problem.model.states) * problem.hermite_basis().size > _LARGEST_STIFF and most_polls < math.inf
        if large and isinstance(problem.dynamics.integrator, Implicit):
            return None
        settles = most_polls < math.inf and any(start.periods for start in problem.dynamics.starts)
        if (large or settles) and _spans_decades(problem):
            return None
        run = GaussNewton().start(problem, rows.times[0], rows.inputs[0])
        run.system.workspace.set(poll=poll)
        if large:
            run.system.workspace.control.set(prepare_implicit=refuse)
        return run.smooth(rows)
    except (_TooSlow, DivergenceError):
        return None
    except ModelError:  # the basis is past some limit, or a black box raised at a wide point
        if problem.dynamics.equations is None:
            raise
        return None


def with_noise_learnt(record: Record, unknowns: Unknowns, levels: dict[str, float]) -> tuple[Smoothed, int]:
    """Smooth with the noise levels at the peak of the filter's likelihood, and give them Laplace's approximation.

    `unknowns` are those of the `levels`, which are a guess. The last result is the number of runs of the filter.
    """
    problem, rows, names = record.problem, record.rows_from_start, list(levels)
    with recorded_warnings():  # the last run repeats them
        target = PosteriorDensity(
            unknowns, FilteredLikelihood(problem, rows.part(0, _NOISE_ROWS), names, GaussNewton())
        )
        guess = unknowns.locate(np.array(list(levels.values())))
        peaks = local_maxima(target, guess[:, None], Budget(target), steps=_NOISE_STEPS)
    if not peaks:
        raise DivergenceError("The filter diverges, so the noise cannot be inferred. Give noise_std to see where.")
    (peak,), variables = peaks, problem.dynamics.variables
    values = unknowns.values(peak.centre[:, None] + np.pad(laplace_mixture(peaks).roots[0], ((0, 0), (1, 0))))
    known = problem.given(dict(zip(names, values[:, 0].tolist(), strict=True)))
    basis, estimates, lag_covariances = smooth_record(replace(record, problem=known), GaussNewton())
    assert lag_covariances is not None

    germs, places = new_germs(basis.families + (HERMITE,) * target.size), [variables.index(name) for name in names]
    wider = total_degree_basis(tuple(germ.family for germ in germs), basis.degree, problem.discretisation.q)
    series = RandomVariable.from_coefficients(estimates.coefficients, basis, germs[: -target.size])
    coefficients = np.zeros((len(rows.times), len(variables), wider.size))
    coefficients[:, np.setdiff1d(range(len(variables)), places)] = series.coefficients_on(wider, germs)
    coordinates = by_row([problem.prior_transforms[place].inverse for place in places], values)
    coefficients[:, places, 0] = coordinates[:, 0]
    coefficients[:, places, 1 + len(basis.families) : 1 + len(germs)] = coordinates[:, 1:] - coordinates[:, :1]
    estimates.report["log_likelihood"][-1] += (
        peak.log_mass - peak.log_density + target.prior.log_density(peak.centre[:, None])[0]
    )
    root = coordinates[:, 1:] - coordinates[:, :1]
    with_levels = partial(_with_constants, lag_covariances, places, root @ root.T)
    return Smoothed(wider, estimates._replace(coefficients=coefficients), with_levels), target.runs


def _with_constants(lag_covariances: Callable[[], np.ndarray], places: list[int], covariance: np.ndarray) -> np.ndarray:
    """Return the lag covariances with independent constants of this `covariance` at some `places`."""
    others = lag_covariances()
    size = others.shape[-1] + len(places)
    other_places = np.setdiff1d(range(size), places)
    joint = np.zeros((len(others), size, size))
    joint[:, other_places[:, None], other_places] = others
    joint[:, np.array(places)[:, None], places] = covariance
    return joint
