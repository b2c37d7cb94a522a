"""Writes the germs of different rows of a Markov chain in its independent innovations, so that they can be combined."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcefilt.algebra.polynomials.germs import INNOVATIONS, Germ, affine_basis, doubts_of
from pcefilt.algebra.series.formulas import Fallback, Formula, Polynomial, linear, of_germ, rewritten

Replacements = Mapping[Germ, Polynomial]
"""It maps each of some germs to a linear function of other germs."""


def chains_to_relate(groups: Iterable[tuple[Germ, ...]]) -> set[int]:
    """Return the `Isolation.record` of each chain of which these groups of germs hold more than one row."""
    rows: dict[int, int] = {}
    records = set()
    for group in groups:
        for germ in group:
            isolation = germ.isolation
            if isolation and isolation.chain and rows.setdefault(isolation.record, isolation.row) != isolation.row:
                records.add(isolation.record)
    return records


def replacements_of(germs: tuple[Germ, ...], records: set[int]) -> Replacements:
    """Write each germ that belongs to a row of one of the `records` in the innovations of its chain."""
    replacements: dict[Germ, Polynomial] = {}
    doubts = doubts_of(germs)
    for germ in germs:
        isolation = germ.isolation
        if isolation is None or isolation.record not in records or isolation.row == INNOVATIONS or germ in replacements:
            continue
        assert isolation.chain is not None
        own, innovations, loadings = isolation.chain.in_innovations(isolation.row)
        innovations = tuple([replace(each, doubts=doubts) for each in innovations])
        basis = affine_basis(innovations)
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
        return Formula(replace(part, lost_variance=polynomial.lost_variance if polynomial.basis.degree <= 1 else 1.0))

    def rewrite(step: Formula, operands: tuple[Formula, ...]) -> Formula:
        if operands:
            fallback = step.fallback and Fallback(step.fallback.function, linear_part(step.fallback.series.function))
            return Formula(step.function, operands, fallback)
        if leaves.keys().isdisjoint(step.function.germs):
            return step
        if step.is_affine:
            return linear_part(step.function)
        return Formula(OfValues(step.function), operands_of(step.function))

    return rewritten(formulas, rewrite)
