"""The steps of `GaussianSum` and `GaussNewton`: one Gaussian with a long window, and a sum wherever that is not enough.

The window takes the rows until it finds one too curved. Its belief before that row is then split, and a `RunningSum`
takes over until one Gaussian is enough again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.filters.method import Arrays, Filtered, keep_rows, with_prefix, without_prefix
from pcefilt.filters.pieces import probe
from pcefilt.filters.rivals import Rival, take_row_by_each
from pcefilt.filters.running_sum import RunningSum
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.window import Window
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components

_BEFORE_GAP = "before_gap_"


class SumState(NamedTuple):
    """What the filter knows after some rows.

    Attributes
    ----------
    belief : Window or RunningSum
        The window of one Gaussian, or a sum while one is not enough.
    tolerance : float
        The integrator's.
    idle_rows : int
        How many of the last rows had no reading, no event and no new input. `before_gap` is the state before those.
    """

    filter: WindowFilter
    belief: Window | RunningSum
    tolerance: float
    idle_rows: int = 0
    before_gap: SumState | None = None

    @property
    def basis(self) -> Basis:
        return self.filter.basis

    @property
    def origin(self) -> Origin:
        return self.belief.origin if isinstance(self.belief, RunningSum) else Origin.of(self.belief)

    def arrays(self) -> Arrays:
        arrays = {"tolerance": np.array(self.tolerance), "idle_rows": np.array(self.idle_rows)}
        if isinstance(self.belief, RunningSum):  # One Gaussian with its moments holds the origin.
            arrays |= self.filter.start(self.belief.components.merged(), self.origin).saved()
            arrays |= self.belief.arrays()
        else:
            arrays |= self.belief.saved()
        if self.before_gap is not None:
            arrays |= with_prefix(_BEFORE_GAP, self.before_gap.arrays())
        return arrays

    def restored(self, arrays: Arrays) -> SumState:
        window = self.filter.restored(arrays)
        earlier = without_prefix(_BEFORE_GAP, arrays)
        return SumState(
            self.filter,
            RunningSum.restored(self.filter, Origin.of(window), arrays) if "weights" in arrays else window,
            np.asarray(arrays.get("tolerance", self.tolerance)).item(),
            np.asarray(arrays.get("idle_rows", 0)).item(),
            self.restored(earlier) if earlier else None,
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
    belief = state.belief
    while out.tally.rows < stop:
        if isinstance(belief, RunningSum):
            rivals = take_row_by_each(filter, belief.rivals, rows.part(out.tally.rows, out.tally.rows + 1))
            belief = belief.after(filter, rivals, rows, out, resolution)
        else:
            belief = _take_by_window(filter, belief, rows, out, stop, resolution)
    return state._replace(belief=belief, tolerance=control["tolerance"])


def _take_by_window(
    filter: WindowFilter, window: Window, rows: Rows, out: Filtered, stop: int, resolution: Resolution
) -> Window | RunningSum:
    """Take the rows up to `stop`, or up to one that is too curved. A sum then takes that one again."""
    first = int(out.tally.rows)
    watches = resolution.components > 0 and filter.sees_curvature
    if watches and filter.has_narrow_points:
        moved = filter.filter(window, rows, out, first + 1)
        moved.cursor.is_curved = _is_curved(filter, window, rows.part(first, first + 1), resolution)
    else:
        moved = filter.filter(window, rows, out, stop, watches)
    if not (watches and moved.cursor.is_curved):
        return moved
    row = int(out.tally.rows) - 1
    before = window.filtered[window.cursor.newest]
    origin = Origin.of(window)
    if row > first:
        before = out.beliefs[row - 1]
        origin = origin.after(rows, row - 1)
    rival = Rival(moved, out.report["log_likelihood"][row], out.copy_of_row(row))
    out.tally.rows = row
    return RunningSum(Components.single(before.copy()), origin, ()).after(filter, [rival], rows, out, resolution)


def _is_curved(filter: WindowFilter, window: Window, row: Rows, resolution: Resolution) -> bool:
    """Return whether a sum would split the newest belief of a `window`, to take one `row`."""
    piece = probe(filter, np.zeros(1), window.filtered[window.cursor.newest, None], Origin.of(window), row)
    return bool(max(piece.ratios[0], piece.sensor_ratios[0]) > resolution.ratio)
