"""What comparing random variables gives, and conditioning on it."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np

from pcefilt.algebra import arithmetic, numpy_functions
from pcefilt.algebra.integrals.curves import masses_between, traced
from pcefilt.algebra.integrals.tails import DOUBTFUL, explore, resampled
from pcefilt.algebra.marginals import marginals
from pcefilt.algebra.polynomials.germs import Germ
from pcefilt.algebra.polynomials.quadrature import from_normals, normal_cdf, score_between, sobol_normals
from pcefilt.algebra.series.composition import of_germs
from pcefilt.algebra.series.expansion import E, Expansion, align, joint_cap
from pcefilt.algebra.series.foreign import Foreign
from pcefilt.algebra.series.formulas import Formula, for_each, mapped
from pcefilt.algebra.series.program import Program
from pcefilt.runtime.errors import ModelError, warn_accuracy

_TINY = float(np.finfo(float).tiny)
_TREE_LEVELS = 16
_LOGIC: dict[np.ufunc, Callable[..., Any]] = {
    **dict.fromkeys([np.logical_and, np.bitwise_and], operator.and_),
    **dict.fromkeys([np.logical_or, np.bitwise_or], operator.or_),
    **dict.fromkeys([np.logical_not, np.invert], operator.invert),
}


@dataclass(frozen=True)
class _OffZero:
    """Moves a tie to the side where it belongs, so that negating a margin negates its condition exactly."""

    tie: float
    lower: float = -math.inf
    upper: float = math.inf

    def __call__(self, margin: np.ndarray) -> np.ndarray:
        return np.where(margin == 0, self.tie, margin)


class Condition:
    """An array of events, such as ``load > strength``. Combine them with ``&``, ``|`` and ``~``.

    Examples
    --------
    >>> load, strength = pf.normal(10, 1), pf.normal(15, 1)
    >>> print(f"{((load > strength) | (load < 6)).probability():.3g}")
    0.000235
    """

    __slots__ = ("_margin",)

    def __init__(self, margin: Expansion) -> None:
        self._margin = margin  # its formula is negative where the condition holds; its series is only a rough guide

    @classmethod
    def below(cls, x: Any, y: Any, *, strictly: bool) -> Condition:
        difference = arithmetic.subtract(x, y)
        if np.isnan(y if isinstance(y, np.ndarray) else x if isinstance(x, np.ndarray) else 0.0).any():
            raise ModelError("a random variable cannot be compared with NaN")
        return cls._of(difference, for_each(mapped, _OffZero(_TINY if strictly else -_TINY), difference._all_formulas))

    @classmethod
    def _of(cls, like: Expansion, formulas: np.ndarray) -> Condition:
        coefficients = np.broadcast_to(like.coefficients, (*formulas.shape, like.basis.size))
        return cls(type(like)(coefficients, like.basis, like.germs, like._cap, formulas))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._margin.shape

    def probability(self) -> Any:
        """That of each component. Down to 1e-8 it is right to 10% in up to 10 inputs, or a warning says otherwise."""
        found = [marginal.cdf(np.zeros(1))[0] for _, marginal in marginals(self._margin)]
        return np.reshape(found, self.shape)[()]

    def _joined(self, other: object, function: np.ufunc) -> Condition:
        if isinstance(other, bool | np.bool_ | np.ndarray) and np.asarray(other).dtype == bool:
            other = Condition(self._margin._constant(np.where(other, -1.0, 1.0) / _TINY))
        if not isinstance(other, Condition):
            raise TypeError(
                f"a condition combines only with another, got {other!r}. Put each comparison in parentheses, as in "
                "(x > 0) & (x < 1)"
            )
        a, b = self._margin, other._margin
        arithmetic.check_shapes(a, b)
        like = align(a, b)[0]
        like = type(like)(like.coefficients, like.basis, like.germs, joint_cap(a, b))
        return self._of(like, for_each(lambda *pair: Formula(function, pair), a._all_formulas, b._all_formulas))

    def __and__(self, other: object) -> Condition:
        return self._joined(other, np.maximum)

    def __or__(self, other: object) -> Condition:
        return self._joined(other, np.minimum)

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Condition:
        return Condition(arithmetic.negative(self._margin))

    def __getitem__(self, key: Any) -> Condition:
        return Condition(self._margin[key])

    def _components(self) -> list[Condition]:
        flat = self._margin.reshape(-1)
        return [Condition(flat[row]) for row in range(flat.size)]

    def all(self) -> Condition:
        """That every component holds."""
        return functools.reduce(Condition.__and__, self._components())

    def any(self) -> Condition:
        """That some component holds."""
        return functools.reduce(Condition.__or__, self._components())

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a condition on random variables is neither true nor false: take its .probability(), combine with &, | "
            "and ~ as in (0 < x) & (x < 1), or branch with np.where(condition, a, b) or pf.apply(function, x)"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _LOGIC:
            return NotImplemented
        return _LOGIC[ufunc](*sorted(inputs, key=lambda each: each is not self))

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3 and args[0] is self:
            branches = [self._margin._operand(branch) for branch in args[1:]]
            if not any(branch is None for branch in branches):
                return arithmetic.componentwise(_chosen, self._margin, *branches, name="where", ours=True)
        if function in (np.all, np.any) and len(args) == 1 and not options:
            return getattr(self, function.__name__)()
        raise numpy_functions.unsupported(function)

    def __repr__(self) -> str:
        return f"Condition(probability={np.array2string(np.asarray(self.probability()), precision=4)})"


def _chosen(margin: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(margin < 0, a, b)


def conditioned(variable: E, condition: Condition) -> E:
    """`variable` at germs that were first carried to their distribution under `condition`."""
    if not isinstance(condition, Condition) or condition._margin.size != 1:
        got = (
            f"one of shape {condition.shape}; use its .all() or .any()"
            if isinstance(condition, Condition)
            else repr(condition)
        )
        raise ModelError(f"given needs one condition, such as x > 0, got {got}")
    event, own = condition._margin._program, variable._program
    transport = _Transport.onto(event)
    if set(event.germs).isdisjoint(own.germs):
        return variable
    germs = tuple(dict.fromkeys(event.germs + own.germs))
    moved = _Moved(condition._margin, variable, germs, transport)
    function = Foreign(moved, lost=max(own.lost, event.lost, 0.0 if transport.points is None else 2.0**-_TREE_LEVELS))
    return of_germs(function, germs, variable.shape, cast(E, align(variable, condition._margin)[0]), "given")


@dataclass(frozen=True, eq=False)
class _Transport:
    """Carries normal scores to those of an event: exactly in one coordinate, else to one of many points.

    Attributes
    ----------
    intervals : (2, n) array
        In one coordinate, where the event holds.
    points : (2**levels, coordinates) array
        In several, equally likely points, as the leaves of a tree that halves them along each coordinate in turn.
    """

    intervals: np.ndarray | None = None
    points: np.ndarray | None = None

    @classmethod
    def onto(cls, event: Program) -> _Transport:
        count = len(event.families)
        if count <= 1:
            scores, margins = traced(lambda scores: event.at_scores(scores[None][:count])[0])
            cells = np.flatnonzero(np.diff(margins < 0))
            crossings = scores[cells] + np.diff(scores)[cells] * margins[cells] / (margins[cells] - margins[cells + 1])
            ends = np.concatenate([[-np.inf] * int(margins[0] < 0), crossings, [np.inf] * int(margins[-1] < 0)])
            if len(ends):
                return cls(intervals=ends.reshape(-1, 2).T)
        else:
            scores = sobol_normals(count, 2 ** int(math.log2(min(2**19, 2**24 // count)))).T
            weights = (event.at_scores(scores.T)[0] < 0).astype(float)
            if weights.sum() < 2**14:
                tail = explore(event, 1.0, lambda _: 0.0, precision=0.006)
                scores, weights = tail.scores, tail.weights * (tail.values < 0)
                if weights.any() and (error := tail.below(0.0)[1]) > DOUBTFUL / 2:
                    warn_accuracy(
                        f"this condition is too thin to resolve well, so means may be off by {2 * error:.0%} of the "
                        "std; to condition on a measured value, use pf.update or pf.invert"
                    )
            if weights.any():
                return cls(points=_as_tree(scores[resampled(weights, 2**_TREE_LEVELS)]))
        raise ModelError("this condition never holds, or too rarely to be found, so nothing can be given it")

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        if self.intervals is not None:
            lower, upper = self.intervals
            masses = masses_between(lower, upper)
            before, after = np.cumsum(masses) - masses, np.cumsum(masses[::-1])[::-1] - masses
            below, above = masses.sum() * normal_cdf(scores), masses.sum() * normal_cdf(-scores)
            which = np.maximum(np.searchsorted(before, below) - 1, 0)
            below, above = (
                normal_cdf(lower[which]) + below - before[which],
                normal_cdf(-upper[which]) + above - after[which],
            )
            return np.clip(score_between(below, above), lower[which], upper[which])
        assert self.points is not None
        levels, leaves = np.minimum(normal_cdf(scores), 1 - 1e-16), np.zeros(scores.shape[1], dtype=np.intp)
        for level in range(_TREE_LEVELS):
            levels[level % len(levels)], half = np.modf(2 * levels[level % len(levels)])
            leaves = 2 * leaves + half.astype(np.intp)
        return self.points[leaves].T


def _as_tree(points: np.ndarray) -> np.ndarray:
    for level in range(_TREE_LEVELS):
        branches = points.reshape(2**level, -1, points.shape[1])
        order = np.argsort(branches[..., level % points.shape[1]], axis=1, kind="stable")
        points = np.take_along_axis(branches, order[..., None], axis=1).reshape(points.shape)
    return points


@dataclass(frozen=True, eq=False)
class _Moved:
    """The values of `variable` after the germs of the event, which come first in `germs`, were transported."""

    margin: Expansion
    variable: Expansion
    germs: tuple[Germ, ...]
    transport: _Transport

    def __call__(self, points: np.ndarray) -> np.ndarray:
        event, own = self.margin._program, self.variable._program
        points, count = points.copy(), len(event.germs)
        old = event.coordinates_at(points[:count])
        scores = np.array([family.to_normal(row) for family, row in zip(event.families, old, strict=True)])
        points[:count] += event.germs_at(from_normals(event.families, self.transport(scores)) - old)
        return own.at_germs(points, self.germs).reshape(*self.variable.shape, -1)
