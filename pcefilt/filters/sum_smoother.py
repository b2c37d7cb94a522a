"""Smooths by a Gaussian sum: filter forwards, and then draw whole paths backwards (Godsill, Doucet and West 2004)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.quadrature import normal_quantile
from pcefilt.filters.method import Filtered
from pcefilt.filters.splitting import Link, Resolution
from pcefilt.filters.sum_row import take_row
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gain import unit_scales
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.numerics.mixture import SobolStream
from pcefilt.runtime.progress import progress_bar

_MOST_NUMBERS = 2**22  # in all the paths
_FEWEST_PATHS = 2**10
_MOST_PATHS = 2**12
_BLUR = 0.03  # of a piece's own stds, as a path may lie slightly off a thin one


class ForwardPass(NamedTuple):
    """What a sum found at each row, the `links` that lead to each, and the `last` components."""

    filtered: Filtered
    links: list[list[Link]]
    last: Components

    @property
    def log_likelihood(self) -> float:
        return float(self.filtered.report["log_likelihood"].sum())

    def paths(self, ends: Components, most: int = _MOST_PATHS) -> np.ndarray:
        """Return at `most` so many equally likely ``(1 + rows, variables, Q)`` paths, from the origin to some `ends`.

        Each step backwards shifts the same Sobol points, and deals them out in the order of the paths.
        """
        n = ends.means.shape[1]
        rows = len(self.links)
        affordable = 2 ** (_MOST_NUMBERS // (rows * n)).bit_length()
        count = min(max(affordable, _FEWEST_PATHS), most)
        cube = SobolStream(1 + n).take(count)
        shifts = SobolStream(1 + n)
        owners = np.minimum(np.searchsorted(np.cumsum(ends.weights), cube[0]), len(ends.weights) - 1)
        values = ends.means[owners].T + np.einsum("qij,jq->iq", ends.roots[owners], normal_quantile(cube[1:]))
        paths = np.empty((1 + rows, n, count))
        paths[rows] = values
        for row in reversed(range(rows)):
            for link in reversed(self.links[row]):
                ranks = np.argsort(np.argsort(values[row % n], kind="stable"))
                shifted = (cube[:, ranks] + shifts.take(1)) % 1
                values = _step_back(link, values, np.clip(shifted, 1e-12, 1 - 1e-12))
            paths[row] = values
        return paths


def forward_pass(
    filter: WindowFilter,
    components: Components,
    origin: Origin,
    rows: Rows,
    resolution: Resolution,
    progress: bool | None = False,
) -> ForwardPass:
    """Filter the `rows` by a sum alone, from the `components` at an `origin`."""
    out = filter.empty_output(rows)._replace(mixtures={})
    links = []
    with progress_bar(len(rows.times), progress, "row") as advance:
        for row in range(len(rows.times)):
            found = take_row(filter, components, origin, rows.part(row, row + 1), resolution)
            components = found.components
            found.write(out, row, components)
            links.append(found.crossing.links)
            origin = origin.after(rows, row)
            advance(1)
    out.note_effort(filter.system)
    return ForwardPass(out, links, components)


def _step_back(link: Link, values: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """Choose a piece for each of the ``(n, Q)`` `values` by its density there, and draw from its start given those."""
    ends = link.ends
    parts = ends.log_parts(values, _BLUR)
    below = np.cumsum(np.exp(parts - parts.max(axis=0)), axis=0)
    owners = np.count_nonzero(below < cube[0] * below[-1], axis=0)
    scales = unit_scales(ends.variances)[..., None]
    to_germs = np.linalg.pinv(ends.roots / scales, rcond=1e-9) / scales.mT
    germs = np.einsum("qij,jq->iq", to_germs[owners], values - ends.means[owners].T)
    earlier = link.starts[..., 1:] @ link.backward
    earlier[..., 0] += link.starts[..., 0]
    terms = np.vstack([np.ones(len(owners)), germs, normal_quantile(cube[1:])])
    return np.einsum("qij,jq->iq", earlier[owners], terms)
