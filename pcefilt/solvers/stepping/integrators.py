"""The time integrators that a user can choose."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

from pcefilt.runtime.errors import ModelError, check_count, check_positive
from pcefilt.runtime.options import plain_numbers, real_float


@plain_numbers
@dataclass(frozen=True)
class RK4:
    """The classical Runge-Kutta method, in equal steps of at most `dt` between times. It has no error control."""

    dt: float

    def __post_init__(self) -> None:
        check_positive("dt", self.dt)


@dataclass(frozen=True)
class _Controlled:
    _: KW_ONLY
    tolerance: float | None = None
    max_step: float = math.inf
    max_steps: int = 200_000

    def __post_init__(self) -> None:
        if self.tolerance is not None and not 1e-14 <= real_float(self.tolerance) < 1:
            raise ModelError(f"tolerance must lie between 1e-14 and 1, got {self.tolerance!r}.")
        if self.max_step != math.inf:
            check_positive("max_step", self.max_step)
        check_count("max_steps", self.max_steps)


@plain_numbers
@dataclass(frozen=True)
class Adaptive(_Controlled):
    """The default integrator is Dormand and Prince's 5(4) pair, which changes to `Implicit` where the model is stiff.

    Parameters
    ----------
    tolerance : float, optional
        The error of one step, relative to each state. By default 1e-10 for propagation and for linear models,
        and 1e-6 for filtering a nonlinear one; where the model has kinks or jumps, 1e-6 and 1e-4. A run at points that
        turns stiff relaxes the default to 3e-7.
    max_step : float
        The longest step.
    max_steps : int
        The steps between two times after which the integrator gives up.
    """


@plain_numbers
@dataclass(frozen=True)
class Implicit(_Controlled):
    """Kennedy and Carpenter's L-stable ESDIRK 4(3) pair, with the symbolic Jacobian, for stiff models.

    Runs at points without process noise take Steinebach's Rodas5P in its place, on a sparse factorisation. It takes the
    options of `Adaptive`.
    """


Integrator = RK4 | Adaptive | Implicit


_DEFAULT = Adaptive()


def checked_integrator(given: object) -> Integrator:
    """Return the integrator that a user gave, or the default for None."""
    if not isinstance(given, Integrator | None):
        raise ModelError(f"integrator must be pf.Adaptive(), pf.Implicit() or pf.RK4(dt), got {given!r}.")
    return given or _DEFAULT
