"""Propagation over long horizons, on a basis that follows the state (Rosić 2019, §7.1)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.nataf import nataf_from_draws
from pcefilt.algebra.polynomials.basis import Basis, basis_size, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.surrogates.adaptive import StateBasis, divergence, informative_draws
from pcefilt.algebra.surrogates.relevance import sparse_fit
from pcefilt.algebra.surrogates.sparse import FEWEST_RUNS
from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import State
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DivergenceError, ModelError, check_choice, check_count, check_positive
from pcefilt.runtime.options import plain_numbers
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.points import Interval, points_of
from pcefilt.solvers.propagators import Design, NonIntrusive

_BASES = {"gram-schmidt": StateBasis.by_gram_schmidt, "map": StateBasis.of_monomials}
_DEFAULT_DEGREE = 3
_DRAWS = 2**14
_MOST_TERMS = 2000
_MOST_DRIFT = 0.01  # a divergence, which a shift by 0.15 standard deviations has
_SHORTEST_STEP = 2.0**-14  # of the horizon


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class AdaptiveBasis(NonIntrusive):
    """For `propagate` over long horizons: expand the state in polynomials of a recent state (Rosić 2019, §7.1).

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


def _reporting_basis(variables: int, q: float) -> Basis:
    """Of a high degree where that is cheap: after a long time a marginal is far from normal."""
    fitting = [degree for degree in range(1, 8) if basis_size(variables, degree, q) <= _MOST_TERMS]
    return total_degree_basis((HERMITE,) * variables, max(fitting, default=1), q)


def _mapped(functions: Any, rows: np.ndarray) -> np.ndarray:
    return np.array([function(row) for function, row in zip(functions, rows, strict=True)])


class AdaptiveRun:
    """Reports the wanted rows of a route, in the Gaussian coordinates that a filter would use."""

    def __init__(self, dynamics: Dynamics, route: Route, discretisation: Discretisation) -> None:
        start, rows, wanted = route
        model, states = dynamics.model, len(dynamics.model.states)
        if model.diffusion:
            raise ModelError("pf.AdaptiveBasis follows trajectories without process noise. Use pf.Regression() for it.")
        bounds = [model.bounds.get(name, (-math.inf, math.inf)) for name in start.names]
        transforms: tuple[Transform, ...] = tuple(gaussian_coordinates(list(start.values()), bounds)[2])
        self.transforms, degree = dynamics.later_transforms(transforms), discretisation.degree or _DEFAULT_DEGREE
        self.basis = _reporting_basis(len(transforms), discretisation.q)

        draws = start.values_at(scattered_rule(start.basis.families, _DRAWS)[0])
        coordinates = _mapped([each.inverse for each in transforms], draws)
        fitted = nataf_from_draws(coordinates, self.basis)
        self.prior = State(
            start.time, start.names, fitted, self.basis, transforms, origin=start.origin, setting=start.setting
        )
        self._parameters = coordinates[states:]
        draws[:states] = _mapped([each.inverse for each in self.transforms[:states]], draws[:states])
        assert isinstance(discretisation.propagator, AdaptiveBasis)
        self._cloud = _Cloud(discretisation.propagator, dynamics, draws, degree, discretisation.q, rows)
        self._rows, self._row, self._wanted, self._states = rows, 0, iter(wanted), states
        self._drifts: list[tuple[float, float]] = []

    def check(self, tolerance: float) -> Check:
        """By the validation runs. They show the error of single draws, which is more than that of their moments."""
        errors = {time: math.sqrt(2 * max(drift, 0.0)) for time, drift in self._drifts}
        lost_at = next((time for time, drift in self._drifts if drift > _MOST_DRIFT), None)
        return Check(
            verified=lost_at is None and max(errors.values()) <= tolerance,
            error=max(errors.values()),
            tolerance=tolerance,
            exceeded_from=next((time for time, error in errors.items() if error > tolerance), None),
            model_runs=self._cloud.runs.shape[1],
            form="an adaptive basis",
            doubt=None
            if lost_at is None
            else f"By time {lost_at:g} the errors of the fits have added up, and the draws no longer follow the "
            "validation runs. On a chaotic attractor the statistics may still be right: lower the tolerance of "
            "pf.AdaptiveBasis, keep resample=True, and compare.",
        )

    def process(self, block: Rows, out: Estimates) -> None:
        cloud = self._cloud
        for place, time in enumerate(block.times):
            target, renewals = next(self._wanted), cloud.renewals
            for row in range(self._row, target):
                cloud.cross(self._rows.part(row, row + 2))
            self._drifts.append((float(time), cloud.drift()))
            draws = np.vstack([cloud.draws[: self._states], self._parameters])
            at_start = time == self.prior.time
            out.coefficients[place] = self.prior.coefficients if at_start else nataf_from_draws(draws, self.basis)
            self._row, out.tally.rows = target, place + 1
            out.report["iterations"][place] = cloud.renewals - renewals
            out.note_effort(cloud.points)


class _Cloud:
    """Many draws that a fit carries through time, and the few runs that the model does: fitted, then validating.

    Both have a row per variable, with states in their links' coordinates and parameters in their own units.
    """

    def __init__(
        self, method: AdaptiveBasis, dynamics: Dynamics, draws: np.ndarray, degree: int, q: float, rows: Rows
    ) -> None:
        self.method, self.model, self.draws, self.degree, self.q = method, dynamics.model, draws, degree, q
        if (terms := basis_size(len(draws), degree, q)) > _MOST_TERMS:
            raise ModelError(
                f"An adaptive basis of degree {degree} in {len(draws)} variables has {terms:,} terms, past the limit "
                f"of {_MOST_TERMS:,}. Lower the degree, or q."
            )
        self.fitted = method.runs or 2 * terms + FEWEST_RUNS
        if (count := self.fitted + method.validation_runs) > draws.shape[1]:
            raise ModelError(f"runs and validation_runs must add up to at most {draws.shape[1]:,}, got {count:,}.")
        self.runs = np.hstack([draws[:, : self.fitted], draws[:, -method.validation_runs :]])
        self.points = points_of(dynamics, np.full(count, 1 / count), method.executor)
        self.step, self.renewals = math.inf, 0
        self.shortest_step = self.model.dt if self.model.is_discrete else _SHORTEST_STEP * np.ptp(rows.times)
        self._renew()

    def cross(self, ends: Rows) -> None:
        """Go from one row to the next."""
        time, stop = ends.times
        while time < stop:
            length = (stop - time) / max(1, math.ceil((stop - time) / self.step))
            if self.model.is_discrete:
                length = round(length / self.model.dt) * self.model.dt
            following = stop if time + length > stop - 1e-6 * length else time + length
            inputs = inputs_between(self.model, np.array([time, following]), ends.times, ends.inputs)
            if following == stop:
                inputs[1] = ends.inputs[1]  # with its marks
            error = self._try(Interval(time, following, *inputs))
            if error <= self.method.tolerance:
                time, self.step = following, self.step * (1.2 if error < 0.1 * self.method.tolerance else 1.0)
            elif not self._is_fresh:
                self._renew()
                self.renewals += 1
            elif length > self.shortest_step:
                self.step = max(length / 2, self.shortest_step)
            else:
                raise DivergenceError(
                    f"Even over a step of {length:.3g}, the fit misses its validation runs by a divergence of "
                    f"{error:.2g}. Raise the degree, the runs or the tolerance of pf.AdaptiveBasis.",
                    following,
                )

    def drift(self) -> float:
        """The divergence since the start: the last draws began where the validation runs did."""
        return divergence(self.runs[:, self.fitted :], self.draws[:, -self.method.validation_runs :])

    def _renew(self) -> None:
        basis = _BASES[self.method.basis](self.draws, self.degree, self.q)
        self._at_draws, self._is_fresh = basis.evaluate(self.draws), True
        if self.method.resample:
            self.runs[:, : self.fitted] = self.draws[:, informative_draws(self._at_draws, self.fitted)]
        self._at_runs = basis.evaluate(self.runs)

    def _try(self, interval: Interval) -> float:
        """The divergence from the validation runs after `interval`. If it is tolerable, the step is taken."""
        states, fitted = len(self.model.states), self.fitted
        moved = self.points.flow(self.runs[:states], self.runs[states:], interval)[0]
        coefficients = sparse_fit(self._at_runs[:, :fitted], moved[:, :fitted])
        error = divergence(moved[:, fitted:], coefficients @ self._at_runs[:, fitted:])
        if error <= self.method.tolerance:
            self.runs[:states], self.draws[:states], self._is_fresh = moved, coefficients @ self._at_draws, False
        return error
