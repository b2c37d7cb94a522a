"""Translates SymPy expressions into Python source. Everything that evaluates a user's expression runs this source.

The source fixes the order of every sum and product, and must be compiled as written. Where one rounding error would
change the result by a jump, as under a floor, in a comparison or at the edge of a root's domain, the argument is
translated *exactly*. It is put over one denominator, so that for whole values of its symbols it is rounded only once,
and its roots, logarithms and sines are exact where they are whole. A fraction is still rounded as it enters a function.

The source calls functions by their names in SymPy. `array_code` defines them for NumPy, and the solvers for numba.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from pcefilt.modelling.operations import TEMPLATES, check_supported, constant_value
from pcefilt.modelling.quotients import (
    LARGEST_EXACT_INTEGER,
    Quotient,
    as_quotient,
    as_threshold,
    common_denominator,
    numerator_over,
    restore_division,
)
from pcefilt.modelling.tables import Lookup, Table

# These jump, or have a domain that ends at a whole number.
_NEED_EXACT_ARGUMENTS = (sp.asin, sp.acos, sp.acosh, sp.asec, sp.acsc, sp.asech, Lookup)
# How many half turns after a multiple of π each of these is zero.
_FIRST_ZEROS = {sp.sin: 0, sp.tan: 0, sp.cos: sp.S.Half, sp.cot: sp.S.Half}


class TemplateFunction(sp.Function):
    """A function that the solvers add to a model. Its `template` is its source, with ``{}`` for each argument."""

    template: str
    is_number = False  # SymPy cannot evaluate it, even if its arguments are numbers


@dataclass(frozen=True, eq=False)
class Code:
    """One operation, with ``{}`` in its template for each operand. Without operands it is a name or a number."""

    template: str
    operands: tuple[Code, ...]


class Condition(NamedTuple):
    """The code that tests whether a condition fails, and the code that tests whether it holds.

    With a NaN both are false, unless the rest of an And or an Or decides.
    """

    fails: Code
    holds: Code


class _Case(NamedTuple):
    test: Code
    value: Code


class Source(NamedTuple):
    """The source of some expressions, and the statements that must come first to compute the parts that they share."""

    statements: list[str]
    values: list[str]


def shared_source(
    expressions: Iterable[sp.Basic], names: Mapping[sp.Basic, str], *, for_arrays: bool = False, are_rates: bool = False
) -> Source:
    """Return source for `expressions` in which every repeated part is computed once.

    Parameters
    ----------
    names : mapping
        The source of each symbol and table.
    for_arrays : bool
        Whether the symbols are arrays, and not single numbers.
    are_rates : bool
        Whether the values are only integrated. Outside of exact arguments they then multiply by reciprocals, which
        a loop computes only once. That is up to three times as fast, and an integrator's own error is larger.
    """
    translator = _Translator(names, for_arrays=for_arrays, are_rates=are_rates)
    results = [translator.translate(expression, exact=False) for expression in expressions]
    uses = _count_uses(results)
    statements: list[str] = []
    variables: dict[Code, str] = {}

    def write(code: Code) -> str:
        if not code.operands:
            return code.template
        if code in variables:
            return variables[code]
        text = code.template.format(*map(write, code.operands))
        if uses[code] == 1:
            return text
        variables[code] = f"shared{len(variables)}"
        statements.append(f"{variables[code]} = {text}")
        return variables[code]

    values = [write(result) for result in results]
    return Source(statements, values)


def to_code(expression: sp.Basic, names: Mapping[sp.Basic, str], *, exact: bool = False) -> str:
    """Return one Python expression for scalars. That of a condition is the pair (it fails, it holds)."""
    translator = _Translator(names)
    if _is_condition(expression):
        condition = translator.condition(expression)
        return f"({_inline(condition.fails)}, {_inline(condition.holds)})"
    return _inline(translator.translate(expression, exact))


def _is_condition(expression: sp.Basic) -> bool:
    return isinstance(expression, Boolean) and not expression.is_Symbol


def _comparison(relation: sp.Rel) -> str:
    """Return the template of a comparison. Each is false for a NaN, which Python's own ``!=`` is not."""
    if isinstance(relation, sp.Ne):
        return "(({0} < {1}) | ({0} > {1}))"
    return f"({{}} {relation.rel_op} {{}})"


def _inline(code: Code) -> str:
    return code.template.format(*map(_inline, code.operands)) if code.operands else code.template


def _count_uses(results: Sequence[Code]) -> Counter[Code]:
    uses = Counter[Code]()
    pending = list(results)
    while pending:
        code = pending.pop()
        uses[code] += 1
        if uses[code] == 1:
            pending += code.operands
    return uses


def _is_negative(term: sp.Expr) -> bool:
    coefficient, _ = term.as_coeff_Mul()
    return bool(coefficient.is_negative)


def _is_reciprocal(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _is_small_fraction(number: sp.Expr) -> bool:
    """Tell whether `number` is rational, with a numerator and a denominator that floats hold exactly."""
    return bool(number.is_Rational and max(abs(number.p), number.q) <= LARGEST_EXACT_INTEGER)


class _Translator:
    """Builds the `Code` of expressions. Equal operations become one object, so that they can be computed once.

    Each method returns the code of one kind of expression. The module's docstring says what `exact` means.
    """

    def __init__(self, names: Mapping[sp.Basic, str], *, for_arrays: bool = False, are_rates: bool = False) -> None:
        self._names = names
        self._for_arrays = for_arrays
        self._are_rates = are_rates
        self._operations: dict[tuple[str, tuple[Code, ...]], Code] = {}
        self._translated: dict[tuple[sp.Basic, bool], Code] = {}

    def translate(self, expression: sp.Basic, exact: bool) -> Code:
        if _is_condition(expression):
            return self.condition(expression).holds
        if exact and not expression.is_number:
            return self._quotient(as_quotient(expression))
        return self._value(expression, exact)

    def condition(self, condition: sp.Basic) -> Condition:
        if condition.is_Symbol:  # any number but zero is true
            condition = sp.Ne(condition, 0, evaluate=False)
        if condition.is_Atom:
            return Condition(self._code(str(not condition)), self._code(str(bool(condition))))
        if condition.is_Relational:
            sides = [self.translate(side, exact=True) for side in condition.args]
            opposite = self._code(_comparison(condition.negated), *sides)
            return Condition(fails=opposite, holds=self._code(_comparison(condition), *sides))
        parts = [self.condition(part) for part in condition.args]
        fails = [part.fails for part in parts]
        holds = [part.holds for part in parts]
        if isinstance(condition, sp.Not):
            return Condition(fails=holds[0], holds=fails[0])
        if isinstance(condition, sp.And):
            return Condition(self._joined(" | ", fails), self._joined(" & ", holds))
        if isinstance(condition, sp.Or):
            return Condition(self._joined(" & ", fails), self._joined(" | ", holds))
        test, if_true, if_false = parts  # of an ITE
        either = "({} & {} | {} & {})"
        return Condition(
            self._code(either, test.holds, if_true.fails, test.fails, if_false.fails),
            self._code(either, test.holds, if_true.holds, test.fails, if_false.holds),
        )

    def _code(self, template: str, *operands: Code) -> Code:
        return self._operations.setdefault((template, operands), Code(template, operands))

    def _joined(self, operator: str, operands: Sequence[Code]) -> Code:
        if len(operands) == 1:
            return operands[0]
        return self._code(f"({operator.join(['{}'] * len(operands))})", *operands)

    def _first_of(self, cases: Sequence[_Case], *, otherwise: Code) -> Code:
        """Choose the value of the first case whose test holds. The source is flat, as Python nests only 200 deep."""
        if self._for_arrays:
            slots = ", ".join(["{}"] * len(cases))
            operands = [case.test for case in cases] + [case.value for case in cases]
            return self._code(f"np.select([{slots}], [{slots}], {{}})", *operands, otherwise)
        operands = [operand for case in cases for operand in (case.value, case.test)]
        return self._code("np.float64(" + "{} if {} else " * len(cases) + "{})", *operands, otherwise)

    def _number(self, constant: sp.Expr) -> Code:
        text = repr(constant_value(constant))
        return self._code(f"({text.replace('inf', 'np.inf').replace('nan', 'np.nan')})")

    def _quotient(self, quotient: Quotient) -> Code:
        numerator = self._value(quotient.numerator, exact=True)
        return self._divided(numerator, quotient.denominator)

    def _divided(self, numerator: Code, denominator: sp.Expr) -> Code:
        if denominator == 1:
            return numerator
        return self._code("({} / {})", numerator, self._value(denominator, exact=True))

    def _value(self, expression: sp.Basic, exact: bool) -> Code:
        """Translate `expression` without rearranging it. With `exact`, its functions get exact arguments."""
        if (expression, exact) not in self._translated:
            self._translated[expression, exact] = self._new_value(expression, exact)
        return self._translated[expression, exact]

    def _new_value(self, expression: sp.Basic, exact: bool) -> Code:
        if expression.is_Symbol or isinstance(expression, Table):
            return self._code(self._names[expression])
        if expression.is_number:
            return self._number(expression)
        if expression.is_Add or (expression.is_Mul and _is_negative(expression)):
            return self._sum(expression, exact)
        if expression.is_Mul or _is_reciprocal(expression):
            return self._product(expression, exact)
        if expression.is_Pow:
            return self._power(expression.base, expression.exp, exact)
        return self._function(expression, exact)

    def _sum(self, expression: sp.Expr, exact: bool) -> Code:
        """Translate a sum. It holds the signs of its terms, so a flux out of one state and into another is shared."""
        template = ""
        operands: list[Code] = []
        for term in sp.Add.make_args(expression):
            if _is_negative(term):
                coefficient, factors = term.as_coeff_mul(rational=False)
                template += " - {}" if operands else "-{}"
                operands.append(self._scaled(-coefficient, factors, exact))
            else:
                template += " + {}" if operands else "{}"
                operands.append(self._value(term, exact))
        return self._code(f"({template})", *operands)

    def _product(self, expression: sp.Expr, exact: bool) -> Code:
        coefficient, factors = expression.as_coeff_mul(rational=False)
        return self._scaled(coefficient, factors, exact)

    def _scaled(self, coefficient: sp.Expr, factors: Sequence[sp.Expr], exact: bool) -> Code:
        """Translate a product. The coefficient comes last, because SymPy writes 3·(a·x − b·y) as 3·a·x − 3·b·y."""
        above = [factor for factor in factors if not _is_reciprocal(factor)]
        below = [factor.base**-factor.exp for factor in factors if _is_reciprocal(factor)]
        if _is_small_fraction(coefficient) and not coefficient.is_Integer:
            below.append(sp.Integer(coefficient.q))
            coefficient = sp.Integer(coefficient.p)
        numerator = []
        logarithms = [factor for factor in above if isinstance(factor, sp.log)]
        bases = [factor for factor in below if isinstance(factor, sp.log)]
        if exact and logarithms and bases:
            above.remove(logarithms[0])
            below.remove(bases[0])
            numerator.append(self._logarithm(logarithms[0].args[0], bases[0].args[0]))
        numerator += [self._value(factor, exact) for factor in above]
        product = self._joined(" * ", numerator) if numerator else self._number(coefficient)
        if numerator and coefficient != 1:
            product = self._code("({} * {})", product, self._number(coefficient))
        if not below:
            return product
        denominator = self._joined(" * ", [self._value(factor, exact) for factor in below])
        if self._are_rates and not exact:
            return self._code("({} * {})", product, self._code("(1.0 / {})", denominator))
        return self._code("({} / {})", product, denominator)

    def _power(self, base: sp.Expr, exponent: sp.Expr, exact: bool) -> Code:
        if exponent.is_Integer and _is_small_fraction(exponent):
            return self._code(f"({{}} ** {exponent})", self.translate(base, exact))
        base_code = self.translate(base, exact=True)
        if exponent == sp.S.Half:
            return self._code("sqrt({})", base_code)
        fraction = restore_division(exponent)
        if exact and _is_small_fraction(fraction):
            return self._fractional_power(base_code, fraction)
        return self._code("({} ** {})", base_code, self.translate(exponent, exact=True))

    def _fractional_power(self, base: Code, exponent: sp.Rational) -> Code:
        """Translate a power so that a whole root is exact, although 64 ** (1 / 3) is 3.9999999999999996."""
        root = self._code("np.rint({} ** {})", base, self._number(sp.Rational(1, exponent.q)))
        is_whole = self._code("({} ** {} == {})", root, self._number(sp.Integer(exponent.q)), base)
        power = self._code("({} ** {})", base, self._number(exponent))
        of_root = self._code("({} ** {})", root, self._number(sp.Integer(exponent.p)))
        return self._first_of([_Case(is_whole, of_root)], otherwise=power)

    def _logarithm(self, argument: sp.Expr, base: sp.Expr) -> Code:
        """Translate a logarithm so that it is exact at the powers of its base, which log(1000) / log(10) is not."""
        argument_code = self.translate(argument, exact=True)
        base_code = self.translate(base, exact=True)
        ratio = self._code("(log({}) / log({}))", argument_code, base_code)
        whole = self._code("np.rint({})", ratio)
        is_power = self._code("({} ** {} == {})", base_code, whole, argument_code)
        return self._first_of([_Case(is_power, whole)], otherwise=ratio)

    def _function(self, call: sp.Basic, exact: bool) -> Code:
        if isinstance(call, sp.Piecewise):
            return self._piecewise(call, exact)
        if isinstance(call, sp.Mod):
            return self._remainder(*call.args)
        if isinstance(call, sp.Heaviside):
            return self._step(*call.args)
        template = call.template if isinstance(call, TemplateFunction) else TEMPLATES.get(type(call))
        if template is None:
            check_supported(call, "A derivative of the model")
            raise NotImplementedError(f"{type(call).__name__} is a supported operation that has no template.")
        if isinstance(call, sp.sign | sp.floor | sp.ceiling):
            threshold = as_threshold(call.args[0], is_rounded=not isinstance(call, sp.sign))
            return self._code(template, self._quotient(threshold))
        exact = exact or isinstance(call, _NEED_EXACT_ARGUMENTS)
        arguments = [self.translate(argument, exact) for argument in call.args]
        if isinstance(call, sp.Min | sp.Max):
            extreme = arguments[0]
            for argument in arguments[1:]:
                extreme = self._code(template, extreme, argument)
            return extreme
        value = self._code(template, *arguments)
        return self._with_exact_zeros(call, value) if exact and type(call) in _FIRST_ZEROS else value

    def _with_exact_zeros(self, call: sp.Function, value: Code) -> Code:
        """Make sin(π·t) zero at whole t, although π is rounded."""
        angle = call.args[0]
        half_turns = sp.Add(*(term / sp.pi for term in sp.Add.make_args(angle)))
        if half_turns.has(sp.pi):
            return value
        since_zero = self._quotient(as_threshold(half_turns - _FIRST_ZEROS[type(call)], is_rounded=True))
        return self._zero_where_whole(since_zero, value)

    def _zero_where_whole(self, count: Code, value: Code) -> Code:
        is_whole = self._code("({} - np.rint({}) == 0.0)", count, count)
        return self._first_of([_Case(is_whole, self._number(sp.S.Zero))], otherwise=value)

    def _remainder(self, dividend: sp.Expr, divisor: sp.Expr) -> Code:
        """Translate Mod. It is zero wherever the rounded quotient is whole, so it wraps where the floor steps."""
        quotients = [as_quotient(dividend, is_rounded=True), as_quotient(divisor, is_rounded=True)]
        denominator = common_denominator(quotients)
        operands = [self._value(numerator_over(each, denominator), exact=True) for each in quotients]
        remainder = self._zero_where_whole(self._code("({} / {})", *operands), self._code("({} % {})", *operands))
        return self._divided(remainder, denominator)

    def _step(self, argument: sp.Expr, at_zero: sp.Expr) -> Code:
        level = self._quotient(as_threshold(argument))
        cases = [
            _Case(self._code("({} < 0.0)", level), self._number(sp.S.Zero)),
            _Case(self._code("({} > 0.0)", level), self._number(sp.S.One)),
            _Case(self._code("({} == 0.0)", level), self._value(at_zero, exact=True)),
        ]
        return self._first_of(cases, otherwise=self._number(sp.nan))

    def _piecewise(self, call: sp.Piecewise, exact: bool) -> Code:
        """Choose the first branch that applies. It is NaN if none does, or if a NaN leaves an earlier one undecided."""
        undefined = self._number(sp.nan)
        cases: list[_Case] = []
        for branch, when in call.args:
            value = self.translate(branch, exact)
            if when is sp.true:
                return self._first_of(cases, otherwise=value)
            condition = self.condition(when)
            cases.append(_Case(condition.holds, value))
            cases.append(_Case(self._code("({} ^ True)", condition.fails), undefined))
        return self._first_of(cases, otherwise=undefined)
