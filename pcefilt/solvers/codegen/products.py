"""Galerkin products in machine code: several side by side in SIMD lanes, from the symmetric triples only.

Operands are laid out as ``terms × lanes``. LLVM splits a vector that is too wide for the CPU, so this runs anywhere.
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
from pcefilt.runtime.compilation.numba_internals import emit_loop
from pcefilt.runtime.compilation.pointers import DOUBLES, INTEGERS, Pointer, stack_room

_FUSED = ("contract",)
_INDEX = ir.IntType(64)
_ROLES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # two terms of a triple add to the third


@cache
def triple_table(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the triples i <= j <= k without the constant term, weighted for a sum over all six orders of each."""
    indices, values = symmetric_triples(basis)
    values = values[indices[:, 0] > 0]
    indices = indices[indices[:, 0] > 0]
    repeats = (np.diff(indices, axis=1) == 0).sum(axis=1)
    # Neighbours that add to the same term would wait for each other, so scatter them.
    order = np.argsort(np.arange(len(values)) * 0.6180339887498949 % 1.0, kind="stable")
    return indices[order].astype(np.int64), (values / np.array([1.0, 2.0, 6.0])[repeats])[order]


class _Lanes:
    """Emits vector instructions."""

    def __init__(self, builder: ir.IRBuilder, lanes: int) -> None:
        self.builder = builder
        self.type = ir.VectorType(ir.DoubleType(), lanes)

    def _address(self, pointer: ir.Value, term: ir.Value | int) -> ir.Value:
        index = _INDEX(term) if isinstance(term, int) else term
        return self.builder.gep(self.builder.bitcast(pointer, self.type.as_pointer()), [index])

    def load(self, pointer: ir.Value, term: ir.Value | int) -> ir.Value:
        return self.builder.load(self._address(pointer, term), align=8)

    def store(self, value: ir.Value, pointer: ir.Value, term: ir.Value | int) -> None:
        self.builder.store(value, self._address(pointer, term), align=8)

    def splat(self, number: ir.Value) -> ir.Value:
        vector = self.builder.insert_element(self.type(ir.Undefined), number, ir.IntType(32)(0))
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), self.type.count)(None))

    def dot(self, *pairs: tuple[ir.Value, ir.Value], start: ir.Value | None = None) -> ir.Value:
        total = start
        for left, right in pairs:
            product = self.builder.fmul(left, right, flags=_FUSED)
            total = product if total is None else self.builder.fadd(total, product, flags=_FUSED)
        return total


def _emit_mean_terms(emit: _Lanes, left: ir.Value, right: ir.Value, out: ir.Value, terms: ir.Value) -> None:
    """Emit the triples that hold the constant term: out₀ = Σ aₘ·bₘ and outₘ = a₀·bₘ + aₘ·b₀."""
    builder = emit.builder
    a0 = emit.load(left, 0)
    b0 = emit.load(right, 0)
    mean = stack_room(builder, emit.type)
    builder.store(emit.dot((a0, b0)), mean)
    with emit_loop(builder, _INDEX(1), terms) as loop:
        a = emit.load(left, loop.index)
        b = emit.load(right, loop.index)
        emit.store(emit.dot((a0, b), (a, b0)), out, loop.index)
        builder.store(emit.dot((a, b), start=builder.load(mean)), mean)
    emit.store(builder.load(mean), out, 0)


@cache
def tabled_product(lanes: int) -> Callable[..., None]:
    """Return the product on any basis, from `triple_table`."""

    def instructions(target: object, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]) -> None:
        left, right, out, terms, count, triples, values = arguments
        emit = _Lanes(builder, lanes)
        _emit_mean_terms(emit, left, right, out, terms)
        with emit_loop(builder, _INDEX(0), count) as loop:
            triple = builder.gep(triples, [builder.mul(loop.index, _INDEX(3))])
            term = [builder.load(builder.gep(triple, [_INDEX(place)])) for place in range(3)]
            value = emit.splat(builder.load(builder.gep(values, [loop.index])))
            a, b = ([emit.load(operand, index) for index in term] for operand in (left, right))
            for i, j, k in _ROLES:
                pair = emit.dot((a[i], b[j]), (a[j], b[i]))
                emit.store(emit.dot((value, pair), start=emit.load(out, term[k])), out, term[k])

    @compiled_as(types.none(DOUBLES, DOUBLES, DOUBLES, types.int64, types.int64, INTEGERS, DOUBLES), instructions)
    def multiply(
        left: Pointer, right: Pointer, out: Pointer, terms: int, count: int, triples: np.ndarray, values: np.ndarray
    ) -> None:
        a, b, product = (np.asarray(each[: terms * lanes]).reshape(terms, lanes) for each in (left, right, out))
        product[:] = a[0] * b + a * b[0]
        product[0] = np.sum(a * b, axis=0)
        term = np.asarray(triples).reshape(count, 3).T
        for i, j, k in _ROLES:
            np.add.at(product, term[k], values[:, None] * (a[term[i]] * b[term[j]] + a[term[j]] * b[term[i]]))

    return multiply


@cache
def unrolled_product(lanes: int, basis: Basis) -> Callable[..., None]:
    """Return the product as straight-line code for one small basis."""

    def instructions(target: object, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]) -> None:
        emit = _Lanes(builder, lanes)
        a, b = ([emit.load(operand, term) for term in range(basis.size)] for operand in arguments[:2])
        for term, groups in enumerate(_pairs_by_term(basis)):
            total = emit.dot(*((a[i], b[j]) for i, j in groups.pop(1.0)))
            for value, pairs in groups.items():
                group = emit.dot(*((a[i], b[j]) for i, j in pairs))
                total = emit.dot((emit.type([value] * lanes), group), start=total)
            emit.store(total, arguments[2], term)

    @compiled_as(types.none(DOUBLES, DOUBLES, DOUBLES), instructions)
    def multiply(left: Pointer, right: Pointer, out: Pointer) -> None:
        triples, values = triple_table(basis)
        tabled_product(lanes)(left, right, out, basis.size, len(values), triples, values)

    return multiply


def _pairs_by_term(basis: Basis) -> list[dict[float, list[tuple[int, int]]]]:
    """Return the pairs (i, j) that add to each term k, grouped by the value of E[ψᵢ·ψⱼ·ψₖ]."""
    groups: list[dict[float, list[tuple[int, int]]]] = [defaultdict(list) for _ in range(basis.size)]
    indices, values = symmetric_triples(basis)
    for triple, value in zip(indices.tolist(), values.tolist(), strict=True):
        for i, j, k in sorted(set(permutations(triple))):
            groups[k][1.0 if abs(value - 1.0) < 1e-14 else value].append((i, j))
    return groups
