"""The process noise of a model, and how finely it must be added."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ProcessNoise:
    """What the solvers know of a model's process noise. By default there is none.

    Attributes
    ----------
    germs : int
        How many germs take it up, and how many rows its covariance has: one for each state, or none without noise.
    pairs : sequence of (int, int)
        The states whose noise is correlated.
    map_step : float or None
        The time that one step of a map takes, as a map gets its noise after each.
    is_split : bool
        Whether it meets a nonlinear flow, so that it must be added piece by piece.
    varies : bool
        Whether its size depends on the unknowns, or a black box hides how it spreads.
    tolerance : float
        How far a moment may change, in standard deviations, when the pieces are halved.
    most_pieces : int
        The pieces of an interval at which the halving ends.
    probed_pieces : int
        Up to how many pieces to look for some that are shorter than the memory of the states.
    """

    germs: int = 0
    pairs: Sequence[tuple[int, int]] = ()
    map_step: float | None = None
    is_split: bool = False
    varies: bool = False
    tolerance: float = 0.02
    most_pieces: int = 16
    probed_pieces: int = 0

    def spans(self, length: float, pieces: int) -> Iterator[tuple[float, float]]:
        """Yield the parts of an interval after each of which noise is drawn. A nonlinear flow gets so many `pieces`."""
        if self.map_step:
            pieces = round(length / self.map_step)
        elif not self.is_split:
            pieces = 1
        for piece in range(pieces):
            yield length * (piece / pieces), length * ((piece + 1) / pieces)


NO_NOISE = ProcessNoise()
