"""Gauss-Newton windows that run beside a Gaussian sum, and take its place as soon as they do better.

A sum finds the modes, but it never revisits a row. Unless process noise makes it forget, it keeps for good the errors
that it made while the posterior was wide. A window follows one mode only, but linearises all its rows again as the
posterior narrows. So once the model is nearly linear over each mode, a window for each is the better answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pcefilt.filters.method import Filtered
from pcefilt.filters.splitting import NEGLIGIBLE_WEIGHT, Resolution
from pcefilt.filters.sum_smoother import forward_pass
from pcefilt.filters.window import Window
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components, gaussian_of
from pcefilt.runtime.errors import DivergenceError

CLEAR_LEAD = 3.0
"""From this logarithm of a Bayes factor on, the evidence counts as strong (Kass and Raftery 1995)."""

_PATHS_OF_GUESS = 256
_MINOR_WEIGHT = 0.05  # The shape of modes that hold less than this hardly shows in the whole.


class Rival(NamedTuple):
    """A `window`, and the logarithm of its evidence over that of the sum, which is its `lead`.

    `last_row` is what it found at the newest row.
    """

    window: Window
    lead: float
    last_row: Filtered | None = None

    @property
    def belief(self) -> np.ndarray:
        return self.window.filtered[self.window.cursor.newest]


class Past(NamedTuple):
    """The `rows` that a sum has taken since it had the components `start`, at an `origin`."""

    start: Components
    origin: Origin
    rows: Rows


def take_row_by_each(filter: WindowFilter, rivals: Sequence[Rival], row: Rows) -> list[Rival]:
    """Let each rival take a `row`, and add its log-likelihood to its lead. One that fails drops out."""
    moved = []
    for rival in rivals:
        out = filter.empty_output(row)
        with suppress(DivergenceError):
            window = filter.filter(rival.window, row, out, 1)
            moved.append(Rival(window, rival.lead + out.report["log_likelihood"][0], out))
    return moved


def total_lead(rivals: Sequence[Rival]) -> float:
    return float(np.logaddexp.reduce([rival.lead for rival in rivals]))


def as_components(rivals: Sequence[Rival]) -> Components:
    """Return the beliefs of the rivals, weighted by their evidence."""
    leads = np.array([rival.lead for rival in rivals])
    return Components(np.exp(leads - total_lead(rivals)), np.array([rival.belief for rival in rivals]))


def distinct(rivals: Sequence[Rival]) -> list[Rival]:
    """Return the rivals, the best first, without those that are negligible or have run into a better one's mode."""
    kept: list[Rival] = []
    for rival in sorted(rivals, key=lambda each: -each.lead):
        is_negligible = bool(kept) and rival.lead < kept[0].lead + np.log(NEGLIGIBLE_WEIGHT)
        if not is_negligible and not any(overlap(rival.belief, better.belief, stds=1) for better in kept):
            kept.append(rival)
    return kept


def are_nearly_linear(filter: WindowFilter, rivals: Sequence[Rival], resolution: Resolution) -> bool:
    """Return whether each rival that counts has linearisation errors that are small beside the noise, at every row."""
    is_cheap = len(filter.problem.prior) <= filter.limits.thresholds.few_variables  # A sum then follows any curve well.
    is_curved = []
    for rival in rivals:
        has_converged = rival.last_row is None or rival.last_row.report["converged"][0]
        needs_sum = rival.window.cursor.is_curved and (is_cheap or not has_converged)
        is_curved.append(needs_sum or _largest_error(filter, rival.window) > resolution.error)
    return bool(as_components(rivals).weights[is_curved].sum() < _MINOR_WEIGHT)


def _largest_error(filter: WindowFilter, window: Window) -> float:
    """Return the largest variance that curvature adds to a reading, over that of its noise.

    A state may be very curved without harm, such as a depot that is long empty. So it counts as the sensors see it.
    """
    n = window.point.shape[1]
    epochs = slice(window.cursor.anchor + 1, window.cursor.newest + 1)
    of_states = window.sensors[epochs, :, 1 : 1 + n] @ window.expansion[epochs, :, 1 + len(filter.basis.families) :]
    of_sensors = window.readings[epochs, :, 1 + n :]
    curved = np.vecdot(of_states, of_states) + np.vecdot(of_sensors, of_sensors)
    noise = np.maximum(window.levels[epochs], window.matched_stds[epochs]) ** 2 + 1e-150
    errors = curved / noise / window.epochs["spread"][epochs, None] ** 4
    return float(errors[~np.isnan(window.values[epochs])].max(initial=0.0))


def modes_without_rival(components: Components, rivals: Sequence[Rival]) -> list[np.ndarray]:
    """Return the members of each mode of a sum on which no rival lies that has nearly its probability."""
    missing = []
    for members in components.modes():
        mode = components.select(members).merged()
        least_lead = np.log(components.weights[members].sum()) - CLEAR_LEAD
        if not any(rival.lead > least_lead and overlap(rival.belief, mode) for rival in rivals):
            missing.append(members)
    return missing


def new_rivals(filter: WindowFilter, past: Past, modes: Sequence[Components], resolution: Resolution) -> list[Rival]:
    """Return a rival for each of the `modes` that the sum has after its `past`. The model has no process noise.

    The sum's smoother tells where each mode came from, and the iteration starts there.
    """
    forward = forward_pass(filter, past.start, past.origin, past.rows, resolution)
    priors = past.start.by_mode()
    rivals = []
    for mode in modes:
        guess = gaussian_of(forward.paths(mode, _PATHS_OF_GUESS)[0])
        nearest = priors.log_parts(guess[:, :1]).argmax()
        with suppress(DivergenceError):
            window = filter.filter_from_guess(priors.gaussians[nearest], guess, past.origin, past.rows)
            log_likelihood = window.epochs["log_likelihood"][1 : window.cursor.newest + 1].sum()
            rivals.append(Rival(window, np.log(priors.weights[nearest]) + log_likelihood - forward.log_likelihood))
    return rivals


def stds_of(gaussian: np.ndarray) -> np.ndarray:
    """Return the std of each variable, or else what rounding may leave of it."""
    return np.linalg.norm(gaussian[:, 1:], axis=1) + 1e-8 * np.abs(gaussian[:, 0])


def overlap(first: np.ndarray, second: np.ndarray, stds: float = 3) -> bool:
    """Return whether the means of two Gaussians are within so many `stds` of the wider one, in each variable."""
    return bool(np.all(np.abs(first[:, 0] - second[:, 0]) <= stds * np.maximum(stds_of(first), stds_of(second))))
