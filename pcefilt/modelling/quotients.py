"""Puts an expression over one denominator, so that it is evaluated with a single division.

SymPy stores (t − 7)/24 as t/24 − 7/24. In floating point that is not 1 at t = 31, because each term is rounded. Sums
and products of whole numbers are exact, and so is a division whose result is whole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import sympy as sp

LARGEST_EXACT_INTEGER = 2**53

_LARGEST_DIVISOR = 10**6  # enough for the seconds in a week, while few floats are this close to a fraction by chance
_TWO_ROUNDINGS = 2.0**-51


class Quotient(NamedTuple):
    """A numerator over a denominator, which is a whole number times powers of symbols."""

    numerator: sp.Expr
    denominator: sp.Expr = sp.S.One


def as_quotient(expression: sp.Expr, *, is_rounded: bool = False) -> Quotient:
    """Put `expression` over one denominator. Set `is_rounded` if its whole part is taken, as by `floor`."""
    if expression.is_Rational:
        quotient = Quotient(sp.Integer(expression.p), sp.Integer(expression.q))
    elif expression.is_Add:
        quotient = _sum_as_quotient(expression, is_rounded)
    elif expression.is_Mul:
        quotient = _product_as_quotient(expression, is_rounded)
    elif expression.is_Pow and expression.base.is_Symbol and expression.exp.is_Integer and expression.exp < 0:
        quotient = Quotient(sp.S.One, 1 / expression)
    elif expression.is_Pow and expression.exp == 2:  # higher powers of a denominator could overflow
        base = as_quotient(expression.base, is_rounded=is_rounded)
        quotient = Quotient(base.numerator**2, base.denominator**2)
    else:
        return Quotient(expression)
    whole_factor, _ = quotient.denominator.as_coeff_Mul()
    return quotient if whole_factor <= LARGEST_EXACT_INTEGER else Quotient(expression)


def as_threshold(expression: sp.Expr, *, is_rounded: bool = False) -> Quotient:
    """Put a value that is compared with whole numbers over one denominator, as `as_quotient` does.

    Its constant term may then stay a fraction, so that t − 57/100 is zero at t = 0.57.
    """
    constant, rest = expression.as_coeff_Add()
    return _with_constant(as_quotient(rest, is_rounded=is_rounded), constant)


def common_denominator(quotients: Sequence[Quotient]) -> sp.Expr:
    """Return the least common multiple of the denominators."""
    whole_factor = 1
    powers: dict[sp.Expr, int] = {}
    for quotient in quotients:
        coefficient, factors = quotient.denominator.as_coeff_mul()
        whole_factor = math.lcm(whole_factor, int(coefficient))
        for factor in factors:
            symbol, power = factor.as_base_exp()
            powers[symbol] = max(powers.get(symbol, 0), int(power))
    return whole_factor * sp.Mul(*(symbol**power for symbol, power in powers.items()))


def numerator_over(quotient: Quotient, denominator: sp.Expr) -> sp.Expr:
    """Return the numerator that `quotient` has over `denominator`, which is a multiple of its own."""
    return quotient.numerator * (denominator / quotient.denominator)


def restore_division(number: sp.Expr, *, is_rounded: bool = False) -> sp.Expr:
    """Return a float as a fraction if it seems to come from a division, and any other number as it is.

    SymPy stores t/24.0 as 0.041666…·t, which nobody types. A decimal such as 0.1 may have been typed, and then has to
    equal a parameter of that value. It is read as 1/10 only where a whole part is taken, as in ceiling(t/10.0).
    """
    fraction = _nearby_fraction(number)
    if not fraction.is_Rational:
        return number
    is_decimal = 10**20 % fraction.q == 0
    if not is_decimal or (is_rounded and abs(fraction.p) == 1):
        return fraction
    return number


def _nearby_fraction(number: sp.Expr) -> sp.Expr:
    """Return the simple fraction that a float equals but for rounding, or else the number itself."""
    if not number.is_Float or not math.isfinite(number):
        return number
    fraction = Fraction(float(number)).limit_denominator(_LARGEST_DIVISOR)
    is_simple = abs(fraction.numerator) <= _LARGEST_DIVISOR
    if is_simple and math.isclose(fraction, number, rel_tol=_TWO_ROUNDINGS):
        return sp.Rational(fraction)
    return number


def _with_constant(quotient: Quotient, constant: sp.Expr) -> Quotient:
    if quotient.denominator != 1:
        constant = _nearby_fraction(constant)
    return Quotient(quotient.numerator + constant * quotient.denominator, quotient.denominator)


def _sum_as_quotient(expression: sp.Add, is_rounded: bool) -> Quotient:
    terms = [as_quotient(term, is_rounded=is_rounded) for term in expression.args if not term.is_Float]
    denominator = common_denominator(terms)
    numerator = sp.Add(*(numerator_over(term, denominator) for term in terms))
    constant = sp.Add(*(term for term in expression.args if term.is_Float))
    return _with_constant(Quotient(numerator, denominator), constant)


def _product_as_quotient(expression: sp.Mul, is_rounded: bool) -> Quotient:
    restored = [restore_division(factor, is_rounded=is_rounded) for factor in expression.args]
    factors = [as_quotient(factor, is_rounded=is_rounded) for factor in restored]
    numerator = sp.Mul(*(factor.numerator for factor in factors))
    denominator = sp.Mul(*(factor.denominator for factor in factors))
    return Quotient(numerator, denominator)
