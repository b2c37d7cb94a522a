"""The estimates of a whole record, collected row by row."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pcefilt.algebra.marginals import normal_quantile
from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.polynomials.quadrature import scattered_rule
from pcefilt.algebra.series.transforms import Transform
from pcefilt.forecasts.estimates import Estimates, Report, Tally
from pcefilt.forecasts.paths import Paths, Snapshot
from pcefilt.forecasts.state import State, moments_in_own_units, quantiles_in_own_units, quantiles_of_many
from pcefilt.modelling.timeline import Timeline
from pcefilt.numerics.check import Check
from pcefilt.runtime.errors import DivergenceError, ModelError

MAX_STORED_COEFFICIENTS = 500_000_000
_BLOCK_ROWS = 512

KNOT_SCORES = np.linspace(-4.0, 4.0, 129)
"""The normal scores of the quantiles that a forecast keeps without its expansions."""

TABLES: tuple[str, ...] = ("times", "means", "stds", "centres", "spreads", "innovations", "innovation_stds", "report")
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
    as_stated : bool
        Whether it is a forecast whose discretisation the user fixed.
    paths : Paths or None
        What the rows after the prior's time are, where their series are only projections.
    knots : (len(KNOT_SCORES), rows, variables) array or None
        Quantiles that were kept in place of the expansions.
    start : State or None
        The posterior at the prior's time, if the record was smoothed. It is then the first row of any `paths`.
    modes : (modes, 1 + variables) array or None
        The probability of each mode of a posterior at nodes, and its medians at the start.
    timeline : Timeline or None
        The inputs and events of the run, which reports these rows. A history has it once it is part of a result.
    sensor_limit : float
        That of a gate by sensor, in stds of an innovation. It tells which readings of a rejected row were left out.
    peers : int
        How many experiments are tested for doubts together. Each test is that much less apt to a false alarm.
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
    check: Check = field(default_factory=Check)
    as_stated: bool = False
    paths: Paths | None = None
    knots: np.ndarray | None = None
    start: State | None = None
    modes: np.ndarray | None = None
    timeline: Timeline | None = None
    sensor_limit: float = math.inf
    peers: int = 1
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

    def close(self, coefficients: np.ndarray, means: np.ndarray, stds: np.ndarray) -> None:
        """Take all rows at once."""
        self.coefficients[:], self.means[:], self.stds[:] = coefficients, means, stds
        self.centres[:], self.spreads[:] = moments_in_own_units(self.coefficients, self.basis, ())
        self.innovations[:] = self.innovation_stds[:] = np.nan
        self.tally.rows = len(self.times)

    def with_last_row_only(self, keep_quantiles: bool) -> History:
        """Without the expansions and the tabulated paths of the other rows."""
        from scipy.special import ndtr

        thinned = replace(self, coefficients=self.coefficients[-1:].copy())
        if keep_quantiles and (self.paths is None or self.paths.holds_tables):
            thinned.knots, thinned.paths = self.quantiles(ndtr(KNOT_SCORES)), self.paths and self.paths.only(-1)
        return thinned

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
            state = self.state_of(float(self.times[row]), coefficients)
            if state.time == self.prior.time and self.start is None and (self.paths or self.prior.snapshot):
                state = replace(self.prior, shared_germs=self.prior.latent.germs)
            elif self.paths is not None:
                state = replace(
                    state, snapshot=Snapshot(self.paths, row - len(self.times), self.means[row], self.stds[row])
                )
            if self.timeline is not None:
                state = replace(state, setting=self.timeline.setting(self.timeline.reported[row]))
            self._states[row] = state
        return self._states[row]

    def open_with(self, coefficients: np.ndarray, moments: np.ndarray | None = None) -> None:
        """Set the `start`. With `paths`, it needs its means and stds."""
        self.start = replace(self.state_of(self.prior.time, coefficients), setting=self.prior.setting)
        if self.paths is not None and moments is not None:
            self.start = replace(self.start, snapshot=Snapshot(self.paths, -1 - len(self.times), *moments))

    def state_of(self, time: float, coefficients: np.ndarray) -> State:
        transforms = self.prior.transforms if time == self.prior.time else self.transforms
        return State(
            time, self.prior.names, coefficients, self.basis, transforms, self.shared_germs, self.prior._inherited
        )

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """``(probabilities, rows, variables)`` quantiles in the user's units."""
        if self.knots is not None:
            place = np.interp(normal_quantile(probabilities), KNOT_SCORES, np.arange(len(KNOT_SCORES)))
            below = np.minimum(place.astype(int), len(KNOT_SCORES) - 2)
            return self.knots[below] + (place - below)[:, None, None] * (self.knots[below + 1] - self.knots[below])
        if self.paths is not None:
            moved = self.paths.quantiles(probabilities)
            if moved.shape[1] > len(self.times):  # they begin at the prior's time
                return moved[:, 1:]
            unmoved = np.repeat(self.prior.quantiles(probabilities)[:, None], len(self.times) - moved.shape[1], axis=1)
            return np.concatenate([unmoved, moved], axis=1)
        series, basis = self.coefficients, self.basis
        if not self.stores_expansions:  # the coordinates then count as Gaussian
            series, basis = np.stack([self.centres, self.spreads], axis=-1), total_degree_basis((HERMITE,), 1)
        quantiles = np.empty((len(probabilities), *self.means.shape))
        for block, transforms in self._blocks(slice(0, len(self.times))):
            of_block = quantiles_of_many if len(self.times) > _BLOCK_ROWS else quantiles_in_own_units
            quantiles[:, block] = of_block(series[block], basis, transforms, probabilities)
        if len(self.times) > _BLOCK_ROWS and self.stores_expansions:  # the very numbers of the summary
            quantiles[:, -1] = self.state_of(float(self.times[-1]), series[-1]).quantiles(probabilities)
        return quantiles

    def quantiles_at(self, probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The same for some rows, in order."""
        if len(rows) == len(self.times) or self.knots is not None or (self.paths and not self.stores_expansions):
            return self.quantiles(probabilities)[:, rows]
        if self.paths is not None:
            return np.stack([self.state(row).quantiles(probabilities) for row in rows], axis=1)
        tables = {name: getattr(self, name)[rows] for name in TABLES}
        coefficients = self.coefficients[rows] if self.stores_expansions else self.coefficients
        return replace(self, coefficients=coefficients, **tables).quantiles(probabilities)

    def scattered(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The ``(rows, variables, count)`` values at the points of `State.scattered`."""
        points = scattered_rule(self.basis.families, count)[0]
        if self.paths is not None or not self.stores_expansions:
            return np.array([[*self.state(row).scattered(count).values()] for row in rows])
        return self.series_at(rows, points)

    def series_at(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the ``(rows, variables, points)`` values of the stored expansions, in the user's units."""
        values = self.basis.sum_series(self.coefficients[rows], points)
        moved = self.times[rows] > self.prior.time
        for own, transforms in ((~moved, self.prior.transforms), (moved, self.transforms)):
            for column, transform in enumerate(transforms):
                if not transform.is_identity:
                    values[own, column] = transform(values[own, column])
        return values
