"""Writes the germs of different rows of a Markov chain in its independent innovations, so that they can be combined."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.germs import INNOVATIONS, Germ, doubts_of
from pcefilt.algebra.series.formulas import Formula, Polynomial, Spare, for_each, in_order, linear, of_germ

Replacements = Mapping[Germ, Polynomial]
"""Each of some germs as a linear function of others."""


def chains_to_relate(groups: Iterable[tuple[Germ, ...]]) -> set[int]:
    """Return the records with a joint distribution of which these groups of germs hold more than one row."""
    rows: dict[int, int] = {}
    records = set()
    for group in groups:
        for germ in group:
            isolation = germ.isolation
            if isolation and isolation.chain and rows.setdefault(isolation.record, isolation.row) != isolation.row:
                records.add(isolation.record)
    return records


def replacements_of(germs: tuple[Germ, ...], records: set[int]) -> Replacements:
    """Write those of the `germs` that belong to a row of one of the `records` in the innovations of that."""
    replacements: dict[Germ, Polynomial] = {}
    doubts = doubts_of(germs)
    for germ in germs:
        isolation = germ.isolation
        if isolation is None or isolation.record not in records or isolation.row == INNOVATIONS or germ in replacements:
            continue
        assert isolation.chain is not None
        own, innovations, loadings = isolation.chain.in_innovations(isolation.row)
        innovations = tuple([replace(each, doubts=doubts) for each in innovations])
        basis = total_degree_basis(tuple([each.family for each in innovations]), 1)
        for each, row in zip(own, loadings, strict=True):
            replacements[each] = Polynomial(np.append(0.0, row), basis, innovations)
    return replacements


def substitution_matrix(germs: tuple[Germ, ...], replacements: Replacements) -> tuple[tuple[Germ, ...], np.ndarray]:
    """Return the germs that are left, and the matrix that takes first-order coefficients in `germs` to those."""
    places: dict[Germ, int] = {}
    for germ in germs:
        for each in replacements[germ].germs if germ in replacements else [germ]:
            places.setdefault(each, 1 + len(places))
    matrix = np.zeros((1 + len(germs), 1 + len(places)))
    matrix[0, 0] = 1.0
    for row, germ in enumerate(germs, 1):
        if germ in replacements:
            matrix[row, [places[each] for each in replacements[germ].germs]] = replacements[germ].slopes
        else:
            matrix[row, places[germ]] = 1.0
    return tuple(places), matrix


class OfValues(NamedTuple):
    """A step that evaluates a polynomial where its germs have the values of the operands."""

    polynomial: Polynomial

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        return self.polynomial(np.array(values))


def substituted(formulas: np.ndarray, replacements: Replacements) -> np.ndarray:
    """Return the same formulas in the germs that replace theirs."""
    leaves = {germ: Formula(polynomial) for germ, polynomial in replacements.items()}

    def operands_of(polynomial: Polynomial) -> tuple[Formula, ...]:
        return tuple([leaves.get(germ) or of_germ(germ) for germ in polynomial.germs])

    def linear_part(polynomial: Polynomial) -> Formula:
        part = linear(polynomial.coefficients[0], polynomial.slopes, operands_of(polynomial)).function
        return Formula(replace(part, lost=polynomial.lost if polynomial.basis.degree <= 1 else 1.0))

    built: dict[Formula, Formula] = {}
    for step in in_order(formulas.flat, lambda step: step.operands):
        if step.operands:
            spare = step.spare and Spare(step.spare.function, linear_part(step.spare.series.function))
            built[step] = Formula(step.function, tuple([built[operand] for operand in step.operands]), spare)
        elif leaves.keys().isdisjoint(step.function.germs):
            built[step] = step
        elif step.is_affine:
            built[step] = linear_part(step.function)
        else:
            built[step] = Formula(OfValues(step.function), operands_of(step.function))
    return for_each(built.__getitem__, formulas)
