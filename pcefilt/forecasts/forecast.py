"""Fills a `History` with the forecast from a `State`, checks it against the model, and improves it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcefilt.algebra.checking.nodes import REPLICATES
from pcefilt.algebra.checking.referee import DEFAULT_TOLERANCE, MOST_VALUES, Answer, Referee, Verdict, check_accuracy
from pcefilt.algebra.checking.refinement import FEWEST_ALONE, refine
from pcefilt.forecasts import forms
from pcefilt.forecasts.adaptive_basis import AdaptiveBasis, AdaptiveRun
from pcefilt.forecasts.driver import fill
from pcefilt.forecasts.findings import after, findings
from pcefilt.forecasts.fixed_basis import FixedBasisRun
from pcefilt.forecasts.history import History
from pcefilt.forecasts.model_paths import ModelPaths
from pcefilt.forecasts.node_runs import NodeRuns
from pcefilt.forecasts.node_tables import tabulate
from pcefilt.forecasts.noise_paths import NoisyRuns, probe_linearity
from pcefilt.forecasts.route import LOOSEST, Route, RouteRuns
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import NonIntrusive, Quadrature
from pcefilt.solvers.solver import Solver, solver_of

_BLACK_BOX_STEPS = 900  # calls that a black box is asked for unasked, within these bounds on whole runs:
_BLACK_BOX_RUNS = (48, 256)
_DIVERGING = 0.01  # the probability of failure from which there is no forecast to speak of
_EXACT = 1e-6  # an error so small that the series is the function
_UNSOUND_STEPS = 0.1  # past this, twin paths differ by less than their error, and show nothing
_PATHS_SLACK = 2.5  # paths are themselves off by up to the tolerance, and the worst of many rows by more
_NOISY_TOLERANCE = 1e-6  # of the integrator between increments


@plain_numbers
@dataclass(frozen=True)
class Demands:
    """What the user asks of a forecast. With `as_stated`, its discretisation is checked but not changed."""

    tolerance: float = DEFAULT_TOLERANCE
    max_runs: int | None = None
    as_stated: bool = False
    store: bool = True
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_accuracy(self.tolerance, self.max_runs)


class Forecast:
    """One forecast along a route. Should `run` be stopped, `history` has what there is so far.

    Parameters
    ----------
    earlier : History, optional
        That which the route goes on from.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        route: Route,
        discretisation: Discretisation,
        demands: Demands,
        earlier: History | None,
    ) -> None:
        self.dynamics = replace(dynamics, precise=True, sensor_noise={}, starts=())
        self.route, self.discretisation, self.demands = route, discretisation, demands
        self.asked = route.rows.take(route.wanted)
        start = route.start
        self.history = History.empty(start, start.basis, start.transforms, self.asked.times[:0], 0, True)
        self._inherited = Check() if earlier is None else earlier.check
        self._moving = route._replace(wanted=route.wanted[self.asked.times > start.time])
        if earlier is not None and isinstance(earlier.paths, ModelPaths):  # so that no error of its form is carried on
            self._moving, self._inherited = earlier.paths.route.then(self._moving), Check()

    def run(self) -> None:
        if isinstance(self.discretisation.propagator, AdaptiveBasis):
            run = AdaptiveRun(self.dynamics, self.route, self.discretisation)
            self._fill(run, self.demands.store)
            check = run.check(self.demands.tolerance)
        elif reason := self._why_exact():
            self._fill(FixedBasisRun(self.dynamics, self.route, self.discretisation), self.demands.store)
            check = Check(verified=True, error=0.0, tolerance=self.demands.tolerance, form=f"exact, as {reason}")
        else:
            check = self._at_own_nodes() or self._checked()
        self.history.as_stated = self.demands.as_stated
        self.history.check = after(self._inherited, check, self.route.start.time)

    def _why_exact(self) -> str | None:
        start, states = self.route.start, len(self.dynamics.model.states)
        certain = np.count_nonzero(start.coefficients[:, 1:], axis=1) == 0
        later = self.dynamics.later_transforms(start.transforms)
        if not len(self._moving.wanted) and start.snapshot is None:
            return "no time passes"
        if certain.all() and start.snapshot is None and not self.dynamics.model.diffusion:
            return "nothing is uncertain"
        linear = self.dynamics.has_linear_drift and start.snapshot is None
        whole = self.discretisation.q == 1 and all(each.is_identity for each in start.transforms)
        linear &= whole or start.basis.degree <= 1  # else the basis cuts the start short
        unbent = [certain[row] or start.transforms[row] == later[row] for row in range(states)]
        if linear and all(unbent) and all(each.is_identity for each in start.transforms[states:]):
            return "the model is linear"
        return None

    def _fill(self, run: FixedBasisRun | AdaptiveRun, store: bool) -> None:
        times, sensors = self.asked.times, len(self.dynamics.model.sensors)
        self.history = History.empty(run.prior, run.basis, run.transforms, times, sensors, store)
        self.history.shared_germs = run.prior.latent.germs if isinstance(run, FixedBasisRun) else ()
        fill(self.history, run.process, self.asked, self.demands.progress)

    def _as_series(self) -> Answer:
        """Forecast on one basis, by the propagator that was given or the model's default."""
        run = FixedBasisRun(self.dynamics, self.route, self.discretisation)
        size = len(self.asked.times) * len(self.route.start) * run.basis.size
        self._fill(run, self.demands.store or size <= MOST_VALUES)
        return forms.answer_of(self.history, len(self._moving.wanted), len(self.dynamics.model.states))

    def _at_own_nodes(self) -> Check | None:
        """A posterior at nodes goes on at them, and stays as exact as it is. None unless they all get through."""
        start, rows, wanted = self.route
        if not (start.snapshot and isinstance(start.snapshot.paths, NodeRuns)):
            return None
        nodes = start.snapshot.paths.tabulated(start.snapshot.row)
        if len(rows.times) > len(wanted) + 1 or (self.demands.max_runs or np.inf) < len(nodes.weights):
            return None
        paths = NodeRuns(self.dynamics, rows, nodes, min(start.snapshot.paths.tolerance, LOOSEST))
        transforms = self.dynamics.later_transforms(start.transforms)
        with np.errstate(all="ignore"):
            coefficients, moments = tabulate(paths.blocks(), transforms)
        if np.isnan(paths.tabulated(-1).states).any():
            return None
        self.history = History.empty(start, start.basis, transforms, self.asked.times, len(rows.values.T), True)
        self.history.paths, self.history.shared_germs = paths, start.latent.germs
        self.history.close(coefficients[1:], *moments[:, 1:])
        self.history.tally.model_runs = len(nodes.weights) * self.route.intervals
        worth = nodes.weights.sum() ** 2 / (nodes.weights @ nodes.weights)
        form = f"the posterior, carried on at its {worth:,.0f} effective nodes"
        return Check(verified=True, error=worth**-0.5, model_runs=len(nodes.weights), effective_nodes=worth, form=form)

    def _checked(self) -> Check:
        demands, dynamics = self.demands, self.dynamics
        if not len(self._moving.wanted):
            self.history = forms.unmoved(self.route.start, self.asked.times, len(dynamics.model.sensors))
            return Check(verified=True, error=0.0, tolerance=demands.tolerance, form="exact, as no time passes")
        first, divergence = None, None
        if self.discretisation.is_stated or dynamics.equations is None or dynamics.model.diffusion:
            try:
                first = self._as_series()
            except DivergenceError as error:
                if demands.as_stated or dynamics.equations is None:
                    raise
                divergence = error
        trajectories = solver_of(dynamics, getattr(self.discretisation.propagator, "executor", None))
        with progress_bar(None, demands.progress, "run") as advance:
            method = self._with_noise if dynamics.model.diffusion else self._without_noise
            check = method(trajectories, advance, first)
        if check is None:
            if divergence:
                raise divergence
            if first is None:
                self._as_series()
            check = Check(doubt=f"The forecast was not checked, as that takes {REPLICATES} more runs. Raise max_runs.")
        if self.history.paths is not None or self.history.tally.model_runs:  # Galerkin's answer took no runs
            self.history.tally.model_runs += trajectories.steps
        self.history.tally.forced_steps |= trajectories.forced_steps and not demands.as_stated
        if not demands.store:
            self.history = self.history.with_last_row_only(keep_quantiles=not demands.as_stated)
        return check

    def _budget(self, steps_per_run: int) -> int | None:
        """In runs, beyond those of the first answer."""
        if self.demands.max_runs is not None:
            return self.demands.max_runs - int(self.history.tally.model_runs) // self.route.intervals
        black_box = self.dynamics.equations is None
        return int(np.clip(_BLACK_BOX_STEPS // steps_per_run, *_BLACK_BOX_RUNS)) if black_box else None

    def _without_noise(
        self, trajectories: Solver, advance: Callable[[int], object], first: Answer | None
    ) -> Check | None:
        route, tolerance = self._moving, self.demands.tolerance
        runs = RouteRuns(route, trajectories, self._budget(route.intervals), advance)
        referee = Referee(runs, route.start.basis.families, len(route.wanted) * len(trajectories.links))
        if not referee.begin():
            return None
        runs.loosen(*referee.own_answer()[:2], tolerance)
        referee.reach_tails()
        if first is None and referee.failing.max() >= _DIVERGING:
            first = self._as_series()  # which diverges, with the rows so far, if it meets those failures too
        report = partial(findings, runs, referee, tolerance=tolerance)
        if first is not None and (self.demands.as_stated or referee.failing.max() > 0.5):
            return report(self._judge(referee, first), form=self._form(), remedy=self._remedy_as_stated())
        given = self.discretisation.propagator
        propagator = given if isinstance(given, NonIntrusive) else Quadrature()
        reached = 0 if first is None else self.history.basis.degree
        if (found := refine(referee, propagator.design_within, tolerance, first, reached)) is None:
            first = self._as_series()
            found = first, self._judge(referee, first)
        answer, verdict = found
        if answer is not first:
            self.history = forms.history_of(
                self.history, self.route.start, self.asked.times, self.dynamics, referee, answer
            )
        if answer is not first or verdict.error > _EXACT or route.start.snapshot is not None:
            self.history.paths = forms.paths_of(runs, referee, answer, self.history)
        check = report(verdict, form=self._form(), remedy="Raise max_runs or the tolerance.")
        return check if answer.values_at else forms.on_nodes(check, referee)

    def _judge(self, referee: Referee, answer: Answer) -> Verdict:
        return referee.judge(answer, self.demands.tolerance)

    def _form(self) -> str:
        return f"a series of degree {self.history.basis.degree}"

    def _remedy_as_stated(self) -> str:
        stated = "degree=" if self.discretisation.degree else "the propagator and q"
        return f"Degree {self.history.basis.degree} is too low: raise it, or leave out {stated} to have it chosen."

    def _with_noise(
        self, trajectories: Solver, advance: Callable[[int], object], closure: Answer | None
    ) -> Check | None:
        route, tolerance = self._moving, self.demands.tolerance
        if self.dynamics.equations is None and (count := probe_linearity(trajectories, route, self.history)):
            return Check(verified=True, error=0.0, tolerance=tolerance, model_runs=count, form="a linear black box")
        runs = NoisyRuns(route, trajectories, None, advance)
        runs.most = self._budget(3 * sum(runs.pairs_of_steps()))
        if not getattr(self.dynamics.integrator, "tolerance", None):
            trajectories.tolerance = max(trajectories.tolerance, _NOISY_TOLERANCE)
        if (found := runs.simulate(tolerance)) is None:
            return None
        referee, own = found
        report = partial(findings, runs, referee, tolerance=tolerance)
        if closure is None and referee.failing.max() >= _DIVERGING:
            return None
        moments = referee.own_answer()
        if closure is not None:
            verdict = Verdict(referee.verdict(closure._replace(values_at=None)).misses, own.uncertainties)
            holds = verdict.error <= max(tolerance, own.error) and forms.has_shape_of(self.history, referee, tolerance)
            if unsound := runs.step_error().max() > _UNSOUND_STEPS:
                verdict = Verdict(verdict.misses, np.maximum(*verdict))
            if (
                self.demands.as_stated
                or holds
                or unsound
                or referee.count < FEWEST_ALONE
                or referee.failing.max() > 0.5
            ):
                remedy = "Leave out degree= and the propagator" if self.demands.as_stated else "Raise max_runs"
                return report(
                    verdict,
                    form=self._form(),
                    remedy=f"{remedy}, so that simulated paths take its place.",
                    slack=_PATHS_SLACK,
                )
            within_chance = verdict.misses <= verdict.uncertainties  # there the series is the sharper estimate
            moments = Answer(*np.where(within_chance, closure[:2], moments[:2]))
        self.history = forms.history_of(self.history, route.start, self.asked.times, self.dynamics, referee, moments)
        self.history.paths = forms.node_values(route, referee, self.dynamics)
        return forms.on_nodes(report(own, form="", remedy="Raise max_runs or the tolerance."), referee)
