"""The estimates of a whole record, collected row by row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.series.transforms import Transform
from pcefilt.errors import DivergenceError, ModelError
from pcefilt.timeline.estimates import Estimates, Report, Tally
from pcefilt.timeline.state import State, moments_in_own_units, quantiles_in_own_units

MAX_STORED_COEFFICIENTS = 500_000_000
_BLOCK_ROWS = 512

TABLES = ("times", "means", "stds", "centres", "spreads", "innovations", "innovation_stds", "report")
"""The arrays of a history that have a row per time."""


@dataclass(eq=False)
class History:
    """Tables with a row per time, and the expansions of all rows or of the last alone.

    Attributes
    ----------
    prior : State
        Rows at its time are in its coordinates; later ones in those of `transforms`.
    means, stds, centres, spreads : (rows, variables) arrays
        The moments in the user's units, and in the coordinates.
    shared_germs : tuple of Germ
        The first germs of the basis, if they mean the same at all times.
    """

    prior: State
    basis: Basis
    transforms: tuple[Transform, ...]
    times: np.ndarray
    means: np.ndarray
    stds: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray
    innovations: np.ndarray
    innovation_stds: np.ndarray
    report: np.ndarray
    coefficients: np.ndarray
    tally: Tally
    shared_germs: tuple[Germ, ...] = ()
    _states: dict[int, State] = field(default_factory=dict, init=False)

    @classmethod
    def empty(
        cls,
        prior: State,
        basis: Basis,
        transforms: tuple[Transform, ...],
        times: np.ndarray,
        sensors: int,
        store: bool,
    ) -> History:
        rows, variables = len(times), len(transforms)
        if store and rows * variables * basis.size > MAX_STORED_COEFFICIENTS:
            raise ModelError(
                f"Storing {rows:,} rows of {variables:,} variables on {basis.size:,} terms is past the limit of "
                f"{MAX_STORED_COEFFICIENTS:,} numbers. Pass store_expansions=False, or lower the degree."
            )
        widths = (*[variables] * 4, sensors, sensors)
        arrays: dict[str, Any] = {
            name: np.empty((rows, width)) for name, width in zip(TABLES[1:-1], widths, strict=True)
        }
        arrays["coefficients"] = np.empty((rows if store else 1, variables, basis.size))
        return cls(prior, basis, transforms, times, report=Report.array(rows), tally=Tally.new(), **arrays)

    @property
    def done(self) -> int:
        return int(self.tally.rows)

    @property
    def stores_expansions(self) -> bool:
        return len(self.coefficients) == len(self.times)

    def add(self, estimates: Estimates) -> None:
        """Take the complete rows of `estimates` as the next ones, up to any that overflows in the user's units."""
        first = self.done
        offered = slice(first, first + estimates.done)
        for block, transforms in self._blocks(offered):
            coefficients = estimates.coefficients[block.start - first : block.stop - first]
            with np.errstate(over="ignore", invalid="ignore"):
                self.means[block], self.stds[block] = moments_in_own_units(coefficients, self.basis, transforms)
        overflows = np.argwhere(~np.isfinite(self.stds[offered]))
        new = estimates.select(slice(overflows[0, 0] if len(overflows) else estimates.done))
        rows = slice(first, first + new.done)
        self.innovations[rows], self.innovation_stds[rows] = new.innovations, new.innovation_stds
        self.report[rows] = new.report
        self.centres[rows], self.spreads[rows] = moments_in_own_units(new.coefficients, self.basis, ())
        if self.stores_expansions:
            self.coefficients[rows] = new.coefficients
        elif new.done:
            self.coefficients[0] = new.coefficients[-1]
        self.tally, new.tally.rows = new.tally, rows.stop
        if len(overflows):
            raise self._overflow(overflows[0, 1], float(self.times[rows.stop]))

    def _overflow(self, column: int, time: float) -> DivergenceError:
        cause = "a prior is wide enough to reach values at which the model blows up: narrow it, or measure more often"
        if self.done and not self.transforms[column].is_identity:
            transform, last = self.transforms[column], self.done - 1
            gaps = [abs(transform(self.centres[last, column]) - bound) for bound in (transform.lower, transform.upper)]
            if min(gaps) < 1e-3 * np.ptp(self.means[: self.done, column]):
                cause = "it has run onto its bound, where the data say nothing of its logarithm: drop that bound"
        return DivergenceError(f"The estimate of {self.prior.names[column]!r} overflows. Most likely {cause}.", time)

    def _blocks(self, rows: slice) -> list[tuple[slice, tuple[Transform, ...]]]:
        """`rows` in blocks of bounded size that each have one set of transforms."""
        moved = int(np.clip(np.searchsorted(self.times, self.prior.time, side="right"), rows.start, rows.stop))
        parts = ((rows.start, moved, self.prior.transforms), (moved, rows.stop, self.transforms))
        return [
            (slice(start, min(start + _BLOCK_ROWS, stop)), transforms)
            for first, stop, transforms in parts
            for start in range(first, stop, _BLOCK_ROWS)
        ]

    def so_far(self) -> History:
        """The complete rows."""
        tables = {name: getattr(self, name)[: self.done] for name in TABLES}
        return replace(self, coefficients=self.coefficients[: self.done], **tables)

    def state(self, row: int) -> State:
        """The state of one row; asked again, it is the same random variable."""
        if row not in self._states:
            if not self.stores_expansions and row != len(self.times) - 1:
                raise ModelError("Only the final expansion was kept. Run again with store_expansions=True.")
            coefficients = self.coefficients[row if self.stores_expansions else 0]
            self._states[row] = self.state_of(float(self.times[row]), coefficients)
        return self._states[row]

    def state_of(self, time: float, coefficients: np.ndarray) -> State:
        transforms = self.prior.transforms if time == self.prior.time else self.transforms
        return State(
            time, self.prior.names, coefficients, self.basis, transforms, self.shared_germs, self.prior._inherited
        )

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """``(probabilities, rows, variables)`` quantiles in the user's units."""
        series, basis = self.coefficients, self.basis
        if not self.stores_expansions:  # the coordinates then count as Gaussian
            series, basis = np.stack([self.centres, self.spreads], axis=-1), total_degree_basis((HERMITE,), 1)
        quantiles = np.empty((len(probabilities), *self.means.shape))
        for block, transforms in self._blocks(slice(0, len(self.times))):
            quantiles[:, block] = quantiles_in_own_units(series[block], basis, transforms, probabilities)
        return quantiles
