"""The Galerkin product on one small basis as straight-line machine code, for several products side by side.

Operands are laid out as ``terms × lanes``. LLVM splits a vector that is too wide for the CPU, so this runs anywhere.
`stepping.products` does the same on any basis, from tables.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from itertools import permutations

import numpy as np
from llvmlite import ir
from numba import types

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.runtime.compilation.decorators import compiled_as
from pcefilt.runtime.compilation.pointers import DOUBLES, Pointer

_FUSED = ("contract",)

_Pairs = list[tuple[int, int]]


@cache
def unrolled_product(lanes: int, basis: Basis) -> Callable[..., None]:
    """Return the function ``(left, right, out)`` that takes so many products on this basis."""

    def instructions(target: object, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]) -> None:
        vector = ir.VectorType(ir.DoubleType(), lanes)

        def address(operand: ir.Value, term: int) -> ir.Value:
            return builder.bitcast(builder.gep(operand, [ir.IntType(64)(lanes * term)]), vector.as_pointer())

        left, right, out = arguments
        a = [builder.load(address(left, term), align=8) for term in range(basis.size)]
        b = [builder.load(address(right, term), align=8) for term in range(basis.size)]
        for term, groups in enumerate(_pairs_by_term(basis)):
            total = _emit_dot(builder, [(a[i], b[j]) for i, j in groups.pop(1.0)])
            for value, pairs in groups.items():
                group = _emit_dot(builder, [(a[i], b[j]) for i, j in pairs])
                total = _emit_dot(builder, [(vector([value] * lanes), group)], total)
            builder.store(total, address(out, term), align=8)

    @compiled_as(types.none(DOUBLES, DOUBLES, DOUBLES), instructions)
    def multiply(left: Pointer, right: Pointer, out: Pointer) -> None:
        a, b, result = (np.asarray(each[: basis.size * lanes]).reshape(-1, lanes) for each in (left, right, out))
        for term, groups in enumerate(_pairs_by_term(basis)):
            result[term] = sum(value * a[i] * b[j] for value, pairs in groups.items() for i, j in pairs)

    return multiply


def _emit_dot(builder: ir.IRBuilder, pairs: list[tuple[ir.Value, ir.Value]], total: ir.Value | None = None) -> ir.Value:
    """Emit the sum of the products of some `pairs`, and of any `total` so far."""
    for left, right in pairs:
        product = builder.fmul(left, right, flags=_FUSED)
        total = product if total is None else builder.fadd(total, product, flags=_FUSED)
    return total


def _pairs_by_term(basis: Basis) -> list[dict[float, _Pairs]]:
    """Return the pairs (i, j) that add to each term k, grouped by the value of E[ψᵢ·ψⱼ·ψₖ]."""
    groups: list[dict[float, _Pairs]] = [defaultdict(list) for _ in range(basis.size)]
    indices, values = symmetric_triples(basis)
    for triple, value in zip(indices.tolist(), values.tolist(), strict=True):
        for i, j, k in sorted(set(permutations(triple))):
            groups[k][1.0 if abs(value - 1.0) < 1e-14 else value].append((i, j))
    return groups
