"""Smooths by a Gaussian sum: filter forwards, and then draw whole paths backwards (Godsill, Doucet and West 2004)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.algebra.series.transforms import by_row
from pcefilt.filters.method import Filtered
from pcefilt.filters.splitting import NEGLIGIBLE_WEIGHT, Pieces, Resolution
from pcefilt.filters.sum_filter import SumState
from pcefilt.filters.sum_row import take_row
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gain import unit_scales
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.numerics.mixture import SobolStream
from pcefilt.runtime.progress import progress_bar

_MOST_NUMBERS = 2**22  # in all the paths
_FEWEST_PATHS = 2**10
_MOST_PATHS = 2**12
_BLUR = 0.03  # of a piece's own stds, as a path may lie slightly off a thin one


class SumPaths(NamedTuple):
    """Equally likely ``(rows, variables, Q)`` `paths` in the coordinates, and what the filter found at each row."""

    paths: np.ndarray
    filtered: Filtered

    @property
    def log_likelihood(self) -> float:
        return float(self.filtered.report["log_likelihood"].sum())


class _Link(NamedTuple):
    """The likely pieces that took one part of an interval: their `posteriors`, and their `joints` with its start."""

    posteriors: Components
    joints: np.ndarray

    @classmethod
    def of(cls, pieces: Pieces) -> _Link:
        is_likely = pieces.weights > NEGLIGIBLE_WEIGHT
        return cls(Components(pieces.weights, pieces.posteriors).select(is_likely), pieces.joints[is_likely])


def smooth_by_sum(state: SumState, rows: Rows, resolution: Resolution, progress: bool | None) -> SumPaths:
    """Smooth a record from the `state` at its first row, which has no readings."""
    filter = state.filter
    out = filter.empty_output(rows)._replace(mixtures={})
    components = state.components or Components.single(filter.problem.prior)
    origin = state.origin
    links = []
    with progress_bar(len(rows.times), progress, "row") as advance:
        for row in range(len(rows.times)):
            found = take_row(filter, components, origin, rows.part(row, row + 1), resolution)
            found.write(out, row)
            links.append([_Link.of(pieces) for pieces in found.parts])
            components = found.components
            origin = origin.after(rows, row)
            advance(1)
    out.note_effort(filter.system)
    return SumPaths(_draw_backwards(links), out)


def _draw_backwards(links: list[list[_Link]]) -> np.ndarray:
    """Return the paths. Each step shifts the same Sobol points, and deals them out in the paths' order."""
    last = links[-1][-1].posteriors
    n = last.means.shape[1]
    count = int(np.clip(2 ** (_MOST_NUMBERS // (len(links) * n)).bit_length(), _FEWEST_PATHS, _MOST_PATHS))
    cube = SobolStream(1 + n).take(count)
    shifts = SobolStream(1 + n)
    owners = np.minimum(np.searchsorted(np.cumsum(last.weights), cube[0]), len(last.weights) - 1)
    values = last.means[owners].T + np.einsum("qij,jq->iq", last.roots[owners], normal_quantile(cube[1:]))
    paths = np.empty((len(links), n, count))
    for row in reversed(range(len(links))):
        paths[row] = values
        for link in reversed(links[row]):
            ranks = np.argsort(np.argsort(values[row % n], kind="stable"))
            values = _step_back(link, values, np.clip((cube[:, ranks] + shifts.take(1)) % 1, 1e-12, 1 - 1e-12))
    return paths


def _step_back(link: _Link, values: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """Choose a piece for each of the ``(n, Q)`` `values` by its density there, and draw from its start given those."""
    n = len(values)
    parts = link.posteriors.log_parts(values, _BLUR)
    below = np.cumsum(np.exp(parts - parts.max(axis=0)), axis=0)
    owners = np.count_nonzero(below < cube[0] * below[-1], axis=0)
    later, earlier = np.split(link.joints, 2, axis=1)
    roots = later[..., 1 : 1 + n]
    scales = unit_scales(np.vecdot(roots, roots))[..., None]
    gains = earlier[..., 1 : 1 + n] @ np.linalg.pinv(roots / scales, rcond=1e-9) / scales.mT
    deviations = np.vstack([values - later[owners, :, 0].T, normal_quantile(cube[1:])])
    maps = np.concatenate([gains, earlier[..., 1 + n :]], axis=-1)
    return earlier[owners, :, 0].T + np.einsum("qij,jq->iq", maps[owners], deviations)


def in_own_units(state: SumState, rows: Rows, paths: np.ndarray) -> np.ndarray:
    """Return ``(rows, variables, Q)`` paths in the user's units."""
    problem = state.filter.problem
    transforms = [problem.prior_transforms if time == rows.times[0] else problem.transforms for time in rows.times]
    return np.array([by_row(own, values) for own, values in zip(transforms, paths, strict=True)])
