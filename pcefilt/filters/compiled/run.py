"""Runs the compiled Gauss-Newton filter on rows, and keeps room in its window."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from pcefilt.filters.backward_chain import BackwardChain
from pcefilt.filters.compiled.bias_correction import COVARIANCE, MOVE, move_correction, residual_covariance
from pcefilt.filters.compiled.matching import COLUMNS, fill_matches, fill_widths
from pcefilt.filters.compiled.rows import assimilate_rows
from pcefilt.filters.compiled.window import Options, Window
from pcefilt.filters.problem import Memory
from pcefilt.filters.window_run import SINGLE_NUMBERS, WindowRun
from pcefilt.forecasts.estimates import Estimates
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.compilation.pointers import address_of


class CompiledRun(WindowRun):
    window: Window

    @cached_property
    def _options(self) -> Options:
        problem, basis, corrects = self.problem, self.basis, self.limits.corrects_bias
        terms = np.flatnonzero((basis.degrees == 2) & corrects)
        positions, powers = basis.terms.take(terms)
        pairs = np.column_stack([terms, np.repeat(positions.ravel(), powers.ravel()).reshape(-1, 2)])
        exchange = np.zeros((len(problem.laws), COLUMNS))
        self._hooks = [partial(function, problem.laws, exchange) for function in (fill_matches, fill_widths)]
        return Options(
            self.limits,
            np.ascontiguousarray(problem.noise.constant.root()),
            problem.periods,
            problem.gate_limits,
            problem.sensor_limit,
            len(basis.families),
            np.ascontiguousarray(pairs[(pairs[:, 1:] < len(problem.prior)).all(axis=1)], np.int64),
            address_of(residual_covariance, COVARIANCE) if corrects else 0,
            address_of(move_correction, MOVE) if corrects else 0,
            problem.non_gaussian,
            exchange,
            *map(id, self._hooks),
        )

    @property
    def _spare(self) -> int:
        return 2 * self.limits.thresholds.most_epochs_per_row

    @property
    def _room(self) -> int:
        """The window grows as it fills, so a lag far beyond the record costs nothing."""
        return min(self.limits.longest, 2 * self.limits.thresholds.most_epochs)

    def _filter(self, rows: Rows, out: Estimates, beliefs: np.ndarray, smoothing: bool = False) -> None:
        context = self.system.workspace.record
        while assimilate_rows(context, (self.window, self._options, rows, out), beliefs, False):
            if out.done == len(rows.times):
                return
            first, room = (0, len(rows.times) - out.done) if smoothing else (self.window.cursor.anchor, self._room)
            self.window = self.window.with_room(first, room + self._spare)
        raise self.system.failure(rows.times[out.done])

    def _smooth(self, rows: Rows, out: Estimates, beliefs: np.ndarray) -> None:
        self._filter(rows, out, beliefs, smoothing=True)
        window, options = self.window, self._options._replace(limits=self.limits.for_last_pass())
        assimilate_rows(self.system.workspace.record, (window, options, rows, out), beliefs, True)
        at_rows = 1 + np.flatnonzero(~window.epochs["between_rows"][1 : window.cursor.newest + 1])
        out.coefficients[:], beliefs[:] = window.expansion[at_rows], window.smoothed[at_rows]
        out.report["log_likelihood"] = window.epochs["log_likelihood"][at_rows]

    def backward_chain(self) -> BackwardChain:
        window = self.window
        epochs = slice(1, window.cursor.newest + 1)
        gains, noise_roots = np.split(window.backward[epochs, :, 1:], [len(self.problem.prior)], axis=-1)
        rows = np.flatnonzero(~window.epochs["between_rows"][epochs])
        return BackwardChain(window.filtered[epochs, :, 1:], gains, noise_roots, rows)

    def _smoothed_window(self) -> np.ndarray:
        window, n = self.window, len(self.problem.prior)
        rows = Rows(np.zeros(0), window.values[:0], window.inputs[:0], window.details[:0])
        self._filter(rows, Estimates.empty(0, n, self.basis.size, rows.values.shape[1]), window.filtered[:0])
        return window.smoothed[window.cursor.anchor : window.cursor.newest + 1]

    def snapshot(self) -> Memory:
        window, live = self.window, slice(self.window.cursor.anchor, self.window.cursor.newest + 1)
        memory = {
            name: window.epochs[name] if name in SINGLE_NUMBERS else getattr(window, name) for name in self._names
        }
        return {name: array[live].copy() for name, array in memory.items()} | {
            "belief": window.filtered[live.start].copy()
        }

    @cached_property
    def _names(self) -> list[str]:
        return list(self.blank_memory(0))

    def restore(self, memory: Memory) -> None:
        (epochs, n, terms), model = memory["expansion"].shape, self.problem.model
        sizes = n, terms, len(model.states), len(model.sensors), model.input_width
        self.window = window = Window.empty(epochs + self._room + self._spare, *sizes)
        for name in self._names:
            (window.epochs[name] if name in SINGLE_NUMBERS else getattr(window, name))[:epochs] = memory[name]
        window.epochs["measured"][:epochs] = np.sum(~np.isnan(memory["values"]), axis=1)
        window.filtered[0], window.cursor.newest = memory["belief"], epochs - 1
