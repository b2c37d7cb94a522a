"""Lorenz's 1996 ring of states under a forcing F. ``model`` has 40; `build` makes any size."""

from typing import Any

import sympy as sp

import pcefilt as pf

F = sp.Symbol("F")


def build(size: int) -> tuple[pf.Model, dict[Any, Any]]:
    """Return the model with `size` states, and Sakov and Oke's (2008) prior, which is narrow about (1, 0, ..., 0)."""
    if size < 4:
        raise pf.ModelError(f"Lorenz-96 needs at least 4 states, got {size}.")
    x = sp.symbols(f"x:{size}")
    equations = {x[i]: (x[(i + 1) % size] - x[i - 2]) * x[i - 1] - x[i] + F for i in range(size)}
    start = {state: pf.normal(float(i == 0), 0.001**0.5) for i, state in enumerate(x)}
    return pf.Model(equations), {**start, F: 8.0}


model, prior = build(40)

noise_std = 1.0
