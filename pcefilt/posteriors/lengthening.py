"""Guesses a best fit by fitting the beginning of a record, and then ever more of it.

A long record of an oscillation has a very narrow maximum at its frequency, which starts from the prior miss. A short
record has a wide one, and each doubling stays within the basin of the last.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcefilt.modelling.rows import Rows
from pcefilt.numerics.budget import Budget
from pcefilt.numerics.maximise import centres_of, maximise
from pcefilt.posteriors.density import PosteriorDensity

_FEWEST_READINGS = 8  # The shortest record has about so many readings, or twice as many as there are unknowns.
_SEARCHES = 3  # So many of the shortest records are searched from the prior. The others only follow the maxima.
_STARTS = 128  # Each of those searches has so many starts, which are cheap on a short record.
_MOST_FOLLOWED = 8  # So many of the heaviest maxima go on to the next length.
_MOST_WORK = 3e9  # All lengths together may take about three seconds.


def beginning(rows: Rows, share: float) -> Rows:
    """Return the first rows, which hold this share of those that have a reading."""
    read = np.flatnonzero(~np.isnan(rows.values).all(axis=1))
    return rows.part(0, read[int(share * (len(read) - 1))] + 1) if len(read) else rows


def lengthened_guesses(whole: PosteriorDensity, shortened: Callable[[float], PosteriorDensity]) -> np.ndarray:
    """Return the ``(d, S)`` maxima for half of the record, the best first. A short record has none.

    `shortened` returns the density for a share of the `whole` record.
    """
    doublings = round(np.log2(max(whole.likelihood.readings / max(_FEWEST_READINGS, 2 * whole.size), 1)))
    guesses = np.zeros((whole.size, 0))
    for stage in range(doublings):
        density = shortened(2.0 ** (stage - doublings))
        density.likelihood.coarsen()
        starts = guesses.shape[1] + (_STARTS if stage < _SEARCHES else 0)
        budget = Budget(density, most_work=_MOST_WORK / doublings)
        search = maximise(density, guesses, budget, fewest_starts=starts, most_starts=starts)
        if not search.maxima:
            break
        guesses = centres_of(search.maxima[:_MOST_FOLLOWED])
    return guesses
