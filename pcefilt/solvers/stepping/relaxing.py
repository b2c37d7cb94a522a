"""The default integrator of single runs, whose tight tolerance is relaxed if the model turns out stiff."""

from __future__ import annotations

from dataclasses import dataclass

from pcefilt.solvers.stepping.integrators import Adaptive, Integrator

_MOST_SLACK = 3000.0  # so that a very tight tolerance, as for very precise data, stays tight


@dataclass(frozen=True, kw_only=True)
class Relaxing(Adaptive):
    """`Adaptive`, with its tolerance raised to `stiff_tolerance` once a path has turned stiff.

    A tight tolerance is cheap for the explicit method. For the Rosenbrock method it is dear, and needless: on published
    networks, the error of a whole run is well below the tolerance (``benchmarks/networks.py``).
    """

    stiff_tolerance: float = 3e-7


def stiff_slack(integrator: Integrator, tolerance: float) -> float:
    """Return how many times the `tolerance` the error of a step may be, once a path has turned stiff."""
    if not isinstance(integrator, Relaxing):
        return 1.0
    return min(max(integrator.stiff_tolerance / tolerance, 1.0), _MOST_SLACK)
