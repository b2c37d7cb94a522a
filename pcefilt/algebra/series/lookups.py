"""Keeps values that are looked up at nodes together with the values of the germs that they were computed from.

A forecast at nodes is a sample: each node holds one run of the model, from one point of the germs. Any other point gets
the run of a node nearby. So whatever is combined with that run, such as the prior that it started from, must be
evaluated at the node's point too. Their joint distribution is then that of the sample, however far apart the nodes lie.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.series.cells import SAME_POINT, Cells
from pcefilt.runtime.errors import ModelError

FINELY_RESOLVED_GERMS = 3
"""In up to this many germs, a table of values at nodes follows each to about 1% of its variance."""


class Lookup(NamedTuple):
    """A table that a function reads, and the `places` of the table's germs among those of the function."""

    table: Cells
    places: tuple[int, ...]

    def among(self, places: Sequence[int] | np.ndarray) -> Lookup:
        """Return the same lookup for a caller that has the germs of the function at these `places`."""
        return Lookup(self.table, tuple([int(places[place]) for place in self.places]))


def samples_in(lookups: Sequence[Lookup]) -> list[Lookup]:
    """Return the distinct lookups whose tables are samples. One that was computed from another comes before it."""
    samples = [each for each in dict.fromkeys(lookups) if each.table.is_sample]
    return sorted(samples, key=lambda each: (-len(each.places), each.table.distinct_count))


def at_nodes(lookups: Sequence[Lookup], points: np.ndarray) -> np.ndarray:
    """Move ``(germs, Q)`` points to the nodes that they are assigned to, in each sample among the `lookups`."""
    samples = samples_in(lookups)
    if not samples:
        return points
    points = points.copy()
    is_fixed = np.zeros(len(points), dtype=bool)
    for sample in samples:
        places = list(sample.places)
        own = points[places]
        nodes = sample.table.points[:, sample.table.node_at(own)]
        would_move_others = np.any(np.abs(nodes - own)[is_fixed[places]] > SAME_POINT, axis=0)
        if would_move_others.any():
            _check_pairable(sample, lookups)
        points[places] = np.where(would_move_others, own, nodes)
        is_fixed[places] = True
    return points


def _check_pairable(sample: Lookup, lookups: Sequence[Lookup]) -> None:
    """Refuse two samples that share germs but not nodes, unless each node has a close neighbour in the other sample.

    That needs few germs, and a `sample` that was not itself started from values at nodes.
    """
    starts_from_table = any(each != sample and set(each.places) <= set(sample.places) for each in lookups)
    if starts_from_table or len(sample.places) > FINELY_RESOLVED_GERMS:
        raise ModelError(
            "These variables come from separate forecasts that share uncertain inputs, but are held as runs of the "
            "model from different values of those inputs. So the runs cannot be paired. Use one forecast at a time, as "
            "in result.experiments[name], or put both systems into one model and forecast that."
        )
