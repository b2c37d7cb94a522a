"""Proposes the times of an experiment, by coordinate exchange under two cheap stand-ins for the gain.

The determinant of the Fisher information is right where the posterior is narrow, but blind to further modes. Telling a
few hundred nodes apart sees those, but no gain beyond the logarithm of their number. So each makes a proposal.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.weights import log_sum
from pcefilt.studies.designs.evidence import conditional_pool, predict, shifted_cubes, with_changes
from pcefilt.studies.designs.gain import linear_gain
from pcefilt.studies.designs.study import Study

_EVEN_TIMES = 49
_EARLY_TIMES = 16  # in geometric steps, for whatever is fast beside the whole span
_NODES = 256
_BLACK_BOX_NODES = 32
_CONDITIONAL_NODES = 16
_ZOOMS = 4
_MOST_SWEEPS = 20


class _Criterion(Protocol):
    """A stand-in for the gain, as a function of a sum with a term for each reading time."""

    def terms(self, slot: int) -> np.ndarray:
        """Return the term of each candidate time, along the first axis, if it takes one `slot` of the design."""

    def score(self, sums: np.ndarray) -> np.ndarray:
        """Return the value of each of the `sums` along the first axis."""


class _Candidates:
    """The experiment that reads at all candidate `times`, with the `truths` that it is imagined at."""

    def __init__(self, study: Study, times: np.ndarray) -> None:
        self.unknowns = study.smooth
        self.experiment = study.experiment(times)
        self.count = len(times)
        nodes = _BLACK_BOX_NODES if study.dynamics.is_black_box else _NODES
        truths = self.unknowns.draw(SobolStream(1 + self.unknowns.size).take(nodes))
        predicted = predict(self.unknowns, self.experiment, truths)
        is_fine = ~np.isnan(predicted[0])
        self.truths = truths[:, is_fine]
        self.predicted = predicted[:, is_fine]

    def noise(self, slot: int) -> np.ndarray:
        """Return the quantiles of the noise of one slot. They are the same at each time, so that times compare well."""
        cube = shifted_cubes(self.experiment.size // self.count, 1, self.truths.shape[1], slot)[:, 0]
        return np.tile(np.random.default_rng(slot).permutation(cube, axis=1), (self.count, 1))


class _Fisher(_Candidates):
    """The mean gain of the linearised model, which is the criterion of Bayesian D-optimal design."""

    def __init__(self, study: Study, times: np.ndarray) -> None:
        super().__init__(study, times)
        experiment = self.experiment
        predicted, changes = with_changes(self.unknowns, experiment, self.truths)
        _, jacobian = experiment.linearised(experiment.draw(predicted, self.noise(0)), predicted, changes)
        by_time = jacobian.reshape(-1, self.count, experiment.size // self.count, *jacobian.shape[1:])
        self._information = np.einsum("ktsqi,ktsqj->tqij", by_time, by_time)
        _, self._prior_precisions = self.unknowns.prior.derivatives(self.truths)

    def terms(self, slot: int) -> np.ndarray:
        return self._information

    def score(self, sums: np.ndarray) -> np.ndarray:
        precisions = sums + self._prior_precisions
        others = slice(self.unknowns.about, None)
        of_others = np.linalg.slogdet(precisions[..., others, others]).logabsdet
        return np.mean(np.linalg.slogdet(precisions).logabsdet - of_others, axis=1)


class _Contrast(_Candidates):
    """How well the data single out their own truth among the others, which is a lower bound on the whole gain."""

    def __init__(self, study: Study, times: np.ndarray) -> None:
        super().__init__(study, times)
        self._alike = self.predicted[..., None]
        if self.unknowns.about < self.unknowns.size:
            pool = conditional_pool(self.unknowns, self.truths, _CONDITIONAL_NODES, 0)
            self._alike = np.concatenate([self._alike, predict(self.unknowns, self.experiment, pool)], axis=2)

    def terms(self, slot: int) -> np.ndarray:
        experiment = self.experiment
        data = experiment.draw(self.predicted, self.noise(slot))
        count = self.truths.shape[1]
        terms = np.empty((self.count, count, count + self._alike.shape[2]), np.float32)
        for time, readings in enumerate(np.split(np.arange(experiment.size), self.count)):
            terms[time, :, :count] = experiment.log_likelihood(data, self.predicted[:, None], readings)
            terms[time, :, count:] = experiment.log_likelihood(data, self._alike, readings)
        return terms

    def score(self, sums: np.ndarray) -> np.ndarray:
        of_all, of_alike = np.split(np.moveaxis(sums, 2, 0), [self.truths.shape[1]])
        return np.mean(log_sum(of_alike) - log_sum(of_all), axis=1)


@np.errstate(all="ignore")
def _exchanged(criterion: _Criterion, count: int, first: Sequence[int], held: int = 0, sweeps: int = 1) -> list[int]:
    """Add the best candidates to the `first` until there are `count`, and then exchange each but the `held` first."""
    design = list(first)
    parts = {slot: criterion.terms(slot)[place].copy() for slot, place in enumerate(design)}

    def fill(slot: int) -> int:
        terms = criterion.terms(slot)
        others = sum(part for other, part in parts.items() if other != slot)
        best = int(np.nan_to_num(criterion.score(terms + others), nan=-np.inf).argmax())
        parts[slot] = terms[best].copy()
        return best

    design += [fill(slot) for slot in range(len(design), count)]
    for _ in range(sweeps if count > 1 or first else 0):
        before = design
        design = design[:held] + [fill(slot) for slot in range(held, count)]
        if design == before:
            break
    return design


def proposals(study: Study, count: int) -> list[np.ndarray]:
    """Return some sets of `count` times between the two of the study, of which the best is still to be found."""
    lower, upper = study.times
    shares = np.append(np.linspace(0, 1, _EVEN_TIMES), np.geomspace(1e-4, 0.1, _EARLY_TIMES))
    grid = allowed_times(study, lower + (upper - lower) * shares)
    # A sensor may be undefined at the start, as on a log scale before a dose.
    if len(grid) > 1 and not _Candidates(study, grid[:1]).truths.size:
        grid = grid[1:]
    fisher = _Fisher(study, grid)
    if not fisher.truths.size:
        return [grid]  # Its gain says why the model fails.
    even = np.searchsorted(grid, np.linspace(lower, upper, count + 1)[1:]).clip(max=len(grid) - 1).tolist()
    designs = [_exchanged(fisher, count, first, sweeps=_MOST_SWEEPS) for first in (even[:0], even)]
    sums = np.array([fisher.terms(0)[design].sum(axis=0) for design in designs])
    found = [_zoomed(study, grid[designs[fisher.score(sums).argmax()]])]
    if linear_gain(fisher.unknowns, fisher.experiment) is None:
        contrast = _exchanged(_Contrast(study, grid), count, [])
        held = (count + 1) // 2
        found += [grid[contrast], grid[_exchanged(fisher, count, contrast[:held], held, _MOST_SWEEPS)], grid[even]]
    return list(np.unique(np.sort(found, axis=1), axis=0))


def _zoomed(study: Study, times: np.ndarray) -> np.ndarray:
    """Repeat the exchange on ever finer grids around the `times`."""
    spacing = np.ptp(study.times) / (_EVEN_TIMES - 1)
    for _ in range(_ZOOMS):
        reaches = np.minimum(spacing, 0.75 * (times - study.times[0]))
        reaches[reaches == 0] = spacing
        grid = allowed_times(study, times[:, None] + np.outer(reaches, np.linspace(-1, 1, 9)))
        nearest = np.abs(grid - times[:, None]).argmin(axis=1).tolist()
        times = grid[_exchanged(_Fisher(study, grid), len(times), nearest, sweeps=_MOST_SWEEPS)]
        spacing /= 3
    return times


def allowed_times(study: Study, times: np.ndarray) -> np.ndarray:
    """Return the distinct `times` within the span, in order. For a map they are moved onto its steps."""
    lower, upper = study.times
    if study.model.is_discrete:
        start = study.setting.time
        times = start + study.model.dt * np.rint((times - start) / study.model.dt)
    return np.unique(np.clip(times, lower, upper))
