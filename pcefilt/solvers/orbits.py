"""Finds periodic orbits at many points. This gives the initial values of `steady` with a period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcefilt.algebra.series.transforms import by_row
from pcefilt.modelling.regimen import Regimen
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import Solver, solver_of
from pcefilt.solvers.stepping.orbits import FOUND, MEMORY_ROWS, MOST_PERIODS, SEARCHING, improve_all


class Orbits:
    """Finds the periodic orbits of some `dynamics`. It takes the tolerance of a `solver`, and adds to its work."""

    def __init__(self, dynamics: Dynamics, solver: Solver | None = None) -> None:
        cycle = dynamics.regimen and dynamics.regimen.cycle
        if not cycle:
            raise ModelError(
                "pf.steady with a period needs the inputs and events of a whole period, which this call does not "
                "have. Start it from pf.propagate(model, prior, times).initial."
            )
        self._solver = solver_of(replace(dynamics, regimen=Regimen(cycle.trains)))
        self._caller = solver or solver_of(replace(dynamics, precise=True))
        self._rows = Rows(np.array(cycle.times), np.zeros((len(cycle.times), 0)), np.array(cycle.inputs))
        free = {start.name for start in dynamics.starts if start.is_steady}
        self._is_free = np.array([name in free for name in dynamics.model.states], dtype=np.int64)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the states on the orbit, from the ``(variables, points)`` guesses and parameters, or NaN for none."""
        solver = self._solver
        solver.tolerance = self._caller.tolerance
        states, parameters = solver.departures(values)
        guesses = np.array(states.T, order="C")
        ends = np.empty(guesses.shape)
        memory = np.zeros((len(guesses), MEMORY_ROWS, len(states)))
        outcomes = np.full(len(guesses), SEARCHING)
        work_before = solver.work
        for number in range(MOST_PERIODS):
            left = outcomes == SEARCHING
            if not left.any():
                break
            ends[left] = solver.solve(guesses[left].T, parameters[:, left], self._rows).states[-1].T
            improve_all(guesses, ends, self._is_free, memory, outcomes, number, solver.tolerance)
        self._caller.work += solver.work - work_before
        return np.where(outcomes == FOUND, by_row(solver.links, guesses.T), np.nan)
