"""Runs a tangent model, with one direction in each lane, for the derivatives of the readings."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from pcefilt.modelling.rows import Rows
from pcefilt.modelling.starts import names_in, orbit_period
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import symbol_names
from pcefilt.solvers.compiled_solver import CompiledSolver
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.sensitivities.tangent_dynamics import tangent_dynamics
from pcefilt.solvers.sensitivities.tangent_model import has_tangent_model
from pcefilt.solvers.settling import Settling
from pcefilt.solvers.starts import started_values


class Sensitivities(NamedTuple):
    """The ``(rows, readings, Q)`` `values` of `Solver.readings`, and their ``(rows, readings, D, Q)`` `changes`."""

    values: np.ndarray
    changes: np.ndarray


def has_sensitivities(dynamics: Dynamics) -> bool:
    """Return whether a `TangentSolver` can run these dynamics."""
    model = dynamics.model
    if not isinstance(model, SymbolicModel) or model.diffusion or model.doses or orbit_period(dynamics.starts):
        return False
    return has_tangent_model(model, dynamics.uncertain)


class TangentSolver:
    """Finds the derivatives of the readings at Q points, in D directions of the `Dynamics.variables`.

    Attributes
    ----------
    solver : Solver
        That of the tangent model, which has the tolerance and counts the work.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self.solver = CompiledSolver(tangent_dynamics(dynamics))
        self._starting = tangent_dynamics(dynamics, in_own_units=True) if dynamics.starts else self.solver.dynamics
        self._settling = None
        if any(start.periods for start in dynamics.starts):
            self._settling = Settling(self._starting, self.solver)
        self._half = len(self.solver.links) // 2
        self._moves_states = np.isin(dynamics.variables, sorted(_names_that_move_states(dynamics)))

    def __call__(self, values: np.ndarray, directions: np.ndarray, rows: Rows, read: np.ndarray) -> Sensitivities:
        """Run from ``(variables, Q)`` values in ``(variables, D, Q)`` directions, and return the rows that are `read`.

        A direction should be about as long as its variable is large, since the error of a change is only held to the
        tolerance where it is not far smaller than its state. A point whose run fails is NaN.
        """
        count = len(self._dynamics.links)
        repeated = np.broadcast_to(values[:, None], directions.shape)
        states = np.zeros((2, self._half, *directions.shape[1:]))
        states[:, :count] = [repeated[:count], directions[:count]]
        states = np.concatenate(states)
        parameters = np.concatenate([repeated[count:], directions[count:]])

        # A direction that only changes the sensors or their noise needs no run of its own, unless all are such.
        is_run = np.asarray(directions[self._moves_states].any(axis=(0, 2)))
        is_run[is_run.argmax()] = True
        self.solver.share_kinks = values.shape[1] == 1  # The directions at one point all follow its path.
        found = self._paths(_columns(states[:, is_run]), _columns(parameters[:, is_run]), rows)
        found = found.reshape(*found.shape[:2], is_run.sum(), -1)
        paths = np.zeros((len(read), *states.shape))
        paths[:, : self._half] = found[read, : self._half, :1]
        paths[:, :, is_run] = found[read]

        readings = self.solver.readings(_columns(paths), _columns(parameters), rows.times[read], rows.inputs[read])
        readings = readings.reshape(*readings.shape[:2], *directions.shape[1:])
        readings[..., np.isnan(found[-1]).any(axis=(0, 1))] = np.nan
        if self.solver.forced_steps:  # These had no error control, and may have passed over jumps.
            readings[:] = np.nan
        own, changes = np.split(readings, 2, axis=1)
        return Sensitivities(own[:, :, 0], changes)

    def _paths(self, states: np.ndarray, parameters: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the paths of the tangent model, from its variables in their own units."""
        values = np.vstack([states, parameters])
        values = started_values(self._starting, values, rows.times[0], rows.inputs[0], self._settling)
        states, parameters = self.solver.departures(values)
        for row, link in enumerate(self._dynamics.links):
            if not link.is_identity:  # The factor is the derivative of the coordinate by the state.
                states[self._half + row] *= 1 / (values[row] - link.lower) + 1 / (link.upper - values[row])
        return self.solver.solve(states, parameters, rows).states


def _columns(array: np.ndarray) -> np.ndarray:
    """Join the last two axes, which are those of the directions and of the points."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def _names_that_move_states(dynamics: Dynamics) -> set[str]:
    model = cast(SymbolicModel, dynamics.model)
    in_events = [expression for event in model.events for expression in event.expressions]
    return {*model.states, *symbol_names([*model.equations.values(), *in_events]), *names_in(model, dynamics.starts)}
