"""The Gauss-Newton filter of one problem, in either of its two forms."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.filters.backward_chain import BackwardChain
from pcefilt.filters.compiled import bias_correction, matching
from pcefilt.filters.compiled.options import APPLY, COVARIANCE, MOVE, Options
from pcefilt.filters.compiled.rows import run_window
from pcefilt.filters.method import Arrays, Filtered
from pcefilt.filters.problem import Problem
from pcefilt.filters.readable import tasks
from pcefilt.filters.readable.epoch import Setup
from pcefilt.filters.readable.iteration import standard_normals
from pcefilt.filters.thresholds import Limits, Thresholds
from pcefilt.filters.tolerance import allowed_errors
from pcefilt.filters.window import FILTER, FILTER_EACH, ITERATE_ALL, SMOOTH, Window
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation import JIT_ENABLED
from pcefilt.runtime.compilation.pointers import address_of
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.discretisation import Discretisation

TOO_MANY_UNKNOWNS = 2000
"""From here on a single row takes minutes, as the work grows with the cube."""


class Origin(NamedTuple):
    """The `time` of a belief, the `inputs` that hold then, and whether it is still in the prior's coordinates."""

    time: float
    inputs: np.ndarray
    at_prior: bool

    @classmethod
    def of(cls, window: Window) -> Origin:
        """Return the origin of the newest belief of a `window`."""
        newest = window.cursor.newest
        epoch = window.epochs[newest]
        return cls(epoch["time"], window.inputs[newest], epoch["at_prior"])

    def after(self, rows: Rows, row: int) -> Origin:
        """Return the origin of a belief at a later `row`."""
        return Origin(rows.times[row], rows.inputs[row], self.at_prior and rows.times[row] == self.time)


def has_too_many_pairs(problem: Problem, thresholds: Thresholds) -> bool:
    """Return whether to drop the mixed terms. Process noise needs them, and quadrature would be no cheaper without."""
    equations = problem.dynamics.equations
    if equations is None or not equations.is_polynomial or problem.model.diffusion or problem.is_linear:
        return False
    return problem.discretisation == Discretisation() and len(problem.model.states) >= thresholds.many_states


def _check_unknowns(problem: Problem) -> None:
    """Refuse too many unknowns. A linear model is linearised only once, so its states need not count."""
    first = len(problem.model.states) if problem.is_linear else 0
    count = int(problem.prior[first:, 1:].any(axis=1).sum())
    if count >= TOO_MANY_UNKNOWNS:
        raise ModelError(
            f"{count:,} uncertain states and parameters are past the limit of {TOO_MANY_UNKNOWNS - 1:,} for "
            "pf.GaussNewton, on which pf.assimilate, pf.smooth and pf.Tracker rest by default. Give more of the prior "
            "as numbers, or filter with method=pf.Filter(rank=50) or pf.EnKF(100)."
        )


def _basis_and_turn(problem: Problem, thresholds: Thresholds) -> tuple[Basis, np.ndarray]:
    """Return the basis, and the rotation of its germs that `Limits` describes."""
    if not has_too_many_pairs(problem, thresholds):
        return problem.hermite_basis(), np.zeros((0, 0))
    from scipy.fft import dct

    n = len(problem.prior)
    squares_only = total_degree_basis((HERMITE,) * n, 2, q=0.5)
    return squares_only, np.ascontiguousarray(dct(np.eye(n), 4, norm="ortho"))


def _with_rules_for_window(problem: Problem, thresholds: Thresholds) -> Thresholds:
    """Adapt to a problem the thresholds that say how long rows stay in the window."""
    if problem.dynamics.uncertain or problem.model.diffusion:
        return thresholds._replace(least_rows=0)
    # Rows stay long, and later ones mend a mode that was chosen too soon.
    recent_epochs = max(thresholds.recent_epochs, thresholds.least_rows // 3)
    return thresholds._replace(recent_epochs=recent_epochs, faint_share=0.0)


def _with_rules_for_splitting(problem: Problem, thresholds: Thresholds) -> Thresholds:
    """Adapt to a problem the thresholds of `needs_sum`. The fewer its variables, the sooner it is split."""
    n = len(problem.prior)
    has_parameters = bool(problem.dynamics.uncertain)
    if problem.dynamics.is_black_box:  # Its runs are too costly to spend on a mild skew.
        thresholds = thresholds._replace(finely_split=0)
    eager = thresholds._replace(fold_share=thresholds.sensor_share, posterior_share=thresholds.sensor_share)
    if has_parameters and n <= thresholds.finely_split:
        return eager
    if n <= thresholds.few_variables:
        adapted = eager
    elif not has_parameters:  # Later rows mend a wrong choice of states, for as long as the window holds them.
        adapted = thresholds._replace(fold_share=math.inf)
    elif problem.has_linear_sensors:  # The sum is coarse, and so cheap.
        adapted = thresholds._replace(posterior_share=thresholds.coarse_share)
    else:
        adapted = thresholds
    return adapted._replace(least_change=1.0)  # The curvature of dense rows is not added up.


def _basis_and_limits(
    problem: Problem, thresholds: Thresholds, lag: int, iterations: int, tolerance: float
) -> tuple[Basis, Limits]:
    basis, turn = _basis_and_turn(problem, thresholds)
    thresholds = _with_rules_for_splitting(problem, _with_rules_for_window(problem, thresholds))
    has_parameters = bool(problem.dynamics.uncertain)
    if len(turn) and not lag and not has_parameters:
        lag = thresholds.rows_of_many
    most_epochs = min(thresholds.most_epochs, thresholds.most_numbers // len(problem.prior) ** 2)
    return basis, Limits(
        thresholds,
        int(iterations),
        float(tolerance),
        int(lag),
        longest=max(lag, 1) + max(4, most_epochs) - 2,
        linear_error=thresholds.linear_error_with_parameters if has_parameters else thresholds.linear_error,
        widest=thresholds.event_spread if problem.has_state_events else 1.0,
        is_linear=problem.is_linear,
        has_linear_sensors=problem.has_linear_sensors,
        is_blind=bool(basis.degree == 1 or problem.noise.expressions),
        corrects_bias=bool(problem.model.diffusion) and basis.degree > 1,
        watches_curvature=False,
        turn=turn,
        allowed_errors=allowed_errors(problem),
        gate_limits=problem.gate_limits,
        sensor_limit=problem.sensor_limit,
    )


class WindowFilter:
    """Works on the windows of one problem. It keeps no estimate, and never changes a window that it is given.

    Attributes
    ----------
    pairs : (count, 3) array of int
        Each term of degree 2, and its two germs in order.
    """

    def __init__(
        self, problem: Problem, thresholds: Thresholds, lag: int, iterations: int, tolerance: float, compiled: bool
    ) -> None:
        _check_unknowns(problem)
        self.problem = problem
        self.basis, self.limits = _basis_and_limits(problem, thresholds, lag, iterations, tolerance)
        self.system = problem.system(self.basis)
        model = problem.model
        sizes = (len(model.states), len(model.sensors), model.input_width)
        self.blank = Window.blank(len(problem.prior), self.basis.size, *sizes)
        terms = np.flatnonzero(self.basis.degrees == 2)
        positions, powers = self.basis.terms.take(terms)
        self.pairs = np.column_stack([terms, np.sort(np.repeat(positions.ravel(), powers.ravel()).reshape(-1, 2))])
        self._options = self._compiled_options() if compiled and JIT_ENABLED else None

    def _compiled_options(self) -> Options:
        problem = self.problem
        exchange = np.zeros((len(problem.laws), matching.COLUMNS))
        # Compiled code has only the addresses of these two, so they must be kept alive.
        self._fill_matches = partial(matching.fill_matches, problem.laws, exchange)
        self._fill_widths = partial(matching.fill_widths, problem.laws, exchange)
        options = Options(
            self.limits,
            np.ascontiguousarray(problem.noise.constant.root()),
            problem.periods,
            problem.non_gaussian,
            len(self.basis.families),
            np.ascontiguousarray(self.pairs[self.pairs[:, 2] < len(problem.prior)], np.int64),
            exchange,
            id(self._fill_matches),
            id(self._fill_widths),
        )
        if not self.limits.corrects_bias:
            return options
        return options._replace(
            residual_covariance=address_of(bias_correction.residual_covariance, COVARIANCE),
            move_correction=address_of(bias_correction.move_correction, MOVE),
            apply_corrections=address_of(bias_correction.apply_corrections, APPLY),
        )

    def _run(self, task: int, window: Window, rows: Rows, out: Filtered, stop: int, limits: Limits) -> None:
        if self.has_narrow_points:
            # Over the wide points of a sum, each further piece of noise would fit a polynomial across the jump again.
            most_pieces = 1 if task == FILTER_EACH else self.problem.dynamics.process_noise.most_pieces
            self.system.workspace.noise.set(most_pieces=most_pieces)
        try:
            if self._options is None:
                germs = standard_normals(len(self.basis.families))[: len(self.problem.prior)]
                tasks.run_window(Setup(self.problem, self.system, limits, germs), window, rows, out, task, stop)
                return
            arguments = (window, self._options._replace(limits=limits), rows, out._replace(mixtures=None))
            if not run_window(self.system.workspace.contexts, arguments, task, stop):
                raise self.system.failure(rows.times[out.tally.rows])
        finally:
            out.note_effort(self.system)

    @property
    def sees_curvature(self) -> bool:
        """Whether the expansions show all the curvature over a belief, so that it can be split where that matters."""
        return self.basis.degree > 1 and not len(self.limits.turn)

    @property
    def has_narrow_points(self) -> bool:
        """Whether a window linearises near its mean only, and so sees no curvature, as a state sets off events."""
        return self.limits.widest < 1

    def empty_output(self, rows: Rows) -> Filtered:
        n = len(self.problem.prior)
        return Filtered.empty(rows, n, 1 + n, self.basis.size)

    def start(self, belief: np.ndarray, origin: Origin) -> Window:
        """Return a window whose only epoch has this Gaussian `belief`."""
        window = self.blank.repeated(1)
        self._set_anchors(window, slice(None), belief, origin)
        return window

    def _set_anchors(self, window: Window, places: slice, beliefs: np.ndarray, origin: Origin) -> None:
        anchors = window.epochs[places]
        anchors["time"] = origin.time
        anchors["at_prior"] = origin.at_prior
        anchors["between_rows"] = True
        anchors["spread"] = self.limits.widest
        window.inputs[places] = origin.inputs
        window.values[places] = window.latest[places] = np.nan
        window.filtered[places] = window.point[places] = window.expansion[places, :, : beliefs.shape[-1]] = beliefs

    def filter(
        self, window: Window, rows: Rows, out: Filtered, stop: int, watches: bool = False, first: int | None = None
    ) -> Window:
        """Take the rows up to `stop`. If it `watches`, it stops after any row that needs several Gaussians.

        The epochs that are dropped are still kept in the arrays, from the `first` on.
        """
        limits = self.limits._replace(watches_curvature=watches)
        while True:
            spare = stop - out.tally.rows
            if first is None:
                spare = min(spare, limits.thresholds.most_epochs, limits.longest)
            window = window.copy(int(spare) + 2 * limits.thresholds.most_epochs_per_row, first)
            self._run(FILTER, window, rows, out, stop, limits)
            if out.tally.rows == stop or (watches and window.cursor.is_curved):
                return window

    def filter_each(
        self, beliefs: np.ndarray, origin: Origin, row: Rows, spreads: np.ndarray | float, iterations: int
    ) -> tuple[Window, Filtered]:
        """Take one `row` from each of several beliefs, without a gate.

        The window has the epoch of each belief, followed by that of the row. A failure has the log-likelihood NaN.
        """
        count = len(beliefs)
        window = self.blank.repeated(2 * count)
        self._set_anchors(window, slice(0, None, 2), beliefs, origin)
        window.epochs["spread"][::2] = spreads
        limits = self.limits._replace(
            thresholds=self.limits.thresholds._replace(most_epochs_per_row=1, faint_share=0.0),
            iterations=iterations,
            lag=1,
            corrects_bias=False,  # A sum follows by its weights what the correction stands for.
            gate_limits=self.limits.gate_limits + math.inf,
            sensor_limit=math.inf,
        )
        rows = row.take(np.zeros(count, dtype=int))
        out = self.empty_output(rows)
        self._run(FILTER_EACH, window, rows, out, count, limits)
        return window, out

    def smoothed(self, window: Window) -> Window:
        """Return the epochs of the window, conditioned on all of its rows."""
        window = window.copy(0)
        no_rows = Rows(np.zeros(0), window.values[:0], window.inputs[:0], window.details[:0])
        self._run(SMOOTH, window, no_rows, self.empty_output(no_rows), 0, self.limits)
        return window

    def restored(self, arrays: Arrays) -> Window:
        """Return the window that was saved as these `arrays`."""
        return self.smoothed(self.blank.restored(arrays))

    def filter_from_guess(self, prior: np.ndarray, guess: np.ndarray, origin: Origin, rows: Rows) -> Window:
        """Take the `rows` from a `prior`, with the iteration started from a `guess` of the posterior at the `origin`.

        The window has all its epochs, and lies on the mode that is nearest to the guess.
        """
        count = len(rows.times)
        out = self.empty_output(rows)
        window = self.filter(self.start(guess, origin), rows, out, count, first=0)
        window.filtered[0] = prior
        window.cursor.anchor = window.cursor.filtered = 0
        self._run(ITERATE_ALL, window, rows, out, count, self.limits.without_faint_rows())
        return window

    def smooth_record(self, window: Window, rows: Rows) -> tuple[Filtered, BackwardChain]:
        """Filter the rows, then open the window to all of them and iterate again."""
        count = len(rows.times)
        out = self.empty_output(rows)
        window = self.filter(window, rows, out, count, first=0)
        self._run(ITERATE_ALL, window, rows, out, count, self.limits.without_faint_rows())
        epochs = slice(1, window.cursor.newest + 1)
        at_rows = np.flatnonzero(~window.epochs["between_rows"][epochs])
        out.beliefs[:] = window.smoothed[epochs][at_rows]
        out.shapes[:] = window.expansion[epochs][at_rows]
        out.report["log_likelihood"] = window.epochs["log_likelihood"][epochs][at_rows]
        out.report[["iterations", "converged"]] = out.report[["iterations", "converged"]][-1]
        gains, noise_roots = np.split(window.backward[epochs, :, 1:], 2, axis=-1)
        return out, BackwardChain(window.filtered[epochs, :, 1:], gains, noise_roots, at_rows)
