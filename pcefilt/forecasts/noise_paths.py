"""Paths of a model with process noise, on fixed increments."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pcefilt.algebra.checking.nodes import REPLICATES, Nodes, PowerSums, check_nodes
from pcefilt.algebra.checking.referee import Referee, Verdict, verdict_on
from pcefilt.algebra.marginals import normal_quantile
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.forecasts.history import History
from pcefilt.forecasts.route import Route, RouteRuns
from pcefilt.modelling.inputs import inputs_between
from pcefilt.modelling.instants import tick
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.solver import Solver

_LEAST_PAIRS = 8  # of steps over the whole route
_FIRST_PATHS = 4096
_PILOT_PATHS = 64
_PATHS_PER_CONDITION = 8
_INCREMENT_WORK = 60


@dataclass
class NoisyRuns(RouteRuns):
    """Each step is half its noise, the flow without noise, and the other half (Strang splitting).

    A twin of each path takes the same noise in steps twice as long, and so shows their error. A map has none.
    """

    refinement: int = 1
    _fine: PowerSums | None = None
    _coarse: PowerSums | None = None

    def pairs_of_steps(self) -> list[int]:
        """For each interval. A map's steps count singly."""
        lengths = np.diff(self.route.rows.times)
        model = self.trajectories.dynamics.model
        if model.is_discrete:
            return np.rint(lengths / model.dt).astype(int).tolist()
        return (self.refinement * np.ceil(_LEAST_PAIRS * lengths / lengths.sum() - 1e-9).astype(int)).tolist()

    def _paths(self, nodes: Nodes) -> np.ndarray:
        model, rows = self.trajectories.dynamics.model, self.route.rows
        fine, parameters = self.route.departures(self.trajectories, nodes.points)
        increments = _Increments(nodes.weights, [name in model.diffusion for name in model.states], self.count)
        coarse, paths = fine, np.empty((2, len(self.route.wanted), *fine.shape))
        for row, pairs in enumerate(self.pairs_of_steps()):
            ends, count = rows.part(row, row + 2), pairs if model.is_discrete else 2 * pairs
            # Events at a row come after all the noise, in a step of their own.
            times = np.linspace(ends.times[0], ends.times[1] - bool(model.events) * tick(ends.times[1]), count + 1)
            grid = Rows(times, np.empty((count + 1, 0)), inputs_between(model, times, ends.times, ends.inputs))
            for step in range(count):
                noise = increments.draw(fine, parameters)
                fine = self._step(fine, parameters, grid.part(step, step + 2), noise)
                if model.is_discrete:
                    coarse = fine
                elif step % 2 == 0:
                    earlier = noise
                else:
                    halves = np.array([earlier.sum(axis=0), noise.sum(axis=0)]) / math.sqrt(2)
                    coarse = self._step(coarse, parameters, grid.take(slice(step - 1, step + 2, 2)), halves)
            if model.events:
                last = Rows(
                    np.append(times[-1], ends.times[1]), ends.values, np.vstack([grid.inputs[-1], ends.inputs[1]])
                )
                fine, coarse = (self.trajectories.solve(each, parameters, last).states[-1] for each in (fine, coarse))
            self.trajectories.work += _INCREMENT_WORK * count * fine.size
            paths[:, self.route.wanted == row + 1] = np.array([fine, coarse])[:, None]
        both = self.trajectories.in_own_units(paths.reshape(-1, *fine.shape).copy()).reshape(2, -1, fine.shape[1])
        both[:, np.isnan(both).any(axis=0)] = np.nan
        self._fine, self._coarse = PowerSums.of(both[0], nodes, self._fine), PowerSums.of(both[1], nodes, self._coarse)
        return paths[0]

    @np.errstate(invalid="ignore", over="ignore")
    def _step(self, states: np.ndarray, parameters: np.ndarray, ends: Rows, noise: np.ndarray) -> np.ndarray:
        """`noise` holds two standard normals for each state and path."""

        model, equations = self.trajectories.dynamics.model, self.trajectories.dynamics.equations

        def kick(at: np.ndarray, end: int, normals: np.ndarray) -> np.ndarray:
            inputs = ends.inputs[end if model.interpolation == "linear" else 0]
            rates = self.trajectories.noise_variances(at, parameters, ends.times[end], inputs)
            length = 1.0 if model.is_discrete else ends.times[1] - ends.times[0]  # a map's noise is by the step
            gained = rates * length / 2
            return coloured(normals, gained, equations.noise_pairs if equations else [])

        if model.is_discrete:
            moved = self.trajectories.solve(states, parameters, ends).states[-1]
            return moved + kick(states if equations else moved, 0, noise.sum(axis=0))
        moved = self.trajectories.solve(states + kick(states, 0, noise[0]), parameters, ends).states[-1]
        return moved + kick(moved, 1, noise[1])

    def step_error(self) -> np.ndarray:
        """For each output, how far the twins surely differ. The paths themselves are off by that or less."""
        assert self._fine is not None and self._coarse is not None
        fine = self._fine.moments
        means, stds = fine.values[0], np.sqrt(fine.values[1])
        misses, uncertainties = verdict_on(self._coarse.moments.minus(fine), stds, self.resolution(means, stds), stds)
        return np.maximum(misses - 1.5 * uncertainties, 0.0)

    def simulate(self, tolerance: float) -> tuple[Referee, Verdict] | None:
        """Shorten the steps, and add paths, until the moments hold or the budget is spent. None without any."""
        families, outputs = self.route.start.basis.families, len(self.route.wanted) * len(self.trajectories.links)
        if self.most is None:  # to learn the cost
            self(check_nodes(families, 0, _PILOT_PATHS))
        while True:
            referee, self._fine, self._coarse = Referee(self, families, outputs), None, None
            if not referee.extend(_FIRST_PATHS):
                return None
            while True:
                bias, sampling = self.step_error(), referee.verdict(referee.own_answer())
                factor = 4 if bias.max() > 8 * tolerance else 2
                if bias.max() > tolerance and self.room >= 4 * factor * min(referee.count, _FIRST_PATHS):
                    self.refinement, self.work_per_run = factor * self.refinement, factor * self.work_per_run
                    break
                if (
                    sampling.error <= max(tolerance, bias.max() / 2)
                    or referee.is_hopeless(sampling, tolerance)
                    or not referee.extend()
                ):
                    return referee, Verdict(sampling.misses, np.maximum(sampling.uncertainties, bias))


def coloured(normals: np.ndarray, entries: np.ndarray, pairs: list[tuple[int, int]]) -> np.ndarray:
    """`normals` times Cholesky's factor of each path's covariance, whose `entries` are the diagonal and the `pairs`."""
    if not pairs:
        return np.sqrt(np.maximum(entries, 0.0)) * normals
    count = len(normals)
    left, total = np.zeros((count, *normals.shape)), np.zeros(normals.shape)
    rows, columns = np.transpose([*enumerate(range(count)), *pairs])
    left[rows, columns] = left[columns, rows] = entries
    for j in range(count):
        column = left[j] / np.sqrt(np.where(left[j, j] > 1e-12 * entries[j], left[j, j], np.inf))
        left, total = left - column * column[:, None], total + column * normals[j]
    return total


class _Increments:
    """Latin hypercubes of standard normals: always the same, and one for each replicate.

    Where there are paths enough, each is made exactly white and uncorrelated with the past. Then a linear model has no
    sampling error in its moments, and a nearly linear one has little.
    """

    def __init__(self, weights: np.ndarray, noisy: list[bool], seed: int) -> None:
        self._noisy, self._order = np.flatnonzero(noisy), np.random.default_rng(seed)
        self._groups = REPLICATES if len(weights) >= 64 * REPLICATES else 1
        self._weights = self._grouped(weights[None])
        self._weights /= self._weights.sum(axis=-1, keepdims=True)
        count = len(weights) // self._groups
        scores = normal_quantile((np.arange(count) + 0.5) / count)
        self._scores = np.tile(scores / scores.std(), (self._groups, 2 * len(self._noisy), 1))

    def _grouped(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), -1, self._groups).transpose(2, 0, 1).copy()

    def draw(self, states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """``(2, states, paths)``"""
        normals = self._order.permuted(self._scores, axis=-1)
        if normals.shape[-1] >= _PATHS_PER_CONDITION * (1 + normals.shape[1] + len(states) + len(parameters)):
            normals = self._whitened(normals, self._grouped(np.vstack([states, parameters])))
        noise = np.zeros((2, *states.shape))
        noise[:, self._noisy] = normals.transpose(1, 2, 0).reshape(2, len(self._noisy), -1)
        return noise

    def _whitened(self, normals: np.ndarray, past: np.ndarray) -> np.ndarray:
        past[~(np.abs(past) < 1e140)] = 0.0
        past -= past[..., :1].copy()  # so that a constant is exactly zero
        for rows in (past, normals):
            rows -= rows @ self._weights.mT
        past /= np.sqrt(past**2 @ self._weights.mT) + 1e-300
        weighted = (past * self._weights).mT
        normals -= normals @ weighted @ np.linalg.inv(past @ weighted + 1e-9 * np.eye(past.shape[1])) @ past
        return np.linalg.inv(np.linalg.cholesky(normals @ (normals * self._weights).mT)) @ normals


def probe_linearity(trajectories: Solver, route: Route, closure: History) -> int:
    """The runs that show a black box to be linear wherever its forecast goes; 0 if it is not."""
    start, states = route.start, len(trajectories.links)
    if start.snapshot is not None or not all(each.is_identity for each in (*start.transforms, *closure.transforms)):
        return 0
    count = REPLICATES * (2 + len(start) // REPLICATES)
    scores = check_nodes((HERMITE,) * len(start), 0, 1 << (count - 1).bit_length()).points
    means, stds = np.vstack([start.moments[0], closure.means]), np.vstack([start.moments[1], closure.stds])
    points = means.mean(axis=0)[:, None] + (stds.max(axis=0) + np.ptp(means, axis=0) / 4)[:, None] * scores
    paths = trajectories.solve(points[:states], points[states:], route.rows).states.reshape(-1, scores.shape[1])
    if np.isnan(paths).any():
        return 0
    affine = total_degree_basis((HERMITE,) * len(start), 1).evaluate(scores)
    residuals = paths - np.linalg.lstsq(affine.T, paths.T)[0].T @ affine
    linear = np.all(residuals.std(axis=1) <= 1e-4 * paths.std(axis=1) + 1e-12 * np.abs(paths).max(axis=1))
    return scores.shape[1] * bool(linear and start.basis.degree <= closure.basis.degree)
