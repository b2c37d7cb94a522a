"""Galerkin products in machine code, several side by side in SIMD lanes.

Operands are laid out as ``terms × lanes``. LLVM splits a vector that is too wide for the CPU, so this runs anywhere.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from itertools import permutations

import numpy as np
from llvmlite import ir
from numba import types

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.runtime.compilation.decorators import compiled_as
from pcefilt.runtime.compilation.numba_internals import emit_loop
from pcefilt.runtime.compilation.pointers import DOUBLES, INTEGERS, Pointer, stack_slot
from pcefilt.solvers.codegen.triple_tables import STRIDE, all_groups

_FUSED = ("contract",)
_INDEX = ir.IntType(64)
_ROLES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # Two terms of a triple add to the third.


class _Lanes:
    """Emits instructions on vectors of so many `lanes`."""

    def __init__(self, builder: ir.IRBuilder, lanes: int) -> None:
        self.builder = builder
        self.type = ir.VectorType(ir.DoubleType(), lanes)

    def address(self, pointer: ir.Value, term: ir.Value | int, stride: int = 1) -> ir.Value:
        """Return the address of a term of an operand. The `term` may have been multiplied by a `stride`."""
        index = _INDEX(term) if isinstance(term, int) else term
        offset = self.builder.mul(index, _INDEX(self.type.count // stride))
        return self.builder.bitcast(self.builder.gep(pointer, [offset]), self.type.as_pointer())

    def load(self, pointer: ir.Value, term: ir.Value | int, stride: int = 1) -> ir.Value:
        return self.builder.load(self.address(pointer, term, stride), align=8)

    def store(self, value: ir.Value, pointer: ir.Value, term: ir.Value | int) -> None:
        self.builder.store(value, self.address(pointer, term), align=8)

    def element(self, pointer: ir.Value, index: ir.Value) -> ir.Value:
        """Load one number of a table."""
        return self.builder.load(self.builder.gep(pointer, [index]))

    def loop_between(self, bounds: ir.Value, place: ir.Value) -> AbstractContextManager[ir.Value]:
        """Open a loop from ``bounds[place]`` up to ``bounds[place + 1]``."""
        following = self.builder.add(place, _INDEX(1))
        return emit_loop(self.builder, self.element(bounds, place), self.element(bounds, following))

    def splat(self, number: ir.Value) -> ir.Value:
        vector = self.builder.insert_element(self.type(ir.Undefined), number, ir.IntType(32)(0))
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), self.type.count)(None))

    def dot(self, *pairs: tuple[ir.Value, ir.Value], start: ir.Value | None = None) -> ir.Value:
        total = start
        for left, right in pairs:
            product = self.builder.fmul(left, right, flags=_FUSED)
            total = product if total is None else self.builder.fadd(total, product, flags=_FUSED)
        return total

    def is_zero(self, vector: ir.Value) -> ir.Value:
        mask = ir.IntType(self.type.count)
        nonzero_lanes = self.builder.bitcast(self.builder.fcmp_unordered("!=", vector, self.type(None)), mask)
        return self.builder.icmp_unsigned("==", nonzero_lanes, mask(0))

    def add_to(self, address: ir.Value, *pairs: tuple[ir.Value, ir.Value]) -> None:
        self.builder.store(self.dot(*pairs, start=self.builder.load(address, align=8)), address, align=8)

    def new_sum(self) -> ir.Value:
        """Return the address of a vector of zeros, which will live in a register."""
        address = stack_slot(self.builder, self.type)
        self.builder.store(self.type(None), address)
        return address


def _emit_mean_terms(emit: _Lanes, left: ir.Value, right: ir.Value, out: ir.Value, terms: ir.Value) -> ir.Value:
    """Emit the triples that hold the constant term: out₀ = Σ aₘ·bₘ and outₘ = a₀·bₘ + aₘ·b₀.

    Return how many terms `left` has before its trailing zeros. For a parameter, those are few.
    """
    builder = emit.builder
    reach = stack_slot(builder, _INDEX)
    builder.store(_INDEX(1), reach)
    a_0 = emit.load(left, 0)
    b_0 = emit.load(right, 0)
    covariance = emit.new_sum()
    with emit_loop(builder, _INDEX(1), terms) as m:
        a_m = emit.load(left, m)
        b_m = emit.load(right, m)
        emit.store(emit.dot((a_0, b_m), (a_m, b_0)), out, m)
        emit.add_to(covariance, (a_m, b_m))
        builder.store(builder.select(emit.is_zero(a_m), builder.load(reach), builder.add(m, _INDEX(1))), reach)
    emit.store(emit.dot((a_0, b_0), start=builder.load(covariance)), out, 0)
    return builder.load(reach)


def _emit_triples(emit: _Lanes, left: ir.Value, right: ir.Value, out: ir.Value, *table: ir.Value) -> None:
    """Emit the other triples, but for those whose terms are all past the `reach` of `left`.

    The first term of a group stays in registers, already multiplied by the weight.
    """
    builder = emit.builder
    reach, term_bounds, weights, group_bounds, pairs = table
    with emit_loop(builder, _INDEX(1), reach) as i:
        total = emit.new_sum()
        with emit.loop_between(term_bounds, i) as group:
            weight = emit.splat(emit.element(weights, group))
            a_i = emit.dot((weight, emit.load(left, i)))
            b_i = emit.dot((weight, emit.load(right, i)))
            group_sum = emit.new_sum()
            with emit.loop_between(group_bounds, group) as triple:
                pair = builder.bitcast(builder.gep(pairs, [triple]), ir.IntType(32).as_pointer())
                j = builder.zext(emit.element(pair, _INDEX(0)), _INDEX)
                k = builder.zext(emit.element(pair, _INDEX(1)), _INDEX)
                a_j = emit.load(left, j, STRIDE)
                a_k = emit.load(left, k, STRIDE)
                b_j = emit.load(right, j, STRIDE)
                b_k = emit.load(right, k, STRIDE)
                emit.add_to(emit.address(out, j, STRIDE), (a_i, b_k), (b_i, a_k))
                emit.add_to(emit.address(out, k, STRIDE), (a_i, b_j), (b_i, a_j))
                builder.store(builder.fadd(builder.load(group_sum), emit.dot((a_j, b_k), (a_k, b_j))), group_sum)
            emit.add_to(total, (weight, builder.load(group_sum)))
        emit.store(builder.fadd(emit.load(out, i), builder.load(total)), out, i)


@cache
def tabled_product(lanes: int) -> Callable[..., None]:
    """Return the product on any basis, which takes the arrays of its `Groups`."""

    def instructions(target: object, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]) -> None:
        left, right, out, terms, *table = arguments
        reach = _emit_mean_terms(_Lanes(builder, lanes), left, right, out, terms)
        _emit_triples(_Lanes(builder, lanes), left, right, out, reach, *table)

    @compiled_as(
        types.none(DOUBLES, DOUBLES, DOUBLES, types.int64, INTEGERS, DOUBLES, INTEGERS, INTEGERS), instructions
    )
    def product(
        left: Pointer,
        right: Pointer,
        out: Pointer,
        terms: int,
        term_bounds: np.ndarray,
        weights: np.ndarray,
        group_bounds: np.ndarray,
        pairs: np.ndarray,
    ) -> None:
        a, b, result = (np.asarray(each[: terms * lanes]).reshape(terms, lanes) for each in (left, right, out))
        result[:] = a[0] * b + a * b[0]
        result[0] = np.sum(a * b, axis=0)
        firsts = np.repeat(np.arange(terms), np.diff(group_bounds[term_bounds]))
        triples = np.vstack([firsts, np.asarray(pairs).view(np.int32).reshape(-1, 2).T // STRIDE])
        values = np.repeat(weights, np.diff(group_bounds))[:, None]
        for roles in _ROLES:
            i, j, k = triples[list(roles)]
            np.add.at(result, k, values * (a[i] * b[j] + a[j] * b[i]))

    return product


@cache
def unrolled_product(lanes: int, basis: Basis) -> Callable[..., None]:
    """Return the product as straight-line code for one small basis."""

    def instructions(target: object, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]) -> None:
        left, right, out = arguments
        emit = _Lanes(builder, lanes)
        a = [emit.load(left, term) for term in range(basis.size)]
        b = [emit.load(right, term) for term in range(basis.size)]
        for term, groups in enumerate(_pairs_by_term(basis)):
            total = emit.dot(*((a[i], b[j]) for i, j in groups.pop(1.0)))
            for value, pairs in groups.items():
                group = emit.dot(*((a[i], b[j]) for i, j in pairs))
                total = emit.dot((emit.type([value] * lanes), group), start=total)
            emit.store(total, out, term)

    @compiled_as(types.none(DOUBLES, DOUBLES, DOUBLES), instructions)
    def multiply(left: Pointer, right: Pointer, out: Pointer) -> None:
        tabled_product(lanes)(left, right, out, basis.size, *all_groups(basis))

    return multiply


def _pairs_by_term(basis: Basis) -> list[dict[float, list[tuple[int, int]]]]:
    """Return the pairs (i, j) that add to each term k, grouped by the value of E[ψᵢ·ψⱼ·ψₖ]."""
    groups: list[dict[float, list[tuple[int, int]]]] = [defaultdict(list) for _ in range(basis.size)]
    indices, values = symmetric_triples(basis)
    for triple, value in zip(indices.tolist(), values.tolist(), strict=True):
        for i, j, k in sorted(set(permutations(triple))):
            groups[k][1.0 if abs(value - 1.0) < 1e-14 else value].append((i, j))
    return groups
