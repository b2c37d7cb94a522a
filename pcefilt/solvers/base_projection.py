"""The interface that carries an expansion through a model, on one basis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.series.transforms import Transform
from pcefilt.runtime.errors import DivergenceError
from pcefilt.solvers.solver import Interval
from pcefilt.solvers.starts import with_starts
from pcefilt.solvers.stepping import flow
from pcefilt.solvers.stepping.context import DONE, FAILED_IN_PYTHON
from pcefilt.solvers.stepping.noise_germs import advance_with_noise
from pcefilt.solvers.workspace import Workspace, weakly


class Projection:
    """Moves an expansion through time and predicts its readings. Compiled filters call it through `workspace`.

    An expansion has a row for each variable of the dynamics and a column for each term of `basis`. A parameter is in
    the coordinate of its transform, such as the logarithm for a lognormal prior. A state is too while ``at_prior``, and
    from then on in that of its *link*, the transform that keeps it within its bounds. If the model has process noise,
    the last germs, one for each state, are Hermite germs that take it up.

    Attributes
    ----------
    method : str
        What really runs: "Galerkin projection", "quadrature" or "regression".
    work_limit : float
        The `work` past which `advance` stops with a `DivergenceError`.
    """

    method: str

    def __init__(
        self, workspace: Workspace, basis: Basis, transforms: Sequence[Transform], move: Callable[..., int]
    ) -> None:
        self.workspace = workspace
        self.dynamics = workspace.dynamics
        self.links = self.dynamics.links
        self.basis = basis
        self.transforms = tuple(transforms)
        self.work_limit = math.inf
        self._expansion = np.zeros((len(transforms), basis.size))
        self._error = DivergenceError("")  # the last that Python code has raised for compiled code
        size = self.dynamics.process_noise.germs
        first_germ = len(basis.families) - size
        self._correlation = np.zeros((size, size))
        workspace.set(expansion=self._expansion)
        workspace.noise.set(column=1 + first_germ, powers=basis.indices[:, first_germ:], correlation=self._correlation)
        workspace.flow.set(move=move, advance=advance_with_noise if size else move)
        if self.dynamics.starts:
            workspace.flow.set(fill_starts=weakly(self._report, Projection._fill_starts))

    @property
    def work(self) -> float:
        """The effort so far, in the units of `Solver.work`."""
        return self.workspace.work

    @property
    def steps(self) -> int:
        """How often the model has been run over an interval at a point."""
        return 0

    @property
    def forced_steps(self) -> bool:
        """Whether steps were taken without error control."""
        return bool(self.workspace.control["forced_steps"])

    @property
    def pieces_needed(self) -> int:
        """The number of pieces in which the last interval had to take up its process noise."""
        return int(self.workspace.noise["pieces_needed"])

    @property
    def noise_correlation(self) -> np.ndarray:
        """The matrix E[new noise germs · old noise germsᵀ] of the last `advance`.

        It is zero in directions without variance, and empty if the model has no process noise.
        """
        return self._correlation.T.copy()

    def advance(
        self, expansion: np.ndarray, interval: Interval, *, at_prior: bool = False, pieces: int = 0
    ) -> np.ndarray:
        """Return the expansion at the end of an interval of positive length.

        Process noise is added in so many `pieces`. If that is zero, they are halved until the moments converge.
        """
        workspace = self.workspace
        self._expansion[:] = expansion
        workspace.set(at_prior=at_prior)
        workspace.noise.set(pieces=pieces, tracks_correlation=True)
        workspace.limit_work(self.work_limit)
        inputs = (interval.inputs, interval.final_inputs)
        status = flow.advance_from_python(workspace.record, interval.start, interval.stop, *inputs)
        if status != DONE:
            raise self.failure(interval.stop)
        return self._expansion.copy()

    def observe(self, expansion: np.ndarray, time: float, inputs: np.ndarray, *, at_prior: bool = False) -> np.ndarray:
        """Return the expansions of the sensors, then those of their noise variances if any is an expression."""
        self.link_sensors()
        self._expansion[:] = expansion
        self.workspace.set(at_prior=at_prior)
        if flow.observe_from_python(self.workspace.record, time, inputs) != DONE:
            raise self.failure(time)
        return self.workspace.readings.copy()

    def link_sensors(self) -> None:
        """Make ``flow.observe`` ready for compiled callers. Propagation alone never compiles the sensors."""

    def failure(self, time: float) -> DivergenceError:
        """Return the error for the last outcome."""
        self._error.time = time
        return self._error

    def _report(self, action: Callable[..., None]) -> None:
        """Run a method for compiled code. A failure becomes an outcome, so that a filter can try a narrower spread."""
        try:
            action(self)
            self.workspace.set(status=DONE)
        except DivergenceError as error:
            self._error = error
            self.workspace.set(status=FAILED_IN_PYTHON)

    def _fill_starts(self) -> None:
        """Put the initial values that follow from the parameters into the expansion."""
        time, inputs = self.workspace.known_at(0.0)
        self._expansion[:] = with_starts(self.dynamics, self._expansion, self.basis, self.transforms, time, inputs)
