"""What a method may assume about a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pcefilt.solvers.codegen.jumps import Jump


class Structure:
    """The properties of a model by which a method chooses its way.

    The values here are those of a black box, of which nothing is known. `Equations` works them out from the formulas.

    Attributes
    ----------
    has_linear_drift : bool
        The drift and the jumps are affine in the unknowns, and the process noise and the times of events are fixed.
    has_linear_sensors : bool
        The readings are affine in the unknowns, and their noise is independent of them.
    has_constant_noise : bool
        The process noise is independent of the unknowns.
    has_kinks : bool
        The drift is known to jump or to have a kink, as a function of the unknowns.
    galerkin_obstacle : str
        Why the coefficients of an expansion obey no equations of their own. It is empty if they do.
    has_tangents : bool
        The second half of the states are the changes of the first half, as in `sensitivities.tangent_model`.
    noise_pairs : sequence of (int, int)
        The states whose process noise is correlated.
    """

    has_linear_drift = False
    has_linear_sensors = False
    has_constant_noise = False
    has_kinks = False
    galerkin_obstacle = "it is a black box"
    has_tangents = False
    noise_pairs: Sequence[tuple[int, int]] = ()
    events: Sequence[Jump] = ()

    def constants(self, known: Mapping[str, float]) -> np.ndarray:
        """Return the array from which compiled code reads the known parameters and the tables."""
        return np.zeros(0)

    def noise_only(self, parameters: Sequence[str], of_sensors: Sequence[str]) -> list[str]:
        """Return the uncertain `parameters` that set only noise levels, as those `of_sensors` are known to do."""
        return [name for name in of_sensors if name in parameters]
