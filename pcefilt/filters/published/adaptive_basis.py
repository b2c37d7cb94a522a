"""Propagation over long horizons, on a basis that follows the state (Rosić 2019, §7.1)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pcefilt.algebra.checking.refinement import Design
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.nataf import nataf_from_draws
from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import doubts_of, excluding, new_germs
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.series.transforms import by_row
from pcefilt.algebra.surrogates.relevance import sparse_fit
from pcefilt.algebra.surrogates.sparse import FEWEST_RUNS
from pcefilt.filters.published.state_basis import StateBasis, divergence, informative_draws
from pcefilt.forecasts.driver import fill
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.forecast import Forecast
from pcefilt.forecasts.history import History
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import scattered_points
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DivergenceError, ModelError, check_choice, check_count, check_positive
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import NonIntrusive
from pcefilt.solvers.solver import Interval, solver_of

_BASES = {"gram-schmidt": StateBasis.by_gram_schmidt, "map": StateBasis.of_monomials}
_DEFAULT_DEGREE = 3
_DRAWS = 2**14
_MOST_TERMS = 2000
_MOST_DRIFT = 0.01  # a divergence, which a shift by 0.15 standard deviations has
_SHORTEST_STEP = 2.0**-14  # of the horizon
_HIGHEST_REPORTED_DEGREE = 7
_UNRELATED = (
    "pf.AdaptiveBasis reports each time on germs of its own, so different times cannot be combined with each other "
    "or with the prior. Leave out the propagator."
)


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class AdaptiveBasis(NonIntrusive):
    """A propagator for long horizons, which expands the state in polynomials of a recent one (Rosić 2019, §7.1).

    A sparse fit to a few runs carries 16,384 draws of the prior on. When it fails a check against validation runs,
    the last state that passed becomes the argument of a new basis; if that fails too, the step is halved. Each
    reported time goes back to Hermite germs by the Nataf transform, so it has the mean, the covariance and nearly
    the marginals of the draws, but is not correlated with the prior or with other times. The `degree` is that of
    the fit, by default 3. ``diagnostics["iterations"]`` counts the renewals since the row before.

    Parameters
    ----------
    basis : {"gram-schmidt", "map"}
        Polynomials that are orthonormal for that state (Eq. 89), or its plain monomials (Eq. 90).
    runs : int, optional
        The trajectories that are fitted. By default twice the number of terms, plus five.
    validation_runs : int
        Further ones, which are only compared with.
    tolerance : float
        The Kullback-Leibler divergence at which the basis is renewed. An error of e standard deviations in every
        run gives about e²/2.
    resample : bool
        Whether the fitted trajectories restart at each renewal, from draws that span the distribution. Otherwise
        they are the same throughout, as in the paper, and the fit has to extrapolate into the tails.
    executor : concurrent.futures.Executor, optional
        Where to run a black box.

    Examples
    --------
    >>> x, k = sp.symbols("x k")
    >>> model, prior = pf.Model({x: -k * x}), {x: 1.0, k: pf.uniform(0, 1)}
    >>> forecast = pf.propagate(model, prior, [0, 5], propagator=pf.AdaptiveBasis())
    >>> print(f"{forecast.mean['x'][5]:.3f} {(1 - np.exp(-5)) / 5:.3f}")
    0.199 0.199
    """

    basis: Literal["gram-schmidt", "map"] = "gram-schmidt"
    runs: int | None = None
    validation_runs: int = 20
    tolerance: float = 1e-6
    resample: bool = True
    method = "an adaptive basis"

    def __post_init__(self) -> None:
        check_choice("basis", self.basis, _BASES)
        if self.runs is not None:
            check_count("runs", self.runs, FEWEST_RUNS)
        check_count("validation_runs", self.validation_runs, FEWEST_RUNS)
        check_positive("tolerance", self.tolerance)
        check_choice("resample", self.resample, (False, True))

    def design(self, basis: Basis) -> Design:
        raise ModelError(
            "pf.AdaptiveBasis works in pf.propagate only. Filters and smoothers renew their basis at every row, so "
            "use pf.Regression() there."
        )

    def forecast(self, forecast: Forecast) -> Check:
        """Fill the history of a forecast, and return its check."""
        dynamics = forecast.dynamics
        route = forecast.route
        if dynamics.model.diffusion:
            raise ModelError("pf.AdaptiveBasis follows trajectories without process noise. Use pf.Regression() for it.")
        run = _AdaptiveRun(self, dynamics, route, forecast.discretisation)
        basis = run.prior.basis
        sensors = len(dynamics.model.sensors)
        history = History.empty(run.prior, basis, run.transforms, route.times, sensors, forecast.demands.store)
        history.germs = RowGerms(own_families=basis.families, reason=_UNRELATED)
        history.why_apart = _UNRELATED
        history.unmoved = len(route.wanted) - len(route.moving().wanted)
        forecast.history = history
        fill(history, run.process, route.rows.take(route.wanted), forecast.demands.progress)
        return run.check(forecast.demands.tolerance)


def _reporting_basis(variables: int, q: float) -> Basis:
    """Return a basis of a high degree where that is cheap, since after a long time a marginal is far from normal."""
    degrees = range(1, _HIGHEST_REPORTED_DEGREE + 1)
    affordable = [degree for degree in degrees if basis_size(variables, degree, q) <= _MOST_TERMS]
    return total_degree_basis((HERMITE,) * variables, max(affordable, default=1), q)


class _AdaptiveRun:
    """Reports the wanted rows of a route, in the Gaussian coordinates that a filter would use."""

    def __init__(self, method: AdaptiveBasis, dynamics: Dynamics, route: Route, discretisation: Discretisation) -> None:
        start = route.start
        self._route = route
        self._count = len(dynamics.model.states)
        _, _, transforms = gaussian_coordinates(list(start.values()), dynamics.bounds)
        self.transforms = dynamics.later_transforms(tuple(transforms))

        draws = start.values_at(scattered_points(start.distribution, _DRAWS))
        coordinates = by_row([each.inverse for each in transforms], draws)
        basis = _reporting_basis(len(transforms), discretisation.q)
        expansion = Series(basis, nataf_from_draws(coordinates, basis)[None], tuple(transforms))
        germs = excluding(new_germs(basis.families, doubts_of(start.germs)), start.germs, _UNRELATED)
        self.prior = replace(start, germs=germs, expansion=expansion, function=None, function_moments=None, given={})

        self._parameters = coordinates[self._count :]
        draws[: self._count] = by_row([link.inverse for link in dynamics.links], draws[: self._count])
        self._ensemble = _Ensemble(method, dynamics, draws, discretisation, np.ptp(route.rows.times))
        self._row = 0
        self._drifts: list[float] = []  # One for each row that was reported.

    def process(self, block: Rows, out: Estimates) -> None:
        """Go on to the next wanted rows, which are those of `block`."""
        ensemble = self._ensemble
        for place, time in enumerate(block.times):
            target = self._route.wanted[len(self._drifts)]
            earlier_renewals = ensemble.renewals
            for row in range(self._row, target):
                ensemble.cross(self._route.rows.part(row, row + 2))
            self._row = target
            self._drifts.append(ensemble.drift())
            if time == self.prior.time:
                out.coefficients[place] = self.prior.coefficients
            else:
                draws = np.vstack([ensemble.draws[: self._count], self._parameters])
                out.coefficients[place] = nataf_from_draws(draws, self.prior.basis)
            out.report["iterations"][place] = ensemble.renewals - earlier_renewals
            out.tally.rows = place + 1
            out.note_effort(ensemble.solver)

    def check(self, tolerance: float) -> Check:
        """Check by the validation runs. They show the error of single draws, which is more than that of moments."""
        drifts = np.maximum(self._drifts, 0.0)
        errors = np.sqrt(2 * drifts)
        exceeded = self._route.times[errors > tolerance]
        lost = self._route.times[drifts > _MOST_DRIFT]
        doubt = None
        if len(lost):
            doubt = (
                f"By time {lost[0]:g} the errors of the fits have added up, and the draws no longer follow the "
                "validation runs. On a chaotic attractor the statistics may still be right: lower the tolerance of "
                "pf.AdaptiveBasis, keep resample=True, and compare."
            )
        return Check(
            verified=not len(lost) and not len(exceeded),
            error=float(errors.max()),
            tolerance=tolerance,
            exceeded_from=float(exceeded[0]) if len(exceeded) else None,
            model_runs=self._ensemble.runs.shape[1],
            method=AdaptiveBasis.method,
            form=AdaptiveBasis.method,
            doubt=doubt,
        )


class _Ensemble:
    """Many `draws` that a fit carries through time, and the few `runs` that the model does: fitted, then validating.

    Both have a row for each variable, with states in their links' coordinates and parameters in their own units.
    """

    def __init__(
        self, method: AdaptiveBasis, dynamics: Dynamics, draws: np.ndarray, discretisation: Discretisation, span: float
    ) -> None:
        self._method = method
        self._model = dynamics.model
        self._degree = discretisation.degree or _DEFAULT_DEGREE
        self._q = discretisation.q
        terms = basis_size(len(draws), self._degree, self._q)
        if terms > _MOST_TERMS:
            raise ModelError(
                f"An adaptive basis of degree {self._degree} in {len(draws)} variables has {terms:,} terms, past the "
                f"limit of {_MOST_TERMS:,}. Lower the degree, or q."
            )
        self._fitted = method.runs or 2 * terms + FEWEST_RUNS
        count = self._fitted + method.validation_runs
        if count > draws.shape[1]:
            raise ModelError(f"runs and validation_runs must add up to at most {draws.shape[1]:,}, got {count:,}.")
        self.draws = draws
        self.runs = np.hstack([draws[:, : self._fitted], draws[:, -method.validation_runs :]])
        self.solver = solver_of(dynamics, method.executor)
        self.renewals = 0
        self._step = math.inf
        self._shortest_step = self._model.dt if self._model.is_discrete else _SHORTEST_STEP * span
        self._renew()

    def cross(self, ends: Rows) -> None:
        """Go from one row to the next."""
        tolerance = self._method.tolerance
        time, stop = ends.times
        while time < stop:
            interval = self._next_interval(time, ends)
            error = self._try_step(interval)
            if error <= tolerance:
                time = interval.stop
                if error < 0.1 * tolerance:
                    self._step *= 1.2
            elif not self._is_fresh:
                self._renew()
                self.renewals += 1
            elif interval.length > self._shortest_step * (1 + 1e-9):
                self._step = max(interval.length / 2, self._shortest_step)
            else:
                raise DivergenceError(
                    f"Even over a step of {interval.length:.3g}, the fit misses its validation runs by a divergence of "
                    f"{error:.2g}. Raise the degree, the runs or the tolerance of pf.AdaptiveBasis.",
                    interval.stop,
                )

    def _next_interval(self, time: float, ends: Rows) -> Interval:
        """Return the first of equal steps from `time` to the second of the `ends`."""
        stop = ends.times[1]
        length = (stop - time) / max(1, math.ceil((stop - time) / self._step))
        if self._model.is_discrete:
            length = round(length / self._model.dt) * self._model.dt
        following = stop if time + length > stop - 1e-6 * length else time + length
        inputs = inputs_between(self._model, np.array([time, following]), ends.times, ends.inputs)
        if following == stop:
            inputs[1] = ends.inputs[1]  # It has the marks of the row's events.
        return Interval(time, following, *inputs)

    def drift(self) -> float:
        """Return the divergence since the start. The last draws began where the validation runs did."""
        return divergence(self.runs[:, self._fitted :], self.draws[:, -self._method.validation_runs :])

    def _renew(self) -> None:
        basis = _BASES[self._method.basis](self.draws, self._degree, self._q)
        self._at_draws = basis.evaluate(self.draws)
        if self._method.resample:
            self.runs[:, : self._fitted] = self.draws[:, informative_draws(self._at_draws, self._fitted)]
        self._at_runs = basis.evaluate(self.runs)
        self._is_fresh = True

    def _try_step(self, interval: Interval) -> float:
        """Return the divergence from the validation runs after `interval`, and take the step if it is tolerable."""
        count = len(self._model.states)
        fitted = self._fitted
        moved = self.solver.advance(self.runs[:count], self.runs[count:], interval).states
        coefficients = sparse_fit(self._at_runs[:, :fitted], moved[:, :fitted])
        error = divergence(moved[:, fitted:], coefficients @ self._at_runs[:, fitted:])
        if error <= self._method.tolerance:
            self.runs[:count] = moved
            self.draws[:count] = coefficients @ self._at_draws
            self._is_fresh = False
        return error
