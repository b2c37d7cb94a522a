"""Plans the Galerkin projection of SymPy expressions.

Every expression becomes a linear combination of rows of coefficients, with weights that are plain numbers at run
time. A row is an unknown, the product of two such combinations, or a non-polynomial term left to quadrature.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import sympy as sp


@dataclass(frozen=True)
class Product:
    """``row = left · right``, which is ready once the products of lower `depth` are."""

    row: sp.Symbol
    left: sp.Expr
    right: sp.Expr
    depth: int


class Plan:
    """The products and quadratures that give `outputs`, each done once however often it appears."""

    def __init__(self, expressions: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> None:
        self._unknowns = frozenset(unknowns)
        self._order = {unknown: place for place, unknown in enumerate(unknowns)}
        self._products: dict[frozenset[sp.Expr], Product] = {}
        self._depths = dict.fromkeys(unknowns, 0)
        self.quadratures: dict[sp.Expr, sp.Symbol] = {}
        self.outputs = [self._as_rows(expression) for expression in expressions]
        self._merge_quadratures()

    @property
    def products(self) -> list[Product]:
        return list(self._products.values())

    @property
    def levels(self) -> list[list[Product]]:
        """The products by their depth. Those of one level do not depend on each other."""
        depths = sorted({product.depth for product in self.products})
        return [[product for product in self.products if product.depth == depth] for depth in depths]

    def split_constant(self, combination: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Return the part of a combination that adds to the mean alone, and the part made of rows."""
        terms = sp.Add.make_args(combination)
        constant = sp.Add(*(term for term in terms if not self._rows_in(term)))
        return constant, sp.Add(*(term for term in terms if self._rows_in(term)))

    def _merge_quadratures(self) -> None:
        """Project one sum for each output, where that takes fewer projections than one for each term."""
        terms = {row: term for term, row in self.quadratures.items()}
        parts = [output.as_independent(*terms, as_Add=True) for output in self.outputs] if terms else []
        if sum(rest != 0 for _, rest in parts) < len(terms):
            self.quadratures = {}
            self.outputs = [
                kept + self._by_quadrature(rest.xreplace(terms)) if rest != 0 else kept for kept, rest in parts
            ]

    def _rows_in(self, expression: sp.Expr) -> list[sp.Symbol]:
        return [symbol for symbol in expression.free_symbols if symbol in self._depths]

    def _as_rows(self, expression: sp.Expr) -> sp.Expr:
        """Return `expression` as a linear combination of rows, and plan the rows that are new."""
        if expression.is_Symbol or not self._rows_in(expression):
            return expression
        if expression.is_Add:
            return sp.Add(*map(self._as_rows, expression.args))
        factors = [factor for factor in sp.Mul.make_args(expression) if self._rows_in(factor)]
        weight = sp.Mul(*(factor for factor in sp.Mul.make_args(expression) if not self._rows_in(factor)))
        if len(factors) == 1 and (factors[0].is_Add or factors[0].is_Symbol):
            combination = self._as_rows(factors[0])
        elif all(polynomial_degree(factor, self._unknowns) is not None for factor in factors):
            # States come first, so that x·y is shared between a·x·y and b·x·y.
            factors.sort(key=lambda factor: max(self._order[row] for row in self._rows_in(factor)))
            combination = reduce(self._multiply, map(self._power_as_rows, factors))
        else:
            combination = self._by_quadrature(sp.Mul(*factors))
        return sp.Add(*(weight * term for term in sp.Add.make_args(combination)))

    def _power_as_rows(self, factor: sp.Expr) -> sp.Expr:
        if not factor.is_Pow:
            return self._as_rows(factor)
        half = self._power_as_rows(factor.base ** (factor.exp // 2))
        square = self._multiply(half, half)
        return self._multiply(square, self._as_rows(factor.base)) if factor.exp % 2 else square

    def _multiply(self, left: sp.Expr, right: sp.Expr) -> sp.Symbol:
        key = frozenset((left, right))
        if key not in self._products:
            row = sp.Symbol(f"product{len(self._products)}", real=True)
            depth = 1 + max((self._depths[operand] for side in key for operand in self._rows_in(side)), default=0)
            self._products[key] = Product(row, left, right, depth)
            self._depths[row] = depth
        return self._products[key].row

    def _by_quadrature(self, term: sp.Expr) -> sp.Symbol:
        if term not in self.quadratures:
            row = sp.Symbol(f"projected{len(self._depths)}", real=True)
            self.quadratures[term] = row
            self._depths[row] = 0
        return self.quadratures[term]


def polynomial_degree(expression: sp.Expr, unknowns: frozenset[sp.Symbol]) -> int | None:
    """Bound the degree of `expression` in `unknowns` without expanding it. Return None if it is no polynomial."""
    if expression.free_symbols.isdisjoint(unknowns):
        return 0
    if expression.is_Symbol:
        return 1
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        base = polynomial_degree(expression.base, unknowns)
        return None if base is None else base * int(expression.exp)
    if not (expression.is_Add or expression.is_Mul):
        return None
    degrees: list = [polynomial_degree(argument, unknowns) for argument in expression.args]
    if None in degrees:
        return None
    return max(degrees) if expression.is_Add else sum(degrees)
