"""The steps of `GaussianSum` and `GaussNewton`: one Gaussian with a long window, and a sum wherever that is not enough.

The one Gaussian takes every row. At a row that it finds too curved, its belief before that row is split, and from then
on the sum is the answer. The sum ends once it has a single mode that the one Gaussian holds as well or better.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.filters.method import Arrays, Filtered, keep_rows
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_row import take_row
from pcefilt.filters.window import Window
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.errors import DivergenceError

# A skewness, half an excess kurtosis or a difference in stds of this size moves a quantile by about 0.1 std.
_NEARLY_GAUSSIAN = 0.25
UNRESOLVED = 0.3
"""If the components cannot follow this share of the posterior's shape, they have run out."""
_BEFORE_GAP = "before_gap_"


class SumState(NamedTuple):
    """What the filter knows after some rows.

    Attributes
    ----------
    window : Window
        That of the one Gaussian.
    tolerance : float
        The integrator's.
    components : Components or None
        The sum, while there is one.
    lead : float
        By how much the one Gaussian has had a higher log-likelihood than the sum, since they were the same. It is
        minus infinity while the sum goes on alone.
    is_too_coarse : bool
        Whether the window has had a reading that was far more precise than the pieces of a sum were straight.
    idle_rows : int
        How many of the last rows had no reading, no event and no new input. `before_gap` is the state before those.
    """

    filter: WindowFilter
    window: Window
    tolerance: float
    components: Components | None = None
    lead: float = 0.0
    is_too_coarse: bool = False
    idle_rows: int = 0
    before_gap: SumState | None = None

    @property
    def basis(self) -> Basis:
        return self.filter.basis

    @property
    def origin(self) -> Origin:
        newest = self.window.cursor.newest
        epoch = self.window.epochs[newest]
        return Origin(epoch["time"], self.window.inputs[newest], epoch["at_prior"])

    def arrays(self) -> Arrays:
        arrays = self.window.saved() | {
            "sum": np.array([self.tolerance, self.lead, self.is_too_coarse, self.idle_rows])
        }
        if self.components is not None:
            arrays |= self.components._asdict()
        if self.before_gap is not None:
            arrays |= {_BEFORE_GAP + name: array for name, array in self.before_gap.arrays().items()}
        return arrays

    def restored(self, arrays: Arrays) -> SumState:
        window = self.filter.smoothed(self.filter.blank.restored(arrays))
        tolerance, lead, is_too_coarse, idle_rows = arrays.get("sum", (self.tolerance, 0.0, False, 0))
        components = Components(arrays["weights"], arrays["gaussians"]) if "weights" in arrays else None
        earlier = {name.removeprefix(_BEFORE_GAP): arrays[name] for name in arrays if name.startswith(_BEFORE_GAP)}
        before_gap = self.restored(earlier) if earlier else None
        return SumState(
            self.filter, window, tolerance, components, lead, bool(is_too_coarse), int(idle_rows), before_gap
        )


def step(state: SumState, rows: Rows, resolution: Resolution) -> tuple[SumState, Filtered]:
    """Assimilate some rows.

    Many idle rows would push the last readings out of the window, and hide the curvature of the way across them. So
    they are only reported, and the row after them goes on from the state before them.
    """
    out = state.filter.empty_output(rows)._replace(mixtures={})
    try:
        for start, end in _gaps(state, rows):
            if start:
                state = _take_rows(_after_gap(state, rows, out), rows, out, start, resolution)
            before_gap = state.before_gap or state
            idle_rows = state.idle_rows + end - start
            state = _take_rows(state, rows, out, end, resolution)._replace(idle_rows=idle_rows, before_gap=before_gap)
        if out.tally.rows < len(rows.times):
            state = _take_rows(_after_gap(state, rows, out), rows, out, len(rows.times), resolution)
    except BaseException as error:
        keep_rows(error, out)
        raise
    return state, out


def _gaps(state: SumState, rows: Rows) -> list[tuple[int, int]]:
    """Return the start and the end of each run of idle rows that is long, or may be so with the rows around these."""
    limits = state.filter.limits
    is_idle = np.isnan(rows.values).all(axis=1)
    if limits.lag or limits.is_linear or not is_idle.any():
        return []
    held = np.vstack([state.origin.inputs, rows.inputs[:-1]])
    held[:, len(state.filter.problem.model.inputs) :] = 0.0  # These are the marks of events.
    is_idle &= (rows.inputs == held).all(axis=1)
    runs = np.flatnonzero(np.diff(is_idle, prepend=False, append=False)).reshape(-1, 2).tolist()
    longest = limits.thresholds.most_epochs_per_row
    return [(start, end) for start, end in runs if end - start > longest or start == 0 or end == len(is_idle)]


def _after_gap(state: SumState, rows: Rows, out: Filtered) -> SumState:
    """Return the state from which to take the next row, which is not idle."""
    if state.before_gap is None:
        return state
    model = state.filter.problem.model
    changes = rows.inputs[out.tally.rows] != state.origin.inputs
    is_ramp = model.interpolation == "linear" and changes[: len(model.inputs)].any()
    if is_ramp or state.idle_rows <= state.filter.limits.thresholds.most_epochs_per_row:
        return state._replace(idle_rows=0, before_gap=None)
    return state.before_gap


def _take_rows(state: SumState, rows: Rows, out: Filtered, stop: int, resolution: Resolution) -> SumState:
    filter = state.filter
    control = filter.system.workspace.control
    control.set(tolerance=state.tolerance)
    watches = resolution.components > 0 and filter.sees_curvature
    while out.tally.rows < stop:
        first = int(out.tally.rows)
        origin = state.origin
        if state.components is not None:
            window = None
            if state.lead > -math.inf:
                with suppress(DivergenceError):
                    window = filter.filter(state.window, rows, out, first + 1)
            state = _take_as_sum(state, window, origin, rows, out, first, resolution)
            continue
        window = filter.filter(state.window, rows, out, stop, watches)
        if not (watches and window.cursor.is_curved):
            state = state._replace(window=window)
            continue
        row = int(out.tally.rows) - 1
        belief = state.window.filtered[state.window.cursor.newest]
        if row > first:
            belief = out.beliefs[row - 1]
            origin = origin.after(rows, row - 1)
        state = state._replace(components=Components.single(belief), lead=0.0)
        state = _take_as_sum(state, window, origin, rows, out, row, resolution)
    return state._replace(tolerance=control["tolerance"])


def _take_as_sum(
    state: SumState, window: Window | None, origin: Origin, rows: Rows, out: Filtered, row: int, resolution: Resolution
) -> SumState:
    """Take a `row` by the sum. If the one Gaussian has taken it too, that is in `window` and in `out`."""
    filter = state.filter
    assert state.components is not None
    report = out.report[row]
    taken = rows.part(row, row + 1)
    if window is not None and not report.rejected:  # It has left out any repeats of a constraint.
        taken = taken._replace(values=window.values[window.cursor.newest, None])
    try:
        found = take_row(filter, state.components, origin, taken, resolution)
    except DivergenceError:
        if window is None or len(state.components.weights) > 1:
            out.tally.rows = row
            raise
        return state._replace(window=window, components=None)
    out.note_effort(filter.system)
    merged = found.components.merged()
    skew, excess = found.components.skew_and_excess()
    is_gaussian = max(np.abs(skew).max(), np.abs(excess).max() / 2) < _NEARLY_GAUSSIAN
    has_one_mode = len(found.components.modes()) == 1

    lead = -math.inf
    is_too_coarse = False
    thresholds = filter.limits.thresholds
    clear_lead = thresholds.clear_lead
    if window is not None and report.rejected == found.is_rejected:
        lead = state.lead + report.log_likelihood - found.log_likelihood
        forgets_errors = bool(filter.problem.model.diffusion)
        is_too_coarse = state.is_too_coarse or (not forgets_errors and found.median_error > thresholds.coarse_error)
        state = state._replace(is_too_coarse=is_too_coarse)
        is_too_coarse |= resolution.is_coarse and not forgets_errors and lead > -clear_lead
        if is_too_coarse and _overlap(out.beliefs[row], merged):
            # Such a sum keeps its early errors for good, which a long window does not. If it is narrower all round, the
            # tangents of its pieces have crossed, and that makes false modes too.
            has_crossed = _is_narrower(merged, out.beliefs[row]) and (has_one_mode or not window.cursor.is_curved)
            is_stuck_wide = np.any(_stds(out.beliefs[row]) > 2 * _stds(merged))
            if has_crossed or (is_gaussian and has_one_mode and not is_stuck_wide):
                return state._replace(window=window, components=None)
        is_near = (is_gaussian or not window.cursor.is_curved) and _is_near(out.beliefs[row], merged)
        was_split = len(found.parts[-1].ratios) > 1
        is_as_good = lead > -clear_lead and (is_near or not was_split) and found.unresolved < UNRESOLVED
        if (is_as_good or lead > clear_lead) and has_one_mode:
            if lead > clear_lead:
                report.log_likelihood += state.lead
            elif was_split:  # The sum knows better how likely the readings were.
                found.write_fit(out, row)
            return state._replace(window=window, components=None)

    found.write(out, row)
    if is_too_coarse and window is not None and not (is_gaussian and has_one_mode):
        return state._replace(window=window, components=found.components, lead=lead)
    state = state._replace(is_too_coarse=False)
    # Where the sum leaves no error beside the noise, a long window has nothing to add.
    is_sharp = found.error > resolution.error
    if is_sharp and window is not None and lead > -clear_lead and not (is_gaussian and lead <= 0):
        return state._replace(window=window, components=found.components, lead=lead)
    window = filter.start(merged, origin.after(rows, row))
    if is_gaussian and has_one_mode:
        return state._replace(window=window, components=None)
    return state._replace(window=window, components=found.components, lead=0.0 if is_sharp else -math.inf)


def _stds(gaussian: np.ndarray) -> np.ndarray:
    """Return the std of each variable, or else what rounding may leave of it."""
    return np.linalg.norm(gaussian[:, 1:], axis=1) + 1e-8 * np.abs(gaussian[:, 0])


def _overlap(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.all(np.abs(first[:, 0] - second[:, 0]) <= 3 * np.maximum(_stds(first), _stds(second))))


def _is_narrower(first: np.ndarray, second: np.ndarray) -> bool:
    varies = second[:, 1:].any(axis=1)
    return bool(np.all(_stds(first)[varies] < 0.95 * _stds(second)[varies]))


def _is_near(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two Gaussians have nearly the same mean and std in each variable."""
    differences = np.abs([first[:, 0] - second[:, 0], _stds(first) - _stds(second)])
    return bool(np.all(differences <= _NEARLY_GAUSSIAN * _stds(second)))
