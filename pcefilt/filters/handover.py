"""Decides after each row whether a Gaussian sum goes on, or hands over to Gauss-Newton windows.

The sum follows any shape, but never revisits a row. Its rivals (see `filters.rivals`) revisit their rows, but each is
one Gaussian. `decide` has the rules in their order, and `Contest` has the test for each.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pcefilt.filters.rivals import (
    CLEAR_LEAD,
    Past,
    Rival,
    are_nearly_linear,
    distinct,
    modes_without_rival,
    new_rivals,
    overlap,
    stds_of,
    total_lead,
)
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_row import SumRow
from pcefilt.filters.window_filter import WindowFilter
from pcefilt.numerics.gaussian_sums import Components

_NEAR = 0.25  # stds, in the mean and in the std itself


class Outcome(Enum):
    """What takes the next row. The estimate of the present row is the sum, unless the rivals take over."""

    SUM_ALONE = auto()
    SUM_WITH_RIVALS = auto()
    SUM_WITH_FRESH_RIVALS = auto()  # They start at this row, from the modes of the sum.
    MERGED_SUM = auto()  # One window starts at this row, from the mean and the covariance of the sum.
    RIVALS_TAKE_OVER = auto()


class Decision(NamedTuple):
    """An `outcome`, and the `rivals` that it keeps."""

    outcome: Outcome
    rivals: tuple[Rival, ...] = ()


def decide(contest: Contest) -> Decision:
    """Return what goes on after a row. The first rule that applies decides."""
    # The sum is the better estimate, whatever the rivals' evidence.
    if contest.noise_hides_errors_of_sum():
        return Decision(Outcome.SUM_ALONE)
    if contest.sum_has_shape_to_keep():
        return Decision(Outcome.SUM_WITH_RIVALS, contest.rivals)

    # The rivals are at least as good as the sum.
    if contest.keeps_errors and contest.rivals_are_nearly_linear():
        contest, has_every_mode = contest.with_rival_for_each_mode()
        if has_every_mode and contest.rivals_are_nearly_linear():
            return Decision(Outcome.RIVALS_TAKE_OVER, contest.rivals)
    if contest.best_rival_is_enough():
        return Decision(Outcome.RIVALS_TAKE_OVER, contest.rivals[:1])

    # No rival has won, so the sum is the estimate of this row.
    if contest.sum_can_be_merged():
        return Decision(Outcome.MERGED_SUM)
    if not contest.needs_rivals:
        return Decision(Outcome.SUM_ALONE)
    if contest.rivals_may_yet_win():
        return Decision(Outcome.SUM_WITH_RIVALS, contest.rivals)
    return Decision(Outcome.SUM_WITH_FRESH_RIVALS)


class Contest(NamedTuple):
    """A sum and its rivals, which have all taken the same row.

    Attributes
    ----------
    found : SumRow
        How the sum has taken the row.
    rivals : tuple of Rival
        The best comes first. There may be none.
    past, has_lasting_error
        As in `RunningSum`.
    """

    filter: WindowFilter
    resolution: Resolution
    found: SumRow
    rivals: tuple[Rival, ...]
    past: Past | None
    has_lasting_error: bool

    @property
    def components(self) -> Components:
        return self.found.components

    @property
    def has_parameters(self) -> bool:
        return bool(self.filter.problem.dynamics.uncertain)

    @property
    def has_process_noise(self) -> bool:
        return bool(self.filter.problem.model.diffusion)

    @property
    def keeps_errors(self) -> bool:
        """Whether some variable never forgets an error of linearisation."""
        return self.has_parameters or not self.has_process_noise

    @property
    def needs_rivals(self) -> bool:
        """Whether revisiting rows can gain anything, as the sum's errors last, or matter beside the noise."""
        return self.keeps_errors or self.found.error > self.resolution.error

    @property
    def stays_split(self) -> bool:
        """Whether the sum is so cheap that it goes on however Gaussian it is, as a window would be less accurate.

        Under a curved sensor, a window that starts wide takes the crossing of its tangents for information. So that sum
        goes on until the process noise has blended its components.
        """
        if self.keeps_errors:
            return False
        problem = self.filter.problem
        thresholds = self.filter.limits.thresholds
        if len(problem.prior) <= thresholds.few_variables and self.found.crossing.was_split:
            return True
        is_small = len(problem.prior) <= thresholds.finely_split
        return is_small and not problem.has_linear_sensors and len(self.components.weights) > 1

    def noise_hides_errors_of_sum(self) -> bool:
        """Return whether the model stays curved over the posterior, but a coarse sum errs by less than the noise.

        The readings are then too noisy to narrow the posterior, so a window gains nothing by revisiting them.
        """
        if not self.resolution.is_coarse or not self.has_parameters or self.has_lasting_error:
            return False
        thresholds = self.filter.limits.thresholds
        if not self.rivals:
            return self.found.crossing.nonlinear_share > thresholds.curved_share
        window = self.rivals[0].window
        stays_curved = window.epochs["nonlinear_share"][window.cursor.newest] > thresholds.fold_share
        return bool(stays_curved and self.found.error <= self.resolution.error)

    def sum_has_shape_to_keep(self) -> bool:
        """Return whether the sum has or is gaining a shape that the rivals lack, and is accurate enough to keep."""
        if not self.rivals or self.has_lasting_error or total_lead(self.rivals) > CLEAR_LEAD:
            return False
        if self.filter.has_narrow_points:  # A window sees only one side of an event.
            return not _is_gaussian(self.components)
        problem = self.filter.problem
        if len(problem.prior) > self.filter.limits.thresholds.finely_split or not self.has_parameters:
            return False
        if self.rivals[0].window.cursor.is_curved and len(self.components.weights) > 1:
            return True
        # Only the parameters count, as a state may stay skewed without harm, such as a depot that is long empty.
        parameters = slice(len(problem.model.states), None)
        return not all(mode.of_variables(parameters).is_nearly_gaussian for mode in self.components.each_mode())

    def rivals_are_nearly_linear(self) -> bool:
        return bool(self.rivals) and are_nearly_linear(self.filter, self.rivals, self.resolution)

    def with_rival_for_each_mode(self) -> tuple[Contest, bool]:
        """Start a rival on each mode that has none, and return whether all now have one.

        A new rival that ends on another's mode shows that its own was an error of the sum. If one fails, or all end far
        from the sum with less evidence, no rival is kept.
        """
        missing = modes_without_rival(self.components, self.rivals)
        if not missing:
            return self, True
        if self.has_process_noise:  # The start of a path does not decide its mode, so no rival can be aimed at one.
            return self, False
        assert self.past is not None
        modes = [self.components.select(members) for members in missing]
        started = new_rivals(self.filter, self.past, modes, self.resolution)
        rivals = distinct([*self.rivals, *started])
        have_strayed = total_lead(rivals) < 0 and not overlap(rivals[0].belief, self.components.merged())
        if len(started) < len(missing) or have_strayed:
            return self._replace(rivals=()), False
        return self._replace(rivals=tuple(rivals)), True

    def best_rival_is_enough(self) -> bool:
        """Return whether the best rival alone is as good as the sum, although the model may be curved over it."""
        if not self.rivals:
            return False
        best = self.rivals[0]
        if self._corrects_rough_sum(best):
            return True
        if best.lead > CLEAR_LEAD:
            return _has_one_mode(self.components)
        if best.lead < -CLEAR_LEAD or self.found.has_run_out or self.stays_split:
            return False
        # The evidence favours neither, so the window wins if the sum shows nothing more.
        if not self.found.crossing.was_split:
            return _has_one_mode(self.components)
        return _is_near(best.belief, self.components.merged()) and _is_gaussian(self.components)

    def _corrects_rough_sum(self, rival: Rival) -> bool:
        """Return whether the sum is too rough to trust in detail, and a `rival` in the same place does better."""
        has_too_few_pieces = self.resolution.is_coarse and not self.has_process_noise and rival.lead > -CLEAR_LEAD
        if not (self.has_lasting_error or has_too_few_pieces):
            return False
        merged = self.components.merged()
        if not overlap(rival.belief, merged):
            return False
        # If such a sum is narrower all round, the tangents of its pieces have crossed. That makes false modes too.
        is_overconfident = _is_narrower(merged, rival.belief)
        if is_overconfident and (not rival.window.cursor.is_curved or _has_one_mode(self.components)):
            return True
        is_stuck_wide = np.any(stds_of(rival.belief) > 2 * stds_of(merged))
        return not is_stuck_wide and _is_gaussian(self.components)

    def sum_can_be_merged(self) -> bool:
        """Return whether the sum is nearly one Gaussian, and no rival that is needed is ahead of it."""
        if self.rivals and self.needs_rivals and self.rivals[0].lead > 0:
            return False
        return not self.stays_split and _is_gaussian(self.components)

    def rivals_may_yet_win(self) -> bool:
        """Return whether to keep the rivals. Without process noise, one that is far behind can still mend its past."""
        if not self.rivals:
            return False
        return self.rivals[0].lead > -CLEAR_LEAD or not self.has_process_noise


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
