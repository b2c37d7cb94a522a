"""Runs the readable Gauss-Newton filter on rows, and turns its window into a snapshot and back."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from pcefilt.algebra.variable import cov
from pcefilt.filters.backward_chain import BackwardChain
from pcefilt.filters.problem import Memory
from pcefilt.filters.readable.bias_correction import CorrectedWindow
from pcefilt.filters.readable.gauss_newton import Epoch
from pcefilt.filters.readable.iteration import Gaussian, Linearisation
from pcefilt.filters.readable.safeguards import GuardedWindow
from pcefilt.filters.window_run import SINGLE_NUMBERS, WindowRun
from pcefilt.forecasts.estimates import Estimates, Report
from pcefilt.modelling.rows import Rows

_AS_THEY_ARE = (
    *SINGLE_NUMBERS,
    "inputs",
    "values",
    "details",
    "levels",
    "latest",
    "expansion",
    "transition_correction",
    "sensors_correction",
)


class ReadableRun(WindowRun):
    def _filter(self, rows: Rows, out: Estimates, beliefs: np.ndarray) -> None:
        self._all = self.window.epochs[-1:]
        for row in range(len(rows.times)):
            self._all += self.window.assimilate(rows, out, row)
            out.coefficients[row], beliefs[row] = self._all[-1].expansion, np.column_stack(self._all[-1].filtered)
            out.tally.rows = row + 1

    def _smooth(self, rows: Rows, out: Estimates, beliefs: np.ndarray) -> None:
        self._filter(rows, out, beliefs)
        report = Report.new()
        self.window.thresholds = self.limits.for_last_pass().thresholds
        self.window.stands(self._all, 3 * self.limits.iterations, math.inf, report)
        self.window.narrow(self._all, 3 * self.limits.iterations, report)
        out.report["iterations"], out.report["converged"] = report.iterations, report.converged
        for row, epoch in enumerate(each for each in self._all[1:] if not each.between_rows):
            out.coefficients[row], beliefs[row] = epoch.expansion, np.column_stack(epoch.smoothed)
            out.report[row].log_likelihood = epoch.log_likelihood

    def backward_chain(self) -> BackwardChain:
        epochs = self._all[1:]
        roots = [epoch.filtered.root for epoch in epochs]
        gains = [cov(epoch.germs_before, epoch.germs) for epoch in epochs]
        noises = [epoch.germs_before - gain @ epoch.germs for epoch, gain in zip(epochs, gains, strict=True)]
        noise_roots = [Gaussian.of(noise).root for noise in noises]
        rows = np.flatnonzero([not epoch.between_rows for epoch in epochs])
        return BackwardChain(np.array(roots), np.array(gains), np.array(noise_roots), rows)

    def _smoothed_window(self) -> np.ndarray:
        self.window.smooth(self.window.epochs)
        return np.array([np.column_stack(epoch.smoothed) for epoch in self.window.epochs])

    def snapshot(self) -> Memory:
        epochs, memory = self.window.epochs, self.blank_memory(len(self.window.epochs))
        for k, epoch in enumerate(epochs):
            for name in _AS_THEY_ARE:
                memory[name][k] = getattr(epoch, name)
            memory["point"][k] = np.column_stack(epoch.point)
            for name in ("transition", "sensors"):
                if hasattr(epoch, name):
                    *parts, memory[f"{name}_centre"][k] = getattr(epoch, name)
                    memory[name][k] = np.column_stack(parts)
        return memory | {"belief": np.column_stack(epochs[0].filtered)}

    def restore(self, memory: Memory) -> None:
        n, epochs = (
            len(self.problem.prior),
            [Epoch(0.0, np.zeros(0), np.zeros(0), np.zeros(0), False) for _ in memory["time"]],
        )
        for k, epoch in enumerate(epochs):
            vars(epoch).update({name: memory[name][k].copy() for name in _AS_THEY_ARE})
            epoch.point = _gaussian(memory["point"][k])
            for name in ("transition", "sensors"):
                value, slope, error_root = (part.copy() for part in np.hsplit(memory[name][k], [1, 1 + n]))
                setattr(epoch, name, Linearisation(value[:, 0], slope, error_root, memory[f"{name}_centre"][k]))
        epochs[0].filtered = _gaussian(memory["belief"])
        kind = CorrectedWindow if self.limits.corrects_bias else GuardedWindow
        self.window: GuardedWindow = kind(self.problem, self.system, self.limits, epochs)
        for before, epoch in pairwise(epochs):
            self.window.update(before, epoch)


def _gaussian(coefficients: np.ndarray) -> Gaussian:
    return Gaussian(coefficients[:, 0].copy(), coefficients[:, 1:].copy())
