"""The Galerkin system of a model, in symbols."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis, total_degree_basis
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.modelling.printing import equation_list
from pcefilt.modelling.prior import Prior
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.galerkin_plan import Plan

_MOST_TERMS = 35


def galerkin_equations(model: SymbolicModel, given: Mapping[Any, Any], degree: int) -> list[sp.Equality]:
    """Carry out, on symbols, the same plan that the compiled kernel follows."""
    prior = Prior.read(model, given)
    basis = total_degree_basis(tuple(germ.family for germ in prior.germs), degree)
    if basis.size > _MOST_TERMS:
        raise ModelError(
            f"This basis has {basis.size} terms, and at most {_MOST_TERMS} can be shown. Lower the degree, or give "
            "more of the prior as numbers."
        )
    unknowns = [real_symbol(name) for name in prior.names]
    equations = model._working().equations
    plan = Plan([equations[name] for name in model.states], unknowns)
    if plan.quadratures:
        raise ModelError(
            f"{next(iter(plan.quadratures))} is not a polynomial. It is projected by quadrature, so the Galerkin "
            "system has no closed form to show."
        )
    rows = {unknown: [real_symbol(f"{unknown.name}_{term}") for term in range(basis.size)] for unknown in unknowns}

    def coefficients(combination: sp.Expr) -> list[sp.Expr]:
        constant, rest = plan.split_constant(combination)
        terms = [rest.xreplace({name: row[term] for name, row in rows.items()}) for term in range(basis.size)]
        return [terms[0] + constant, *terms[1:]]

    for product in plan.products:
        rows[product.row] = _multiply(coefficients(product.left), coefficients(product.right), basis)
    right_sides: dict[sp.Symbol, sp.Expr] = {}
    for state, output in zip(unknowns, plan.outputs, strict=False):
        right_sides |= dict(zip(rows[state], coefficients(output), strict=True))
    return equation_list(model, right_sides)


def _multiply(left: list[sp.Expr], right: list[sp.Expr], basis: Basis) -> list[sp.Expr]:
    product = [sp.S.Zero] * basis.size
    indices, values = symmetric_triples(basis)
    for triple, value in zip(indices.tolist(), values.tolist(), strict=True):
        square = sp.Rational(value**2).limit_denominator(10_000)
        exact = abs(float(square) - value**2) < 1e-12
        weight = sp.sqrt(square) * (1 if value > 0 else -1) if exact else sp.Float(value)
        for i, j, k in set(permutations(triple)):
            product[k] += weight * left[i] * right[j]
    return product
