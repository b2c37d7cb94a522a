"""Makes the `Solver` of a model, which runs it at many points."""

from __future__ import annotations

from concurrent.futures import Executor

from pcefilt.solvers.base_solver import Interval, Solution, Solver, Transition
from pcefilt.solvers.black_box_solver import BlackBoxSolver
from pcefilt.solvers.compiled_solver import CompiledSolver
from pcefilt.solvers.dynamics import Dynamics

__all__ = ["Interval", "Solution", "Solver", "Transition", "solver_of"]


def solver_of(dynamics: Dynamics, executor: Executor | None = None, *, updated: bool = False) -> Solver:
    """Return a solver that sends its runs to `executor`, or to the current one, where that pays.

    `updated` says that measurements move the points between calls of `advance`, perhaps past the condition of an event.
    """
    if dynamics.is_black_box:
        return BlackBoxSolver(dynamics, executor)
    return CompiledSolver(dynamics, executor, updated=updated)
