"""A series in other notations: as a SymPy polynomial, and in the monic Hermite polynomials of the papers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family, hermite_norms
from pcefilt.algebra.polynomials.germs import creation_ranks
from pcefilt.algebra.series.expansion import Expansion
from pcefilt.runtime.errors import ModelError, amount

_MOST_TABLE_ENTRIES = 10**7


def basis_in_sympy(basis: Basis, symbols: Sequence[Any]) -> list[Any]:
    """Return the orthonormal polynomial of each term, in one SymPy symbol for each germ.

    Hermite and Legendre polynomials have exact coefficients, and the others floats.
    """
    import sympy as sp

    if len(symbols) != len(basis.families):
        raise ModelError(f"{basis} needs a symbol for each of its {len(basis.families)} germs, got {len(symbols)}.")
    tables = [
        _polynomials(family, symbol, basis.highest_power)
        for family, symbol in zip(basis.families, symbols, strict=True)
    ]
    return [
        sp.Mul(*(tables[position][power] for position, power in zip(positions, powers, strict=True) if power))
        for positions, powers in zip(basis.terms.positions, basis.terms.powers, strict=True)
    ]


def _polynomials(family: Family, x: Any, degree: int) -> list[Any]:
    """Return the orthonormal polynomials of a standardised germ, from degree 0 to `degree`."""
    import sympy as sp

    orders = range(degree + 1)
    if family == HERMITE:
        return [sp.expand(sp.hermite_prob(n, x) / sp.sqrt(sp.factorial(n))) for n in orders]
    if family == LEGENDRE:
        return [sp.expand(sp.sqrt(2 * n + 1) * sp.legendre(n, x / sp.sqrt(3))) for n in orders]
    a, b = (part.tolist() for part in family.recurrence(degree))
    polynomials = [sp.Integer(1), x]
    for n in range(1, degree):
        polynomials.append(sp.expand(((x - a[n]) * polynomials[n] - b[n] * polynomials[n - 1]) / b[n + 1]))
    return polynomials


def to_sympy(variable: Expansion) -> Any:
    """Write the series as an expression, a matrix or an array of polynomials in ``xi_1, xi_2, ...``."""
    import sympy as sp

    symbols = [sp.Symbol(f"xi_{rank + 1}") for rank in creation_ranks(variable.germs)]
    polynomials = [sp.expand(each).evalf() for each in basis_in_sympy(variable.basis, symbols)]
    components = [
        sp.Add(*(sp.expand(float(row[term]) * polynomials[term]) for term in np.flatnonzero(row)))
        for row in variable._rows
    ]
    if variable.ndim == 0:
        return components[0]
    if variable.ndim == 1:
        return sp.Matrix(variable.size, 1, components)
    if variable.ndim == 2:
        return sp.Matrix(*variable.shape, components)
    return sp.Array(components, variable.shape)


def hermite_coefficients(variable: Expansion) -> np.ndarray:
    """Return the coefficients of the monic Hermite polynomials, with an axis for each germ in the order of creation."""
    basis = variable.basis
    if not variable.germs:
        return variable.coefficients.copy()
    others = {family.name for family in variable._trimmed().basis.families} - {HERMITE.name}
    if others:
        raise ModelError(
            f"Hermite coefficients need Gaussian germs, but this variable has {' and '.join(sorted(others))} "
            "polynomials. Read its .coefficients and .basis.indices, or move it to Gaussian germs with "
            ".rebase('nataf')."
        )
    lengths = (basis.highest_power + 1,) * len(variable.germs)
    entries = variable.size * math.prod(lengths)
    if entries > _MOST_TABLE_ENTRIES:
        raise ModelError(
            f"A table with an axis for each of {len(lengths)} germs would have {amount(entries)} entries. Read the "
            "orthonormal .coefficients and their .basis.indices, which hold only the terms that are present."
        )
    indices = basis.indices[:, np.argsort(creation_ranks(variable.germs))]
    table = np.zeros(variable.shape + lengths)
    table[..., *indices.T] = variable.coefficients / hermite_norms(basis.highest_power)[indices].prod(axis=1)
    return table
