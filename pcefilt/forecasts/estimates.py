"""The arrays that a method fills in, with a row for each row of data."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.structs import Struct


class Report(Struct):
    """How one row went. `Result.diagnostics` explains the fields."""

    nis: float = math.nan
    log_likelihood: float
    iterations: int
    converged: bool = True
    lag: int
    nonlinear_share: float
    rejected: bool
    inflation: float = 1.0
    dropped_variance: float
    components: int = 1
    unresolved: float


class Tally(Struct):
    """Counts the rows and the runs of the model since the start."""

    rows: int  # The number of complete rows.
    model_runs: int
    forced_steps: bool  # Whether any step went without error control.


class Effort(Protocol):
    """A solver or a projection, which counts its steps and notes whether any was forced."""

    @property
    def steps(self) -> int: ...

    @property
    def forced_steps(self) -> bool: ...


class Estimates(NamedTuple):
    """Posteriors in Gaussian coordinates, with the evidence on how well they fit.

    Attributes
    ----------
    coefficients : (rows, variables, terms) array
    innovations, innovation_stds : (rows, sensors) arrays
        Each measurement minus its forecast, and the forecast's std with noise. They are NaN where nothing was measured.
    report : (rows,) array of Report
    mixtures : mapping
        The Gaussian sum of each row that is one. The coefficients then have only its moments.
    """

    coefficients: np.ndarray
    innovations: np.ndarray
    innovation_stds: np.ndarray
    report: np.ndarray
    tally: Tally
    mixtures: Mapping[int, Components] = {}

    @classmethod
    def empty(cls, rows: int, variables: int, terms: int, sensors: int) -> Estimates:
        """Allocate the arrays for some rows, of which none is complete."""
        unmeasured = np.full((rows, sensors), np.nan)
        return cls(np.zeros((rows, variables, terms)), unmeasured, unmeasured.copy(), Report.array(rows), Tally.new())

    @property
    def done(self) -> int:
        """The number of complete rows."""
        return int(self.tally.rows)

    def select(self, rows: slice | np.ndarray) -> Estimates:
        """Return some rows, which must be complete, without their mixtures."""
        report = self.report[rows]
        tally = copy.copy(self.tally)
        tally.rows = len(report)
        return Estimates(self.coefficients[rows], self.innovations[rows], self.innovation_stds[rows], report, tally)

    def note_effort(self, effort: Effort) -> None:
        """Put into the tally how the model has been run so far."""
        self.tally.model_runs = effort.steps
        self.tally.forced_steps = effort.forced_steps
