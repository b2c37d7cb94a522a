"""Replaces the names of a model's outputs by their formulas, so that the solvers need not know of outputs."""

from __future__ import annotations

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from pcefilt.modelling.symbols import real_symbol, symbol_names
from pcefilt.runtime.errors import ModelError


def explicit_formulas(outputs: Mapping[str, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """Map the symbol of each output to a formula that holds no output."""
    uses = {name: sorted(symbol_names([formula]) & outputs.keys()) for name, formula in outputs.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise ModelError(
            f"The output {circle[0]!r} is defined by itself: {' uses '.join(circle)}. Solve for it, or give it "
            f"another name. If you meant its rate of change, write Eq({circle[0]}(t).diff(t), ...)."
        ) from None
    formulas: dict[sp.Symbol, sp.Expr] = {}
    for name in order:
        formulas[real_symbol(name)] = outputs[name].xreplace(formulas)
    return formulas
