"""The interfaces of a filter and of a smoother, and what they return."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.filters.moment_matching import narrowed_to, with_moments
from pcefilt.filters.problem import Problem
from pcefilt.forecasts.estimates import Effort, Estimates, Report, Tally
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components

Arrays = Mapping[str, np.ndarray]
_TABLES = ("beliefs", "shapes", "innovations", "innovation_stds", "report")


def with_prefix(prefix: str, arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Name the arrays of a part of a state, so that they can be saved beside those of the other parts."""
    return {prefix + name: np.asarray(array) for name, array in arrays.items()}


def without_prefix(prefix: str, arrays: Arrays) -> dict[str, np.ndarray]:
    """Return the arrays that `with_prefix` has named."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class Filtered(NamedTuple):
    """What a filter found at each of some rows, in the Gaussian coordinates. `Estimates` explains the diagnostics.

    Attributes
    ----------
    beliefs : (rows, variables, 1 + any) array
        The posterior's mean, and then a square root of its covariance. Without `shapes`, it is the expansion itself.
    shapes : (rows, variables, terms) array or None
        An expansion that has the posterior's skew, but not its moments.
    mixtures : dict or None
        The components of the posterior, for each row that has several.
    shapes_are_forecasts : bool
        Whether the `shapes` are from before the readings, so that most of their skew is not the posterior's.
    """

    beliefs: np.ndarray
    shapes: Any
    innovations: np.ndarray
    innovation_stds: np.ndarray
    report: np.ndarray
    tally: Tally
    mixtures: dict[int, Components] | None = None
    shapes_are_forecasts: bool = False

    @classmethod
    def empty(
        cls, rows: Rows, variables: int, columns: int, terms: int = 0, shapes_are_forecasts: bool = False
    ) -> Filtered:
        """Allocate beliefs with so many `columns`, and shapes if they have any `terms`."""
        count = len(rows.times)
        shapes = np.zeros((count, variables, terms)) if terms else None
        innovations = np.empty(rows.values.shape)
        innovations.fill(np.nan)
        beliefs = np.zeros((count, variables, columns))
        report = Report.array(count)
        return cls(beliefs, shapes, innovations, innovations.copy(), report, Tally.new(), None, shapes_are_forecasts)

    def copy_of_row(self, row: int) -> Filtered:
        """Return one row of a filter that has `shapes`."""
        tables: dict[str, Any] = {name: getattr(self, name)[row : row + 1].copy() for name in _TABLES}
        return self._replace(**tables, tally=Tally.new(), mixtures=None)

    def put(self, row: int, single: Filtered) -> None:
        """Complete a `row` with what another filter found at its `single` row."""
        for name in _TABLES:
            getattr(self, name)[row] = getattr(single, name)[0]
        self.tally.rows = row + 1

    def note_effort(self, effort: Effort) -> None:
        """Put into the tally how the model has been run so far."""
        if effort.steps or effort.forced_steps:  # Writing a record is slow beside a tracker's step.
            self.tally.model_runs = effort.steps
            self.tally.forced_steps = effort.forced_steps

    def estimates(self, basis: Basis, problem: Problem) -> Estimates:
        """Return the complete rows as expansions. This takes longer than a step, so it waits until it is needed."""
        done = slice(self.tally.rows)
        coefficients = self.beliefs[done]
        if self.shapes is not None:
            shapes = self.shapes[done]
            germs = len(basis.families)
            if self.shapes_are_forecasts:
                is_updated = self.report["iterations"][done, None, None] > 0
                shapes = np.where(is_updated, narrowed_to(shapes, coefficients, germs), shapes)
            coefficients = with_moments(shapes, coefficients, germs, problem.transforms)
        diagnostics = (self.innovations[done], self.innovation_stds[done], self.report[done])
        return Estimates(coefficients, *diagnostics, self.tally, self.mixtures or {})


class FilterState(Protocol):
    """All that a filter knows after some rows. It never changes, so any step can be taken again."""

    @property
    def basis(self) -> Basis:
        """The polynomials of its estimates."""

    def arrays(self) -> Arrays:
        """Return all that changes from row to row, for a file."""

    def restored(self, arrays: Arrays) -> Self:
        """Return the state of the same problem whose `arrays` these are."""


class Method(Protocol):
    """What `assimilate` and `Tracker` take as `method`."""

    def init(self, problem: Problem, time: float, inputs: np.ndarray) -> Any:
        """Return the `FilterState` of the prior, which holds at this `time` with these `inputs`."""

    def step(self, state: Any, rows: Rows) -> tuple[Any, Filtered]:
        """Assimilate a block of rows. An exception that stops it has the rows so far as its `filtered`."""


def keep_rows(error: BaseException, filtered: Filtered) -> None:
    """Attach the rows that were complete when `error` stopped a step."""
    vars(error)["filtered"] = filtered


class Smoothed(NamedTuple):
    """A smoother's estimates on a basis.

    `lag_covariances` returns the covariance of each row's coordinates with those of the row before, if it is known.
    """

    basis: Basis
    estimates: Estimates
    lag_covariances: Callable[[], np.ndarray] | None = None


class Smoother(Protocol):
    """What `smooth` takes as `method`. The first of the `rows` is at the prior's time and has no measurement."""

    def smooth(self, problem: Problem, rows: Rows) -> Smoothed: ...
