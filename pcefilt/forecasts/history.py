"""The estimates of a whole record, collected row by row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.polynomials.germs import Germ, excluding
from pcefilt.algebra.polynomials.quadrature import normal_cdf, normal_quantile
from pcefilt.algebra.representations.concatenation import concatenated
from pcefilt.algebra.representations.distribution import Distribution, WeightedNodes
from pcefilt.algebra.representations.mixture import Mixture
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.pushforward import Pushforward
from pcefilt.algebra.representations.row_germs import RowGerms
from pcefilt.algebra.representations.series import LONG_SERIES, Series
from pcefilt.algebra.series.cells import Cells
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.estimates import Estimates, Report, Tally
from pcefilt.forecasts.path_maps import ModelRuns
from pcefilt.forecasts.route import Route
from pcefilt.forecasts.state import ModelState
from pcefilt.modelling.timeline import Timeline
from pcefilt.numerics.check import Check
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.errors import DivergenceError, ModelError
from pcefilt.runtime.wording import worded

MAX_STORED_COEFFICIENTS = 500_000_000
"""A history with more coefficients than this, which is 4 GB, is refused."""

KNOT_SCORES = np.linspace(-4.0, 4.0, 129)
"""The normal scores of the quantiles that a forecast keeps without its expansions."""

TABLES: tuple[str, ...] = ("times", "means", "stds", "centres", "spreads", "innovations", "innovation_stds", "report")
"""The arrays of a history that have a row for each time."""

FILTERED_ROWS = (
    "A filter's estimates at different times rest on different data, so they have no joint distribution and cannot "
    "be combined. Use pf.smooth, which estimates every time from all the data."
)

OTHER_DATA = (
    "One of these variables is an estimate, and the other belongs to its prior or to an earlier fit that it continues. "
    "They rest on different data, so they have no joint distribution and cannot be combined. Compare their means and "
    "stds, or use pf.smooth on all the data, whose `initial`, `at` and `final` can be combined."
)

_FROM_A_PROJECTION = (
    "This forecast is a series, but starts from values at nodes, of which it has only the projection. So it cannot be "
    "combined with the variables of that start. Leave out degree= and the propagator, or raise max_runs."
)

_ON_A_BOUND = 1e-3
"""A variable counts as on its bound within this share of the range that it has covered."""


@dataclass(eq=False)
class History:
    """Tables with a row for each time, and the expansions of all rows or of the last alone.

    Attributes
    ----------
    prior : ModelState
        Rows at its time are in its coordinates, and later ones in those of `transforms`.
    germs : RowGerms
        Its row 0 is the `start`, so the germs of row k of the tables are its row k + 1.
    means, stds, centres, spreads : (rows, variables) arrays
        The moments in the user's units, and in the coordinates.
    function : Distribution or None
        The true distribution of the rows, where their series are only projections. It leaves out the `unmoved` rows,
        and has only the last row if there are `knots`.
    mixtures : dict
        The Gaussian sum of each row of a filter that is one, as far as the expansions are kept.
    unmoved : int
        How many of the first rows of a forecast are its prior.
    given : mapping
        The variables that are the prior's in every row.
    route : Route or None
        The route of a forecast, if a later one can take it again from its start.
    knots : (len(KNOT_SCORES), rows, variables) array or None
        Quantiles that were kept in place of the expansions.
    start : ModelState or None
        The posterior at the prior's time, if the record was smoothed.
    modes : (modes, 1 + variables) array or None
        The probability of each mode of a posterior at nodes, and its medians at the start.
    as_stated : bool
        Whether it is a forecast whose discretisation the user fixed.
    timeline : Timeline or None
        The inputs and events of the run, which reports these rows. A history has it once it is part of a result.
    sensor_limit : float
        The limit of a gate by sensor, in stds of an innovation. It tells which readings of a row were left out.
    peers : int
        How many experiments are tested for doubts together. Each test is that much less apt to a false alarm.
    why_apart : str
        The error message for a user who combines a row with a prior that it has no joint distribution with.
    """

    prior: ModelState
    basis: Basis
    transforms: tuple[Transform, ...]
    germs: RowGerms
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
    check: Check = field(default_factory=Check)
    function: Distribution | None = None
    mixtures: dict[int, Components] = field(default_factory=dict)
    unmoved: int = 0
    given: Mapping[str, RandomVariable] = field(default_factory=dict)
    route: Route | None = None
    knots: np.ndarray | None = None
    start: ModelState | None = None
    modes: np.ndarray | None = None
    as_stated: bool = False
    timeline: Timeline | None = None
    sensor_limit: float = math.inf
    peers: int = 1
    why_apart: str = OTHER_DATA

    @classmethod
    def empty(
        cls,
        prior: ModelState,
        basis: Basis,
        transforms: tuple[Transform, ...],
        times: np.ndarray,
        sensors: int,
        store: bool,
    ) -> History:
        """Allocate all rows. Until `germs` is replaced, the rows have no joint distribution, as in a filter."""
        rows = len(times)
        variables = len(transforms)
        if store and rows * variables * basis.size > MAX_STORED_COEFFICIENTS:
            raise ModelError(
                f"Storing {rows:,} rows of {variables:,} variables on {basis.size:,} terms is past the limit of "
                f"{MAX_STORED_COEFFICIENTS:,} numbers. Pass "
                f"{worded(python='store_expansions=False', command='--no-expansions')}, or lower the degree."
            )
        arrays: dict[str, Any] = {name: np.empty((rows, variables)) for name in ("means", "stds", "centres", "spreads")}
        arrays |= {name: np.empty((rows, sensors)) for name in ("innovations", "innovation_stds")}
        arrays["coefficients"] = np.empty((rows if store else 1, variables, basis.size))
        germs = RowGerms(own_families=basis.families, reason=FILTERED_ROWS)
        return cls(prior, basis, transforms, germs, times, report=Report.array(rows), tally=Tally.new(), **arrays)

    @property
    def done(self) -> int:
        """The number of complete rows."""
        return int(self.tally.rows)

    @property
    def stores_expansions(self) -> bool:
        """Whether the expansions of all rows are kept, and not only that of the last."""
        return len(self.coefficients) == len(self.times)

    def add(self, estimates: Estimates) -> None:
        """Take the complete rows of `estimates` as the next ones, up to any that overflows in the user's units."""
        first = self.done
        offered = slice(first, first + estimates.done)
        with np.errstate(over="ignore", invalid="ignore"):
            series = self._series(estimates.coefficients[: estimates.done], self.times[offered])
            self.means[offered], self.stds[offered] = series.moments()
            mixtures = {first + row: each for row, each in estimates.mixtures.items() if row < estimates.done}
            if mixtures and not all(each.is_identity for each in self.transforms + self.prior.series.transforms):
                places = list(mixtures)
                self.means[places], self.stds[places] = self._mixture(mixtures).moments()
        overflows = np.argwhere(~np.isfinite(self.stds[offered]))
        new = estimates.select(slice(overflows[0, 0] if len(overflows) else estimates.done))
        rows = slice(first, first + new.done)
        self.innovations[rows] = new.innovations
        self.innovation_stds[rows] = new.innovation_stds
        self.report[rows] = new.report
        self.centres[rows], self.spreads[rows] = Series.plain(self.basis, new.coefficients).coordinate_moments()
        if self.stores_expansions:
            self.coefficients[rows] = new.coefficients
        elif new.done:
            self.coefficients[0] = new.coefficients[-1]
            self.mixtures = {}
        oldest = rows.stop - len(self.coefficients)
        self.mixtures |= {row: each for row, each in mixtures.items() if oldest <= row < rows.stop}
        self.tally = new.tally
        self.tally.rows = rows.stop
        if len(overflows):
            raise self._overflow(overflows[0, 1], float(self.times[rows.stop]))

    def _overflow(self, place: int, time: float) -> DivergenceError:
        """Return the error for a variable whose moments overflow at `time`, with its likeliest cause."""
        cause = "a prior is wide enough to reach values at which the model blows up: narrow it, or measure more often"
        transform = self.transforms[place]
        if self.done and not transform.is_identity:
            median = transform(self.centres[self.done - 1, place])
            distance = min(abs(median - transform.lower), abs(median - transform.upper))
            if distance < _ON_A_BOUND * np.ptp(self.means[: self.done, place]):
                cause = "it has run onto its bound, where the data say nothing of its logarithm: drop that bound"
        return DivergenceError(f"The estimate of {self.prior.names[place]!r} overflows. Most likely {cause}.", time)

    def close(self, coefficients: np.ndarray, moments: Moments) -> None:
        """Fill all rows at once with these `coefficients` and `moments`, and with no innovations."""
        self.coefficients[:] = coefficients
        self.means[:], self.stds[:] = moments
        self.centres[:], self.spreads[:] = Series.plain(self.basis, self.coefficients).coordinate_moments()
        self.innovations[:] = np.nan
        self.innovation_stds[:] = np.nan
        self.tally.rows = len(self.times)

    def open_with(
        self, coefficients: np.ndarray, function: Distribution | None = None, moments: Moments | None = None
    ) -> None:
        """Set the `start`. If its series is only a projection, it needs its `function` and the `moments` of that."""
        start = self._state_of(-1, self.prior.time, coefficients)
        self.start = replace(start, setting=self.prior.setting, function=function, function_moments=moments)

    def set_function(self, function: Distribution) -> None:
        """Set the `function` of a forecast. A prior that a file cannot hold is tabulated at the same nodes, if any."""
        self.function = function
        prior = self.prior.function
        if isinstance(function, WeightedNodes) and prior is not None and prior.cells is None:
            nodes = Cells(prior.families, function.nodes.points[: len(prior.families)], function.weights)
            self.prior = replace(self.prior, function=prior.sample_at(nodes).with_fitted_cells())

    def start_from_projection(self) -> None:
        """Replace the prior of a forecast by its series, on germs that cannot be combined with the prior's own."""
        # Forecasts from the same germs get the same new ones, so that experiments keep what they share.
        germs = tuple([replace(germ, origin=germ.origin + 1, isolation=None) for germ in self.prior.germs])
        germs = excluding(germs, self.prior.germs, _FROM_A_PROJECTION)
        self.prior = replace(self.prior, germs=germs, function=None, function_moments=None, given={})
        self.germs = replace(self.germs, shared=germs)

    def apart_from_prior(self, germs: tuple[Germ, ...]) -> tuple[Germ, ...]:
        """Mark the germs of some rows, if they are estimates that have no joint distribution with the prior."""
        prior = self.prior.germs
        if self.germs.shared[: len(prior)] == prior:
            return germs
        return excluding(germs, prior, self.why_apart)

    def so_far(self) -> History:
        """Return a history of the complete rows alone."""
        tables = {name: getattr(self, name)[: self.done] for name in TABLES}
        return replace(self, coefficients=self.coefficients[: self.done], **tables)

    def with_last_row_only(self, keep_quantiles: bool) -> History:
        """Return the history with the expansion of its last row alone, and optionally some quantiles of every row."""
        thinned = replace(self, coefficients=self.coefficients[-1:].copy())
        is_run_again = isinstance(self.function, Pushforward) and isinstance(self.function.function, ModelRuns)
        if keep_quantiles and not is_run_again:
            thinned.knots = self.quantiles(normal_cdf(KNOT_SCORES))
            thinned.function = None if self.function is None else self.function.row(-1).table()
            thinned.given = {}
        return thinned

    @property
    def distribution(self) -> Distribution:
        """The distribution of the last rows, as far back as it was kept. Each row is a function of its own germs."""
        kept = self.function
        if kept is None:
            dropped = len(self.times) - len(self.coefficients)
            first = max(self.unmoved, dropped)
            kept = self._series(self.coefficients[first - dropped :], self.times[first:])
            if self.mixtures:
                kept = self._with_mixtures(kept, first)
        if kept.row_count + self.unmoved < len(self.times):
            return kept
        return concatenated([self.prior.distribution.take(np.zeros(self.unmoved, dtype=int)), kept])

    def _series(self, coefficients: np.ndarray, times: np.ndarray, basis: Basis | None = None) -> Distribution:
        """Return the distribution of the expansions at some `times`, each in the coordinates of its time."""
        basis = basis or self.basis
        at_prior, later = np.split(coefficients, [np.searchsorted(times, self.prior.time, side="right")])
        return concatenated(
            [Series(basis, at_prior, self.prior.series.transforms), Series(basis, later, self.transforms)]
        )

    def _mixture(self, sums: Mapping[int, Components]) -> Distribution:
        """Return the distribution of the Gaussian sums of some rows, each in the coordinates of its time."""
        parts = groupby(sums, lambda row: self._transforms_at(self.times[row]))
        germs = len(self.basis.families)
        return concatenated([Mixture(tuple(sums[row] for row in rows), own, germs) for own, rows in parts])

    def _with_mixtures(self, series: Distribution, first: int) -> Distribution:
        """Put the Gaussian sums in place of the `series` of their rows. That begins at the row `first`."""
        parts = []
        for is_sum, run in groupby(range(first, len(self.times)), self.mixtures.__contains__):
            rows = list(run)
            if is_sum:
                parts.append(self._mixture({row: self.mixtures[row] for row in rows}))
            else:
                parts.append(series.take(np.array(rows) - first))
        return concatenated(parts)

    def _transforms_at(self, time: float) -> tuple[Transform, ...]:
        return self.prior.series.transforms if time == self.prior.time else self.transforms

    def state(self, row: int) -> ModelState:
        """Return the state of one row. Row -1 is that at the prior's time."""
        if row < 0:
            return self.start or self.prior
        last = len(self.times) - 1
        if not self.stores_expansions and row != last:
            raise ModelError("Only the final expansion was kept. Run again with store_expansions=True.")
        if row < self.unmoved:
            state = self.prior
        else:
            state = self._state_of(row, float(self.times[row]), self.coefficients[row - last - 1])
        if row >= self.unmoved and self.function is not None:
            moments = Moments(self.means[row], self.stds[row])
            state = replace(state, function=self.function.row(row - last - 1), function_moments=moments)
        if row in self.mixtures:
            state = replace(state, function=self._mixture({row: self.mixtures[row]}))
        if self.timeline is None:
            return state
        return replace(state, setting=self.timeline.setting(self.timeline.reported[row]))

    def _state_of(self, row: int, time: float, coefficients: np.ndarray) -> ModelState:
        return ModelState(
            time=time,
            names=self.prior.names,
            germs=self.apart_from_prior(self.germs.of_row(row + 1)),
            origin=self.prior.later_origin,
            expansion=Series(self.basis, coefficients[None], self._transforms_at(time)),
            given=self.given,
        )

    def quantiles(self, probabilities: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the ``(probabilities, rows, variables)`` quantiles of all rows, or of some that are in order."""
        rows = np.arange(len(self.times)) if rows is None else rows
        if self.knots is not None:
            return _interpolated(self.knots[:, rows], probabilities)
        distribution = self.distribution
        if distribution.row_count < len(self.times):  # The coordinates then count as Gaussian.
            coefficients = np.stack([self.centres, self.spreads], axis=-1)
            gaussian = self._series(coefficients, self.times, total_degree_basis((HERMITE,), 1))
            return gaussian.take(rows).quantiles(probabilities)
        quantiles = distribution.take(rows).quantiles(probabilities)
        if self.function is None and len(rows) > LONG_SERIES:  # The last row has the very numbers of the summary.
            quantiles[:, -1:] = distribution.take(rows[-1:]).quantiles(probabilities)
        return quantiles


def _interpolated(knots: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return quantiles between those at the `KNOT_SCORES`."""
    places = np.interp(normal_quantile(probabilities), KNOT_SCORES, np.arange(len(KNOT_SCORES)))
    below = np.minimum(places.astype(int), len(KNOT_SCORES) - 2)
    return knots[below] + (places - below)[:, None, None] * (knots[below + 1] - knots[below])
