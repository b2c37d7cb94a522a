"""Proposes the times of an experiment, by coordinate exchange under two cheap approximations of the gain.

The determinant of the Fisher information is right where the posterior is narrow, but blind to further modes. Telling a
few hundred nodes apart sees those, but no gain beyond the logarithm of their number. So each makes a proposal.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pcefilt.numerics.mixture import SobolStream
from pcefilt.numerics.weights import log_sum
from pcefilt.studies.designs.coordinates import Coordinates, shifted_uniforms
from pcefilt.studies.designs.filtered import FilteredExperiment
from pcefilt.studies.designs.gain import linear_gain
from pcefilt.studies.designs.readings import Data
from pcefilt.studies.designs.study import Study

_EVEN_TIMES = 49
_EARLY_TIMES = 16  # These are in geometric steps, for whatever is fast beside the whole span.
_NODES = 256
_BLACK_BOX_NODES = 32
_CONDITIONAL_NODES = 16
_REFINEMENTS = 4
_MOST_SWEEPS = 20
_COARSE_SHARES = np.append(np.linspace(0, 1, 9), [0.003, 0.02])  # Under process noise, these are tried first.
_HALVINGS = 5  # That search then halves its steps so often.


class _Criterion(ABC):
    """An approximation of the gain, as a function of a sum that has a term for each reading time.

    A design has a *slot* for each of its times, which one of the candidate `times` fills.
    """

    def __init__(self, study: Study, times: np.ndarray) -> None:
        self.coordinates = study.smooth_coordinates
        self.experiment = study.experiment(self.coordinates, times)
        self.time_count = len(times)
        truths = _truths(study)
        predicted = self.experiment.predict(truths)
        has_run = ~np.isnan(predicted[0])
        self.truths = truths[:, has_run]
        self.predicted = predicted[:, has_run]

    def data(self, slot: int) -> Data:
        """Return a data set for each truth. The noise of a slot is the same at each time, so times compare well."""
        uniforms = shifted_uniforms(len(self.experiment.columns), 1, self.truths.shape[1], slot)[:, 0]
        shuffled = np.random.default_rng(slot).permutation(uniforms, axis=1)
        return self.experiment.noise.draw(self.predicted, np.tile(shuffled, (self.time_count, 1)))

    @abstractmethod
    def terms(self, slot: int) -> np.ndarray:
        """Return the term of each candidate time in one `slot`, along the first axis."""

    @abstractmethod
    def score(self, sums: np.ndarray) -> np.ndarray:
        """Return the value of each of the `sums` along the first axis."""


class _Fisher(_Criterion):
    """The mean gain of the linearised model, which is the criterion of Bayesian D-optimal design."""

    def __init__(self, study: Study, times: np.ndarray) -> None:
        super().__init__(study, times)
        jacobian = self.experiment.linearise(self.data(0), self.truths).residuals.jacobian
        # Its rows are those of the readings and then of any levels, each by time and then by sensor.
        by_time = jacobian.reshape(len(jacobian), -1, len(times), len(self.experiment.columns), self.coordinates.size)
        self._information = np.einsum("qktsi,qktsj->tqij", by_time, by_time)
        self._prior_precisions = self.coordinates.derivatives(self.truths, 0).precisions

    def terms(self, slot: int) -> np.ndarray:
        return self._information

    def score(self, sums: np.ndarray) -> np.ndarray:
        return _log_determinants(self.coordinates, sums + self._prior_precisions).mean(axis=1)


class _Contrast(_Criterion):
    """How well the data single out their own truth among the others, which is a lower bound on the whole gain."""

    def __init__(self, study: Study, times: np.ndarray) -> None:
        super().__init__(study, times)
        # The predictions at each truth, and at nodes that agree with it in what the gain is about.
        self._alike = self.predicted[..., None]
        if self.coordinates.about < self.coordinates.size:
            nodes = self.coordinates.draw_given(self.truths[: self.coordinates.about], _CONDITIONAL_NODES, seed=0)
            self._alike = np.concatenate([self._alike, self.experiment.predict(nodes)], axis=2)

    def terms(self, slot: int) -> np.ndarray:
        noise = self.experiment.noise
        data = self.data(slot)
        count = self.truths.shape[1]
        terms = np.empty((self.time_count, count, count + self._alike.shape[2]), np.float32)
        for time, readings in enumerate(np.split(np.arange(noise.size), self.time_count)):
            terms[time, :, :count] = noise.log_likelihood(data, self.predicted[:, None], readings)
            terms[time, :, count:] = noise.log_likelihood(data, self._alike, readings)
        return terms

    def score(self, sums: np.ndarray) -> np.ndarray:
        of_all, of_alike = np.split(np.moveaxis(sums, 2, 0), [self.truths.shape[1]])
        return np.mean(log_sum(of_alike) - log_sum(of_all), axis=1)


def _truths(study: Study) -> np.ndarray:
    """Return the nodes of the belief over which a criterion is averaged."""
    count = _BLACK_BOX_NODES if study.dynamics.is_black_box else _NODES
    return study.smooth_coordinates.draw(SobolStream(study.smooth_coordinates.uniform_count).take(count))


def _log_determinants(coordinates: Coordinates, precisions: np.ndarray) -> np.ndarray:
    """Return the log-determinants of the marginal precisions of the coordinates that the gain is about."""
    others = slice(coordinates.about, None)
    return np.linalg.slogdet(precisions).logabsdet - np.linalg.slogdet(precisions[..., others, others]).logabsdet


@np.errstate(all="ignore")
def _exchanged(criterion: _Criterion, count: int, first: Sequence[int], held: int = 0, sweeps: int = 1) -> list[int]:
    """Add the best candidates to the `first` until there are `count`, and then exchange each but the `held` first."""
    design = list(first)
    parts = {slot: criterion.terms(slot)[place].copy() for slot, place in enumerate(design)}

    def fill(slot: int) -> int:
        """Put the best candidate into a slot, given the others, and return it."""
        terms = criterion.terms(slot)
        others = sum(part for other, part in parts.items() if other != slot)
        best = int(np.nan_to_num(criterion.score(terms + others), nan=-np.inf).argmax())
        parts[slot] = terms[best].copy()
        return best

    design += [fill(slot) for slot in range(len(design), count)]
    if count == 1 and not first:
        return design
    for _ in range(sweeps):
        before = design
        design = design[:held] + [fill(slot) for slot in range(held, count)]
        if design == before:
            break
    return design


def proposals(study: Study, count: int) -> list[np.ndarray]:
    """Return some sets of `count` times between the two of the study, of which the best is still to be found."""
    lower, upper = study.times
    shares = np.append(np.linspace(0, 1, _EVEN_TIMES), np.geomspace(1e-4, 0.1, _EARLY_TIMES))
    grid = study.allowed_times(lower + (upper - lower) * shares)
    even = np.searchsorted(grid, np.linspace(lower, upper, count + 1)[1:]).clip(max=len(grid) - 1)
    if study.model.diffusion:
        return _distinct([_searched_under_process_noise(study, grid[even]), grid[even]])

    # A sensor may be undefined at the start, as on a log scale before a dose.
    if len(grid) > 1 and _always_fails(study, grid[:1]):
        grid = grid[1:]
        even = np.maximum(even - 1, 0)
    if _always_fails(study, grid):
        return [grid]  # Its gain says why the model fails.
    fisher = _Fisher(study, grid)
    from_none = _exchanged(fisher, count, [], sweeps=_MOST_SWEEPS)
    from_even = _exchanged(fisher, count, even.tolist(), sweeps=_MOST_SWEEPS)
    best = max(from_none, from_even, key=lambda design: fisher.score(fisher.terms(0)[None, design].sum(axis=1))[0])
    found = [_refined(study, grid[best])]
    if linear_gain(fisher.experiment) is None:
        by_contrast = _exchanged(_Contrast(study, grid), count, [])
        half = (count + 1) // 2
        by_both = _exchanged(fisher, count, by_contrast[:half], held=half, sweeps=_MOST_SWEEPS)
        found += [grid[by_contrast], grid[by_both], grid[even]]
    return _distinct(found)


def _always_fails(study: Study, times: np.ndarray) -> bool:
    return bool(np.isnan(study.experiment(study.smooth_coordinates, times).predict(_truths(study))).all())


def _distinct(designs: list[np.ndarray]) -> list[np.ndarray]:
    return list(np.unique(np.sort(designs, axis=1), axis=0))


def _refined(study: Study, times: np.ndarray) -> np.ndarray:
    """Repeat the exchange on ever finer grids around the `times`."""
    spacing = np.ptp(study.times) / (_EVEN_TIMES - 1)
    for _ in range(_REFINEMENTS):
        reaches = np.minimum(spacing, 0.75 * (times - study.times[0]))
        reaches[reaches == 0] = spacing
        grid = study.allowed_times(times[:, None] + np.outer(reaches, np.linspace(-1, 1, 9)))
        nearest = np.abs(grid - times[:, None]).argmin(axis=1).tolist()
        times = grid[_exchanged(_Fisher(study, grid), len(times), nearest, sweeps=_MOST_SWEEPS)]
        spacing /= 3
    return times


def _searched_under_process_noise(study: Study, first: np.ndarray) -> np.ndarray:
    """Move one time after another to where the Fisher criterion is highest, over the span and then ever nearer.

    Process noise ties the readings together, so their information is no sum, and each design needs its own filters.
    """
    coordinates = study.smooth_coordinates
    truths = _truths(study)
    uniforms = shifted_uniforms(len(first) * len(study.sensors), 1, truths.shape[1], seed=0)[:, 0]
    uniforms = np.random.default_rng(0).permutation(uniforms, axis=1)
    prior_precisions = coordinates.derivatives(truths, 0).precisions

    def score(times: np.ndarray) -> float:
        experiment = study.experiment(coordinates, np.sort(times))
        data = experiment.noise.draw(experiment.predict(truths), uniforms)
        # A run that fails has a Jacobian of zeros.
        jacobian = FilteredExperiment(experiment).linearise(data, truths).residuals.jacobian
        return float(_log_determinants(coordinates, jacobian.mT @ jacobian + prior_precisions).mean())

    lower, upper = study.times
    best = first
    best_score = score(best)
    for halvings in range(_HALVINGS + 1):
        step = (upper - lower) / 8 / 2**halvings
        for slot in range(len(best)):
            candidates = best[slot] + np.array([-step, step]) if halvings else lower + (upper - lower) * _COARSE_SHARES
            for time in np.setdiff1d(study.allowed_times(candidates), best[slot]):
                moved = best.copy()
                moved[slot] = time
                moved_score = score(moved)
                if moved_score > best_score:
                    best = moved
                    best_score = moved_score
    return best
