"""The Galerkin product (a·b)ₖ = Σ aᵢ·bⱼ·E[ψᵢ·ψⱼ·ψₖ] on any basis, in compiled code.

A kernel calls `multiply` for some products that do not depend on each other, and then `finish`. If the left factor
has few terms, as a parameter mostly does, only the triples of those terms are summed. The other products wait until
four of them can go through all triples side by side, in the lanes of vector instructions.
"""

from __future__ import annotations

import numpy as np

from pcefilt.runtime.compilation import addressed, internal, internal_or
from pcefilt.runtime.compilation.matrices import Index
from pcefilt.runtime.compilation.pointers import Pointer, doubles, integers, shifted
from pcefilt.runtime.compilation.simd import as_rows
from pcefilt.solvers.stepping.context import Context, TripleGroups, call_action
from pcefilt.solvers.stepping.vectors import fill

LANES = 4

LEFT, RIGHT, RESULT, BLOCKS = range(4)
"""The blocks of ``context.products.lanes``. Each has a row of `LANES` numbers for each term."""

PAIR_BITS = 32
"""A table holds the terms j and k of a triple in one number, as j + k·2³². That spares the processor's cache."""

_COST_ALONE = 2.0  # of a triple in one product, as a multiple of its share where four products take it together


@internal
def unpacked(pair: int) -> tuple[int, int]:
    return pair & (2**PAIR_BITS - 1), pair >> PAIR_BITS


@internal
def _block(context: Context, place: Index) -> Pointer:
    return shifted(doubles(context.products.lanes), place * LANES * context.width)


@internal
def _scratch_row(context: Context, row: int) -> Pointer:
    return shifted(doubles(context.model.scratch), row * context.width)


@internal
def _count_triples(context: Context, factor: Pointer) -> int:
    """Return how many triples there are of the terms that `factor` has."""
    bounds = integers(context.products.bounds)
    total = 0
    for term in range(context.width):
        count = bounds[term + 1] - bounds[term]
        total += count if factor[term] != 0.0 else 0
    return total


@internal
def _add_triples_of_few_terms(context: Context, left: Pointer, right: Pointer, out: Pointer, count: int) -> None:
    """Add the triples of the terms that `left` has, of which there are `count`."""
    bounds = integers(context.products.bounds)
    pairs = integers(context.products.pairs)
    weights = doubles(context.products.weights)
    term = 0
    while count > 0:
        term += 1
        coefficient = left[term]
        if coefficient == 0.0:
            continue
        count -= bounds[term + 1] - bounds[term]
        for triple in range(bounds[term], bounds[term + 1]):
            j, k = unpacked(pairs[triple])
            weight = weights[triple] * coefficient
            out[j] += weight * right[k]
            out[k] += weight * right[j]


@internal
def _put_into_lane(context: Context, left: Pointer, right: Pointer, row: int) -> None:
    products = context.products
    lane = products.waiting
    lefts = shifted(_block(context, LEFT), lane)
    rights = shifted(_block(context, RIGHT), lane)
    for term in range(1, context.width):
        lefts[LANES * term] = left[term]
        rights[LANES * term] = right[term]
    integers(products.rows)[lane] = row
    products.waiting += 1


def _add_triples_by_numpy(context: Context, left: Pointer, right: Pointer, row: int) -> None:
    products = context.products
    i = np.repeat(np.arange(context.width), np.diff(integers(products.bounds)))
    k, j = np.divmod(integers(products.pairs), 2**PAIR_BITS)
    weights = doubles(products.weights) * left[i]
    np.add.at(_scratch_row(context, row), j, weights * right[k])
    np.add.at(_scratch_row(context, row), k, weights * right[j])


@internal_or(_add_triples_by_numpy)
def _add_triples(context: Context, left: Pointer, right: Pointer, row: int) -> None:
    """Add the triples without the constant term to a row of the scratch memory, now or at the next `finish`."""
    products = context.products
    count = _count_triples(context, left)
    if _COST_ALONE * count < products.triple_count + context.width:
        _add_triples_of_few_terms(context, left, right, _scratch_row(context, row), count)
        return
    _put_into_lane(context, left, right, row)
    if products.waiting == LANES:
        call_action(products.finish, (context,))


@addressed
def multiply(context: Context, left: Pointer, right: Pointer, row: int) -> None:
    """Write the product of two expansions into a row of the scratch memory. It is complete after `finish`."""
    out = _scratch_row(context, row)
    left_mean = left[0]
    right_mean = right[0]
    covariance = 0.0
    for term in range(1, context.width):
        covariance += left[term] * right[term]
        out[term] = left_mean * right[term] + left[term] * right_mean
    out[0] = left_mean * right_mean + covariance
    if context.products.triple_count:
        _add_triples(context, left, right, row)


@internal
def _multiply_lanes(context: Context, table: TripleGroups) -> None:
    """Sum the triples in all lanes. Each two terms of a triple add to the third."""
    a = as_rows(_block(context, LEFT), LANES)
    b = as_rows(_block(context, RIGHT), LANES)
    out = as_rows(_block(context, RESULT), LANES)
    fill(_block(context, RESULT), 0.0, LANES * context.width)
    zeros = out[0]  # No triple of the table has the constant term.
    term_bounds = integers(table.term_bounds)
    group_bounds = integers(table.group_bounds)
    weights = doubles(table.weights)
    pairs = integers(table.pairs)
    for i in range(1, context.width):
        total = zeros
        for group in range(term_bounds[i], term_bounds[i + 1]):
            weight = weights[group]
            a_i = weight * a[i]
            b_i = weight * b[i]
            # With two sums, the processor need not wait for one addition before it starts the next.
            first_sum = zeros
            second_sum = zeros
            for triple in range(group_bounds[group], group_bounds[group + 1]):
                j, k = unpacked(pairs[triple])
                a_j = a[j]
                a_k = a[k]
                b_j = b[j]
                b_k = b[k]
                first_sum = first_sum + a_j * b_k
                second_sum = second_sum + a_k * b_j
                out[j] = out[j] + a_i * b_k + b_i * a_k
                out[k] = out[k] + a_i * b_j + b_i * a_j
            total = total + weight * (first_sum + second_sum)
        out[i] = out[i] + total


@internal
def _multiply_with_images(context: Context) -> None:
    """Sum the triples in the first two lanes, while the other two take the mirror images of their factors.

    Then half of the triples suffice. See `triple_tables.mirror_terms`.
    """
    mirror = integers(context.products.mirror)
    lefts = as_rows(_block(context, LEFT), 2)
    rights = as_rows(_block(context, RIGHT), 2)
    results = as_rows(_block(context, RESULT), 2)
    for term in range(1, context.width):
        image = mirror[term]
        lefts[2 * image + 1] = lefts[2 * term]
        rights[2 * image + 1] = rights[2 * term]
    _multiply_lanes(context, context.products.half_groups)
    for term in range(1, context.width):
        results[2 * term] = results[2 * term] + results[2 * mirror[term] + 1]


@addressed
def finish(context: Context) -> None:
    """Complete the products that wait in the lanes."""
    products = context.products
    if not products.waiting:
        return
    if products.waiting > LANES // 2:
        _multiply_lanes(context, products.all_groups)
    else:
        _multiply_with_images(context)
    for lane in range(products.waiting):
        out = _scratch_row(context, integers(products.rows)[lane])
        result = shifted(_block(context, RESULT), lane)
        for term in range(1, context.width):
            out[term] += result[LANES * term]
    products.waiting = 0
