"""The projection that runs a `Solver` at the nodes of a design, and fits the expansion to the results."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.series.transforms import Transform
from pcefilt.solvers.base_projection import Projection
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import NonIntrusive
from pcefilt.solvers.solver import Interval, solver_of
from pcefilt.solvers.stepping import flow
from pcefilt.solvers.workspace import Workspace, weakly

_FIT_WORK = 0.2  # for each variable, term and node, to evaluate the expansion and fit it again


class NodeProjection(Projection):
    """Compiled code calls back into Python for each run, so the compiled filters serve a black box too."""

    def __init__(
        self, dynamics: Dynamics, propagator: NonIntrusive, basis: Basis, transforms: Sequence[Transform]
    ) -> None:
        self.method = propagator.method
        self._design = propagator.design(basis)
        self._solver = solver_of(dynamics, propagator.executor, updated=not dynamics.precise)
        super().__init__(Workspace(dynamics, basis.size, dynamics.process_noise), basis, transforms, flow.python_move)
        self.workspace.flow.set(
            sense=flow.python_sense,
            python_move=weakly(self._report, NodeProjection._move),
            python_sense=weakly(self._report, NodeProjection._sense),
        )

    @property
    def work(self) -> float:
        return self.workspace.work + self._solver.work

    @property
    def steps(self) -> int:
        return self._solver.steps

    @property
    def forced_steps(self) -> bool:
        return self._solver.forced_steps

    def _at_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        coordinates = self._expansion @ self._design.polynomials
        return self.dynamics.at_points(coordinates, self.transforms, at_prior=self.workspace["at_prior"])

    def _move(self) -> None:
        times = self.workspace.interval
        inputs = np.asarray(times["inputs"])
        interval = Interval(float(times["start"]), float(times["stop"]), inputs, np.asarray(times["final_inputs"]))
        span = (float(times["piece_start"]), float(times["piece_stop"]))
        self._solver.work += _FIT_WORK * self._expansion.size * len(self._design.weights)
        self._solver.tolerance = self.workspace.control["tolerance"]
        self._solver.work_limit = self.work_limit - self.workspace.work
        states, noise_cov = self._solver.advance(*self._at_nodes(), interval, span, self._design.weights)
        self._expansion[: len(states)] = self._design.fit(states)
        self.workspace.noise_cov[:] = noise_cov

    def _sense(self) -> None:
        readings = self._solver.observe(*self._at_nodes(), *self.workspace.known_at(0.0))
        self.workspace.readings[:] = self._design.fit(readings)
