"""Finds the peaks of a posterior, by Levenberg-Marquardt from many fixed points at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.numerics.mixture import Mixture, SobolStream
from pcefilt.posteriors.target import Target

NEGLIGIBLE = 10.0
"""A peak whose log-mass is this far below the heaviest is left out."""

_FEWEST_STARTS, _FIRST_STARTS, _MOST_STARTS = 12, 32, 512
_WIDER = 1.6  # than the prior, for half of the starts: a mode in its tail can still hold a few percent
_UNSEEN = 0.02  # go on while a larger share of the starts end on a peak that matters, and that no other reached
_ENOUGH_HITS = 10  # on those peaks, after which another with as wide a basin would have been met
_MOST_STEPS = 80
_VALLEYS = 0.3, 1.5  # the least dip in log-density between two modes; and under a smoothed prior, which has ripples
_SETTLED = 0.01  # the gain in log-density that is left
_LONGEST_STEP = 1.0  # in stds of the prior; a longer one would jump over modes
_REACHES = np.array([3.0, 1.0, 0.25])  # tried at each step, times the last
_WIDEST_DIFFERENCE, _DIFFERENCE = 1e-3, 0.03  # in stds of the prior, and of the posterior along that axis
_COARSER = 10.0  # for a likelihood that is rough


class Peak(NamedTuple):
    centre: np.ndarray
    log_density: float
    precision: np.ndarray

    @property
    def log_mass(self) -> float:
        """Laplace's estimate."""
        return self.log_density - 0.5 * np.linalg.slogdet(self.precision / (2 * np.pi))[1]

    def holds(self, point: np.ndarray) -> bool:
        return bool((point - self.centre) @ self.precision @ (point - self.centre) < 1)


def as_mixture(peaks: list[Peak], power: float = 1.0) -> Mixture:
    """Laplace's approximation, with the masses raised to a `power`."""
    masses = np.array([peak.log_mass for peak in peaks])
    sizes, axes = np.linalg.eigh([peak.precision for peak in peaks])
    covariances = axes / np.clip(sizes, 1e-12 * sizes[:, -1:], None)[:, None] @ axes.mT
    weights = np.exp(np.maximum(power * (masses - masses.max()), -100))
    return Mixture.of(weights, np.array([peak.centre for peak in peaks]), covariances)


def search(
    target: Target, guesses: np.ndarray, most_runs: float, usual_runs: float = np.inf, is_guided: bool = True
) -> tuple[list[Peak], bool]:
    """The peaks that matter, heaviest first, and whether the search had stopped finding better ones.

    It starts from the ``(d, S)`` `guesses`, and from nodes of the prior: at first, from fewer if they would take
    more than the `usual_runs`. Unless a filter `is_guided` it there, a best peak that one of a few starts met is luck.
    """
    stream, stop = SobolStream(target.size + 1), target.runs + most_runs
    seeds = Mixture.joined((1.0, target.prior), (1.0, target.prior.widened(_WIDER)))
    peaks: list[Peak] = []
    hits: list[int] = []
    counts = np.zeros(0)
    best, starts, improved, runs_each = -np.inf, 0, False, 10 * (target.stencil + 3)
    count = int(min(np.clip(usual_runs / runs_each, _FEWEST_STARTS, _FIRST_STARTS), most_runs // runs_each))
    while count + guesses.shape[1]:
        points, before = np.hstack([guesses, seeds.lay(count, stream)[0]]) if count else guesses, target.runs
        for end in sorted(climb(target, points, stop=stop, known=peaks), key=lambda peak: -peak.log_density):
            if (place := next((i for i, peak in enumerate(peaks) if peak.holds(end.centre)), None)) is None:
                peaks, hits = [*peaks, end], [*hits, 1]
            else:
                hits[place] += 1
        masses, reached = np.array([-np.inf, *(peak.log_mass for peak in peaks)]), np.array([0, *hits])
        improved, best = starts > 0 and masses.max() > best + 1, masses.max()
        starts, guesses, counts = starts + points.shape[1], guesses[:, :0], reached[masses > best - NEGLIGIBLE]
        unfinished = improved or counts.sum() < _ENOUGH_HITS or np.count_nonzero(counts == 1) > _UNSEEN * starts
        affordable = min(stop - target.runs, target.room) * points.shape[1] // max(target.runs - before, 1)
        count = int(min(starts, _MOST_STARTS - starts, affordable)) if unfinished else 0
        count *= count >= _FIRST_STARTS // 4
    is_luck = not is_guided and starts < _MOST_STARTS // 4 and sum(counts) < 2
    return _heaviest(peaks), not (improved or is_luck)


def _heaviest(peaks: list[Peak]) -> list[Peak]:
    peaks = sorted(peaks, key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - NEGLIGIBLE]


def sharpened(target: Target, peaks: list[Peak]) -> list[Peak]:
    """The same peaks, once the runs are as exact as the noise at the first needs."""
    while target.likelihood.sharpen(target.fit(peaks[0].centre[:, None]).stds[:, 0]):
        peaks = _heaviest(climb(target, np.transpose([peak.centre for peak in peaks]))) or peaks
    return peaks


@np.errstate(all="ignore")
def climb(
    target: Target,
    points: np.ndarray,
    *,
    steps: int = _MOST_STEPS,
    longest: float | np.ndarray = _LONGEST_STEP,
    stop: float = np.inf,
    known: list[Peak] | None = None,
    across: np.ndarray | None = None,
) -> list[Peak]:
    """Where each of the ``(d, S)`` points ends, unless the model fails at it.

    One that meets a `known` peak stops. Given a unit vector, the points move only `across` it.
    """
    coarseness = _COARSER if target.likelihood.is_rough else 1.0
    points, differences = points.copy(), np.full(points.shape, coarseness * _WIDEST_DIFFERENCE)
    limits = np.broadcast_to(longest, points.shape[1])
    here, reaches, known = target.slopes(points, differences), limits / _REACHES[0], list(known or ())
    active = np.flatnonzero(np.isfinite(here.values))
    free = np.eye(target.size) - (0.0 if across is None else np.outer(across, across))
    for left in range(steps, 0, -1):
        radii = np.minimum(_REACHES[:, None] * reaches[active], limits[active])
        gradients, precisions = here.gradients[active] @ free, free @ here.precisions[active] @ free
        moves, gains = _trust_steps(gradients, precisions, radii)
        done = (gains < _SETTLED) | (reaches[active] < 1e-10)
        known += [Peak(points[:, i], here.values[i], here.precisions[i]) for i in active[done]][:4]
        done |= np.array([any(peak.holds(points[:, i]) for peak in known[:16]) for i in active], dtype=bool)
        active, moves = active[~done], moves[..., ~done]
        if not len(active) or min(stop - target.runs, target.room) < len(active) * (target.stencil + 3):
            break
        trials = target.log_density((points[:, None, active] + moves).reshape(target.size, -1))
        trials = np.nan_to_num(trials.reshape(len(_REACHES), -1), nan=-np.inf)
        move, rise = moves[:, trials.argmax(axis=0), np.arange(len(active))], trials.max(axis=0) - here.values[active]
        reaches[active] = np.where(rise > 0, np.linalg.norm(move, axis=0), np.linalg.norm(moves[:, -1], axis=0) / 10)
        if len(moved := active[rise > 0]):
            points[:, moved] += move[:, rise > 0]
            widths = np.diagonal(here.precisions[moved], 0, 1, 2).T ** -0.5
            differences = coarseness * np.clip(_DIFFERENCE * widths, 1e-9, _WIDEST_DIFFERENCE)
            for old, new in zip(here, target.slopes(points[:, moved], differences), strict=True):
                old[moved] = new
        # One that crawls, and at its pace cannot come near the best, is on a plateau.
        crawls = (rise > 0) & (rise < 10 * _SETTLED)
        active = active[~(crawls & (here.values[active] + left * rise < np.nanmax(here.values) - 3 * NEGLIGIBLE))]
    return [Peak(points[:, i], here.values[i], here.precisions[i]) for i in np.flatnonzero(np.isfinite(here.values))]


def _trust_steps(gradients: np.ndarray, precisions: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``(d, radii, S)`` best steps within each radius by the quadratic model, and what a free step would gain."""
    sizes, axes = np.linalg.eigh(precisions)
    sizes, along = np.maximum(sizes, 1e-3 + 1e-15 * sizes[:, -1:]), np.einsum("sij,si->sj", axes, gradients)
    dampings = np.zeros((*radii.shape, 1))
    for _ in range(8):  # Newton's method on the reciprocal of the length (Moré and Sorensen)
        moves = along / (sizes + dampings)
        lengths = np.linalg.norm(moves, axis=-1, keepdims=True) + 1e-300
        slopes = np.sum((moves / lengths) ** 2 / (sizes + dampings), axis=-1, keepdims=True) + 1e-300
        dampings += np.maximum(lengths / radii[..., None] - 1, 0.0) / slopes
    return np.einsum("sij,rsj->irs", axes, along / (sizes + dampings)), 0.5 * np.sum(along**2 / sizes, axis=1)


def distinct_modes(target: Target, peaks: list[Peak]) -> np.ndarray:
    """For each peak, the number of its mode. It shares that of the nearest higher one, unless a valley divides them."""
    modes, order = np.zeros(len(peaks), dtype=int), np.argsort([-peak.log_density for peak in peaks], kind="stable")
    for rank, place in enumerate(order[1:], 1):
        nearest = min(order[:rank], key=lambda other: np.linalg.norm(peaks[other].centre - peaks[place].centre))
        divided = target.room > 100 * (target.stencil + 3) and _is_divided(target, peaks[place], peaks[nearest])
        modes[place] = modes.max() + 1 if divided else modes[nearest]
    return modes


def _is_divided(target: Target, first: Peak, second: Peak) -> bool:
    """The line between them may lie beside a curved ridge, so its points climb, but only across it."""
    line, level = second.centre - first.centre, first.log_density - _VALLEYS[len(target.prior.weights) > 1]
    points, length = first.centre[:, None] + line[:, None] * np.array([0.15, 0.35, 0.5, 0.7]), np.linalg.norm(line)
    passes = climb(target, points, steps=4, longest=length / 4, across=line / length)
    return len(passes) < points.shape[1] or min(each.log_density for each in passes) < level
