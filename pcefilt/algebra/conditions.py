"""The events that comparing random variables gives, and their probabilities."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from pcefilt.algebra import arithmetic, statistics
from pcefilt.algebra.array_calls import unsupported
from pcefilt.algebra.orthants import probability_of_extreme
from pcefilt.algebra.series.expansion import Expansion, combine, exact_values
from pcefilt.algebra.series.formulas import Formula, constant, for_each, mapped, over_last_axis
from pcefilt.runtime.errors import ModelError

_TINY = float(np.finfo(float).tiny)
"""A margin of zero is moved this far to one side, which decides a tie."""

_HUGE = 1e300
"""A margin of this size replaces an infinite one."""

_LOGIC: dict[np.ufunc, Callable[..., Any]] = {
    **dict.fromkeys([np.logical_and, np.bitwise_and], operator.and_),
    **dict.fromkeys([np.logical_or, np.bitwise_or], operator.or_),
    **dict.fromkeys([np.logical_not, np.invert], operator.invert),
}


@dataclass(frozen=True)
class _Decided:
    """Moves a margin of zero to the side of its `tie`, and makes an infinite one finite."""

    tie: float
    lower: float = -math.inf
    upper: float = math.inf

    def __call__(self, margin: np.ndarray) -> np.ndarray:
        return np.where(margin == 0, self.tie, np.clip(margin, -_HUGE, _HUGE))


@dataclass(frozen=True)
class _MinusInfinity:
    """Gives the sign of ``value - infinity``, where `infinity` has either sign and the value may equal it."""

    infinity: float
    lower: float = -1.0
    upper: float = 1.0

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return np.where(value == self.infinity, 0.0, np.sign(value - self.infinity))


class Condition:
    """An array of events, as ``<``, ``<=``, ``>`` and ``>=`` give for random variables, such as ``load > strength``.

    Combine conditions with ``&``, ``|`` and ``~``, and the components of one with `all` or `any`. Use one in
    `probability`, `RandomVariable.given` or `numpy.where`. It is neither true nor false, so ``0 < x < 1`` and ``if x >
    0`` raise a `TypeError`.

    Examples
    --------
    >>> load, strength = pf.normal(10, 1), pf.normal(15, 1)
    >>> print(f"{((load > strength) | (load < 6)).probability():.3g}")
    0.000235
    """

    __slots__ = ("_is_strict", "_margin")

    def __init__(self, margin: Expansion, is_strict: bool = True) -> None:
        # The condition holds where the margin is negative, and unless it is strict also where the margin is zero.
        # If the margin has formulas, its series is only a rough guide.
        self._margin = margin
        self._is_strict = is_strict

    @classmethod
    def below(cls, x: Any, y: Any, *, strictly: bool) -> Condition:
        """Make the condition ``x < y``, or ``x <= y``. One of the two may be an array of numbers."""
        if not isinstance(x, Expansion):
            return ~cls.below(y, x, strictly=not strictly)
        if isinstance(y, Expansion) or np.isfinite(y).all():
            return cls(arithmetic.subtract(x, y), strictly)
        if np.isnan(y).any():
            raise ModelError(f"A random variable cannot be compared with NaN, got {y}. Leave those entries out.")
        difference = arithmetic.subtract(x, np.where(np.isinf(y), 0.0, y))
        return cls(_with_formulas(difference, for_each(_margin_against, difference._all_formulas, y)), strictly)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of events."""
        return self._margin.shape

    @property
    def _decided(self) -> Expansion:
        """A margin that is finite and never zero, so that its sign alone tells whether the condition holds."""
        decide = _Decided(_TINY if self._is_strict else -_TINY)
        return _with_formulas(self._margin, for_each(mapped, decide, self._margin._all_formulas))

    def _holds_at(self, points: np.ndarray) -> np.ndarray:
        """Tell whether each component holds at ``(germs, Q)`` values of the margin's germs."""
        margins = exact_values(self._margin, self._margin.germs, points)
        return margins < 0 if self._is_strict else margins <= 0

    def probability(self, *, given: Condition | None = None) -> Any:
        """Return the probability of each component, or its conditional probability `given` another condition.

        Small probabilities are found by adaptive importance sampling. Down to 1e-8 they are right to 10% in up to 10
        inputs, or an `AccuracyWarning` says otherwise. Extremes of Gaussians, as in ``(path > level).any()``, may have
        hundreds of inputs.

        Examples
        --------
        >>> a = pf.normal()
        >>> print(f"{(a > 1).probability(given=a > 0):.4f}")
        0.3173
        """
        if given is None:
            return self._probabilities().reshape(self.shape)[()]
        if not isinstance(given, Condition):
            raise ModelError(f"given= must be a condition on random variables, such as x > 0, got {given!r}.")
        both = self & given
        of_given = given.probability()
        if np.any(of_given == 0):
            raise never_holds()
        return np.minimum(both.probability() / of_given, 1.0)

    def _probabilities(self) -> np.ndarray:
        """Return the probabilities of the flattened components. Extremes of many Gaussians have their own method."""
        margins = self._margin._all_formulas.flat
        found = np.array([probability_of_extreme(margin, self._is_strict) for margin in margins], dtype=float)
        is_missing = np.isnan(found)
        if is_missing.any():
            found[is_missing] = statistics.cdf(self._decided.reshape(-1)[is_missing], np.zeros(()))
        return found

    def _joined(self, other: object, extreme: Callable[..., np.ndarray]) -> Condition:
        if isinstance(other, bool | np.bool_ | np.ndarray) and np.asarray(other).dtype == bool:
            other = Condition(self._margin._constant(np.where(other, -_HUGE, _HUGE)), self._is_strict)
        if not isinstance(other, Condition):
            raise TypeError(
                f"A condition combines only with another, got {other!r}. Put each comparison in parentheses, as in "
                "(x > 0) & (x < 1)."
            )
        shape = arithmetic.check_shapes(self._margin, other._margin)
        margins = [self._margin, other._margin]
        if self._is_strict != other._is_strict:
            margins = [self._decided, other._decided]
        pairs = combine([margin.broadcast_to(shape) for margin in margins], lambda arrays: np.stack(arrays, axis=-2))
        return Condition(_extreme_of_last_axis(extreme, pairs), self._is_strict)

    def __and__(self, other: object) -> Condition:
        return self._joined(other, np.max)

    def __or__(self, other: object) -> Condition:
        return self._joined(other, np.min)

    __rand__ = __and__
    __ror__ = __or__

    def __invert__(self) -> Condition:
        return Condition(arithmetic.negative(self._margin), not self._is_strict)

    def __getitem__(self, key: Any) -> Condition:
        return Condition(self._margin[key], self._is_strict)

    def all(self) -> Condition:
        """Return the condition that every component holds."""
        return Condition(_extreme_of_last_axis(np.max, self._margin.reshape(-1)), self._is_strict)

    def any(self) -> Condition:
        """Return the condition that some component holds."""
        return Condition(_extreme_of_last_axis(np.min, self._margin.reshape(-1)), self._is_strict)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "A condition on random variables is neither true nor false. Take its .probability(), combine it with &, | "
            "and ~ as in (0 < x) & (x < 1), or branch with np.where(condition, a, b) or pf.apply(function, x). "
            "NumPy does not look inside a list, so write np.max(pf.stack([a, b])) for np.max([a, b])."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _LOGIC:
            return NotImplemented
        self_first = sorted(inputs, key=lambda each: each is not self)
        return _LOGIC[ufunc](*self_first)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3 and args[0] is self:
            branches = [self._margin._operand(branch) for branch in args[1:]]
            if not any(branch is None for branch in branches):
                return arithmetic.componentwise(_chosen, self._decided, *branches, name="where", is_internal=True)
        if function in (np.all, np.any) and len(args) == 1 and not options:
            return self.all() if function is np.all else self.any()
        raise unsupported(function)

    def __repr__(self) -> str:
        return f"Condition(probability={np.array2string(np.asarray(self.probability()), precision=4)})"


def never_holds() -> ModelError:
    """Return the error for a condition that nothing can be given."""
    return ModelError(
        "This condition never holds, or too rarely to be found, so nothing can be given it. Widen it, or use "
        "pf.update or pf.invert to condition on a measured value."
    )


def _with_formulas(margin: Expansion, formulas: np.ndarray) -> Expansion:
    return margin._new(margin.coefficients, margin.basis, margin.germs, margin._truncation, formulas)


def _margin_against(difference: Formula, bound: float) -> Formula:
    """Return the margin of a comparison with `bound`. For an infinite one, `difference` is the variable itself."""
    if not math.isinf(bound):
        return difference
    if not difference.operands and not difference.is_constant:  # A polynomial is never infinite.
        return constant(-math.copysign(_HUGE, bound))
    return mapped(_MinusInfinity(bound), difference)


def _extreme_of_last_axis(extreme: Callable[..., np.ndarray], margins: Expansion) -> Expansion:
    """Take the largest or the smallest margin, without the cost of projecting it."""
    formulas = over_last_axis(extreme, margins._all_formulas)
    return _with_formulas(margins[..., 0], formulas)


def _chosen(margin: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(margin < 0, a, b)
