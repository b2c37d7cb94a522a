"""A Gaussian sum from the row at which one Gaussian was not enough, up to the row at which one is enough again."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pcefilt.filters.method import Arrays, Filtered, with_prefix, without_prefix
from pcefilt.filters.rivals import (
    CLEAR_LEAD,
    Past,
    Rival,
    are_nearly_linear,
    as_components,
    distinct,
    modes_without_rival,
    new_rivals,
    overlap,
    stds_of,
    total_lead,
)
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_row import SumRow, take_row
from pcefilt.filters.window import Window
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.errors import DivergenceError

_NEAR = 0.25  # stds, in the mean and in the std itself
_LONGEST_PAST = 100  # rows, which bounds the memory and the work of starting a rival


class RunningSum(NamedTuple):
    """The `components` at some `origin`, the `rivals` that run beside them, and the `past` from which others can start.

    It `is_too_coarse` if it keeps its errors, and has had a reading far more precise than its pieces were straight.
    """

    components: Components
    origin: Origin
    rivals: tuple[Rival, ...]
    past: Past | None = None
    is_too_coarse: bool = False

    @classmethod
    def start(cls, filter: WindowFilter, components: Components, origin: Origin) -> RunningSum:
        """Return a sum with a rival on each mode. If a mode is not Gaussian, a rival would lose its shape."""
        if not components.has_gaussian_modes:
            return cls(components, origin, ())
        modes = components.by_mode()
        windows = [filter.start(gaussian, origin) for gaussian in modes.gaussians]
        return cls(components, origin, tuple(map(Rival, windows, np.log(modes.weights))))

    def arrays(self) -> Arrays:
        arrays = self.components._asdict() | {
            "leads": np.array([rival.lead for rival in self.rivals]),
            "is_too_coarse": np.array(self.is_too_coarse),
        }
        for number, rival in enumerate(self.rivals):
            arrays |= with_prefix(f"rival_{number}_", rival.window.saved())
        if self.past is not None:
            for name, record in self.past._asdict().items():
                arrays |= with_prefix(f"past_{name}_", record._asdict())
        return arrays

    @classmethod
    def restored(cls, filter: WindowFilter, origin: Origin, arrays: Arrays) -> RunningSum:
        rivals = []
        for number, lead in enumerate(arrays.get("leads", ())):
            rivals.append(Rival(filter.restored(without_prefix(f"rival_{number}_", arrays)), lead))
        past = None
        if "past_rows_times" in arrays:
            then = without_prefix("past_origin_", arrays)
            past = Past(
                Components(**without_prefix("past_start_", arrays)),
                Origin(then["time"].item(), then["inputs"], then["at_prior"].item()),
                Rows(**without_prefix("past_rows_", arrays)),
            )
        components = Components(arrays["weights"], arrays["gaussians"])
        return cls(components, origin, tuple(rivals), past, bool(arrays.get("is_too_coarse", False)))

    def after(
        self, filter: WindowFilter, rivals: list[Rival], rows: Rows, out: Filtered, resolution: Resolution
    ) -> RunningSum | Window:
        """Take the next of the `rows`, as the `rivals` have done. Return the window that goes on, if the sum ends."""
        place = int(out.tally.rows)
        row = _without_repeats(rows.part(place, place + 1), rivals)
        try:
            found = take_row(filter, self.components, self.origin, row, resolution)
        except DivergenceError:
            if not rivals or len(self.components.weights) > 1:
                raise
            assert rivals[0].last_row is not None
            out.put(place, rivals[0].last_row)
            return rivals[0].window
        finally:
            out.note_effort(filter.system)

        agreeing = [rival for rival in rivals if _is_rejected(rival) == found.is_rejected]
        rivals = distinct([rival._replace(lead=rival.lead - found.log_likelihood) for rival in agreeing])
        is_sharp = found.error > filter.limits.thresholds.coarse_error and not filter.problem.model.diffusion
        moved = RunningSum(
            found.components,
            self.origin.after(row, 0),
            tuple(rivals),
            self._past_with(row) if rivals else None,
            self.is_too_coarse or is_sharp,
        )
        if moved._is_hidden_by_noise(filter, found, resolution):
            found.write(out, place, found.components)
            return RunningSum(moved.components, moved.origin, ())
        if moved._shows_more_than_rivals(filter):
            found.write(out, place, found.components)
            return moved
        if rivals and _keeps_errors(filter) and are_nearly_linear(filter, rivals, resolution):
            moved, has_every_mode = moved._with_rival_for_each_mode(filter, resolution)
            if has_every_mode and are_nearly_linear(filter, moved.rivals, resolution):
                return moved._replaced_by_rivals(found, out, place)
        if moved.rivals and moved._is_beaten(filter, found, resolution):
            return moved._replace(rivals=moved.rivals[:1])._replaced_by_rivals(found, out, place)
        found.write(out, place, found.components)
        return moved._going_on(filter, found, resolution)

    def _is_hidden_by_noise(self, filter: WindowFilter, found: SumRow, resolution: Resolution) -> bool:
        """Return whether the model stays curved over the posterior, but a coarse sum errs by less than the noise.

        The readings are then too noisy to narrow the posterior, so a window gains nothing by revisiting them.
        """
        if not (resolution.is_coarse and filter.problem.dynamics.uncertain) or self.is_too_coarse:
            return False
        thresholds = filter.limits.thresholds
        if not self.rivals:
            return found.crossing.nonlinear_share > thresholds.curved_share
        window = self.rivals[0].window
        stays_curved = window.epochs["nonlinear_share"][window.cursor.newest] > thresholds.fold_share
        return bool(stays_curved and found.error <= resolution.error)

    def _shows_more_than_rivals(self, filter: WindowFilter) -> bool:
        """Return whether the sum has or is gaining a shape that no Gaussians have, and is accurate enough to keep."""
        if not self.rivals or self.is_too_coarse or total_lead(self.rivals) > CLEAR_LEAD:
            return False
        if filter.has_narrow_points:
            return not _is_gaussian(self.components)
        problem = filter.problem
        if len(problem.prior) > filter.limits.thresholds.finely_split or not problem.dynamics.uncertain:
            return False
        if self.rivals[0].window.cursor.is_curved and len(self.components.weights) > 1:
            return True
        # A state may stay skewed without harm, such as a depot that is long empty.
        parameters = slice(len(problem.model.states), None)
        modes = [self.components.select(members) for members in self.components.modes()]
        return not all(mode.of_variables(parameters).is_nearly_gaussian for mode in modes)

    def _past_with(self, row: Rows) -> Past:
        if self.past is None or len(self.past.rows.times) >= _LONGEST_PAST:
            return Past(self.components, self.origin, row)
        joined = [np.concatenate(pair) for pair in zip(self.past.rows, row, strict=True)]
        return self.past._replace(rows=Rows(*joined))

    def _with_rival_for_each_mode(self, filter: WindowFilter, resolution: Resolution) -> tuple[RunningSum, bool]:
        """Start a rival on each mode that has none, and return whether all now have one.

        A new rival that ends on another's mode shows that its own was an error of the sum. Under process noise, the
        start of a path does not decide its mode, so no rival can be started.
        """
        assert self.past is not None
        missing = modes_without_rival(self.components, self.rivals)
        if not missing or filter.problem.model.diffusion:
            return self, not missing
        started = new_rivals(filter, self.past, [self.components.select(each) for each in missing], resolution)
        rivals = distinct([*self.rivals, *started])
        have_strayed = total_lead(rivals) < 0 and not overlap(rivals[0].belief, self.components.merged())
        if len(started) < len(missing) or have_strayed:
            return self._replace(rivals=()), False
        return self._replace(rivals=tuple(rivals)), True

    def _is_beaten(self, filter: WindowFilter, found: SumRow, resolution: Resolution) -> bool:
        """Return whether the best rival alone is as good as the sum, although the model is curved over it."""
        best = self.rivals[0]
        merged = self.components.merged()
        is_too_coarse = self.is_too_coarse
        if resolution.is_coarse and not filter.problem.model.diffusion and best.lead > -CLEAR_LEAD:
            is_too_coarse = True
        if is_too_coarse and overlap(best.belief, merged):
            # If such a sum is narrower all round, the tangents of its pieces have crossed. That makes false modes too.
            if _is_narrower(merged, best.belief) and (
                not best.window.cursor.is_curved or _has_one_mode(self.components)
            ):
                return True
            is_stuck_wide = np.any(stds_of(best.belief) > 2 * stds_of(merged))
            if not is_stuck_wide and _is_gaussian(self.components):
                return True
        if best.lead > CLEAR_LEAD:
            return _has_one_mode(self.components)
        if best.lead < -CLEAR_LEAD or found.has_run_out or _stays_split(filter, found):
            return False
        if not found.crossing.was_split:
            return _has_one_mode(self.components)
        return _is_near(best.belief, merged) and _is_gaussian(self.components)

    def _replaced_by_rivals(self, found: SumRow, out: Filtered, place: int) -> RunningSum | Window:
        """Report the rivals as the estimate of a row, and go on with them."""
        best = self.rivals[0]
        lead = total_lead(self.rivals)
        components = as_components(self.rivals)
        if len(self.rivals) == 1 and best.last_row is not None:
            out.put(place, best.last_row)
            found.write_fit(out, place)
        else:
            found.write(out, place, components)
        out.report[place].log_likelihood += lead
        out.report[place].unresolved = 0.0
        if len(self.rivals) == 1:
            return best.window
        return RunningSum(
            components, self.origin, tuple(rival._replace(lead=rival.lead - lead) for rival in self.rivals)
        )

    def _going_on(self, filter: WindowFilter, found: SumRow, resolution: Resolution) -> RunningSum | Window:
        """Return what takes the next row, when the sum is the estimate of this one."""
        # Where the sum forgets its errors and leaves none beside the noise, a long window has nothing to add.
        needs_rival = _keeps_errors(filter) or found.error > resolution.error
        lead = self.rivals[0].lead if needs_rival and self.rivals else -math.inf
        if lead <= 0 and not _stays_split(filter, found) and _is_gaussian(self.components):
            return filter.start(self.components.merged(), self.origin)
        if not needs_rival:
            return RunningSum(self.components, self.origin, ())
        if self.rivals and (lead > -CLEAR_LEAD or not filter.problem.model.diffusion):
            return self
        return RunningSum.start(filter, self.components, self.origin)


def _without_repeats(row: Rows, rivals: list[Rival]) -> Rows:
    """Return the `row` without the repeats of a constraint, which the best rival has left out."""
    if not rivals or _is_rejected(rivals[0]):
        return row
    window = rivals[0].window
    return row._replace(values=window.values[window.cursor.newest, None])


def _is_rejected(rival: Rival) -> bool:
    return rival.last_row is not None and bool(rival.last_row.report["rejected"][0])


def _keeps_errors(filter: WindowFilter) -> bool:
    """Return whether some variable never forgets, as the model has unknown parameters or no process noise."""
    return not filter.problem.model.diffusion or bool(filter.problem.dynamics.uncertain)


def _stays_split(filter: WindowFilter, found: SumRow) -> bool:
    """Return whether a sum is so cheap that it goes on for as long as it has to split, however Gaussian it is."""
    is_cheap = len(filter.problem.prior) <= filter.limits.thresholds.few_variables
    return is_cheap and found.crossing.was_split and not _keeps_errors(filter)


def _has_one_mode(components: Components) -> bool:
    return len(components.modes()) == 1


def _is_gaussian(components: Components) -> bool:
    return components.is_nearly_gaussian and _has_one_mode(components)


def _is_narrower(first: np.ndarray, second: np.ndarray) -> bool:
    varies = second[:, 1:].any(axis=1)
    return bool(np.all(stds_of(first)[varies] < 0.95 * stds_of(second)[varies]))


def _is_near(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two Gaussians have nearly the same mean and std in each variable."""
    differences = np.abs([first[:, 0] - second[:, 0], stds_of(first) - stds_of(second)])
    return bool(np.all(differences <= _NEAR * stds_of(second)))
