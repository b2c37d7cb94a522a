"""Reads the process noise of a model in SymPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.modelling.symbols import by_name
from pcefilt.runtime.errors import ModelError


def diffusion_by_state(diffusion: Any, states: Sequence[str]) -> dict[str, Any]:
    """Key the option `diffusion` by the names of the states. A matrix is split into its rows."""
    if diffusion is None:
        return {}
    if not isinstance(diffusion, sp.MatrixBase | np.ndarray | list | tuple):
        return by_name(diffusion, states, "diffusion")
    matrix = np.array(diffusion, dtype=object)
    if matrix.ndim != 2 or len(matrix) != len(states):
        raise ModelError(
            f"A diffusion matrix needs a row for each of the {len(states)} states and a column for each Wiener "
            f"process, got the shape {matrix.shape}."
        )
    return dict(zip(states, matrix, strict=True))


def read_amplitudes(given: Mapping[str, Any], read: Callable[[Any, str], sp.Expr]) -> dict[str, Any]:
    """Convert each state's diffusion to an expression or a row of a matrix, and leave out those that are zero."""
    amplitudes = {}
    for name, value in given.items():
        where = f"The diffusion of {name!r}"
        if isinstance(value, sp.MatrixBase | list | tuple) or np.ndim(value) == 1:
            amplitude = sp.ImmutableMatrix([[read(entry, where) for entry in value]])
            is_zero = amplitude.is_zero_matrix
        else:
            amplitude = read(value, where)
            is_zero = amplitude.is_zero
        if not is_zero:
            amplitudes[name] = amplitude
    lengths = {len(row) for row in amplitudes.values() if row.is_Matrix}
    if len(lengths) > 1:
        raise ModelError(
            f"The rows of a diffusion need an entry for each Wiener process, but have the lengths {sorted(lengths)}."
        )
    return amplitudes
