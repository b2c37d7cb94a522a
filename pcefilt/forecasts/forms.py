"""Between a `History` and the answers that a referee judges: a series, or values at nodes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcefilt.algebra.checking.lookup import fitted_series, weighted_quantiles
from pcefilt.algebra.checking.referee import Answer, Referee
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.history import History
from pcefilt.forecasts.model_paths import ClippedSeries, ModelPaths
from pcefilt.forecasts.paths import NODES, NodeValues
from pcefilt.forecasts.route import Route, RouteRuns
from pcefilt.forecasts.state import State
from pcefilt.numerics.check import Check
from pcefilt.solvers.dynamics import Dynamics

_MOST_WORK_AGAIN = 2e4  # of a run that is repeated at need: a second for the 50,000 points of a quantile
_MOST_NODES_AGAIN = 2**15
_MOST_TABULATED = 2**23  # numbers


def answer_of(history: History, rows: int, states: int) -> Answer:
    """The states in the last `rows` of a forecast on one basis."""
    answer = Answer(history.means[-rows:, :states].ravel(), history.stds[-rows:, :states].ravel())
    if not history.stores_expansions:
        return answer
    unlimited = np.broadcast_to(np.array([-np.inf, np.inf])[:, None, None], (2, rows, states))
    series = ClippedSeries(history.basis, history.coefficients[-rows:, :states], history.transforms[:states], unlimited)
    return answer._replace(values_at=lambda points: series.at(slice(None), points).reshape(rows * states, -1))


def unmoved(start: State, times: np.ndarray, sensors: int) -> History:
    """A history whose every row is `start`."""
    history = History.empty(start, start.basis, start.transforms, times, sensors, store=True)
    history.shared_germs = start.latent.germs
    history.close(start.coefficients, *start.moments)
    return history


def history_of(
    old: History, start: State, times: np.ndarray, dynamics: Dynamics, referee: Referee, answer: Answer
) -> History:
    """The history with these states in its last rows, in place of `old`. They are in their own units."""
    states, germs = len(dynamics.model.states), start.latent.germs
    basis, series = answer.basis, answer.coefficients
    if basis is None or series is None:
        nodes, values = referee.kept()
        basis, series = fitted_series(referee.families, nodes.points, nodes.weights, values, answer.means)
    joint = germs + new_germs([HERMITE] * bool(dynamics.model.diffusion))
    if len(joint) > len(germs):  # one more germ has what the noise adds
        fitted = RandomVariable.from_coefficients(series, basis, germs)
        basis = total_degree_basis((*basis.families, HERMITE), max(basis.degree, 1))
        series = fitted.coefficients_on(basis, joint).copy()
        series[:, len(joint)] = np.sqrt(np.maximum(answer.stds**2 - np.sum(series[:, 1:] ** 2, axis=1), 0.0))
    transforms = (IDENTITY,) * states + start.transforms[states:]
    history = History.empty(start, basis, transforms, times, len(dynamics.model.sensors), store=True)
    history.shared_germs, history.tally.model_runs = germs, old.tally.model_runs
    tables = [
        np.repeat(each[None], len(times), axis=0)
        for each in (start.latent.coefficients_on(basis, joint), *start.moments)
    ]
    for table, moved in zip(tables, (series, answer.means, answer.stds), strict=True):
        table[-len(moved) // states :, :states] = moved.reshape(-1, states, *moved.shape[1:])
    history.close(*tables)
    return history


def paths_of(runs: RouteRuns, referee: Referee, answer: Answer, history: History) -> ModelPaths:
    """The function behind a history: the model itself, or if that is costly, what the runs have made of it."""
    dynamics, route = runs.trajectories.dynamics, runs.route
    stand_in: ClippedSeries | NodeValues | None = None
    count = NODES if answer.values_at else int(np.clip(referee.count, NODES, _MOST_NODES_AGAIN))
    if dynamics.equations is None or runs.work_per_run > _MOST_WORK_AGAIN:
        rows, states = len(route.wanted), len(dynamics.model.states)
        if answer.values_at is None:
            stand_in = node_values(route, referee, dynamics)
        else:
            series, limits = history.coefficients[-rows:, :states], _limits(dynamics, referee, answer)
            stand_in = ClippedSeries(history.basis, series, history.transforms[:states], limits)
    return ModelPaths(dynamics, route, runs.trajectories.tolerance, count, stand_in)


def _limits(dynamics: Dynamics, referee: Referee, answer: Answer) -> np.ndarray:
    """The bounds; and zero where all runs keep to one side of it, but the series' own error could take it across."""
    assert answer.values_at is not None
    nodes, values = referee.kept(NODES)
    errors = np.fmax.reduce(np.abs(values - answer.values_at(nodes.points)), axis=1)
    lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    states = dynamics.model.states
    bounds = np.transpose([dynamics.model.bounds.get(name, (-math.inf, math.inf)) for name in states])
    doubtful = errors > 1e-6 * answer.stds
    lower = np.where((lowest >= 0) & doubtful & (lowest < answer.stds / 2), 0.0, -np.inf).reshape(-1, len(states))
    upper = np.where((highest <= 0) & doubtful & (-highest < answer.stds / 2), 0.0, np.inf).reshape(-1, len(states))
    return np.array([np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1])])


def node_values(route: Route, referee: Referee, dynamics: Dynamics) -> NodeValues:
    model, families = dynamics.model, referee.families
    nodes, values = referee.kept(max(_MOST_TABULATED // referee.outputs, NODES))
    states, points = values.reshape(len(route.wanted), len(model.states), -1), nodes.points
    if model.diffusion:  # the germ of the noise orders the paths by where they end
        ends = states[-1, [name in model.diffusion for name in model.states].index(True)]
        families, points = (*families, HERMITE), np.vstack([points, np.nan_to_num(ends)])
    return NodeValues(families, points, nodes.weights, states, route.start.values_at(nodes.points)[len(model.states) :])


def on_nodes(check: Check, referee: Referee) -> Check:
    return replace(check, form=f"values at {referee.count:,} nodes", effective_nodes=referee.effective_nodes)


def has_shape_of(closure: History, referee: Referee, tolerance: float) -> bool:
    """Whether the quantiles of a forecast are those of the paths, as far as these can tell, and keep their sign."""
    probabilities = np.array([0.001, 0.025, 0.25, 0.5, 0.75, 0.975, 0.999])
    nodes, values = referee.kept(2 * NODES)
    found = weighted_quantiles(values, nodes.weights, probabilities)
    rows = np.count_nonzero(closure.times > closure.prior.time)
    claimed = closure.quantiles(probabilities)[:, -rows:, : len(values) // rows].reshape(found.shape)
    stds = referee.own_answer().stds
    chance = 4 * np.array([10, 3, 1.6, 1.5, 1.6, 3, 10])[:, None] / np.sqrt(values.shape[1])  # four standard errors
    close = np.abs(claimed - found) <= (tolerance + chance) * stds + referee.runs.resolution(found[3], stds)
    crosses = ((np.fmin.reduce(values, axis=1) > 0) & (claimed[0] < 0)) | (
        (np.fmax.reduce(values, axis=1) < 0) & (claimed[-1] > 0)
    )
    return bool(close.all() and not crosses.any())
