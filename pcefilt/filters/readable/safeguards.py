"""What the Gauss-Newton filter needs on hard problems and long records. `thresholds` gives the reason for each."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pcefilt.algebra.variable import RandomVariable
from pcefilt.filters.readable.gauss_newton import Epoch, Window, log_likelihood
from pcefilt.forecasts.estimates import Report
from pcefilt.runtime.errors import DivergenceError


class GuardedWindow(Window):
    def expand(self, model: Callable[[np.ndarray], np.ndarray], epoch: Epoch, safe: np.ndarray) -> RandomVariable:
        """The point retreats for as long as the model fails."""
        for point in epoch.point.retreats(safe, self.thresholds.attempts):
            epoch.point = point
            try:
                return super().expand(partial(self.turned, model) if len(self.limits.turn) else model, epoch, safe)
            except DivergenceError as error:
                failure = error
        raise failure

    def turned(self, model: Callable[[np.ndarray], np.ndarray], q: np.ndarray) -> np.ndarray:
        """On a basis without mixed terms. Along directions that mix all n germs, a square is like any term of degree 2.

        So the n squares, scaled up, stand for the n·(n + 1)/2 terms in the linearisation error.
        """
        turn, n = self.limits.turn, len(self.limits.turn)
        moved = model(np.hstack([q[:, :1], q[:, 1 : 1 + n] @ turn, q[:, 1 + n :]]))
        return np.hstack([moved[:, :1], moved[:, 1 : 1 + n] @ turn, math.sqrt((n + 1) / 2) * moved[:, 1 + n :]])

    def reach(self, epoch: Epoch) -> list[Epoch]:
        """Where one expansion cannot span the interval, a second starts halfway. If that is not enough, more do."""
        last, discrete, thresholds = self.epochs[-1], self.problem.model.is_discrete, self.thresholds
        halves, self.largest_share = self.cut(epoch, 1 if discrete else 2)
        if discrete or not max(each.nonlinear_share for each in halves) > thresholds.mostly_nonlinear:
            return halves
        with suppress(DivergenceError):
            finer = self.cut(epoch, thresholds.most_epochs_per_row)[0]
            if log_likelihood([last, *finer]) > log_likelihood([last, *halves]) - thresholds.split_loss:
                return finer
        return self.cut(epoch, 2)[0]

    def cut(self, end: Epoch, parts: int) -> tuple[list[Epoch], float]:
        """The way to `end` in strides of whole `parts`, and the largest nonlinear share that was met."""
        epochs, left, stride, largest = self.epochs[-1:], parts, parts, 0.0
        while left:
            before, epoch = epochs[-1], self.on_the_way(epochs[-1], end, stride / left)
            self.forecast(before, epoch)
            largest = max(largest, epoch.nonlinear_share)
            limit = self.thresholds.split_share if stride == parts else self.thresholds.mostly_nonlinear
            if stride > 1 and epoch.nonlinear_share > limit:
                stride //= 2
            else:
                self.observe(before, epoch)
                epochs, left, stride = [*epochs, epoch], left - stride, min(left - stride, 2 * stride)
        return epochs[1:], largest

    def on_the_way(self, start: Epoch, end: Epoch, fraction: float) -> Epoch:
        if fraction == 1:
            return replace(end)
        ramp = fraction * (end.inputs - start.inputs) * (self.problem.model.interpolation == "linear")
        time = start.time + fraction * (end.time - start.time)
        unmarked = np.arange(len(ramp)) < len(self.problem.model.inputs)  # the mark of an event belongs to its row
        inputs = (start.inputs + ramp) * unmarked
        return Epoch(time, inputs, end.values * np.nan, end.details, at_prior=False, between_rows=True)

    def repeats(self, epoch: Epoch) -> np.ndarray:
        """Which values restate a constraint, such as a unit norm, that the forecast meets as nearly as a Gaussian can.

        They hold no news. But each would lay a new tangent to the constraint, and where two cross, all seems known.
        """
        curved, stds = self.curvature(epoch), np.full(len(epoch.values), np.nan)
        stds[epoch.innovation.measured] = epoch.innovation.reported[1]
        is_sharp = epoch.levels**2 < self.thresholds.noise_share * curved
        return (epoch.values == epoch.latest) & is_sharp & (curved / self.thresholds.repeat_share > stds**2)

    def curvature(self, epoch: Epoch) -> np.ndarray:
        """Each sensor's Ω at full spread, if its reading is Gaussian and has less noise than that. Otherwise zero."""
        if not epoch.measured:
            return np.zeros(len(epoch.values))
        curved = (np.sum(epoch.sensors.error_root**2, axis=1) - epoch.levels**2) / epoch.spread**4
        is_plain = ~np.isnan(epoch.values) & ~self.problem.to_match(epoch.values, epoch.details)
        return np.where(is_plain & (curved > epoch.levels**2), curved, 0.0)

    def is_stale(self, epochs: list[Epoch], k: int, step: float, is_first_step: bool) -> bool:
        return super().is_stale(epochs, k, step, is_first_step) and not self.is_better_wide(epochs, k)

    def is_better_wide(self, epochs: list[Epoch], k: int) -> bool:
        """Whether a point covers its posterior, over which the model would still be curved, and the news is faint.

        The iteration would close in on one mode, which the data have not chosen. The point as it is matches moments.
        """
        epoch, newest = epochs[k], epochs[-1]
        if epoch is newest or not newest.measured or self.problem.to_match(newest.values, newest.details).any():
            return False
        most = newest.levels[newest.innovation.measured] ** 2 / (1 - self.thresholds.faint_share)
        stds = np.where(epoch.point.std > 0, epoch.point.std, np.inf)
        covers = np.all(np.abs(epoch.smoothed.mean - epoch.point.mean) <= stds)
        share = np.mean((epoch.smoothed.std / stds) ** 2) * epochs[k + 1].nonlinear_share
        return bool(np.all(newest.innovation.reported[1] ** 2 < most) and covers and share > self.thresholds.wide_share)

    def settle(self, epochs: list[Epoch], report: Report) -> None:
        """After a curved forecast, the iteration may be undone."""
        stands = self.largest_share <= self.thresholds.curved_share
        if stands:
            super().settle(epochs, report)
        else:
            stands = self.stands(epochs, self.limits.iterations, self.thresholds.clear_loss, report)
        if epochs[0] is self.epochs[0]:
            stands |= self.narrow(epochs, self.limits.iterations, report)
        if epochs[-1].is_settled(self.limits.settled_error):
            epochs[-1].spread = self.limits.widest
        if not stands and self.thresholds.retires_undone:
            self.epochs = self.epochs[-1:]

    def narrow(self, epochs: list[Epoch], most: int, report: Report) -> bool:
        """Leave the false fixed point at which a wide posterior makes Ω large, and a large Ω keeps the posterior wide.

        Ω counts as fresh noise in each row, though it is one smooth function of the unknowns. So the data then follow
        their forecasts far too well. The points shrink for as long as that makes the data clearly likelier, and new
        epochs inherit their spread until the model is nearly linear over the whole posterior.
        """
        narrowed, attempt, thresholds = False, Report.new(), self.thresholds
        while self.is_too_wide(epochs) and self.stands(
            epochs, most, -thresholds.clear_gain, attempt, thresholds.shrink
        ):
            narrowed, report.iterations, report.converged = True, attempt.iterations, attempt.converged
        return narrowed

    def is_too_wide(self, epochs: list[Epoch]) -> bool:
        """Whether Ω matters, and later values lie close to forecasts that are much wider than the noise."""
        errors = (max(each.transition_error, each.sensor_error) * each.spread**2 for each in epochs[1:])
        if max(errors) < self.limits.settled_error:
            return False
        noise_variances = self.problem.noise.constant.variances
        surplus, most_gain = np.zeros((2, len(noise_variances)))
        for seen in (each.innovation for each in epochs[(len(epochs) + 1) // 2 :] if each.measured):
            misses, variances = seen.reported[0], seen.reported[1] ** 2 + 1e-150
            surplus[seen.measured] += misses**2 / variances - self.thresholds.small_nis
            most_gain[seen.measured] += np.log(variances / (noise_variances[seen.measured] + 1e-150)) / 2
        return bool(most_gain[surplus < -self.thresholds.small_nis].sum() > self.thresholds.clear_gain)

    def stands(self, epochs: list[Epoch], most: int, loss: float, report: Report, shrink: float = 1.0) -> bool:
        """Iterate, and undo that if the log-likelihood falls by `loss`, or falls without convergence.

        The likelihood before is that of a wide linearisation, and the one after that of a single mode. If it is lower,
        that mode is a minor one, and its narrow posterior would lose the truth for good.
        """
        fit = log_likelihood(epochs)
        saved = [(e.point, e.spread, e.transition_correction, e.sensors_correction) for e in epochs]
        curved = np.sum([self.curvature(each) for each in epochs[1:]], axis=0) if shrink < 1 else np.zeros(0)
        for epoch in epochs:
            epoch.spread *= shrink
        floor = fit - self.thresholds.hopeless * (len(epochs) + abs(fit))
        report.iterations, report.converged = self.iterate(epochs, most, floor)
        allowed = loss if report.converged else min(loss, self.thresholds.unsettled_loss)
        if log_likelihood(epochs) > fit - allowed and self.is_straighter(epochs, curved):
            return True
        for k, epoch in enumerate(epochs):
            epoch.point, epoch.spread, epoch.transition_correction, epoch.sensors_correction = saved[k]
            if k:
                with suppress(DivergenceError):
                    self.linearise_transition(epochs[k - 1], epoch, epochs[k - 1].point.mean)
                    if epoch.measured:
                        self.linearise_sensors(epoch, epoch.point.mean)
                self.update(epochs[k - 1], epoch)
        self.smooth(epochs)
        report.converged = False
        return False

    def is_straighter(self, epochs: list[Epoch], curved: np.ndarray) -> bool:
        """Whether any sensor that was `curved` is now clearly less so, or none was."""
        if not curved.any():
            return True
        left = np.sum([self.curvature(each) for each in epochs[1:]], axis=0)
        return bool(np.any(left / self.thresholds.curvature_left < curved))

    def revisited_epochs(self) -> list[Epoch]:
        """A long window is gone through only now and then."""
        thresholds, new = self.thresholds, 1 + sum(not epoch.revisited for epoch in self.epochs[1:])
        is_due = thresholds.full_passes * new >= len(self.epochs) and new >= thresholds.recent_epochs
        if self.limits.lag or self.lag < thresholds.always_full or is_due:
            return self.epochs
        is_sharp = self.epochs[-1].sensor_error > thresholds.sharp_error
        return self.epochs if is_sharp else self.epochs[-thresholds.recent_epochs :]

    def may_retire(self) -> bool:
        """So may an epoch that stays curved, once most of its neighbours are settled."""
        count, error = self.thresholds.neighbours, self.allowed_error
        return super().may_retire() or 2 * sum(each.is_settled(error) for each in self.epochs[2 : 1 + count]) > count
